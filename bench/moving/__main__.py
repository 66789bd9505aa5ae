"""The default policy on links whose rate and delay move, in virtual time.

python -m bench.moving rows         the rows of bench.state, beside their targets
python -m bench.moving generated    generated links, beside the best fixed window in hindsight
python -m bench.moving recordings   the same, from other starting points of the public recordings
"""

import argparse
import sys
from collections.abc import Callable, Sequence
from itertools import islice, product
from pathlib import Path
from statistics import fmean

from aoi_service.errors import InputError
from aoi_service.lab.simulator.workloads import Figures, run_workload
from aoi_service.pacing.settings import Pacing
from bench.harness import batch, data
from bench.harness.tables import show, show_header, show_summary
from bench.moving import hindsight, trials
from bench.state.cases import CASES, RISE_SPAN, Case, least_rise

ROWS = [name for name, case in CASES.items() if not case.more]
FIRST = 9000
"""The first seed of the published figures. Tune on lower ones."""
ALLOWED = 1.10, 0.003
"""The factor, and then the seconds, by which pacing may be staler than not pacing."""


def _ms(seconds: float) -> str:
    return f"{seconds * 1e3:,.1f}"


def run_row(case: Case, seed: int, folders: data.Folders) -> tuple[Figures, int | None]:
    """One run with the defaults, and the least rise in the steps of its waiting rule."""
    steps = []
    figures = run_workload(
        case.messages(folders),
        case.link.model(folders),
        Pacing(),
        seed,
        watch=lambda time, pacer: steps.append((time, pacer.rule_steps)),
    )
    return figures, least_rise(steps)


def _can_run(case: Case, folders: data.Folders) -> bool:
    if reason := case.lacks(folders):
        print(reason, file=sys.stderr)
    return not reason


def rows(options: argparse.Namespace) -> None:
    cases = [CASES[name] for name in dict.fromkeys(options.case or ROWS)]
    cases = [case for case in cases if _can_run(case, options.data)]
    if not cases:
        raise InputError("nothing is left to run")
    runs = product(cases, range(options.seeds))
    results = batch.spread(lambda run: run_row(*run, options.data), runs, options.jobs)
    titles = "Target, ms", "Mean", "Worst", "Bytes a second", "Last values"
    show_header("Row", *titles, f"Least steps in {RISE_SPAN:g} s", "Misses", "Mean over target")
    ratios = []
    for case in cases:
        figures, rises = zip(*islice(results, options.seeds), strict=True)
        ages, wrong = [f.added_age for f in figures], max(f.wrong_last_values for f in figures)
        used = fmean(f.bytes_per_second for f in figures)
        missed = {
            "age": fmean(ages) > case.target_age,
            "bytes": used > (case.target_bytes or used),
            "last values": wrong,
            "steps": not min(rises),
        }
        ratios.append([fmean(ages) / case.target_age])
        show(
            case.name,
            *map(_ms, (case.target_age, fmean(ages), max(ages))),
            f"{used:,.0f}",
            f"{wrong} wrong" if wrong else "right",
            min(rises),
            ", ".join(name for name in missed if missed[name]),
            *ratios[-1],
        )
    show_summary(ratios, blanks=7)


def compare(
    draw: Callable[[int], trials.Trial], seeds: Sequence[int], options: argparse.Namespace
) -> None:
    baselines = batch.Baselines(options.baselines)

    def run(seed: int) -> tuple[list[object], Figures, str, dict]:
        trial = draw(seed)
        forward = trial.link.phases[0].forward
        # A link's repr leaves out its recordings.
        times = [getattr(law, "times", ()) for law in vars(forward).values()]
        name = f"{options.part} {seed} {batch.fingerprint(trial.link, times, trial.messages[:99])}"
        ours = run_workload(trial.messages, trial.link, Pacing(), seed)
        known = baselines.get(name) or hindsight.search(trial, seed)
        return [seed, trial.workload, trial.about], ours, name, known

    titles = "Best window", "Best, ms", "Unpaced", "Default", "Notes", "Over best", "Over unpaced"
    show_header("Seed", "Workload", "Link", *titles)
    ratios, staler, wrong = [], 0, 0
    for cells, ours, name, known in batch.spread(run, seeds, options.jobs):
        baselines.keep(name, known)
        ages = best, unpaced, age = known["best"], known["unpaced"], ours.added_age
        over = age > ALLOWED[0] * unpaced + ALLOWED[1]
        staler, wrong = staler + over, wrong + bool(ours.wrong_last_values)
        notes = ["above unpaced"] * over + ["wrong last values"] * bool(ours.wrong_last_values)
        window = f"{known['window']:,} B by {known['size']:,}" if known["window"] else "none"
        ratios.append((age / best, age / unpaced))
        show(*cells, window, *map(_ms, ages), ", ".join(notes), *ratios[-1])
    show_summary(ratios, blanks=7)
    print(f"\nAbove {ALLOWED[0]:.2f} × unpaced + {ALLOWED[1] * 1e3:g} ms: {staler} of {len(seeds)}")
    print(f"With a stream left without its last value: {wrong} of {len(seeds)}")


def generated(options: argparse.Namespace) -> None:
    compare(trials.generated, range(options.first, options.first + options.count), options)


def recordings(options: argparse.Namespace) -> None:
    usable = [case for case in trials.RECORDED if _can_run(case, options.data)]
    seeds = range(options.first, options.first + options.count)
    if not (seeds := [seed for seed in seeds if trials.recorded_case(seed) in usable]):
        raise InputError("nothing is left to run")
    compare(lambda seed: trials.recorded(seed, options.data), seeds, options)


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m bench.moving", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parts = parser.add_subparsers(dest="part", required=True)
    for part, count in ((rows, None), (generated, 60), (recordings, 20)):
        own = parts.add_parser(part.__name__)
        own.set_defaults(run=part)
        batch.add_jobs(own)
        data.add_option(own)
        add = own.add_argument
        if part is rows:
            add("--seeds", type=batch.positive, default=3, help="runs of each row; default 3")
            add("--case", action="append", choices=ROWS, help="only this row; may be repeated")
        else:
            add("--first", type=int, default=FIRST, help=f"the first seed; default {FIRST}")
            add("--count", type=batch.positive, default=count, help=f"links; default {count}")
            add("--baselines", type=Path, metavar="FILE", help="keeps the searches' results")
    options = parser.parse_args(arguments)
    options.data = data.folders(options.data)
    return options


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    options.run(options)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"bench.moving: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
