"""`aoi simulate`: the daemons' state machines over a link file, in virtual time."""

import json
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NamedTuple

import typer
from rich.console import Console
from rich.progress import Progress

from aoi_service.cli.pacing_flags import given_pacing, with_pacing_flags
from aoi_service.connectors.sources.workload import Message, load_workload
from aoi_service.errors import InputError
from aoi_service.lab import plots
from aoi_service.lab.link.file import load_link
from aoi_service.lab.link.model import Link, Phase
from aoi_service.lab.simulator import workloads
from aoi_service.lab.simulator.added_age import Window, choose_window
from aoi_service.lab.simulator.runs import STEPS, mean_result, run_once, standard_error
from aoi_service.lab.simulator.runs import plot as plot_run
from aoi_service.lab.simulator.simulation import Result
from aoi_service.limits import MAX_LINKS
from aoi_service.pacing.settings import LONGEST_TIME, STREAM_RATE, Pacing
from aoi_service.text import printable
from aoi_service.units import format_time, parse_time

_SHORTEST = 1e-3  # seconds
_QUIET = 1.0  # seconds of work before a progress bar is worth showing
_DURATION = 600.0  # seconds in a run with no workload
_ROWS = 20  # streams in the table, so that it fits a screen
_OFTEN = 0.25  # the share of capped updates from which the cap is worth a line
_NEAR_CAP = 0.8  # of the cap's rate; loss and gathering keep a capped stream a little under it


class _Setup(NamedTuple):
    links: list[Link]
    pacing: Pacing
    seeds: range
    plot: Path | None
    title: str


class _Report(NamedTuple):
    """Each run's result, and what a workload adds to the JSON and to the text."""

    results: list[Result]
    duration: float
    capped: float
    fields: dict[str, object]
    lines: list[str]


@with_pacing_flags
def command(
    link: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A link file; see docs/links.md. Repeat it for more."),
    ] = None,
    workload: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Messages to send; see docs/workloads.md.")
    ] = None,
    duration: Annotated[
        str | None,
        typer.Option(metavar="T", help="Virtual time in a run: 600s, or up to 40s of a workload."),
    ] = None,
    runs: Annotated[int, typer.Option(metavar="N", min=1, help="Runs to average.")] = 1,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The first run's seed.")] = 0,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the first run (png, svg or pdf).")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, in seconds.")] = False,
    **pacing_flags: object,
) -> None:
    """Run a sender and a receiver over described links, in virtual time."""
    pacing = given_pacing(pacing_flags)
    seconds = None if duration is None else _duration(duration)
    if not link and workload is None:
        raise InputError("give --link FILE, --workload FILE or both")
    if len(files := link or []) > MAX_LINKS:
        raise InputError(f"a sender may have at most {MAX_LINKS} links, not {len(files)}")
    models = [load_link(file) for file in files] or [Link((Phase(),))]
    if plot:
        plots.check(plot)
    over = " and ".join(file.name for file in files) or "a perfect link"
    title = f"{pacing.policy} over {over}, seed {seed}"
    setup = _Setup(models, pacing, range(seed, seed + runs), plot, title)
    if workload:
        report = _play(setup, load_workload(workload, _warn), seconds)
    else:
        report = _sample(setup, seconds or _DURATION)

    mean = mean_result(report.results)
    error = standard_error([result.cost for result in report.results])
    if silent := sum(not result.delivered for result in report.results):
        _warn(f"no update arrived in {silent} of {runs} runs, whose age counts from the start")
    if as_json:
        given = {"cost_error": error, "duration": report.duration, "runs": runs, "seed": seed}
        print(
            json.dumps(mean._asdict() | {"capped": report.capped} | given | report.fields, indent=2)
        )
    else:
        print(f"{pacing.policy}, {runs} × {format_time(report.duration)} from seed {seed}")
        print("\n".join([_as_text(mean, error), *_cap_note(pacing, report.capped), *report.lines]))


def _sample(setup: _Setup, duration: float) -> _Report:
    results: list[Result] = []
    capped = []
    with _progress(len(setup.seeds) * STEPS) as step:
        for seed in setup.seeds:
            run = run_once(setup.links, setup.pacing, duration, seed, step)
            if setup.plot and not results:
                plot_run(run, setup.title, setup.plot)
            results.append(run.result)
            capped.append(run.capped)
    return _Report(results, duration, statistics.fmean(capped), {}, [])


def _play(setup: _Setup, messages: list[Message], duration: float | None) -> _Report:
    runs = []
    with _progress(len(setup.seeds)) as step:
        for seed in setup.seeds:
            runs.append(workloads.run_workload(messages, setup.links, setup.pacing, seed, duration))
            step()
    if setup.plot:
        workloads.plot(runs[0], setup.title, setup.plot)
    mean, window = workloads.mean_figures(runs), choose_window(messages, duration)
    if mean.refusal:
        _warn(f"the sender refused {mean.refused} of the messages, first on {mean.refusal}")
    fields = mean._asdict() | {"streams": {n: s._asdict() for n, s in mean.streams.items()}}
    del fields["upload_bytes_per_second"]
    del fields["result"], fields["refusal"]
    lines = [*_summary(mean, window), "", *_table(mean.streams)]
    played = window.end - window.start
    capped = _capped_share(mean, setup.pacing, played)
    return _Report([run.result for run in runs], played, capped, fields, lines)


def _capped_share(figures: workloads.Figures, pacing: Pacing, duration: float) -> float:
    """The share of a workload's updates whose stream has more messages than its cap allows, and
    runs near that cap. A number for --max-rate covers every stream."""
    streams = figures.streams
    total = sum(each.updates for each in streams.values())

    def binds(spacing: float, messages: float, updates: float) -> bool:
        return messages * spacing > duration and updates * spacing >= _NEAR_CAP * duration

    messages = sum(each.messages for each in streams.values())
    if isinstance(pacing.max_rate, float) and binds(1 / pacing.max_rate, messages, total):
        return 1.0
    held = (s for name, s in streams.items() if binds(pacing.cap_of(name), s.messages, s.updates))
    return sum(each.updates for each in held) / max(total, 1)


def _warn(text: str) -> None:
    print(f"aoi: {printable(text, 1000)}", file=sys.stderr)


def _duration(text: str) -> float:
    try:
        seconds = parse_time(text)
    except InputError as error:
        raise InputError(f"duration: {error}") from None
    if not _SHORTEST <= seconds <= LONGEST_TIME:
        raise InputError(f"duration: {text!r} is not from 1ms to {LONGEST_TIME:g}s")
    return seconds


@contextmanager
def _progress(total: int) -> Iterator[Callable[[], None]]:
    """Gives a function to call at each step. A bar appears on a terminal if the work is long."""
    bar = Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())
    task = bar.add_task("simulating", total=total)
    show_at = time.monotonic() + _QUIET

    def step() -> None:
        bar.advance(task)
        if time.monotonic() >= show_at:
            bar.start()

    try:
        yield step
    finally:
        if bar.live.is_started:
            bar.stop()


def _as_text(mean: Result, error: float | None) -> str:
    spread = "" if error is None else f" ± {format_time(error)} (standard error)"
    return (
        f"age        {format_time(mean.age)}\n"
        f"rate       {mean.rate:.4g} updates a second\n"
        f"cost       {format_time(mean.cost)}{spread}\n"
        f"delivered  {mean.delivered:.1%}"
    )


def _cap_note(pacing: Pacing, capped: float) -> list[str]:
    if capped < _OFTEN:
        return []
    caps = ["--limit"] if pacing.limit else []
    if pacing.max_rate == "auto":
        caps.append(f"the default cap of {STREAM_RATE:g} a second")
    elif pacing.max_rate is not None:
        caps.append(f"--max-rate {pacing.max_rate:g}")
    advice = "--max-rate none and no --limit" if pacing.limit else "--max-rate none"
    return [
        f"capped     {capped:.0%} of updates were timed by {' or '.join(caps)}, not by the policy",
        f"           To see the policy alone, use {advice}.",
    ]


def _summary(mean: workloads.Figures, window: Window) -> list[str]:
    added = "none: no stream moves"
    if mean.added_age is not None and mean.added_age_p99 is not None:
        added = f"{_time(mean.added_age)} (p99 of streams {_time(mean.added_age_p99)})"
    return [
        f"added age  {added} from second {window.begin:g} to {window.end:g}",
        f"traffic    {mean.bytes_per_second:,.0f} IP bytes a second, both ways",
        f"filled     {'never' if mean.filled is None else 'after ' + _time(mean.filled)}",
        f"wrong      {mean.wrong_last_values} of {len(mean.streams)} streams lack their last value",
    ]


def _table(streams: dict[str, workloads.StreamFigures]) -> list[str]:
    """The stalest streams first. Names come last, so that a long one moves no column."""
    names = sorted(streams, key=lambda name: -(streams[name].added_age or 0))
    lines = ["added age  messages   updates  refused  last value  stream"]
    for name in names[:_ROWS]:
        stream = streams[name]
        lines.append(
            f"{_time(stream.added_age):>9} {stream.messages:9} {stream.updates:9.0f} "
            f"{stream.refused:8}  {'wrong' if stream.wrong_last_value else 'right':10}  "
            f"{printable(name)}"
        )
    if len(names) > _ROWS:
        lines.append(f"and {len(names) - _ROWS} more, which --json lists")
    return lines


def _time(seconds: float | None) -> str:
    # Rounding can leave a hair's breadth either side of 0.
    return "-" if seconds is None else format_time(round(seconds, 9))
