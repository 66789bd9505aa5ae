"""The stdout sink: a JSON line for each update, or each stream's newest if the reader is slow.

A pipe holds a thousand lines, which a slow reader would get minutes late. So once a reader is
behind, a line is written only when it has taken the last. So is any line that has an expiry. Every
value of a queued stream gets its line, and the next are read only when those are written.
"""

import asyncio
import contextlib
import errno
import math
import os
import select
import stat
import struct
import sys
import time
from collections import deque
from functools import partial

from aoi_service.connectors import Connector, Node
from aoi_service.connectors.handover import Handover, Outcome
from aoi_service.errors import AoiError, InputError
from aoi_service.net.changes import ChangedStreams
from aoi_service.net.clock import now, wall
from aoi_service.net.events import Change
from aoi_service.net.race import race
from aoi_service.net.throttle import ThrottledLog
from aoi_service.net.worker import Worker
from aoi_service.observe.jsonform import record_json
from aoi_service.reasons import Reason

if sys.platform == "linux":
    import fcntl
    import termios

_SLACK = 4096
"""Bytes that may lie unread in a pipe before the reader is waited for."""

_SLOW = 0.25
_QUICK = 0.005
"""Seconds. A reader that takes longer than the first is behind, until it takes under the second."""

_BATCH = 256 << 10
"""Bytes of lines made in one go, since ACKs wait meanwhile."""

_LARGEST_EAGER = 16 << 10
"""Bytes in a value. A larger one is turned into JSON only after its ACK has left."""

_WINDOW = 64
"""Values of one queue that are taken before they are written."""

_FULL_RETRY = 0.25
"""Seconds between attempts to write to a full disk."""

_LAST_LINES = 0.4
"""Seconds that stopping waits for the reader to take what is left."""


class Stdout(Connector):
    def check(self) -> None:
        if sys.stdout is None:
            raise InputError("stdout is closed: redirect it, or give --sink none")

    async def sink(self, node: Node) -> None:
        await drain(node)


async def drain(node: Node, descriptor: int = 1) -> None:
    """Returns when the reader has gone. Raises AoiError if the descriptor cannot be written."""
    sink = _Sink(node, descriptor)
    with contextlib.closing(sink), node.watch(sink.note), sink.taking():
        try:
            await sink.run()
        except (BrokenPipeError, ConnectionResetError):
            return
        except OSError as error:
            raise AoiError(f"cannot write to stdout: {error.strerror}") from None
        except asyncio.CancelledError:
            with contextlib.suppress(OSError):  # which includes the timeout
                await asyncio.wait_for(sink.finish(), _LAST_LINES)
            raise


def _line(change: Change, moment: float, missed: int = 0) -> str:
    line = record_json(change.name, change.seq, moment - change.born, change.packed)
    if missed:
        line = f'{line[:-1]}, "missed": {missed}}}'
    if change.expires < math.inf:
        line = f'{line[:-1]}, "expires": {wall(change.expires):.6f}}}'
    return line


def _text(lines: list[str]) -> bytes:
    return "\n".join([*lines, ""]).encode()


class _Sink:
    def __init__(self, node: Node, descriptor: int) -> None:
        self._node = node
        self._output = _Output(descriptor, node)
        self._writing = asyncio.Lock()
        self._handover = Handover(node, "the reader of stdout")
        self._queued: deque[Change] = deque()
        self._has_queued = asyncio.Event()
        self._worker = Worker("aoi-stdout")
        self._changed: ChangedStreams[Change] = ChangedStreams(node.held, empty=True)
        self._expiring: ChangedStreams[Change] = ChangedStreams(node.held, empty=True)
        for stream in node.held.values():
            if not stream.queued:
                (self._changed if stream.expires == math.inf else self._expiring).note(stream)
        self._lines: list[str] | None = None if self._changed else []
        """Every update since the last write, or None while skipping to the newest."""
        self._since = 0.0
        """When the first of `_lines` came."""
        self._behind = False

    def note(self, stream: Change) -> None:
        if stream.expires < math.inf:
            self._expiring.note(stream)
            return
        self._changed.note(stream)
        if self._lines is not None:
            current = now()
            if not self._lines:
                self._since = current
            if current - self._since > _SLOW or len(stream.packed) > _LARGEST_EAGER:
                self._lines = None
            else:
                self._lines.append(_line(stream, current))

    def taking(self) -> contextlib.AbstractContextManager[None]:
        return self._handover.taking(self._note_queued, _WINDOW)

    def _note_queued(self, change: Change) -> None:
        self._queued.append(change)
        self._has_queued.set()

    async def run(self) -> None:
        jobs = self._write_newest(), self._write_expiring(), self._write_queued()
        await race([asyncio.create_task(job) for job in jobs])

    async def _write_newest(self) -> None:
        while True:
            await self._changed.wait()
            async with self._writing:
                data = self._take()
                if self._behind or not self._output.write_at_once(data):
                    write = partial(self._output.write, data, 0 if self._behind else _SLACK)
                    taken = await self._worker.call(write)
                    self._behind = taken > (_QUICK if self._behind else _SLOW)
            if self._behind:
                self._lines = None
            elif not self._changed:
                self._lines = []

    async def _write_expiring(self) -> None:
        while True:
            await self._expiring.wait()
            async with self._writing:
                await self._await_reader()
                change = self._expiring.pop()
                if change.name in self._node.held:  # Or its removal has been written.
                    line = _line(change, now())
                    if change.expired:
                        self._handover.expired(change)
                    else:
                        await self._write([line])

    async def _write_queued(self) -> None:
        while True:
            await self._has_queued.wait()
            async with self._writing:
                if self._queued[0].expires < math.inf:
                    await self._await_reader()
                lines, outcomes = self._take_queued()
                await self._write(lines)
            for change, outcome in outcomes:
                self._handover.done(change, outcome)
            await asyncio.sleep(0)

    def _take_queued(self) -> tuple[list[str], list[tuple[Change, Outcome]]]:
        """Only the first line may have an expiry, since the reader gets to the others later."""
        lines: list[str] = []
        queued, outcomes, room = self._queued, [], _BATCH
        while queued and room > 0 and not (lines and queued[0].expires < math.inf):
            change = queued.popleft()
            line = _line(change, now(), self._handover.missed(change))
            outcome = Outcome.EXPIRED if change.expired else Outcome.WRITTEN
            self._handover.note(change, outcome)
            outcomes.append((change, outcome))
            room -= len(line)
            if outcome is Outcome.WRITTEN:
                lines.append(line)
        if not queued:
            self._has_queued.clear()
        return lines, outcomes

    async def _await_reader(self) -> None:
        if self._output.unread():
            await self._worker.call(partial(self._output.write, b"", 0))

    async def _write(self, lines: list[str]) -> None:
        if lines and not self._output.write_at_once(data := _text(lines)):
            await self._worker.call(partial(self._output.write, data, _SLACK))

    async def finish(self) -> None:
        self._output.hurry = True
        while True:
            await self._worker.call(partial(self._output.write, self._take(), 0))
            if not self._changed:
                return

    def close(self) -> None:
        self._output.hurry = True
        self._worker.close()

    def _take(self) -> bytes:
        if self._lines is not None:
            lines, self._lines = self._lines, []
            self._changed.clear()
        else:
            lines, room = [], _SLACK if self._behind else _BATCH
            while self._changed and room > 0:
                lines.append(_line(self._changed.pop(), now()))
                room -= len(lines[-1])
        return _text(lines)


class _Output:
    """The descriptor. `write` blocks, so it belongs on a thread."""

    def __init__(self, descriptor: int, node: Node) -> None:
        self.hurry = False
        """Set to stop waiting for the reader."""
        self._descriptor = descriptor
        self._count = node.count
        self._log = ThrottledLog("aoi_service.sink")
        self._is_pipe = sys.platform == "linux" and stat.S_ISFIFO(os.fstat(descriptor).st_mode)

    def write_at_once(self, data: bytes) -> bool:
        """Writes only if that cannot block. The hop to a thread adds age on a busy host."""
        if not self._is_pipe or len(data) > select.PIPE_BUF or self.unread():
            return False
        os.write(self._descriptor, data)
        return True

    def write(self, data: bytes, slack: int) -> float:
        """Waits for the reader if over `slack` bytes are then unread. Returns the seconds taken."""
        started = now()
        left = memoryview(data)
        while left:
            try:
                left = left[os.write(self._descriptor, left) :]
            except BlockingIOError:  # Another program made a shared pipe or terminal non-blocking.
                select.select([], [self._descriptor], [])
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                    raise
                self._count(Reason.SINK_ERROR)
                self._log.warning("full", f"cannot write to stdout: {error.strerror}; still trying")
                time.sleep(_FULL_RETRY)
                if self.hurry:
                    raise
        if self.unread() > slack:
            self._await_reader()
        return now() - started

    def unread(self) -> int:
        if sys.platform != "linux" or not self._is_pipe:
            return 0
        return int(struct.unpack("i", fcntl.ioctl(self._descriptor, termios.FIONREAD, bytes(4)))[0])

    def _await_reader(self) -> None:
        """Nothing signals an empty pipe, so it is polled, less often as the wait grows."""
        gone = select.poll()
        gone.register(self._descriptor, select.POLLERR)
        started = now()
        while self.unread() and not self.hurry:
            if gone.poll(min(max((now() - started) * 100, 1), 50)):
                raise BrokenPipeError
