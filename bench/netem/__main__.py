"""Measures every contender's age across real tc netem."""

import argparse
import contextlib
import importlib.util
import json
import os
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from aoi_service.errors import AoiError
from aoi_service.lab import plots
from aoi_service.units import parse_time
from bench.harness.batch import positive
from bench.harness.priority import favour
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
    parser.add_argument("--jobs", type=positive, default=1, metavar="N", help="links at a time")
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


def _start(plan: dict, emulated: bool, lines: queue.Queue, cleanup: contextlib.ExitStack) -> None:
    """Puts what the run prints in `lines`, and then None."""
    command = [sys.executable, "-m", "bench.netem.runs", json.dumps(plan)]
    if emulated:
        command = uml.wrap(command, Path(cleanup.enter_context(tempfile.TemporaryDirectory())))
    process = subprocess.Popen(
        [*DIES_WITH_US, *command],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        start_new_session=True,
    )
    favour(process.pid)

    def read() -> None:
        with process.stdout:
            for line in process.stdout:
                lines.put(line)
        lines.put(None)

    def end() -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    cleanup.callback(end)
    threading.Thread(target=read, daemon=True).start()


def measure(plan: dict, jobs: int) -> list[dict]:
    """Each job takes its share of the links in turn, in namespaces or a guest of its own."""
    links, rows, chatter, lines = plan["links"], [], [], queue.Queue()
    running = min(jobs, len(links))
    if emulated := not has_netem():
        print("No netem here, or not root: using user-mode-linux's netem.", file=sys.stderr)
    with contextlib.ExitStack() as cleanup:
        for job in range(running):
            _start(plan | {"links": links[job::running]}, emulated, lines, cleanup)
        while running:
            if (line := lines.get()) is None:
                running -= 1
                continue
            match line.startswith(MARK) and json.loads(line.removeprefix(MARK)):
                case {"progress": progress}:
                    print(progress, file=sys.stderr)
                case {"row": row}:
                    rows.append(row)
                case {"error": error}:
                    raise BenchError("\n".join([*chatter[-15:], error]))
                case _ if line.strip():
                    chatter.append(line.rstrip())
    if len(rows) < len(links):
        raise BenchError("\n".join(["the run ended early:", *chatter[-15:]]))
    return sorted(rows, key=lambda row: links.index(row["link"]))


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
    rows = measure(plan, args.jobs)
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
