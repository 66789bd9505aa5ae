"""The source's part of each stream's age, at the sender.

It is the mean age that a reader beside the sender would see. A receiver can tell it from the
arrivals alone, unless values are skipped or lost, or are already old when they are published. So
only such streams' parts are sent.
"""

import math
from collections.abc import Iterable
from itertools import islice

from aoi_service.protocol.health.report import Parts, tag
from aoi_service.protocol.streams.latest.outbox import Slot

_MEMORY = 20.0
"""Seconds over which it is averaged: about as a stream's mean age is."""

_LEAST = 0.02
"""Seconds of age. A receiver that is wrong by less is not put right."""


class _Sawtooth:
    """Fading sums of a stream's gaps, and of their squares."""

    __slots__ = ("born", "gaps", "skipped", "squares", "total")

    def __init__(self, slot: Slot) -> None:
        self.born, self.total, self.skipped = slot.newest, slot.squares, slot.skipped
        self.gaps = self.squares = 0.0

    def part(self, now: float, slot: Slot) -> float:
        gaps = max(slot.newest - self.born, 0.0)
        kept = math.exp(-gaps / _MEMORY)
        self.gaps = kept * self.gaps + gaps
        self.squares = kept * self.squares + slot.squares - self.total
        self.born, self.total, self.skipped = slot.newest, slot.squares, slot.skipped
        late = slot.late
        if slot.is_sampled:  # It is read whenever the link asks, and one read follows another.
            return late + min(late, gaps) / 2 if slot.wants_sample else now - slot.newest
        idle = max(now - slot.newest - late, 0.0)
        return late + (self.squares + idle * idle) / (2 * (self.gaps + idle) or 1.0)


class SourceParts:
    def __init__(self) -> None:
        self._teeth: dict[Slot, _Sawtooth] = {}
        self._parts: Parts = {}
        """In the order in which they are to be sent."""

    def look(self, now: float, moving: list[Slot], lossy: bool, stranded: Iterable[str]) -> Parts:
        """Once sent, a part is kept up to date until the receiver needs none at all."""
        known, self._teeth = self._teeth, {}
        found: Parts = {}
        needed = set()
        for slot in moving:
            tooth = self._teeth[slot] = known.get(slot) or _Sawtooth(slot)
            thinned = lossy or slot.is_sampled or slot.skipped > tooth.skipped
            found[key := tag(slot.name)] = part = tooth.part(now, slot)
            if thinned or slot.late > _LEAST:
                seen = slot.read(now).average_age - slot.meter.transit(now)
                if abs(seen - part) > _LEAST:
                    needed.add(key)
        for name in stranded:
            found[key := tag(name)] = None
            needed.add(key)
        kept = {key: found[key] for key in self._parts if key in found} if needed else {}
        # What the receiver lacks goes first, as does a stream that has lost or regained its link.
        news = {
            key: part
            for key, part in found.items()
            if ((part is None) != (self._parts[key] is None) if key in kept else key in needed)
        }
        self._parts = news | kept
        return self._parts

    def take(self, most: int) -> list[tuple[int, float | None]]:
        """Those whose turn it is."""
        taken = list(islice(self._parts.items(), most))
        for key, part in taken:
            self._parts[key] = self._parts.pop(key, part)
        return taken
