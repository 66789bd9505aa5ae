"""How long a daemon was down, from what the clocks read before and after.

Within one boot, the clock `now` knows exactly. Across a reboot only the wall clock can tell, and
a host with no battery comes back with the time at which it stopped. So the wall clock counts only
if the kernel vouches for it at both ends.
"""

import contextlib
import ctypes
import sys
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

from aoi_service.net import clock

_AGREEMENT = 1.0
"""Seconds. Where boots have no names, two clocks that agree so well have both kept running."""

_TIMEX_SIZE = 64
"""Longs, which is more than struct timex takes. Its fourth is `maxerror`, in microseconds."""
_TIME_ERROR = 5


class Moment(NamedTuple):
    boot: str
    """Names the zero of `now`. It is empty on a system that does not tell."""
    now: float
    wall: float
    wall_error: float | None
    """The most that `wall` is wrong by, or None if nothing keeps it right."""


class Downtime(NamedTuple):
    seconds: float
    error: float | None
    """The most that `seconds` is wrong by, or None if it is only a guess."""


def downtime(before: Moment, after: Moment) -> Downtime:
    counted, dated = after.now - before.now, after.wall - before.wall
    if before.boot == after.boot and counted >= 0:
        if after.boot:
            return Downtime(counted, 0.0)
        if abs(dated - counted) <= _AGREEMENT:
            return Downtime(counted, abs(dated - counted))
    if before.wall_error is None or after.wall_error is None or dated < 0:
        return Downtime(max(dated, 0.0), None)
    return Downtime(dated, before.wall_error + after.wall_error)


def this_moment() -> Moment:
    return Moment(_boot(), clock.now(), time.time(), _wall_error())


@cache
def _boot() -> str:
    """A container may have a time namespace, which moves the zero."""
    name = ""
    with contextlib.suppress(OSError):
        name = Path("/proc/sys/kernel/random/boot_id").read_text()
        name += Path("/proc/self/timens_offsets").read_text()
    return " ".join(name.split())


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.PyDLL(None)


def _wall_error() -> float | None:
    if sys.platform != "linux":
        return None
    timex = (ctypes.c_long * _TIMEX_SIZE)()  # With no mode set, the call only reads.
    return int(timex[3]) / 1e6 if 0 <= _libc().adjtimex(timex) < _TIME_ERROR else None
