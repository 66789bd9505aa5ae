"""The delay that a packet has when it waits for nothing. Whatever it takes beyond is its wait."""

import math

MEMORY = 10.0  # seconds; a least delay counts for one to two of these, as clocks and routes move
CLASSES = 2  # of size in each doubling, for which a least delay is kept
SLOPE = 2.0  # times the link's time for a byte: the most by which a larger packet takes longer
NARROWER = 2.0  # times its time for a byte back then, beyond which an old delay is out of reach

_Seen = tuple[float, int, float]
"""A delay, the size that had it, and the time for a byte up to which it holds."""


class BaseDelay:
    """The least one-way delay seen lately for each size. The delays may have any offset.

    `per_byte` is the link's time for a byte, as far as it is known.
    """

    def __init__(self, now: float) -> None:
        self._least: dict[int, _Seen] = {}
        """By class of size."""
        self._earlier: list[_Seen] = []
        self._since = now

    def learn(self, now: float, size: int, delay: float, per_byte: float = 0.0) -> None:
        if (held := now - self._since) > MEMORY:
            self._earlier = list(self._least.values()) if held < 2 * MEMORY else []
            self._least, self._since = {}, now
        kind = int(CLASSES * math.log2(size))
        least, seen, up_to = self._least.get(kind, (math.inf, 0, 0.0))
        if delay < least + max(per_byte - up_to, 0.0) * seen:
            self._least[kind] = delay, size, NARROWER * per_byte

    def at(self, size: int, per_byte: float = 0.0) -> float:
        """Every size that has been seen gives a bound, so a rare one needs no luck of its own."""
        base, slope = math.inf, SLOPE * per_byte
        for bound, seen, up_to in (*self._least.values(), *self._earlier):
            if per_byte > up_to:
                bound += (per_byte - up_to) * seen
            if size > seen:
                bound += slope * (size - seen)
            if bound < base:
                base = bound
        return base
