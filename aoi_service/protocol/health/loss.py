"""A link's loss, measured in the same way at either end, and whether it is heavy."""

import math

from aoi_service.limits import SILENT_HEARTBEATS

HEAVY, _LIGHT = 0.1, 0.05
"""Shares of packets. Loss is heavy from the first, and stays so down to the second."""

_INCIDENTAL, _STILL_INCIDENTAL = 0.16, 0.33
"""Shares of packets. A full link's loss is incidental below the first, and stays so up to the
second. A policer drops that much of what probes it, and more can make any link seem full."""

_DEVIATIONS = 1.5
"""Standard deviations by which the count must exceed light loss, so that bad luck is not enough."""

_MEMORY, _LEAST_PACKETS = 5.0, 60
"""Seconds over which it is averaged, and packets if those take longer."""

_FOLD = 0.5
"""Seconds between fadings, which cost more than counting."""

_RUN, _HEAVY_RUN = 2, 12
"""The most that one run of losses counts for, before and once loss is heavy. An outage is one run,
and is no sign of a lossy link."""

_CHANCE = 1e-4
"""What is less likely than this at the present loss is taken not to be luck."""

_MOST_PATIENCE = 25
"""Heartbeats."""


class LossMeter:
    __slots__ = ("_clean", "_folded", "_lost", "_new", "_new_lost", "_sent", "heavy", "noted")

    def __init__(self) -> None:
        self.heavy = False
        self.noted = self._folded = -math.inf
        self._sent = self._lost = 0.0
        self._new = self._new_lost = self._clean = 0

    @property
    def share(self) -> float:
        sent = self._sent + self._new
        return min(max(self._lost + self._new_lost, 0.0) / sent, 1.0) if sent > 0 else 0.0

    def prevails(self, *, full: bool, was_full: bool) -> bool:
        """Whether loss is the verdict on a link that may be `full`, and was last called so."""
        incidental = full and self.share < (_STILL_INCIDENTAL if was_full else _INCIDENTAL)
        return self.heavy and not incidental

    def note(self, now: float, packets: int, lost: int) -> None:
        """So many more packets have been sent, and a run of `lost` is missing. That is −1 when one
        which was missing has come after all."""
        counted = min(lost, _HEAVY_RUN if self.heavy else _RUN)
        self._new += max(packets - lost + counted, 0)
        self._new_lost += counted
        self._clean, self.noted = 0 if lost > 0 else self._clean + packets, now
        if now - self._folded >= _FOLD:
            self._fold(now)

    def _fold(self, now: float) -> None:
        kept = math.exp(-min((now - self._folded) / _MEMORY, self._new / _LEAST_PACKETS))
        if (1 - self.share) ** self._clean < _CHANCE:
            self._sent, self._lost, self._new_lost = 0.0, 0.0, 0
        self._sent = sent = kept * self._sent + self._new
        self._lost = lost = max(kept * self._lost + self._new_lost, 0.0)
        self._folded, self._new, self._new_lost = now, 0, 0
        if self.heavy:
            self.heavy = lost > _LIGHT * sent
        else:
            sure = lost - _DEVIATIONS * math.sqrt(lost)
            self.heavy = lost > HEAVY * sent and sure > _LIGHT * sent


def patience(loss: float) -> float:
    """The heartbeats that may go missing in a row, at that loss, on a link that is still up."""
    if loss <= 0:
        return SILENT_HEARTBEATS
    unlucky = math.log(_CHANCE) / math.log(loss) if loss < 1 else math.inf
    return min(max(unlucky, SILENT_HEARTBEATS), _MOST_PATIENCE)
