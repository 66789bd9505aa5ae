"""How much waits in queues, and how much of it each key may have."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

VALUE_OVERHEAD = 512
"""Bytes of memory that a waiting value takes besides its data."""


class Waiting(NamedTuple):
    queue: str
    values: int
    bytes: int
    oldest: float
    """The age of the value that has waited longest, or 0."""


def total(name: str, parts: Iterable[Waiting]) -> Waiting:
    _, values, sizes, ages = zip(Waiting("", 0, 0, 0.0), *parts, strict=True)
    return Waiting(name, sum(values), sum(sizes), max(ages))


class Pool:
    """Memory that keys share by dynamic thresholds (Choudhury and Hahne, 1998).

    A key may hold as much as is still free, and one of its queues as much as the key may still
    take. So whoever holds little always finds room, and nothing need be taken back.
    """

    def __init__(self, size: int) -> None:
        self._free = size
        self._held: Counter[bytes] = Counter()

    def room(self, key: bytes) -> int:
        return self._free - self._held[key]

    def charge(self, key: bytes, size: int) -> None:
        """A negative size gives memory back."""
        self._free -= size
        self._held[key] += size
        if not self._held[key]:
            del self._held[key]
