"""How old a value may be when it is handed over."""

import math
from typing import NamedTuple

from aoi_service.limits import MAX_ROUND_TRIP

_ROUNDING = 5e-5
"""Seconds by which the times on the wire may be rounded, over two hops."""


class Expiry(NamedTuple):
    seconds: float
    plus_round_trip: bool = False
    """The seconds count beyond the least round trip, which is twice a birth time's uncertainty."""

    def deadline(self, born: float, uncertainty: float) -> float:
        """The last moment at which a value is certain not to be too old."""
        allowed = min(2 * uncertainty, MAX_ROUND_TRIP) if self.plus_round_trip else 0.0
        return born - uncertainty + self.seconds + allowed - _ROUNDING

    def admits(self, now: float, born: float, uncertainty: float) -> bool:
        """A value from the future shows that a clock has jumped, and so has no known age."""
        return born - uncertainty - _ROUNDING <= now <= self.deadline(born, uncertainty)


def deadline(expiry: Expiry | None, born: float, uncertainty: float) -> float:
    return math.inf if expiry is None else expiry.deadline(born, uncertainty)
