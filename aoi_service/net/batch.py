"""Published values on their way to a state machine, from any thread."""

import math
import threading
from collections import Counter
from collections.abc import Callable, Collection

from aoi_service.errors import InputError
from aoi_service.limits import MAX_STREAMS_PER_SENDER
from aoi_service.protocol.streams.latest.outbox import Slot

Wake = Callable[[Slot, float], float]

Value = tuple[bytes, float, bytes, bool]
"""The packed value, which is empty for a removal, its birth time, its metadata, and whether it
goes at most once."""


class Batch:
    """Holds values from other threads, and those that must wait for the next packet anyway.

    Handing them over together takes less CPU than one by one, and wakes the event loop less.
    `streams` names those that the state machine has.
    """

    def __init__(self, streams: Collection[str] = ()) -> None:
        self.closed = True
        """It holds nothing and allows nothing, so `take` can be spared."""
        self._values: dict[str, Value] = {}
        self._removed: dict[str, Value] = {}
        """Their sources stop, even if a later value has taken the removal's place."""
        self._replaced: Counter[str] = Counter()
        self._streams = streams
        self.new: set[str] = set()
        """Names that have been promised a place among the streams, until they `begin`."""
        self._bytes = self._gain = 0.0
        self._opens = self._due = math.inf
        """When a deferred value could leave, and when `take` is planned: −∞ is at once."""
        self._wake: Wake | None = None
        self._lock = threading.RLock()

    def allow(self, size: float, gain: float, opens: float, wake: Wake) -> None:
        """Values may be deferred up to this many bytes and this much gain, until `take`.

        None could leave before `opens`. `wake` is given a stream and that time, plans a `take`,
        and returns when it is. It runs on the thread that publishes, while `take` is kept waiting.
        """
        with self._lock:
            self._bytes, self._gain, self.closed = size, gain, False
            self._opens, self._wake = opens, wake

    def forbid(self) -> None:
        with self._lock:
            self._bytes = 0.0

    def defer(self, slot: Slot, value: Value) -> bool:
        """Keeps the value if it is within what is allowed, and says so."""
        with self._lock:
            self._bytes -= len(value[0]) + len(value[2])
            self._gain -= slot.weight * (value[1] - slot.born)
            if self._bytes > 0 < self._gain:
                if slot.name in self._values:
                    self._replaced[slot.name] += 1
                self._values[slot.name] = value
                if self._due > self._opens and self._wake is not None:
                    self._due = self._wake(slot, self._opens)
                return True
        return False

    def add(self, stream: str, value: Value) -> bool:
        """Keeps a value, or a removal. Says whether the loop must be told to `take`.

        Raises InputError if a new stream would find no place, or too many removals wait.
        """
        with self._lock:
            most, new = MAX_STREAMS_PER_SENDER, self.new
            if not value[0]:
                if len(self._removed) >= most and stream not in self._removed:
                    raise InputError(f"at most {most} streams may be removed at once")
                new.discard(stream)
            elif stream not in self._streams and stream not in new:
                if len(self._streams) + len(new) >= most:
                    raise InputError(f"a sender may have at most {most} streams")
                new.add(stream)
            first, self._due = self._due > -math.inf, -math.inf
            if stream in self._values:
                self._replaced[stream] += 1
            self._values[stream], self.closed = value, False
            if not value[0]:
                self._removed[stream] = value
        return first

    def begin(self, stream: str, put: Callable[[], None]) -> None:
        """Calls `put` for a `new` stream, so that no other thread counts it twice or not at all."""
        with self._lock:
            self.new.discard(stream)
            put()

    def skip(self, stream: str, count: int) -> None:
        """So many of its values were replaced before they came here."""
        with self._lock:
            self._replaced[stream] += count
            self.closed = False

    def take_replaced(self) -> Collection[tuple[str, int]]:
        """How many values of each stream a newer one has replaced here, since the last call."""
        if not self._replaced:
            return ()
        with self._lock:
            replaced, self._replaced = self._replaced, Counter()
        return replaced.items()

    def take(self) -> tuple[dict[str, Value], dict[str, Value]]:
        """Each stream's newest, and the removals that came before that."""
        with self._lock:
            taken = self._values, self._removed
            self._values, self._removed, self._bytes, self._due = {}, {}, 0.0, math.inf
            self.closed = True
        return taken
