"""Another process's CPU time, to the nanosecond. /proc counts in steps of 10 ms."""

import ctypes
import os
import time


def cpu_time(pid: int) -> float:
    """Seconds, of all its threads. Raises OSError if it is gone."""
    clock = ctypes.c_int()
    if error := ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise OSError(error, os.strerror(error))
    return time.clock_gettime(clock.value)
