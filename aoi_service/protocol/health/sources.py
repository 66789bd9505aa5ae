"""Whether one sender's sources are slow or have stopped, from a look at its streams now and then.

Only a stream that has moved can stop, so settings that never change are healthy. Many streams
move only when something happens, so while others go on, one counts as stopped only if it had
kept a steady beat.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from aoi_service.protocol.health.report import Report, State, tag

MOST_WATCHED = 256
"""Streams of one sender."""

_SLOW, _QUICK = 1.6, 1.25
"""Seconds between values. A sender is slow once even its quickest stream takes the first, and
until one takes under the second. A producer at 1 Hz is healthy."""

_SILENT, _SILENT_GAPS = 6.0, 3.0
"""Seconds, and multiples of a stream's longest gap, after which it is silent."""

_FLOWED, _FLOWED_FOR = 4, 1.0
"""Values, and the seconds that they span, after which a stream is expected to go on."""

_STEADY_VALUES, _STEADY_GAPS = 20, 2.0
"""A stream is steady after so many values, if no gap was over so many times its mean."""

_NOTABLE = 0.06
"""The share of a sender's moving streams that must stop for a verdict, while others go on."""

_AVERAGED, _LONGEST_OF = 20, 50
"""Values over which a stream's gap is averaged, and over which its longest is remembered."""

_CHANGE, _SUDDEN, _QUICK_RUN = 2.2, 8.0, 4
"""A stream has a slower beat if two gaps in a row are the first times its longest, or one is the
second times its mean. It has a quicker one if over `_QUICK_RUN` are `_CHANGE` times shorter."""

_LIMIT_SLACK = 1.5
"""Times its limit's period, within which a sampled stream is as quick as it was asked to be."""


class Sighting(NamedTuple):
    """A stream that has had more than one value."""

    name: str
    last: float
    """When its newest value came, however old that was then."""
    values: int
    """Rises by one with each."""
    first: float
    """When the first came, for a stream that is new to the watch."""
    seen: int
    """How many it has had since."""
    period: float = 0.0
    """The least time between its samples."""


class _Beat:
    """A stream's mean gap. It starts afresh when the gaps change too much for chance."""

    __slots__ = ("_averaged", "_bar", "_quick", "first", "gap", "last", "longest", "seen", "values")

    def __init__(self, sighting: Sighting) -> None:
        _, self.last, self.values, self.first, self.seen, _ = sighting
        self.gap = self.longest = max(self.last - self.first, 0.0) / max(self.seen, 1)
        self._averaged, self._quick = min(self.seen, _AVERAGED), 0
        self._bar = math.inf
        """The last gap was over this, and a second would show a slower beat."""

    def note(self, sighting: Sighting) -> None:
        new, span = sighting.values - self.values, max(sighting.last - self.last, 0.0)
        self.last, self.values = sighting.last, sighting.values
        if new <= 0:
            return
        gap, self.seen = span / new, self.seen + new
        self._quick = self._quick + new if _CHANGE * gap < self.gap and gap < _QUICK else 0
        slowed = span > _SLOW and (gap > self._bar or gap > _SUDDEN * self.gap)
        self._bar = bar if gap > (bar := _CHANGE * self.longest) else math.inf
        if slowed and new > 1:  # It had stopped, and has resumed.
            self.gap, self._averaged = self.longest, 0
            return
        if slowed or self._quick > min(self._averaged, _QUICK_RUN):
            self.longest, self._averaged, self._quick = gap, 0, 0
        self._averaged = min(self._averaged + new, _AVERAGED)
        self.gap += (gap - self.gap) * min(new / self._averaged, 1.0)
        self.longest = max(gap, self.gap, self.longest * _LONGEST_OF / (_LONGEST_OF + new))

    @property
    def has_flowed(self) -> bool:
        return self.seen >= _FLOWED and self.last - self.first >= _FLOWED_FOR

    @property
    def is_steady(self) -> bool:
        mean = (self.last - self.first) / max(self.seen, 1)
        return self.seen >= _STEADY_VALUES and self.longest <= _STEADY_GAPS * mean


class SourceWatch:
    def __init__(self) -> None:
        self._beats: dict[str, _Beat] = {}
        self._slow = False

    def look(self, now: float, sightings: Iterable[Sighting]) -> Report:
        """The state is OK, SOURCE_SLOW or SOURCE_SILENT. A stream that is left out is forgotten."""
        known, self._beats = self._beats, {}
        gaps: list[float] = []
        stopped: list[tuple[float, str, bool]] = []
        for sighting in sightings:
            beat = self._beats[sighting.name] = known.get(sighting.name) or _Beat(sighting)
            beat.note(sighting)
            silent = now - beat.last
            if silent <= max(_SILENT, _SILENT_GAPS * max(beat.longest, sighting.period)):
                gaps.append(beat.gap if beat.gap > _LIMIT_SLACK * sighting.period else 0.0)
            elif beat.has_flowed:
                stopped.append((silent, sighting.name, beat.is_steady))
        gap = min(gaps, default=0.0)
        self._slow = gap > (_QUICK if self._slow else _SLOW)
        if stopped and not gaps:
            return Report(State.SOURCE_SILENT, min(stopped)[0])
        steady = [(name, silent) for silent, name, is_steady in stopped if is_steady]
        if steady and len(steady) >= _NOTABLE * len(self._beats):
            name, silent = min(steady)
            return Report(State.SOURCE_SILENT, silent, tag(name))
        return Report(State.SOURCE_SLOW, gap) if self._slow else Report(State.OK)
