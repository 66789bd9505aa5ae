"""Shares a receiver's CPU between keys.

Time passes in rounds. In each, a key's packets are dealt with until they have taken a slice, and
the rest wait in that key's own queue. So no CPU is left idle, and a key waits only for itself and
for a slice of each other busy key.

A packet cannot be cut short. One that takes t seconds adds t²/2 to the integral of every other
stream's age, so its key then rests for long enough to keep the mean of that within `_HARM`.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator
from typing import Generic, TypeVar

from aoi_service import limits

_SLICE = 0.001
"""Seconds of CPU for each key in a round: some 30 ordinary packets."""

_HARM = 0.004
"""Seconds that one key's slow packets may add to the others' mean age."""

_FORGIVEN = 3.0
"""Seconds of rest that a key need not take, so that a pause to collect garbage costs it nothing."""

_LONGEST_REST = 30.0
"""Seconds. It is under the silence that ends a connection."""

Job = TypeVar("Job")


class Turns(Generic[Job]):
    """Keys are known by their ids."""

    def __init__(self) -> None:
        self._spent: dict[bytes, float] = {}
        self._rests_until: dict[bytes, float] = {}
        self._queues: dict[bytes, deque[tuple[Job, int]]] = {}
        self._bytes: Counter[bytes] = Counter()
        self._total = 0

    def is_free(self, now: float, key: bytes) -> bool:
        """Whether a packet that has just come may be dealt with at once."""
        return key not in self._queues and self._has_time(now, key)

    def _has_time(self, now: float, key: bytes) -> bool:
        return self._spent.get(key, 0.0) < _SLICE and self._rests_until.get(key, now) <= now

    def charge(self, now: float, key: bytes, seconds: float) -> None:
        """A packet has taken this much CPU."""
        self._spent[key] = self._spent.get(key, 0.0) + seconds
        if seconds > _SLICE:
            since = max(self._rests_until.get(key, -math.inf), now - _FORGIVEN)
            self._rests_until[key] = min(since + seconds**2 / (2 * _HARM), now + _LONGEST_REST)

    def wait(self, key: bytes, job: Job, size: int) -> bytes | None:
        """Queues a job that holds `size` bytes. Past the limit, the key that has most waiting
        loses its newest, and is returned. A job of no size is never lost."""
        self._queues.setdefault(key, deque()).append((job, size))
        self._count(key, size)
        loser = None
        while self._total > limits.MAX_WAITING_BYTES:
            queue = self._queues[loser := max(self._bytes, key=self._bytes.__getitem__)]
            while not queue[-1][1]:
                queue.rotate()
            self._count(loser, -queue.pop()[1])
        return loser

    def _count(self, key: bytes, size: int) -> None:
        self._bytes[key] += size
        self._total += size

    def next_round(self, now: float) -> Iterator[Job]:
        """The jobs to do now. `charge` for each before taking the next."""
        self._spent.clear()
        for key, queue in list(self._queues.items()):
            while queue and self._has_time(now, key):
                job, size = queue.popleft()
                self._count(key, -size)
                yield job
            if not queue:
                del self._queues[key], self._bytes[key]

    def deadline(self) -> float:
        """When the next round is due. It may be in the past."""
        if self._spent:
            return -math.inf
        return min((self._rests_until.get(k, -math.inf) for k in self._queues), default=math.inf)

    def forget(self, key: bytes) -> None:
        self._rests_until.pop(key, None)
