"""Repeated runs of one sender over its links: their means, and a plot of the first."""

import math
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from aoi_service.lab import plots
from aoi_service.lab.link.model import Link
from aoi_service.lab.simulator.network import Host
from aoi_service.lab.simulator.simulation import Result, Simulation, Totals
from aoi_service.pacing.settings import Pacing

STEPS = 400  # points in a plot, and steps of progress, in one run


class Point(NamedTuple):
    """A sender's totals and its pacer's state, at one moment."""

    totals: Totals
    age: float
    threshold: float
    window: float


class Run(NamedTuple):
    result: Result
    points: list[Point]
    capped: float
    """The share of delivered updates that left as soon as the cap on the rate let them."""


class _CapMeter:
    """Counts the updates that were sampled no more than `cap` seconds after the one before."""

    def __init__(self, cap: float) -> None:
        self._longest = cap + 2 * Host.turnaround if cap else -math.inf
        self._last = -math.inf
        self._seen = self._capped = 0

    def see(self, _stream: str, sampled: float) -> None:
        self._seen += 1
        self._capped += sampled - self._last <= self._longest
        self._last = sampled

    @property
    def share(self) -> float:
        return self._capped / max(self._seen, 1)


def run_once(
    link: Link | Sequence[Link],
    pacing: Pacing,
    duration: float,
    seed: int,
    step: Callable[[], None] = lambda: None,
) -> Run:
    """One run from a cold start. It calls `step` STEPS times on the way."""
    simulation = Simulation.over(link, seed)
    flow = simulation.add(pacing)
    pacer = flow.core.pacer
    simulation.watchers.append((meter := _CapMeter(pacing.cap_of(flow.stream))).see)
    points = []
    for n in range(1, STEPS + 1):
        simulation.run(now := duration * (n / STEPS))
        points.append(Point(flow.totals(now), flow.age(now), pacer.threshold, pacer.window))
        step()
    return Run(flow.result(duration), points, meter.share)


def mean_result(results: Sequence[Result]) -> Result:
    return Result(*map(statistics.fmean, zip(*results, strict=True)))


def standard_error(values: Sequence[float]) -> float | None:
    """Of the mean of `values`; None for a single one."""
    return statistics.stdev(values) / math.sqrt(len(values)) if len(values) > 1 else None


def plot(run: Run, title: str, path: Path) -> None:
    """Draws age, spacing and window against time."""
    points = run.points
    times = [point.totals.time for point in points]
    step = times[0]
    areas = [0.0] + [point.totals.area for point in points]
    # Before the first delivery there is no age to draw.
    ages = [(areas[n + 1] - areas[n]) / step or math.nan for n in range(len(points))]
    with plots.figure(path, height=5.5) as figure:
        age, spacing, window = figure.subplots(3, sharex=True, height_ratios=(2, 1, 1))
        age.set(title=plots.literal(title), ylabel="age (s)")
        age.plot(times, ages, linewidth=0.8, label=f"mean over {step:.3g} s")
        age.axhline(run.result.age, color=plots.ORANGE, label="mean over the run")
        age.legend(loc="upper right", ncols=2)
        spacing.plot(times, [point.threshold for point in points], color=plots.GREEN)
        spacing.set(ylabel="threshold (s)")
        window.plot(times, [point.window for point in points], color=plots.PURPLE)
        window.set(ylabel="window", xlabel="time (s)")
        window.yaxis.get_major_locator().set_params(integer=True)
        for axes in (age, spacing, window):
            axes.set_ylim(0, 1.2 * axes.get_ylim()[1])
