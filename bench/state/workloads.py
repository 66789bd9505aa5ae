"""Writes a synthetic workload as JSON Lines. The same seed gives the same messages."""

import argparse
import base64
import json
import signal
from collections.abc import Callable

from aoi_service.connectors.sources.workload import Message
from aoi_service.lab.demo.workloads import rover, site, vehicle

SYNTHETIC: dict[str, Callable[..., list[Message]]] = {
    "site": site,
    "rover": rover,
    "vehicle": vehicle,
}


def as_line(message: Message) -> str:
    """A line of a workload file. JSON and other plain text stay readable."""
    row = {"t": message.time, "stream": message.stream}
    if message.payload.isascii() and (text := message.payload.decode()).isprintable():
        return json.dumps(row | {"text": text})
    return json.dumps(row | {"base64": base64.b64encode(message.payload).decode()})


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.state.workloads", description=__doc__)
    parser.add_argument("kind", choices=SYNTHETIC)
    parser.add_argument("seed", type=int, nargs="?", default=0)
    parser.add_argument("seconds", type=float, nargs="?", default=60.0, help="default 60")
    args = parser.parse_args()
    if not 0 < args.seconds <= 3600:
        parser.error("seconds must be above 0 and at most 3600, as the workload is made in memory")
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    for message in SYNTHETIC[args.kind](args.seed, args.seconds):
        print(as_line(message))


if __name__ == "__main__":
    main()
