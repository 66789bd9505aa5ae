"""The delay that a packet has when it waits for nothing. Whatever it takes beyond is its wait."""

import math

MEMORY = 10.0  # seconds; a least delay counts for one to two of these, as clocks and routes move
CLASSES = 2  # of size in each doubling, for which a least delay is kept
SLOPE = 2.0  # times the link's time for a byte: the most by which a larger packet takes longer


class BaseDelay:
    """The least one-way delay seen lately for each size. The delays may have any offset."""

    def __init__(self, now: float) -> None:
        self._least: dict[int, tuple[float, int]] = {}
        """For each class of size, a delay and the size that had it."""
        self._earlier: list[tuple[float, int]] = []
        self._since = now

    def learn(self, now: float, size: int, delay: float) -> None:
        if (held := now - self._since) > MEMORY:
            self._earlier = list(self._least.values()) if held < 2 * MEMORY else []
            self._least, self._since = {}, now
        kind = int(CLASSES * math.log2(size))
        if kind not in self._least or delay < self._least[kind][0]:
            self._least[kind] = delay, size

    def at(self, size: int, per_byte: float) -> float:
        """Every size that has been seen gives a bound, so a rare one needs no luck of its own."""
        base, slope = math.inf, SLOPE * per_byte
        for delay, seen in (*self._least.values(), *self._earlier):
            bound = delay + slope * (size - seen) if size > seen else delay
            if bound < base:
                base = bound
        return base
