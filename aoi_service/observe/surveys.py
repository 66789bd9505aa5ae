"""What takes a look at every stream: their weighted mean age, and the stalest or busiest few.

Each is a generator that returns its result. The empty pieces that it yields mark the pauses in
which ACKs get a turn.
"""

import heapq
import math
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

from aoi_service.observe.rates import spread
from aoi_service.observe.views import AnyStream, View

MOVING = 60.0
"""Seconds after an update for which a stream counts as moving: the span of the other averages."""

_RECENT = 5.0
"""Seconds. The busiest streams are judged over one to two of these, while someone keeps asking."""

_BATCH = 200
"""Streams that are looked at between pauses."""

_Rank = TypeVar("_Rank", float, tuple[bool, float])


def mean_age(
    view: View, streams: Sequence[AnyStream], clock: Callable[[], float]
) -> Generator[str, None, dict[str, float | None]]:
    """The weighted mean of the moving streams' ages, and how many those are.

    A setting that was published once ages for ever, and would drown the rest. So would a queued
    stream between its events. The minute ends when the other end was last heard, so an outage
    raises the mean and takes no stream out of it.
    """
    heard = view.last_heard(clock())
    total = weights = 0.0
    moving = 0
    for start in range(0, len(streams), _BATCH):
        now = clock()
        for stream in streams[start : start + _BATCH]:
            meter = stream.meter
            replaced = meter.first is not None and meter.last > meter.first and not stream.queued
            if replaced and heard(stream) - meter.last < MOVING and not stream.removed:
                total += stream.weight * view.age(stream, now)
                weights += stream.weight
                moving += 1
        yield ""
    return {"weighted_mean_age": total / weights if moving else None, "moving": moving}


def stalest(streams: Sequence[AnyStream], count: int) -> Generator[str, None, list[AnyStream]]:
    return _greatest(streams, count, lambda stream: -stream.meter.born)


def overdue(streams: Sequence[AnyStream], count: int) -> Generator[str, None, list[AnyStream]]:
    """The stalest, but last come those that nobody expects to move: a setting that arrived once,
    and a queued stream between its events."""

    def rank(stream: AnyStream) -> tuple[bool, float]:
        return not stream.queued and stream.meter.first != stream.meter.last, -stream.meter.born

    return _greatest(streams, count, rank)


class Traffic:
    """Ranks streams by their recent bytes. It notes the counts only when asked, so the packet
    path pays nothing, and the first ranking is by all bytes so far."""

    def __init__(self) -> None:
        self._older: dict[str, int] = {}
        self._newer: dict[str, int] = {}
        self._began = self._noted = -math.inf
        """When each of those was noted."""

    def busiest(
        self, now: float, streams: Sequence[AnyStream], count: int
    ) -> Generator[str, None, list[AnyStream]]:
        since, noting = self._older, now - self._noted >= _RECENT
        span = now - (self._noted if noting else self._began)
        counts: dict[str, int] = {}
        if noting:
            since, paused = self._newer, now - self._noted >= 2 * _RECENT
            self._began = now if paused else self._noted
            self._older, self._newer, self._noted = counts if paused else since, counts, now

        def recent(stream: AnyStream) -> float:
            total, before = stream.meter.bytes, since.get(stream.name, 0)
            if noting:
                counts[stream.name] = total
            if span < math.inf and (rare := spread(stream.meter, now)):
                return rare.byte_rate * span
            # The count starts again when a removed stream returns.
            return total - before if total >= before else total

        return _greatest(streams, count, recent)


def _greatest(
    streams: Sequence[AnyStream], count: int, key: Callable[[AnyStream], _Rank]
) -> Generator[str, None, list[AnyStream]]:
    """Greatest first, and equals in order of appearance."""
    kept: list[tuple[_Rank, int]] = []
    for index, stream in enumerate(streams):
        keep = heapq.heappush if len(kept) < count else heapq.heappushpop
        keep(kept, (key(stream), -index))
        if not index % _BATCH:
            yield ""
    least_first = []
    while kept:
        least_first.append(streams[-heapq.heappop(kept)[1]])
        yield ""
    return least_first[::-1]
