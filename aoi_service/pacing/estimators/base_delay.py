"""The forward delay of a packet that meets no queue, for each size.

That delay is a line in the size, and no sample lies below it. So the lower convex hull of the
samples bounds it, however many of them queued. Only differences of the receiver's clock are used.
"""

import math
from itertools import pairwise

from aoi_service.pacing.constants import BASE_MEMORY


class BaseDelay:
    def __init__(self) -> None:
        self.per_byte: float | None = None
        """The slope, once packets of unlike sizes have shown it. It is the sum over all hops."""
        self.forget(-math.inf)

    def forget(self, now: float) -> None:
        self._older: dict[int, tuple[int, float]] = {}
        self._newer: dict[int, tuple[int, float]] = {}
        self._since = now
        self._hull: list[tuple[int, float]] = []

    def learn(self, now: float, size: int, forward: float, memory: float = BASE_MEMORY) -> None:
        """A sample counts for one to two times `memory`."""
        if self._since == -math.inf:
            self._since = now
        elif now - self._since > memory:
            self._older, self._newer, self._since = self._newer, {}, now
        key = int(2 * math.log2(size))  # Only the quickest of about each size is kept.
        held, slope = self._newer.get(key), self.per_byte or 0.0
        if held is None or forward - slope * size < held[1] - slope * held[0]:
            self._newer[key] = size, forward
            self._fit()

    def narrow(self, service: float, size: float) -> None:
        """The link has slowed, and now takes `service` over a packet of `size`. No sample can have
        risen by more than the new service, so each is raised by the most that this could be."""
        for samples in (self._older, self._newer):
            for key, (each, forward) in samples.items():
                samples[key] = each, forward + service * max(each / size, 1.0)
        if self._hull:
            self._fit()
        self.per_byte = None

    def _fit(self) -> None:
        hull: list[tuple[int, float]] = []
        for size, forward in sorted((*self._older.values(), *self._newer.values())):
            # A smaller packet is never the slower, so a quick large one bounds it too.
            hull = [(s, min(f, forward)) for s, f in hull if s < size or f < forward]
            if hull and hull[-1][0] == size:
                continue
            while len(hull) > 1 and _slope(*hull[-2:]) >= _slope(hull[-1], (size, forward)):
                hull.pop()
            hull.append((size, forward))
        self._hull = hull
        # The ends are the most likely to have queued, so the edge that spans the most speaks.
        if hull[-1][0] >= 2 * hull[0][0]:
            self.per_byte = _slope(*max(pairwise(hull), key=lambda e: e[1][0] - e[0][0]))

    @property
    def least(self) -> float:
        """For any size."""
        return self._hull[0][1] if self._hull else math.inf

    def at(self, size: int, per_byte: float) -> float:
        """Beyond the sizes seen, each byte is taken to add `per_byte`. With no sample it is ∞."""
        hull = self._hull
        if not hull:
            return math.inf
        if size <= hull[0][0]:
            return hull[0][1] - per_byte * (hull[0][0] - size)
        for left, right in pairwise(hull):
            if size <= right[0]:
                return left[1] + _slope(left, right) * (size - left[0])
        return hull[-1][1] + per_byte * (size - hull[-1][0])


def _slope(left: tuple[int, float], right: tuple[int, float]) -> float:
    return (right[1] - left[1]) / (right[0] - left[0])
