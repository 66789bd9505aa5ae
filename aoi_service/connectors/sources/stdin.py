"""The stdin source: each line is a value. While a queue is full, no more are read.

A thread reads, since that alone works alike for a pipe, a terminal, a file and /dev/null.
"""

import asyncio
import contextlib
import logging
import os
import select
import stat
import time

from aoi_service.connectors.sources import hints, terminal
from aoi_service.connectors.sources.lines import Lines, LineWriter
from aoi_service.errors import ExpiredError, InputError
from aoi_service.net.clock import now
from aoi_service.net.worker import Worker

_CHUNK = 1 << 16
"""Bytes in one read: all that a pipe holds."""

log = logging.getLogger("aoi_service.source")


async def feed(writer: LineWriter, descriptor: int = 0) -> None:
    """Returns once the input has ended and each stream's last line is acknowledged.

    If such a line cannot be sent, it delivers the last that could, and raises InputError. If a
    queued line has expired, it raises ExpiredError.
    """
    reader = _Reader(writer, descriptor)
    writer.start()
    with terminal.without_echo(descriptor), contextlib.closing(Worker("aoi-stdin")) as worker:
        reading = worker.call(reader.run)
        try:
            await asyncio.wait([reading], timeout=hints.PATIENCE)
            if not reading.done() and not reader.typed:
                reader.hints.overdue()
            await reading
        finally:
            reading.cancel()
    await writer.node.flush()
    await asyncio.sleep(0)  # The writer hears of the last fates in the loop's next turn.
    if reader.failure:
        raise InputError(f"cannot read stdin: {reader.failure}")
    if writer.loss:
        raise InputError(f"a queued line of stdin was not sent: {writer.loss}")
    for refusal in writer.refusals.values():
        raise InputError(f"the last line of stdin was not sent: {refusal}")
    if writer.skipped and not writer.published:
        raise InputError(f"no line of stdin had a stream to go to: check {writer.form.sorting}")
    if writer.expired:
        raise ExpiredError(f"{writer.expired} of stdin's lines expired: see the log")
    if not writer.published:
        log.warning("stdin ended with no line to send")


class _Reader:
    def __init__(self, writer: LineWriter, descriptor: int) -> None:
        port = terminal.is_port(descriptor)
        self.typed = os.isatty(descriptor) and not port
        """A person types the lines, and may take their time."""
        self.hints = hints.Hints(now(), "stdin", hints.WIRING if port else hints.FLUSH)
        self.failure: str | None = None
        self._can_wait = not port
        self._writer = writer
        self._descriptor = descriptor

    def run(self) -> None:
        cutter = Lines(raw=self._writer.form.raw)
        on_disk = stat.S_ISREG(os.fstat(self._descriptor).st_mode)
        born = now()
        while data := self._read():
            age = time.time() - os.fstat(self._descriptor).st_mtime if on_disk else 0.0
            arrived = now()
            born = arrived - age
            lines = cutter.feed(data)
            streams = self._writer.publish(lines, born, wait=self._can_wait)
            if not on_disk:
                self.hints.arrived(arrived, data, len(lines), len(streams))
                self.hints.resumed(now())
        # A last line with no line break was made when it came, not when the input ended.
        if not self.failure:
            self._writer.publish(cutter.feed(b""), born, wait=self._can_wait)

    def _read(self) -> bytes:
        while True:
            try:
                return os.read(self._descriptor, _CHUNK)
            except BlockingIOError:  # Another program made a shared pipe or terminal non-blocking.
                select.select([self._descriptor], [], [])
            except OSError as error:
                self.failure = error.strerror
                return b""
