"""Plays whole workloads over real sockets, and measures the age that each contender adds."""

import argparse
import contextlib
import dataclasses
import json
import os
import signal
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from aoi_service.errors import AoiError
from aoi_service.lab import plots
from aoi_service.lab.simulator.added_age import choose_window
from aoi_service.units import format_time
from bench.netem.testbed import BenchError
from bench.state import needs, report
from bench.state.cases import CASES
from bench.state.pool import perform_all
from bench.state.run import CONTENDERS, Run

_QUICK = ["aoi", "mosquitto", "zenoh"]


def _within(low: float, high: float, kind: type = float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low <= kind(text) <= high:
            raise argparse.ArgumentTypeError(f"{text} is not from {low} to {high}")
        return kind(text)

    return number


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.state", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help=f"only {', '.join(_QUICK)}, and six runs at a time")
    add("--json", action="store_true", help="print JSON in place of tables")
    add("--plot", type=Path, metavar="FILE", help="also draw the chart")
    add("--data", type=Path, metavar="FOLDER", help="has the public recordings; default $AOI_DATA")
    add("--case", action="append", choices=CASES, help="only this row; may be repeated")
    add("--only", action="append", choices=CONTENDERS, help="only this contender; may be repeated")
    add("--upload", choices=["cubic", "bbr"], help="share the link with one bulk TCP flow")
    add("--buffer", type=_within(0.001, 60), metavar="SECONDS", help="in place of the row's")
    add("--loss", type=_within(0, 0.5), metavar="FRACTION", help="in place of the row's")
    add("--slot", type=_within(0, 1), metavar="SECONDS", help="hand packets over only this often")
    add("--duration", type=_within(2, 60), metavar="SECONDS", help="of each run; default 40")
    add("--jobs", type=_within(1, 32, int), metavar="N", help="runs at a time; default 4")
    args = parser.parse_args(arguments)
    if args.data and not args.data.is_dir():
        parser.error(f"--data: there is no folder {args.data}")
    args.data = args.data or (Path(folder) if (folder := os.environ.get("AOI_DATA")) else None)
    args.contenders = list(dict.fromkeys(args.only or (_QUICK if args.quick else CONTENDERS)))
    return args


def say(text: str) -> None:
    print(text, file=sys.stderr)


def plan(args: argparse.Namespace, folder: Path) -> list[Run]:
    """The runs that can be made. It says what it leaves out."""
    code = dict.fromkeys(args.contenders, needs.ROOT)
    if "released" in code:
        code["released"] = needs.extract_released(folder)
        if code["released"] is None:
            say(f"released is left out: it needs git, and commit {needs.RELEASED} in the history")
    changes = {
        name: value
        for name in ("buffer", "loss", "slot")
        if (value := vars(args)[name]) is not None
    }
    runs = []
    for name in dict.fromkeys(args.case or CASES):
        case = CASES[name]
        link, *more = (dataclasses.replace(each, **changes) for each in case.links)
        case = dataclasses.replace(case, link=link, more=tuple(more))
        if (messages := case.messages(args.data)) is None:
            say(f"{name} is left out: it needs the public recording {case.workload} in --data")
            continue
        window = choose_window(messages, args.duration)
        runs += [
            Run(case, contender, messages, window, code[contender], args.upload)
            for contender in code
            if code[contender] and (contender != "zenoh-tuned" or case.is_narrow)
        ]
    if not runs:
        raise BenchError(
            "nothing is left to run"
            + "; zenoh-tuned needs a narrow row" * (args.only == ["zenoh-tuned"])
        )
    return runs


def _row(run: Run) -> dict:
    """The targets hold only for the row's own link, with nothing else on it."""
    own = run.case == CASES[run.case.name] and not run.upload
    return {
        "case": run.case.name,
        "link": dataclasses.asdict(run.case.link),
        "more_links": [dataclasses.asdict(link) for link in run.case.more],
        "upload": run.upload,
        "tcp": needs.default_congestion_control(),
        "target_age": run.case.target_age if own else None,
        "target_bytes_per_second": run.case.target_bytes if own else None,
        "released_reference": run.case.released_age if own else None,
        "contenders": {},
    }


def measure(runs: list[Run], jobs: int) -> list[dict]:
    rows = {run.case.name: _row(run) for run in runs}
    for run in runs:
        rows[run.case.name]["contenders"][run.contender] = None
    say(f"Runs to make: {len(runs)}, up to {jobs} at a time.")
    with contextlib.closing(perform_all(runs, jobs)) as results:
        for done, (run, figures) in enumerate(results, 1):
            rows[run.case.name]["contenders"][run.contender] = figures
            outcome = figures.get("error") or format_time(figures["added_age"])
            say(f"{done}/{len(runs)} {run.case.name}, {run.contender}: {outcome}")
    return list(rows.values())


def main(arguments: list[str] | None = None) -> int:
    """The exit status is 1 if a run failed. A missed target is a result, not a failure."""
    args = parse(arguments)
    needs.require(args.contenders, args.upload)
    if args.plot:
        plots.check(args.plot)
    with tempfile.TemporaryDirectory(prefix="aoi-") as folder:
        rows = measure(plan(args, Path(folder)), args.jobs or (6 if args.quick else 4))
    if args.json:
        print(json.dumps(rows, indent=2))
    else:
        report.print_tables(rows)
    if args.plot:
        report.draw(rows, args.plot)
    return int(any("error" in each for row in rows for each in row["contenders"].values()))


if __name__ == "__main__":
    os.environ["PATH"] += os.pathsep + "/usr/sbin" + os.pathsep + "/sbin"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(main())
    except (BenchError, AoiError) as error:
        sys.exit(f"bench.state: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
