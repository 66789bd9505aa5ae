"""A workload over a link in virtual time: one run's figures, their means, and a plot."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from aoi_service.connectors.sources.workload_lines import Message, Recorded, payload_of
from aoi_service.errors import InputError
from aoi_service.lab import plots
from aoi_service.lab.link.model import Link
from aoi_service.lab.simulator import added_age
from aoi_service.lab.simulator.added_age import DRAIN, LEAD, Sighting
from aoi_service.lab.simulator.runs import mean_result
from aoi_service.lab.simulator.simulation import Result, Simulation
from aoi_service.lab.simulator.upload import Upload
from aoi_service.pacing.pacer import Pacer
from aoi_service.pacing.settings import Pacing

_WATCH_EVERY = 0.25
"""Seconds. It is exact in binary, so that a watcher can compare spans."""


class StreamFigures(NamedTuple):
    """`added_age` is None unless the stream moves in the window. Counts are of the whole run."""

    added_age: float | None
    age: float
    messages: int
    updates: float
    refused: int
    wrong_last_value: bool


class Figures(NamedTuple):
    """docs/workloads.md defines each. Times are in seconds."""

    added_age: float | None
    added_age_p99: float | None
    bytes_per_second: float
    filled: float | None
    wrong_last_values: int
    refused: int
    refusal: str | None
    """Why the first refused value was."""
    result: Result
    streams: dict[str, StreamFigures]
    upload_bytes_per_second: float


class _Player:
    """One sender that is handed a workload's messages. Its times are the workload's."""

    def __init__(
        self,
        link: Link | Sequence[Link],
        pacing: Pacing,
        pacer: Pacer | None,
        seed: int,
        start: float,
    ) -> None:
        self.simulation = Simulation.over(link, seed)
        self.directions = self.simulation.directions[0], self.simulation.directions[1]
        self.host = self.simulation.host(pacing, pacer)
        self.sightings: list[Sighting] = []
        self.refused: Counter[str] = Counter()
        self.refusal: str | None = None
        self._zero = start - LEAD
        self.simulation.watchers.append(self._see)
        self.host.pump()

    def _see(self, stream: str, value: object) -> None:
        self.sightings.append((self.simulation.time + self._zero, stream, payload_of(value)))

    def _put(self, stream: str, payload: bytes) -> None:
        """A recorded age is left out, since added age counts from each message's time."""
        if not isinstance(payload, Recorded):
            self.host.put(stream, payload)
            return
        if payload.queue or payload.expire:
            self.host.core.assignments.suggest(stream, payload.queue, payload.expire, False)
        if payload.removed:
            self.host.end(stream, payload.meta)
        else:
            self.host.put(stream, payload.value, meta=payload.meta)

    def play(self, messages: Iterable[Message], until: float) -> tuple[int, int]:
        """Returns the bytes and the updates sent so far."""
        simulation, host = self.simulation, self.host
        for time, together in groupby(messages, attrgetter("time")):
            simulation.advance(time - self._zero)
            for _, stream, payload in together:
                try:
                    self._put(stream, payload)
                except InputError as error:
                    self.refused[stream] += 1
                    self.refusal = self.refusal or f"stream {stream!r}: {error}"
            host.pump()
        simulation.advance(until - self._zero)
        return simulation.offered, host.updates()


def run_workload(
    messages: Sequence[Message],
    link: Link | Sequence[Link],
    pacing: Pacing,
    seed: int = 0,
    duration: float | None = None,
    *,
    pacer: Pacer | None = None,
    upload: tuple[float, float] | None = None,
    warm_up: float | None = None,
    watch: Callable[[float, Pacer], object] | None = None,
) -> Figures:
    """One run, from a cold start. `duration` is as in `added_age.choose_window`.

    A bulk TCP `upload` shares the first link between two of the workload's times. `warm_up` moves
    the time from which ages are measured. `watch` is shown the workload's time and the sender's
    pacer, four times a second while the workload plays.
    """
    window = added_age.choose_window(messages, duration)
    window = start, begin, end = window if warm_up is None else window._replace(begin=warm_up)
    messages = added_age.played(messages, window)
    early = added_age.played(messages, window._replace(end=begin))
    player = _Player(link, pacing, pacer, seed, start)
    if any(isinstance(p, Recorded) and (p.queue or p.expire) for _, _, p in messages):
        player.host.core.assignments.in_use = True  # As with --queue, it says so as it connects.
        player.host.core.agree_on_queues()
    if watch:
        for step in range(int((end - start) / _WATCH_EVERY) + 1):
            since = step * _WATCH_EVERY
            player.simulation.at(LEAD + since, watch, start + since, player.host.core.pacer)
    times = (time - start + LEAD for time in upload or (math.inf, math.inf))
    bulk = Upload(player.simulation, *player.directions, *times)
    bytes_before, sent_before = player.play(early, begin)
    uploaded = -bulk.delivered
    bytes_after, sent_after = player.play(messages[len(early) :], end)
    uploaded += bulk.delivered
    _, sent = player.play((), end + DRAIN)

    ages = added_age.measure(messages, player.sightings, window)
    streams = {
        name: StreamFigures(
            s.added_age, s.age, s.messages, s.updates, player.refused[name], s.wrong
        )
        for name, s in ages.streams.items()
    }
    age = _mean_age(ages.streams.values())
    rate = (sent_after - sent_before) / (end - begin)
    return Figures(
        added_age=ages.mean,
        added_age_p99=ages.p99,
        bytes_per_second=(bytes_after - bytes_before) / (end - begin),
        filled=ages.filled,
        wrong_last_values=ages.wrong,
        refused=player.refused.total(),
        refusal=player.refusal,
        result=Result(
            age, rate, age + pacing.update_cost * rate, len(player.sightings) / max(sent, 1)
        ),
        streams=streams,
        upload_bytes_per_second=uploaded / (end - begin),
    )


def _mean_age(streams: Iterable[added_age.StreamAge]) -> float:
    """Of the streams that move; of all, if none does."""
    ages = [(stream.age, stream.added_age is not None) for stream in streams]
    return fmean([age for age, moves in ages if moves] or [age for age, _ in ages])


def mean_figures(runs: Sequence[Figures]) -> Figures:
    """Of runs of one workload. Wrong last values are those of the worst run."""
    streams = {}
    for name, first in runs[0].streams.items():
        each = [run.streams[name] for run in runs]
        streams[name] = first._replace(
            added_age=_mean([s.added_age for s in each]),
            age=fmean(s.age for s in each),
            updates=fmean(s.updates for s in each),
            wrong_last_value=any(s.wrong_last_value for s in each),
        )
    return runs[0]._replace(
        added_age=_mean([run.added_age for run in runs]),
        added_age_p99=_mean([run.added_age_p99 for run in runs]),
        bytes_per_second=fmean(run.bytes_per_second for run in runs),
        filled=_mean([run.filled for run in runs]),
        wrong_last_values=max(run.wrong_last_values for run in runs),
        result=mean_result([run.result for run in runs]),
        streams=streams,
    )


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if len(known) == len(values) else None


def plot(figures: Figures, title: str, path: Path) -> None:
    """Draws each moving stream's added age against its number of messages."""
    moving = [s for s in figures.streams.values() if s.added_age is not None]
    with plots.figure(path) as figure:
        axes = figure.subplots()
        axes.set(title=plots.literal(title), xlabel="messages", ylabel="added age (s)")
        if figures.added_age is not None:
            counts, ages = [s.messages for s in moving], [s.added_age for s in moving]
            axes.semilogx(counts, ages, ".", label="a stream")
            axes.axhline(figures.added_age, color=plots.ORANGE, label="mean")
            axes.legend()
        axes.set_ylim(bottom=0)
