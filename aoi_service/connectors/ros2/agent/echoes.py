"""Tells the bridge's own messages from those of other publishers on the same topic.

Only since Kilted does rclpy say who published a message. But one is ours if it has the bytes of
one of our calls to publish, and a source timestamp from during that call.
"""

from collections import deque
from itertools import chain, takewhile

_KEPT = 1024
"""Messages of one topic, which is more than a subscription holds."""

_ROUNDING = 1000
"""Nanoseconds by which DDS may round a timestamp."""

_COMPARED = 256
"""Bytes from the start of a message."""


class Echoes:
    """Of one topic. Times are nanoseconds on the wall clock."""

    def __init__(self) -> None:
        self._calls: deque[tuple[int, int, bytes]] = deque(maxlen=_KEPT)
        self._latched: dict[object, tuple[int, int, bytes]] = {}
        """The last of each publisher, which a new subscription may be given at any time."""

    def note(self, publisher: object, began: int, ended: int, data: bytes) -> None:
        # DDS may pad a message, and count the padding in its first four bytes.
        call = began - _ROUNDING, ended + _ROUNDING, data[4:_COMPARED]
        self._calls.append(call)
        self._latched[publisher] = call

    def forget(self, publisher: object) -> None:
        self._latched.pop(publisher, None)

    def has(self, stamp: int, data: bytes) -> bool:
        recent = takewhile(lambda call: call[1] >= stamp, reversed(self._calls))
        return any(
            began <= stamp <= ended and data.startswith(start, 4)
            for began, ended, start in chain(recent, self._latched.values())
        )
