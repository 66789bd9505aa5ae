"""Fuzzes one decoder of what a holder of a key sends, or the key file's. No input may be slow.

pip install atheris
python -m tests.fuzz.decoders value -max_total_time=600 -timeout=2 -max_len=65536
"""

import contextlib
import json
import sys
import tempfile
from collections import Counter
from pathlib import Path

import msgpack

from aoi_service.errors import InputError
from aoi_service.net.keyfile import parse_key
from aoi_service.protocol.connection.decoder import Decoder
from aoi_service.protocol.handshake.keys import OPEN_KEY
from aoi_service.protocol.health import verdicts
from aoi_service.protocol.streams.latest.store import Store
from aoi_service.protocol.streams.patterns import check_subscription, matcher
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.streams.queued.inbox import Inbox, Intake
from aoi_service.protocol.wire import frames, packets, segments, subscriptions
from aoi_service.protocol.wire.health import decode_health, encode_health
from aoi_service.reasons import PacketError
from aoi_service.values import check_value, decode_value
from tests.fuzz.wire import GAP, queue_frames


def value(data: bytes) -> None:
    """As metadata and as a value. What passes the check must be readable."""
    subscriptions.is_once(data)
    try:
        check_value(data)
    except InputError:
        return
    decode_value(data)


def subscription(data: bytes) -> None:
    """As a hello, as a request, and as patterns, one on each line."""
    with contextlib.suppress(PacketError):
        packets.decode_hello(data)
    lists = [data.decode(errors="ignore").split("\n")]
    with contextlib.suppress(PacketError):
        lists += [request.patterns] if (request := subscriptions.decode_request(data)) else []
    for patterns in lists:
        with contextlib.suppress(InputError):
            matcher(check_subscription(patterns))("a" * 255)


def queues(data: bytes) -> None:
    """As reports, and as a connection's packets. No stream goes back, and no memory is kept."""
    with contextlib.suppress(PacketError):
        segments.decode_reports(data)
    store, seqs = Store(Counter()), {}
    intake, peer = Intake(store, store.losses), Peer(0.0, _HELLO, OPEN_KEY)
    inbox, room = Inbox(intake, b"", b"token"), intake.pool.room(b"")
    decoder = Decoder(store, peer, 0.0, inbox)
    reader = intake.readers.open(lambda name, peer: True, lambda: None)
    for number, body in enumerate(data.split(GAP)):
        decoder.take(1.0, number, _STAMP + body, [])
        segments.decode_reports(decoder.reports)
        if number % 2 and (found := reader.pop(1.0)):
            record = found[0].record
            assert record.seq > seqs.get(record.name, 0)
            assert found[1] >= 0
            assert record.deadline >= 1.0
            seqs[record.name] = record.seq
            reader.done(found[0])
    inbox.close()
    assert intake.pool.room(b"") == room


def health(data: bytes) -> None:
    """As a sender's report. What is taken must give a verdict, which a hub can pass on."""
    store, peer = Store(Counter()), Peer(0.0, _HELLO, OPEN_KEY)
    stream = store.put(0.0, peer, "camera", 1, 0.0, 0.0, b"\1", b"")
    assert stream is not None
    with contextlib.suppress(PacketError):
        store.take_health(0.5, peer, *decode_health(data))
    report = verdicts.verdict(peer, 1.0)
    json.dumps([verdicts.describe(report, peer.streams), report], allow_nan=False)
    assert 0 <= verdicts.link_age(stream, 1.0) <= 1.0
    assert len(peer.health.parts) <= 2
    (passed,) = frames.decode_frames(encode_health(peer.origin, report, named=True), 0)
    assert isinstance(passed, bytes)
    assert decode_health(passed)[1].state == report.state


def key_file(data: bytes) -> None:
    with contextlib.suppress(InputError):
        parse_key(data)


_HELLO, _STAMP = packets.Hello(bytes(8), 0.0, 1.1, 0.0, False), frames.encode_stamp(0.5, 0.001)
_STAMPS = {msgpack.Timestamp(second): [second] for second in range(40)}
_KEY = b'version = 1\r\nkey = "' + b"B" * 43 + b'="\nstreams = ["a*"]\nread = "b"'
SEEDS = {
    value: [
        msgpack.packb({"a": [1.5, None, b"b", {2: True}, msgpack.ExtType(1, b"x"), "é"]}),
        msgpack.packb(_STAMPS),
        b"\xdc\xff\xf0" * 1000 + bytes(60_000),
        b"\x81\x02" * 70 + b"\xc3",
    ],
    subscription: [
        packets.encode_hello(packets.Hello(bytes(8), 1.0, 1.1, 0.5, True, 2, 2, 0, True)),
        subscriptions.encode_request(subscriptions.Request(bytes(8), 1.0, 99, ["a/*"] * 99)),
        "*a*a*a?b\n[!a-z]/*\n[一-龥]*\n[]-a]".encode(),
    ],
    queues: [GAP.join(queue_frames(b"\1")[::way]) for way in (1, -1)],
    health: [
        bytes.fromhex("94001cee0551780268001cee052400"),
        bytes.fromhex("0600ffffff02007800036c746502ff0003e282ac1cee05ffff"),
    ],
    key_file: [_KEY, _KEY.replace(b" ", "\xa0".encode()), _KEY.decode().encode("utf-16")],
}

if __name__ == "__main__":
    import atheris

    target = {each.__name__: each for each in SEEDS}[sys.argv.pop(1)]
    with tempfile.TemporaryDirectory() as corpus:
        for index, seed in enumerate(SEEDS[target]):
            Path(corpus, str(index)).write_bytes(seed)
        atheris.instrument_all()
        atheris.Setup([*sys.argv, corpus], target)
        atheris.Fuzz()
