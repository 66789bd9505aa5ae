"""Lines from a FIFO, a serial port or another character device, which may go and come back."""

import contextlib
import os
import select
import stat
import time
from collections.abc import Callable
from typing import Protocol

from aoi_service.connectors.sources import hints, holders, terminal
from aoi_service.connectors.sources.lines import Lines, LineWriter
from aoi_service.connectors.sources.watch import Watch
from aoi_service.errors import InputError
from aoi_service.net.clock import now
from aoi_service.net.throttle import ThrottledLog

_CHUNK = 1 << 16
"""Bytes in one read: all that a pipe holds."""

_CHECK = 0.25
"""Seconds between checks that the path still names what is open, and that nobody claims it."""

_QUIET = 0.04
"""Seconds of silence which show that a device is between lines. It is over one character at
300 baud, and over the 16 ms for which a USB adapter holds bytes."""


class Port(Protocol):
    is_fifo: bool

    def read(self, timeout: float) -> bytes | None:
        """None if nothing came in time, and no bytes if a FIFO's writers left. Raises OSError."""

    def check_free(self) -> None:
        """Raises InputError if another program has claimed the port."""

    def close(self) -> None: ...


def gives_lines(path: str) -> bool:
    """Whether `path` is a FIFO or a character device."""
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISCHR(mode)


class PathPort:
    """A FIFO, or a device at the speed that it has."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._descriptor = self._open()
        self._more = self._had_data = False
        self.is_fifo = stat.S_ISFIFO(os.fstat(self._descriptor).st_mode)
        self._is_port = terminal.is_port(self._descriptor)
        try:
            if self._is_port:
                self.check_free()
                holders.lock(self._descriptor)
                terminal.make_raw(self._descriptor)
        except (OSError, InputError):
            self.close()
            raise

    def check_free(self) -> None:
        if self._is_port:
            holders.check_free(self._descriptor, self._path)

    def _open(self) -> int:
        # Else the open waits for a writer or a carrier, and a hang-up signals this process.
        return os.open(self._path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)

    def read(self, timeout: float) -> bytes | None:
        # After data it reads without waiting: the kernel reports no hang-up of a FIFO's writer
        # that came before the open.
        if not self._more and not select.select([self._descriptor], [], [], timeout)[0]:
            return None
        try:
            data = os.read(self._descriptor, _CHUNK)
        except BlockingIOError:
            self._more = False
            return None
        if not data:
            if not self.is_fifo:
                raise InputError("it has gone away")
            if not self._had_data:
                time.sleep(_QUIET)  # A pipe with no name reports its end again at once.
            # The new one opens first, so that the next writer never finds the FIFO unread.
            ended, self._descriptor = self._descriptor, self._open()
            os.close(ended)
        self._more = self._had_data = bool(data)
        return data

    def close(self) -> None:
        os.close(self._descriptor)


class Device:
    def __init__(self, watch: Watch, writer: LineWriter, opener: Callable[[], Port]) -> None:
        self._watch = watch
        self._writer = writer
        self._opener = opener
        self._hints: hints.Hints | None = None
        self._log = ThrottledLog("aoi_service.source")

    def read(self) -> float:
        """Opens the path and reads until it names something else, as a `Watch`'s look.

        A line that a device leaves unfinished is dropped, as is one that it had already begun.
        """
        identity = self._identity()
        with contextlib.closing(self._opener()) as port:
            opened = checked = born = now()
            advice = hints.FLUSH if port.is_fifo else hints.WIRING
            self._hints = self._hints or hints.Hints(opened, self._watch.path, advice)
            data = None if port.is_fifo else port.read(_QUIET)
            cutter = self._cutter(port, mid_line=bool(data))
            self._log.info("open", f"reading lines from {self._watch.path}")
            while not self._watch.stop.is_set():
                if data is not None:
                    born = now() if data else born
                    lines = cutter.feed(data)
                    streams = self._writer.publish(lines, born, wait=port.is_fifo)
                    self._hints.arrived(born, data, len(lines), len(streams))
                    self._hints.resumed(now())
                    if lines:
                        self._watch.gave_value()
                    if not data:
                        cutter = self._cutter(port)
                if now() - checked >= _CHECK:
                    checked = now()
                    if checked - opened >= hints.PATIENCE:
                        self._hints.overdue()
                    if self._identity() != identity:
                        break
                    port.check_free()
                data = port.read(_CHECK)
        return 0.0

    def _cutter(self, port: Port, mid_line: bool = False) -> Lines:
        # Noise from a device can look like a byte-order mark.
        return Lines(raw=self._writer.form.raw, marked=port.is_fifo, mid_line=mid_line)

    def _identity(self) -> tuple[int, int] | None:
        """None where there is no such file, as for a Windows port."""
        try:
            status = os.stat(self._watch.path)
        except OSError:
            return None
        return status.st_dev, status.st_ino
