"""`aoi demo`."""

import asyncio
import contextlib
import logging
import random
from pathlib import Path
from typing import Annotated

from rich.console import Console
from rich.live import Live
from rich.text import Text
from typer import Option

from aoi_service.cli import daemon
from aoi_service.cli.sparkline import ASCII_BARS, BARS, sparkline
from aoi_service.errors import InputError
from aoi_service.lab import plots
from aoi_service.lab.demo import chart
from aoi_service.lab.demo.race import LOOP, SCENES, TOPICS, Lane, run_lanes, workload
from aoi_service.net.clock import now
from aoi_service.observe.http import parse_address, serve_http
from aoi_service.text import printable
from aoi_service.units import format_time, parse_time

_TICK = 0.23
"""Seconds between readings. It does not divide the timer's period, so they see all of its cycle."""

_PROGRESS = 5.0
"""Seconds between lines of progress where there is no terminal."""

_SHORTEST, _LONGEST = 1.0, 3600.0
"""Seconds: long enough for a first delivery, and short enough to keep every reading."""

_BARS_KEPT = 60
"""Readings in a sparkline, on a terminal that is wide enough."""


def command(
    duration: Annotated[
        str | None,
        Option("--duration", metavar="T", help="Default: 20s, or 1h with --http. Ctrl-C ends it."),
    ] = None,
    plot: Annotated[
        Path | None,
        Option("--plot", metavar="FILE", help="Draw each sender's added age and bytes."),
    ] = None,
    http: Annotated[
        str | None,
        Option("--http", metavar="HOST:PORT", help="Serve the live page of aoi's narrow link."),
    ] = None,
) -> None:
    """Race aoi against plain senders with a whole workload, on a good link and a narrow one."""
    seconds = parse_time(duration if duration is not None else "1h" if http else "20s")
    if not _SHORTEST <= seconds <= _LONGEST:
        raise InputError(f"--duration: {duration!r} is not from 1s to 1h")
    if plot:
        plots.check(plot)
    if http:
        parse_address(http)
    # Log lines would break up the live view.
    logging.getLogger("aoi_service").setLevel(logging.ERROR)
    lanes: list[Lane] = []
    daemon.run(_race(seconds, lanes, http), grace=None)
    if not lanes:  # Ctrl-C came before the start.
        return
    Console().print(_results(lanes), soft_wrap=True)
    if plot:
        chart.plot(lanes, plot)
        print(f"Wrote {printable(str(plot))}")


async def _race(seconds: float, lanes: list[Lane], http: str | None) -> None:
    console = Console(stderr=True, highlight=False, markup=False)
    messages = workload()
    console.print(
        f"A site publishes {TOPICS} topics of JSON, {len(messages) / LOOP:.0f} messages a second.\n"
        f"For {format_time(seconds)}, three senders carry them over real UDP sockets and emulated\n"
        "links: aoi with its defaults, one that sends every message, and a timer.\n"
    )
    async with contextlib.AsyncExitStack() as stack:
        lanes += await stack.enter_async_context(run_lanes(messages, random.getrandbits(32)))
        stack.callback(_read, lanes)
        if http:
            *_, receiver = (lane.route.receiver for lane in lanes if lane.route.receiver)
            url = await stack.enter_async_context(serve_http(receiver, http))
            console.print(f"The receiver on the narrow link has its live page at {url}/\n")
        live = None
        if console.is_interactive:
            live = stack.enter_context(Live(console=console, auto_refresh=False, transient=True))
        started = reported = now()
        while (left := started + seconds - now()) > 0:
            _read(lanes)
            if live:
                live.update(_live_view(lanes, left, console), refresh=True)
            elif now() - reported >= _PROGRESS and left > 1:
                reported += _PROGRESS
                console.print(f"{left:.0f}s to go")
            await asyncio.sleep(min(_TICK, left))


def _read(lanes: list[Lane]) -> None:
    for lane in lanes:
        lane.read()


def _row(sender: str, *figures: str) -> str:
    return f"  {sender:<13}" + "".join(f"{figure:>12}" for figure in figures)


_HEADING = _row("sender", "added age", "updates/s", "kB/s")


def _figures(lane: Lane) -> str:
    age, updates, size = lane.figures()
    return _row(lane.rival, f"{1000 * age:,.0f} ms", f"{updates:.0f}", f"{size / 1000:.1f}")


def _live_view(lanes: list[Lane], left: float, console: Console) -> Text:
    """Plain text: laying out a table would hold up the senders, and so count as age."""
    width = min(console.width - len(_HEADING) - 3, _BARS_KEPT)
    bars = ASCII_BARS if console.options.ascii_only else BARS
    text = Text(no_wrap=True, overflow="crop")
    for scene in SCENES:
        text.append(scene.name, "bold").append(f": {scene.summary}\n")
        text.append(f"{_HEADING}  added age, to one scale\n", "dim")
        here = [lane for lane in lanes if lane.scene is scene]
        ages = [[each.added_age for each in lane.readings[-max(width, 1) :]] for lane in here]
        top = max(map(max, ages))
        for lane, recent in zip(here, ages, strict=True):
            text.append(f"{_figures(lane)}  {sparkline(recent, width, bars, top)}\n")
        text.append("\n")
    return text.append(f"{left:.0f}s to go; Ctrl-C ends it early", "dim")


def _results(lanes: list[Lane]) -> Text:
    text = Text()
    for scene in SCENES:
        here = {lane: lane.figures().added_age for lane in lanes if lane.scene is scene}
        least = min(here.values())
        text.append(scene.name, "bold").append(f": {scene.summary}\n")
        text.append(f"{_HEADING}{'age/least':>12}\n", "dim")
        for lane, age in here.items():
            ratio = f"{age / least:.2f}" if least else "-"
            text.append(f"{_figures(lane)}{ratio:>12}\n", "bold green" * (age == least))
        text.append("\n")
    return text.append(
        "Added age is how much older the receiver's copy is than the source's, as a mean\n"
        "over topics and time. Updates are those that arrived. Bytes are those offered\n"
        "to the link both ways, without IP headers. The first fifth of the run is left\n"
        f"out. It took {format_time(lanes[-1].readings[-1].time)}, "
        "and loss is random, so short runs vary."
    )
