"""Fuzzes the ROS 2 bridge's reading of CDR. It needs atheris: pip install atheris.

    python -m tests.fuzz.ros2 -max_total_time=600

Any error stops it, as does an input that takes 10 s, or a split that loses or invents a part.
"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["aoi_service.connectors.ros2"]):
    from aoi_service.connectors.ros2 import names, parts
    from aoi_service.connectors.ros2.definitions import PACKAGES
    from aoi_service.connectors.ros2.fields import describe
    from aoi_service.connectors.ros2.records import Offer, Tag

from aoi_service.observe.jsonform import to_json
from aoi_service.values import check_name, encode_value
from tests.connectors.ros2.world import TF, transforms

KINDS = [f"{package}/msg/{name}" for package, each in PACKAGES.items() for name in each]
TAGS = {kind: Tag(run="1", offer=Offer(kind)).pack() for kind in KINDS}


def one(given):
    kind, data = KINDS[sum(given[:1]) % len(KINDS)], given[1:]
    if isinstance(shown := describe(encode_value(data), TAGS[kind]), dict):
        to_json(shown)
    pieces = parts.split(kind, data)
    for part in pieces:
        check_name(names.stream_of(names.TOPIC, "/topic", part))
    if len(pieces) > 1:
        (joined,) = parts.union(kind, pieces.values())
        assert parts.split(kind, joined).keys() == pieces.keys()


def main():
    with tempfile.TemporaryDirectory() as corpus:
        seeds = [
            bytes([n]) + b"\0\1" + bytes(size) for n in range(len(KINDS)) for size in (50, 400)
        ]
        for number, seed in enumerate([*seeds, bytes([KINDS.index(TF)]) + transforms("a", "bc")]):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, "-timeout=10", corpus], one)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
