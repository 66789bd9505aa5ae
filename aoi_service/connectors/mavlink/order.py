"""Keeps some frames in their source's order, although they cross as separate streams.

A sealed frame that is overtaken is refused as a replay, and a stick that is overtaken presses a
button again. So the sending end numbers them, and tells each which queued frame it must follow.
The receiving end holds a frame for that one, and state also for the slower streams.
"""

import math
from bisect import insort
from typing import NamedTuple

from aoi_service.connectors.mavlink.outbox import Entry

MAX_HELD = 1024
"""Frames of one source. Past it, the oldest goes."""

_LAPSE = 3.0
"""Seconds without a queued frame after which one that is awaited is given up. A bridge that has
just started never gets it."""

_MOST_HOLD = 1.0
"""Seconds for which state waits for other state."""

_RISE, _FALL = 0.25, 0.001
"""A frame that came too late moves the hold this share of the way to its own age, and each of the
others takes this many seconds off. So the hold is near 0 on a link with room."""


class Numbering:
    """At the sending end."""

    def __init__(self) -> None:
        self._number = self._lasting = self._expiring = 0
        self._expires = -math.inf

    def next(self, queued: bool, expiry: float | None, now: float) -> tuple[int, int]:
        """A frame's number, and that of the queued frame which it must follow."""
        after = max(self._lasting, self._expiring if now < self._expires else 0)
        self._number = self._number % 0xFFFF_FFFF + 1
        if queued and expiry is None:
            self._lasting = self._number
        elif queued and expiry is not None:
            self._expiring, self._expires = self._number, now + expiry
        return self._number, 0 if queued else after


class Arrival(NamedTuple):
    entry: Entry
    born: float
    uncertainty: float
    repeat: bool = False


class _Held(NamedTuple):
    number: int
    after: int
    arrived: float
    due: float
    arrival: Arrival


class Sequence:
    """At the receiving end."""

    def __init__(self) -> None:
        self._held: list[_Held] = []
        self._passed = self._queued = 0
        self._progress = -math.inf
        self._hold = 0.0

    def add(self, arrival: Arrival, number: int, after: int, now: float) -> bool:
        """False if a later frame has already gone."""
        entry, due = arrival.entry, now
        late = 0 <= self._passed - number < 1 << 31
        if entry.stream is None:
            self._queued, self._progress = number, now
        elif late:
            self._hold += _RISE * max(now - arrival.born - self._hold, 0)
        elif entry.kind.waits:
            self._hold = max(self._hold - _FALL, 0)
            due = min(arrival.born + self._hold, now + _MOST_HOLD, (now + entry.expires) / 2)
        if not late:
            insort(self._held, _Held(number, after, now, due, arrival), key=lambda e: e.number)
            del self._held[:-MAX_HELD]
        return not late

    def _ready_at(self, held: _Held) -> float:
        if held.after <= self._queued:
            return held.due
        return max(held.arrived, self._progress) + _LAPSE

    @property
    def due(self) -> float:
        return min(map(self._ready_at, self._held), default=math.inf)

    def take(self, now: float) -> list[Arrival]:
        """All up to the last frame that is ready, less the state that is outdated among them."""
        ready = [at for at, held in enumerate(self._held, 1) if self._ready_at(held) <= now]
        if not ready:
            return []
        going, self._held = self._held[: ready[-1]], self._held[ready[-1] :]
        self._passed, self._queued = going[-1].number, max(self._queued, going[-1].after)
        newest = {held.arrival.entry.stream: held for held in going}
        return [
            held.arrival
            for held in going
            if (stream := held.arrival.entry.stream) is None or newest[stream] is held
        ]
