"""Makes this Linux process look to `aoi` like macOS or Windows. Call one before importing it."""

import asyncio
import importlib
import selectors
import socket
import sys
import time

TICK = 1 / 64
_real = time.monotonic
slept = 0.0
"""Add to it, and the host has been asleep for so long."""


def _become(platform):
    # Libraries look at the platform as they are imported, and would reach for the real system.
    for name in ("numpy", "psutil", "pydantic", "cryptography.hazmat.primitives.asymmetric.x25519"):
        importlib.import_module(name)
    importlib.import_module("sysconfig").get_config_vars()
    importlib.import_module("zoneinfo")
    importlib.import_module("ctypes")
    sys.platform = platform
    del time.CLOCK_BOOTTIME


def macos():
    """`monotonic` and `perf_counter` stop in sleep. Linux has TCP_NOTSENT_LOWAT too."""
    _become("darwin")
    running = time.CLOCK_MONOTONIC, time.CLOCK_MONOTONIC_RAW
    time.clock_gettime = lambda clock: _real() + slept * (clock in running)


class _Select512(selectors.DefaultSelector):
    def select(self, timeout=None):
        if len(self.get_map()) > 512:
            raise ValueError("too many file descriptors in select()")
        return super().select(timeout and -(-timeout // TICK) * TICK)


class SelectorLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        super().__init__(_Select512())
        self._clock_resolution = TICK


class ProactorLoop(SelectorLoop):
    def add_reader(self, *_):
        raise NotImplementedError

    remove_reader = add_writer = remove_writer = add_reader

    def _sock_write_done(self, fd, future, handle=None):
        self._remove_writer(fd)


class _Policy(asyncio.DefaultEventLoopPolicy):
    _loop_factory = ProactorLoop


def windows():
    """`monotonic` ticks, the default loop has no `add_reader`, and the other takes 512 sockets."""
    _become("win32")
    time.monotonic = lambda: _real() // TICK * TICK
    del time.clock_gettime, socket.IPV6_TCLASS
    asyncio.SelectorEventLoop = SelectorLoop
    asyncio.set_event_loop_policy(_Policy())
