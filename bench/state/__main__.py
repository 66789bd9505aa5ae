"""Plays whole workloads over real sockets, and measures the age that each contender adds."""

import argparse
import contextlib
import dataclasses
import json
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from aoi_service.errors import AoiError
from aoi_service.lab import plots
from aoi_service.lab.simulator.added_age import choose_window
from aoi_service.units import format_time
from bench.harness import data
from bench.netem.testbed import BenchError
from bench.state import chart, needs, report, results
from bench.state.cases import CASES
from bench.state.pool import perform_all
from bench.state.run import CONTENDERS, Run

_QUICK = ["aoi", "mosquitto", "zenoh"]
_REPEATED = ("aoi", "aoi-tcp")
_RUNS = "runs of aoi on each row, of which the median is shown; the others run once"
_LOAD = "run nothing, and show this saved --json; may be repeated, and later figures win"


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
    add("--load", action="append", type=Path, metavar="FILE", help=_LOAD)
    data.add_option(parser)
    add("--runs", type=_within(1, 99, int), default=1, metavar="N", help=_RUNS)
    add("--case", action="append", choices=CASES, help="only this row; may be repeated")
    add("--only", action="append", choices=CONTENDERS, help="only this contender; may be repeated")
    add("--upload", choices=["cubic", "bbr"], help="share the link with one bulk TCP flow")
    add("--buffer", type=_within(0.001, 60), metavar="SECONDS", help="in place of the row's")
    add("--loss", type=_within(0, 0.5), metavar="FRACTION", help="in place of the row's")
    add("--slot", type=_within(0, 1), metavar="SECONDS", help="hand packets over only this often")
    add("--duration", type=_within(2, 60), metavar="SECONDS", help="of each run; default 40")
    add("--jobs", type=_within(1, 32, int), metavar="N", help="runs at a time; default 4")
    args = parser.parse_args(arguments)
    args.data = data.folders(args.data)
    args.contenders = list(dict.fromkeys(args.only or (_QUICK if args.quick else CONTENDERS)))
    return args


def say(text: str) -> None:
    print(text, file=sys.stderr)


def plan(args: argparse.Namespace) -> list[Run]:
    """The runs that can be made. It says what it leaves out."""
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
        if reason := case.lacks(args.data):
            say(reason)
            continue
        messages = case.messages(args.data)
        window = choose_window(messages, args.duration)
        runs += [
            Run(case, contender, messages, window, args.upload, args.data, seed)
            for contender in args.contenders
            if contender != "zenoh-tuned" or case.is_narrow
            for seed in range(args.runs if contender in _REPEATED else 1)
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
        "about": " and ".join(map(str, run.case.links)),
        "moves": run.case.link.moves,
        "link": dataclasses.asdict(run.case.link),
        "more_links": [dataclasses.asdict(link) for link in run.case.more],
        "upload": run.upload,
        "tcp": needs.default_congestion_control(),
        "target_age": run.case.target_age if own else None,
        "target_bytes_per_second": run.case.target_bytes if own else None,
        "contenders": {},
    }


def measure(runs: list[Run], jobs: int) -> list[dict]:
    rows = {run.case.name: _row(run) for run in runs}
    for run in runs:
        rows[run.case.name]["contenders"][run.contender] = []
    say(f"Runs to make: {len(runs)}, up to {jobs} at a time.")
    with contextlib.closing(perform_all(runs, jobs)) as finished:
        for done, (run, figures) in enumerate(finished, 1):
            rows[run.case.name]["contenders"][run.contender].append(figures)
            outcome = figures.get("error") or format_time(figures["added_age"])
            say(f"{done}/{len(runs)} {run.case.name}, {run.contender}: {outcome}")
    for row in rows.values():
        row["contenders"] = {name: results.combine(own) for name, own in row["contenders"].items()}
    return list(rows.values())


def main(arguments: list[str] | None = None) -> int:
    """The exit status is 1 if a run failed. A missed target is a result, not a failure."""
    args = parse(arguments)
    if args.plot:
        plots.check(args.plot)
    if args.load:
        rows = results.load(args.load, args.case, args.only)
    else:
        needs.require(args.contenders, args.upload)
        rows = measure(plan(args), args.jobs or (6 if args.quick else 4))
    if args.json:
        print(json.dumps(rows, indent=2))
    else:
        report.print_tables(rows)
    if args.plot:
        chart.draw(rows, args.plot)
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
