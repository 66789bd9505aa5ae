"""Rates for `aoi top`, from a daemon's counts as they were at each look."""

from collections import deque
from itertools import pairwise

_SPAN = 5.0
"""Seconds over which a rate is measured, if the count changes often enough."""

_LEAST_CHANGES = 4
"""Changes of a count over which its rate is measured otherwise."""

_KEPT = 128
"""Looks that are remembered: a minute of a live view."""

_OVERDUE = 2
"""Gaps between changes after which a count has stopped."""


class Count:
    """On a narrow link a count rises in steps that are seconds apart, and a fixed span holds too
    many or too few of them. So a rate runs from one change to another."""

    def __init__(self) -> None:
        self._looks: deque[tuple[float, float]] = deque(maxlen=_KEPT)

    def add(self, now: float, count: float | None) -> None:
        """None is a count that this daemon lacks. One that falls means that it has restarted."""
        if count is None or (self._looks and count < self._looks[-1][1]):
            self._looks.clear()
        if count is not None:
            self._looks.append((now, count))

    @property
    def rate(self) -> float | None:
        looks = self._looks
        if len(looks) < 2 or (now := looks[-1][0]) <= looks[0][0]:
            return None
        changes = [after for before, after in pairwise(looks) if after[1] > before[1]]
        recent = sum(now - when <= _SPAN for when, _ in changes)
        changes = changes[-max(recent, _LEAST_CHANGES) :]
        ends = changes if len(changes) > 1 else [looks[0], *(changes or [looks[-1]])]
        (began, first), (ended, last) = ends[0], ends[-1]
        gap = (ended - began) / (len(ends) - 1)
        if now - ended > max(_SPAN, _OVERDUE * gap):
            return 0.0
        return (last - first) / ((max(ended, now - gap) if ends is changes else now) - began)
