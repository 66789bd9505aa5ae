"""The one clock, and a timer finer than the event loop's millisecond."""

import asyncio
import ctypes
import math
import os
import struct
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Final

from aoi_service.net.fork import Descriptor, keep_from_children

now: Callable[[], float] = time.perf_counter
"""Seconds. It keeps counting while the host sleeps, as age does. `time.monotonic` does not on
Linux and macOS, and on Windows it moves in steps of 15.6 ms before Python 3.13."""

if sys.platform == "linux":
    now = partial(time.clock_gettime, time.CLOCK_BOOTTIME)
elif sys.platform == "darwin":
    now = partial(time.clock_gettime, time.CLOCK_MONOTONIC_RAW)  # It is mach_continuous_time.

_ABSOLUTE: Final = 1  # TFD_TIMER_ABSTIME
_ITIMERSPEC: Final = struct.Struct("llll")
_FARTHEST: Final = 86400.0
"""Seconds. A later deadline wakes early instead, so that no time field overflows."""
_MOST_LEAD: Final = 300e-6
"""Seconds. A host takes tens of microseconds to wake from idle, and a virtual one over 100."""
_LEAD_UP: Final = 1e-6
_LEAD_DOWN: Final = 15e-6
"""Seconds, after a late wake and an early one. So one in 16 is early, and sleeps again briefly."""


def wall(when: float) -> float:
    """The wall time that corresponds to `when`, by the wall clock's present setting."""
    return when + (time.time() - now())


class FineTimer:
    """Calls `callback` at a deadline on the clock `now`. Close it.

    It is a timerfd on Linux, and the loop's own timer elsewhere. The timerfd is set ahead by
    the time that this host takes to wake. The callback must cope with being early.
    """

    def __init__(self, callback: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._callback = callback
        self._deadline = math.inf
        self._handle: asyncio.TimerHandle | None = None
        self._fd = -1
        self._lead = 0.0
        self._led = False
        if sys.platform == "linux":
            # os.timerfd_create needs Python 3.13. PyDLL keeps the GIL, which suits so brief a call.
            libc = ctypes.PyDLL(None)
            self._settime = libc.timerfd_settime
            self._fd = libc.timerfd_create(time.CLOCK_BOOTTIME, os.O_NONBLOCK | os.O_CLOEXEC)
        if self._fd >= 0:
            self._loop.add_reader(self._fd, self._fire)
            self._descriptor = keep_from_children(Descriptor(self._fd))

    def set(self, deadline: float) -> None:
        """Replaces the deadline."""
        if deadline == self._deadline:
            return
        self._deadline = deadline
        current = now()
        deadline = min(max(deadline, current), current + _FARTHEST)
        if self._fd >= 0:
            self._led = deadline - current > 2 * _MOST_LEAD
            self._arm(deadline - self._lead if self._led else deadline)
            return
        if self._handle:
            self._handle.cancel()
        self._handle = self._loop.call_later(max(deadline - current, 0.001), self._fire)

    def set_threadsafe(self, deadline: float) -> None:
        """The same from any thread, while no other calls `set` or `close`.

        On Linux the loop sleeps on until then, which spares it a wake-up only to set the timer.
        """
        if self._fd < 0:
            self._loop.call_soon_threadsafe(self._callback)
        else:
            self.set(deadline)

    def _arm(self, when: float) -> None:
        # Setting a timerfd also clears its expiry, so it is never read.
        seconds, nanoseconds = divmod(math.ceil(when * 1e9), 1_000_000_000)
        self._settime(self._fd, _ABSOLUTE, _ITIMERSPEC.pack(0, 0, seconds, nanoseconds), None)

    def _fire(self) -> None:
        if self._led:
            self._led = False
            if 0 < self._deadline - now() <= _MOST_LEAD:
                self._lead = max(self._lead - _LEAD_DOWN, 0.0)
                self._arm(self._deadline)
                return
            self._lead = min(self._lead + _LEAD_UP, _MOST_LEAD)
        self._deadline = math.nan
        try:
            self._callback()
        finally:
            if math.isnan(self._deadline):
                self.set(math.inf)

    def close(self) -> None:
        """After this, `set` must not be called."""
        self._deadline = math.inf
        if self._handle:
            self._handle.cancel()
        if self._fd >= 0:
            self._loop.remove_reader(self._fd)
            self._descriptor.close()
            self._fd = -1
