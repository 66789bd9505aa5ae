"""Fuzzes the MAVLink parser and the router behind it. It needs atheris: pip install atheris.

    python -m tests.fuzz.mavlink -max_total_time=600

Any error stops it, as does an input that takes 10 s, or a frame that is not in its input.
"""

import random
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["aoi_service.connectors.mavlink"]):
    from aoi_service.connectors.mavlink.definitions import BY_ID
    from aoi_service.connectors.mavlink.fields import describe
    from aoi_service.connectors.mavlink.frames import Frame
    from aoi_service.connectors.mavlink.outbox import Outbox
    from aoi_service.connectors.mavlink.parcels import Kind, Parcel, pack
    from aoi_service.connectors.mavlink.parser import Parser
    from aoi_service.connectors.mavlink.router import Router, Value

from aoi_service.values import check_name, encode_value

KNOWN = list(BY_ID.values())
SAMPLES = [Frame(2, 1, 1, each.id, each.extra, b"\1" * 36) for each in KNOWN[:70]]


class End:
    def __init__(self):
        self.router, self.port = Router(self, random.Random(0), 0.0), Outbox(lambda _: None)
        self.router.routes.open(self.port)
        self.values = []

    def begin(self, stream, terms):
        check_name(stream)

    def publish(self, stream, value, born, settled):
        self.values.append(Value(stream, value, b"", len(value) % 2 == 0, born, 0.0, born + 2))
        settled()

    def remove(self, stream): ...

    def dropped(self, reason, why): ...

    def warn(self, text): ...

    def settle(self, other, now):
        while other.values:
            self.router.arrived(value := other.values.pop(0), now)
            describe(encode_value(value.data))
        self.router.advance(now)
        while data := self.port.take(now):
            assert [frame.to_bytes() for frame in Parser().feed(data, now)] == [data]


def parse(data, step):
    parser = Parser()
    found = [f for at in range(0, len(data), step) for f in parser.feed(data[at : at + step], 0.0)]
    return found + parser.feed(b"", 0.0, last=True), parser.skipped


def sound_frames(data):
    """A checksum keeps random bytes from the router, so these are made to have one."""
    while len(data) > 3:
        flags, which, size = data[:3]
        known, system = KNOWN[which + (flags & 0x40)], 255 if flags & 1 else 1
        signature = bytes(13) * (flags & 6 == 6)
        payload, data = data[3 : 3 + size], data[3 + size :]
        yield Frame(2, system, 1, known.id, known.extra, payload, signature=signature)


def run_one(data):
    frames, skipped = parse(data, len(data) + 1)
    assert (frames, skipped) == parse(data, 1 + len(data) % 13)
    assert all(frame.to_bytes() in data for frame in frames)
    air, ground, now = End(), End(), 1.0
    for frame in [*frames, *sound_frames(data)][:40]:
        end = ground if frame.system > 1 else air
        end.router.heard(end.port, frame, now := now + 0.3)
        air.settle(ground, now)
        ground.settle(air, now)
    air.values.append(Value("s", data, b"", True, now, 0.0, now + 2))
    ground.settle(air, now)
    ground.settle(air, now + 100)


def main():
    corpus = Path(tempfile.mkdtemp(prefix="aoi-fuzz-mavlink-"))
    for index, frame in enumerate(SAMPLES):
        parcel = pack(Parcel(Kind(index % len(Kind)), (frame,), index % 3))
        (corpus / f"frames-{index}").write_bytes(
            frame.to_bytes() + frame._replace(version=1).to_bytes()
        )
        (corpus / f"parcel-{index}").write_bytes(parcel)
    flags = [f"-artifact_prefix={corpus}/", "-max_len=600", "-len_control=0", "-timeout=10"]
    atheris.Setup([sys.argv[0], str(corpus), *flags, *sys.argv[1:]], run_one)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
