"""Exact accounting of one stream's age: the area under its sawtooth."""

from bisect import bisect_left
from typing import Final, NamedTuple

PEAK_BOUNDS = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 60.0, 600.0)
"""Upper bounds of the peak age histogram in seconds, from a LAN to a sleeping sensor."""

_AVERAGE_SPAN: Final = 30.0
"""Seconds. The live averages cover between one and two spans, and begin at a delivery."""


class AgeReading(NamedTuple):
    """A stream's age at one moment, in seconds."""

    age: float
    integral: float
    average_age: float
    average_cost: float
    updates: int
    peaks: tuple[int, ...]
    """Counts for each of PEAK_BOUNDS and then for the rest, not cumulative."""
    peak_sum: float


class AgeMeter:
    """Integrates age from the first delivery on. Its owner adds to the three counts."""

    __slots__ = (
        "_integral",
        "_newer",
        "_older",
        "_peak_sum",
        "_peaks",
        "_shown",
        "_shown_until",
        "born",
        "bytes",
        "first",
        "last",
        "spent",
        "updates",
    )

    def __init__(self, now: float) -> None:
        self.born = self.last = self._shown_until = now
        self.first: float | None = None
        self.updates = 0
        self.bytes = 0
        """In the updates' frames, without the packets around them."""
        self.spent = 0.0
        """The sum of C over the updates sent."""
        self._integral = self._shown = self._peak_sum = 0.0
        self._peaks = [0] * (len(PEAK_BOUNDS) + 1)
        self._older = self._newer = (now, 0.0, 0.0, 0.0, now, 0)

    def deliver(self, now: float, born: float) -> None:
        """A value born at `born` replaced the last. `now` is at least `born` and `last`."""
        if self.first is None:
            self.first = now
            self._older = self._newer = (now, 0.0, self.spent, 0.0, born, 1)
        else:
            peak = now - self.born
            elapsed = now - self.last
            self._integral += elapsed * (peak - elapsed / 2)
            self._peaks[bisect_left(PEAK_BOUNDS, peak)] += 1
            self._peak_sum += peak
            if now - self._newer[0] >= _AVERAGE_SPAN:
                sums = self._integral, self.spent, self._peak_sum, born, self.deliveries
                self._older, self._newer = self._newer, (now, *sums)
        self.born = born
        self.last = now

    @property
    def deliveries(self) -> int:
        return 0 if self.first is None else 1 + sum(self._peaks)

    def integral(self, now: float) -> float:
        """The area so far, which is 0 until the first delivery."""
        if self.first is not None:
            least = self.last if self.last > self._shown_until else self._shown_until
            now = self._shown_until = now if now > least else least
            elapsed = now - self.last
            integral = self._integral + elapsed * (now - self.born - elapsed / 2)
            if integral >= self._shown:
                self._shown = integral
            else:
                # A sender can learn of a delivery after a reading has counted that time as stale.
                # A counter must not fall, so the excess stays.
                self._integral += self._shown - integral
        return self._shown

    def transit(self, now: float, silent: float = 0.0) -> float:
        """The part of the mean age that is due to values being old when they arrive, and to the
        last `silent` seconds, in which none could."""
        start, _, _, peaks_then, born_then, deliveries_then = self._older
        if (count := self.deliveries - deliveries_then) <= 0 or now <= start:
            return min(silent, now - start) ** 2 / (2 * (now - start)) if now > start else 0.0
        gained = max(self.born - born_then, 0.0)
        mean = max(self._peak_sum - peaks_then - gained, 0.0) / count
        return (mean * min(gained, now - start) + silent * silent / 2) / (now - start)

    def read(self, now: float) -> AgeReading:
        """Until the first delivery, the age counts from the meter's start."""
        age = average = cost = max(now, self.last) - self.born
        integral = self.integral(now)
        start, integral_then, spent_then = self._older[:3]
        if self.first is not None and (span := self._shown_until - start) > 0:
            average = (integral - integral_then) / span
            cost = average + (self.spent - spent_then) / span
        peaks = tuple(self._peaks)
        return AgeReading(age, integral, average, cost, self.updates, peaks, self._peak_sum)
