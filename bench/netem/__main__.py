"""Measures every contender's age across real tc netem."""

import argparse
import contextlib
import importlib.util
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from aoi_service.errors import AoiError
from aoi_service.lab import plots
from aoi_service.units import parse_time
from bench.netem import report, uml
from bench.netem.peers import CONTENDERS
from bench.netem.runs import LINKS, MARK
from bench.netem.testbed import DIES_WITH_US, BenchError, has_netem

_QUICK = ["online", "zero-wait", "mosquitto-1hz", "mosquitto-10hz", "mosquitto-100hz"]
_PACKAGES = {"tc": "iproute2", "ping": "iputils-ping", "setpriv": "util-linux"}
_MODULES = {"mosquitto": "paho", "zenoh": "zenoh"}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.netem", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two links, five contenders, 12 s")
    parser.add_argument("--json", action="store_true", help="print JSON in place of tables")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="also draw the chart")
    parser.add_argument("--link", action="append", choices=LINKS)
    parser.add_argument("--contender", action="append", choices=CONTENDERS)
    parser.add_argument("--duration", type=parse_time, metavar="T", help="of each run; default 30s")
    return parser.parse_args()


def require(contenders: list[str]) -> None:
    rivals = {name.partition("-")[0] for name in contenders}
    for program, package in (
        _PACKAGES | dict.fromkeys(rivals & {"mosquitto"}, "mosquitto")
    ).items():
        if shutil.which(program) is None:
            raise BenchError(f"{program} is missing: apt install {package}")
    for rival in rivals & _MODULES.keys():
        if importlib.util.find_spec(_MODULES[rival]) is None:
            raise BenchError(f"the client for {rival} is missing: pip install -e '.[bench]'")


def measure(plan: dict) -> list[dict]:
    command = [sys.executable, "-m", "bench.netem.runs", json.dumps(plan)]
    rows, chatter = [], []
    with tempfile.TemporaryDirectory() as folder:
        if not has_netem():
            command = uml.wrap(command, Path(folder))
            print("No netem here, or not root: using user-mode-linux's netem.", file=sys.stderr)
        with subprocess.Popen(
            [*DIES_WITH_US, *command],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            start_new_session=True,
        ) as process:
            try:
                for line in process.stdout:
                    match line.startswith(MARK) and json.loads(line.removeprefix(MARK)):
                        case {"progress": progress}:
                            print(progress, file=sys.stderr)
                        case {"row": row}:
                            rows.append(row)
                        case {"error": error}:
                            raise BenchError("\n".join([*chatter[-15:], error]))
                        case _ if line.strip():
                            chatter.append(line.rstrip())
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
    if len(rows) < len(plan["links"]):
        raise BenchError("\n".join(["the run ended early:", *chatter[-15:]]))
    return rows


def main() -> None:
    args = parse()
    os.environ["PATH"] += os.pathsep + "/usr/sbin" + os.pathsep + "/sbin"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    links = ["long", "narrow"] if args.quick else list(LINKS)
    plan = {
        "links": args.link or links,
        "contenders": args.contender or (_QUICK if args.quick else CONTENDERS),
        "duration": args.duration or (12 if args.quick else 30),
    }
    require(plan["contenders"])
    if args.plot:
        plots.check(args.plot)
    rows = measure(plan)
    if args.json:
        print(json.dumps(rows, indent=2))
    else:
        report.print_tables(rows)
    if args.plot:
        report.draw(rows, args.plot)


if __name__ == "__main__":
    try:
        main()
    except (BenchError, AoiError) as error:
        sys.exit(f"bench.netem: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
