"""The pace: the time that the sender allows each packet, and the size that it aims for."""

import math

from aoi_service.pacing.constants import (
    BRIEF,
    DATAGRAM,
    FEW,
    FIRST_PUSH,
    GAIN,
    INSTANT,
)


class Pace:
    """A packet of the mean `size` takes `time`, and each byte more takes `per_byte`."""

    def __init__(self, time: float) -> None:
        self.time, self.size, self.per_byte = max(time, INSTANT), float(DATAGRAM), 0.0
        self.backlog = 0.0
        """The mean of the bytes that were ready and did not fit."""
        self.step = 1 / 2
        """The share by which the next push quickens it."""
        self.pushed = -math.inf
        """Only packets that left after this show what the last change did."""
        self._packets = 0
        self._next_size = 0.0

    def of(self, size: float) -> float:
        return max(self.time + self.per_byte * (size - self.size), INSTANT)

    def sent(self, size: int, backlog: float) -> None:
        self._packets += 1
        weight = max(1 / self._packets, GAIN / 2)
        self._next_size += (size - self._next_size) * weight
        self.backlog += (backlog - self.backlog) * weight

    def fit(self, slope: float | None, capacity: float) -> None:
        """Moves to the latest mean size. `slope` is what a byte adds to the delay, if that is
        known, and `capacity` the link's whole time for each byte. A share stretches both."""
        if not self._packets:
            return
        self.time, self.size = self.of(self._next_size), self._next_size
        whole = self.time / self.size
        stretch = max(whole / capacity, 1.0) if capacity else 1.0
        self.per_byte = whole if slope is None else min(slope * stretch, whole)

    def set(self, time: float) -> None:
        time = max(time, INSTANT)
        self.time, self.per_byte = time, self.per_byte * time / self.time

    def push(self, now: float, calm: bool, least: float) -> None:
        """Goes a step faster, but no faster than `least`. The step doubles while it is `calm`."""
        time = self.time * (1 - self.step)
        self.set(max(time, least))
        step = FIRST_PUSH if time <= least else 2 * self.step if calm else self.step / FEW
        self.step, self.pushed = min(max(step, FIRST_PUSH), 1 / 2), now

    def stop(self, now: float) -> None:
        self.step, self.pushed = FIRST_PUSH, now

    def best_size(self, overhead: int, last: int) -> float:
        """With B bytes to send in packets of s, each costing as much as h more, age is about
        (B/2)(1 + h/s) + 2s byte times: a packet waits for the one before, then for itself. That is
        least at s = √(hB)/2."""
        most = max(2 * self.size, 2 * last, DATAGRAM)
        if self.per_byte <= 0:
            return most
        cost = overhead + self.of(0) / self.per_byte
        best = math.sqrt(cost * (self.backlog + self.size)) / 2
        return min(most, max(best, cost, BRIEF / 2 / self.per_byte))
