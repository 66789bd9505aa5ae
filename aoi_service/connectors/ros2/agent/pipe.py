"""What the daemon and the agent say to each other: pickled tuples, each after its length.

Both are ours, and nothing else holds the socket. A peer's bytes are only ever bytes inside them.
"""

import pickle
import struct
import time
from typing import Any

LENGTH = struct.Struct("!I")

_PICKLE = 4
"""A protocol that every Python 3 of ROS 2 reads."""

_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def clock() -> float:
    """The same in both processes."""
    return time.clock_gettime(_CLOCK)


def pack(*message: object) -> bytes:
    data = pickle.dumps(message, _PICKLE)
    return LENGTH.pack(len(data)) + data


def unpack(data: bytes) -> tuple[Any, ...]:
    message: tuple[Any, ...] = pickle.loads(data)
    return message
