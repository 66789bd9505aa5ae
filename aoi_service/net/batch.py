"""Published values on their way to a state machine, from any thread."""

import threading

from aoi_service.errors import InputError
from aoi_service.limits import MAX_STREAMS_PER_SENDER
from aoi_service.protocol.streams.latest.outbox import Slot

Value = tuple[bytes, float, bytes, bool]
"""The packed value, which is empty for a removal, its birth time, its metadata, and whether it
goes at most once."""


class Batch:
    """Holds values from other threads, and those that must wait for the next packet anyway.

    Handing them over together takes less CPU than one by one, and wakes the event loop less.
    """

    def __init__(self) -> None:
        self.busy = False
        """A value has been deferred since this was last cleared."""
        self.closed = True
        """It holds nothing and allows nothing, so `take` can be spared."""
        self._values: dict[str, Value] = {}
        self._removed: dict[str, Value] = {}
        """Their sources stop, even if a later value has taken the removal's place."""
        self._bytes = self._gain = 0.0
        self._announced = False
        self._lock = threading.Lock()

    def allow(self, size: float, gain: float) -> None:
        """Values may be deferred up to this many bytes and this much gain, until `take`."""
        with self._lock:
            self._bytes, self._gain, self.closed = size, gain, False

    def defer(self, slot: Slot, value: Value) -> bool:
        """Keeps the value if it is within what is allowed, and says so."""
        with self._lock:
            self._bytes -= len(value[0]) + len(value[2])
            self._gain -= slot.weight * (value[1] - slot.born)
            if self._bytes > 0 < self._gain:
                self._values[slot.name], self.busy = value, True
                return True
        return False

    def add(self, stream: str, value: Value) -> bool:
        """Keeps a value, or a removal. Says whether the loop must be told to `take`.

        Raises InputError if it holds as many of either as a sender may have streams.
        """
        with self._lock:
            if value[0]:
                held, count = self._values, len(self._values) - len(self._removed)
            else:
                held, count = self._removed, len(self._removed)
            if count >= MAX_STREAMS_PER_SENDER and stream not in held:
                raise InputError(f"at most {MAX_STREAMS_PER_SENDER} streams may change at once")
            first, self._announced = not self._announced, True
            self._values[stream], self.closed = value, False
            if not value[0]:
                self._removed[stream] = value
        return first

    def take(self) -> tuple[dict[str, Value], dict[str, Value]]:
        """Each stream's newest, and the removals that came before that."""
        with self._lock:
            taken = self._values, self._removed
            self._values, self._removed, self._bytes, self._announced = {}, {}, 0.0, False
            self.closed = True
        return taken
