"""Whether a program is in the middle of writing a file, as far as Linux's inotify tells."""

import contextlib
import ctypes
import math
import os
import select
import struct
import sys
from enum import Enum, auto

_MODIFY, _CLOSE_WRITE, _MOVED_TO, _OVERFLOW = 0x2, 0x8, 0x80, 0x4000

_EVENT = struct.Struct("iIII")
"""The watch, the mask, a cookie, and the size of the name that follows."""

_QUEUE = 1 << 20
"""Bytes of events in one read: about all that the kernel keeps."""

_QUIET = 0.03
"""Seconds without a change, after which a write whose close cannot be seen is taken to be over."""

_LONGEST_WRITE = 1.0
"""Seconds for which a close, and likewise a quiet moment, is waited for. Some never come."""


class State(Enum):
    UNKNOWN = auto()
    """No write was seen. So it is on other systems, and for another host's or a mapped file."""
    OPEN = auto()
    CLOSED = auto()


class Progress:
    """Decides when a file's contents are a whole version."""

    def __init__(self, now: float) -> None:
        self._moved = self._rested = now
        self._opened: float | None = None

    def is_whole(self, now: float, state: State, moved: bool) -> bool:
        """Call it at each look. `moved` says that the file has changed since the last."""
        if state is not State.OPEN:
            self._opened = None
        elif self._opened is None:
            self._opened = now
        if state is State.CLOSED:
            self._moved = -math.inf
        elif moved:
            self._moved = now
        if quiet := now - self._moved >= _QUIET:
            self._rested = now
        if self._opened is not None and now - self._opened < _LONGEST_WRITE:
            return False
        return quiet or now - self._rested >= _LONGEST_WRITE


class Writes:
    def __init__(self) -> None:
        self.state = State.UNKNOWN
        self.closes = 0
        """How many writes have ended. The next may have begun before anyone looked."""
        self._descriptor = -1
        self._name = b""
        self._watches: set[int] = set()
        if sys.platform == "linux":
            self._libc = ctypes.CDLL(None)
            self._descriptor = self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)

    def follow(self, path: str) -> None:
        """Call it whenever the path names another file."""
        if self._descriptor < 0:
            return
        real = os.fsencode(os.path.realpath(path))
        folder, name = os.path.split(real)
        if name != self._name:
            self._name, self.state = name, State.UNKNOWN
        # The folder tells of a file that takes this one's place, but not of one mounted into it.
        mask = _MODIFY | _CLOSE_WRITE | _MOVED_TO
        watches = {self._libc.inotify_add_watch(self._descriptor, p, mask) for p in (folder, real)}
        for watch in self._watches - watches:
            self._libc.inotify_rm_watch(self._descriptor, watch)
        self._watches = watches

    def catch_up(self) -> bool:
        """Brings `state` up to date. Returns whether the file was written since the last call."""
        events, at, written = b"", 0, False
        if self._descriptor >= 0:
            with contextlib.suppress(BlockingIOError):
                events = os.read(self._descriptor, _QUEUE)
        while at < len(events):
            watch, mask, _, size = _EVENT.unpack_from(events, at)
            at += _EVENT.size + size
            name = events[at - size : at].rstrip(b"\0")
            if mask & _OVERFLOW:
                self.state = State.UNKNOWN
            elif watch in self._watches and name in (b"", self._name):
                if mask & _MODIFY:
                    self.state, written = State.OPEN, True
                elif mask & (_CLOSE_WRITE | _MOVED_TO):
                    self.state, self.closes = State.CLOSED, self.closes + 1
        return written

    def wait(self, timeout: float) -> None:
        """Returns at the next event. Call it only while the file is open."""
        poll = select.poll()
        poll.register(self._descriptor, select.POLLIN)
        poll.poll(1000 * timeout)

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1
