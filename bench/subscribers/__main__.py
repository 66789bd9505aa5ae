"""Measures subscriptions on real sockets. It exits 1 if a target is missed."""

import argparse
import sys
import tempfile
from pathlib import Path

from aoi_service.connectors.sources.workload import load_workload
from aoi_service.errors import AoiError
from bench.netem.testbed import BenchError
from bench.subscribers import ages, fanout, nat

_SYSTEMS = ("udp", "udp+slow", "tcp", "mosquitto")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.subscribers", description=__doc__)
    runs = parser.add_subparsers(dest="run", required=True)
    many = runs.add_parser("fanout", help=fanout.__doc__)
    many.add_argument("workload", type=Path)
    many.add_argument("--subscribers", type=int, default=100)
    many.add_argument("--seconds", type=float, default=20.0)
    many.add_argument("--system", action="append", choices=_SYSTEMS, help="default: all")
    behind = runs.add_parser("nat", help="Recovery behind real NAT. It needs root.")
    behind.add_argument("--rounds", type=int, default=5)
    behind.add_argument("--scheme", action="append", choices=("udp", "tcp"), help="default: both")
    hops = runs.add_parser("ages", help="Reported against true age over two hops. It needs root.")
    hops.add_argument("--seconds", type=float, default=20.0)
    return parser.parse_args()


def main() -> int:
    given = _arguments()
    try:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            if given.run == "nat":
                return not nat.report(folder, given.rounds, given.scheme or ("udp", "tcp"))
            if given.run == "ages":
                return not ages.report(folder, given.seconds)
            messages, systems = load_workload(given.workload), given.system or _SYSTEMS
            return not fanout.report(folder, messages, given.seconds, given.subscribers, systems)
    except (AoiError, BenchError, OSError) as error:
        print(error, file=sys.stderr)
        return 2


if __name__ == "__main__":
    sys.exit(main())
