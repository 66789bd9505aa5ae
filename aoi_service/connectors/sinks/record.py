"""The record sink: appends every change to a workload. docs/workloads.md gives the format.

Changes wait in memory for a thread that writes them. While the disk is full or slow, queued values
wait at their senders. Past a limit, other streams skip to their newest, and a note counts that.
"""

import asyncio
import contextlib
import errno
import json
import math
from collections import deque
from collections.abc import Hashable
from datetime import UTC, datetime
from functools import partial
from weakref import WeakKeyDictionary

from aoi_service.connectors import Connector, Node
from aoi_service.connectors.sinks.record_file import RecordFile
from aoi_service.connectors.sources.workload_lines import OLDEST, VERSION, Row, value_fields
from aoi_service.errors import AoiError
from aoi_service.limits import MAX_STREAMS
from aoi_service.net.clock import now
from aoi_service.net.events import Change
from aoi_service.net.throttle import ThrottledLog
from aoi_service.net.worker import Worker
from aoi_service.reasons import Reason

BACKLOG = 64 << 20
"""Bytes of memory in the changes that wait for the disk, before any is skipped."""

_CHANGE = 500
"""Bytes of memory that a change takes beside its value."""

_BATCH = 1 << 20
"""Bytes of memory in the changes of one write, about."""

_GATHER = 0.1
"""Seconds between writes, unless a queued value waits. A crash loses about that much."""

_WINDOW = 1000
"""Values of one queue that are taken before they are written."""

_FULL_RETRY = 0.25
"""Seconds between attempts to write to a full disk."""

_LAST_LINES = 0.7
"""Seconds that stopping waits for the disk."""


class Record(Connector):
    def check(self) -> None:
        self._file = RecordFile(self.target)

    async def sink(self, node: Node) -> None:
        await _Recorder(node, self._file).run()


def _cost(change: Change) -> int:
    return _CHANGE + len(change.packed) + len(change.meta)


class _Lines:
    """Makes one recording's lines, in order of time. It runs on the writing thread."""

    def __init__(self, began: float) -> None:
        self._began = self._last = began
        self._queues: WeakKeyDictionary[Hashable, str] = WeakKeyDictionary()

    def of(self, entry: Change | Row) -> str:
        """A row is a note."""
        row = self._message(entry) if isinstance(entry, Change) else self._note(entry)
        return json.dumps(row) + "\n"

    def _note(self, fields: Row) -> Row:
        return {"workload": VERSION, "t": round(self._last - self._began, 6)} | fields

    def _message(self, change: Change) -> Row:
        self._last = max(self._last, change.arrived)
        row = {"t": round(self._last - self._began, 6), "stream": change.name}
        row |= value_fields(change.packed, change.meta)
        row["age"] = round(min(max(self._last - change.born, 0.0), OLDEST), 6)
        if change.queued:  # A queue's name does not travel, so it gets its first stream's.
            row["queue"] = self._queues.setdefault(change.order, change.name)
        if change.expires < math.inf:
            row["expire"] = round(change.expires - change.born + change.uncertainty, 3)
        if change.missed:
            row["missed"] = change.missed
        return row


def _date() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


class _Recorder:
    def __init__(self, node: Node, file: RecordFile) -> None:
        self._node, self._file, self._lines = node, file, _Lines(now())
        self._log, self._worker = ThrottledLog("aoi_service.sink"), Worker("aoi-record")
        self._waiting: deque[Change | Row] = deque([{"began": _date()}])
        self._size = self._skipped = 0
        self._newest: dict[str, Change] = {}
        """Of each stream that has changed since the backlog was full."""
        self._writing: list[Change] = []
        """Those that the file has been given, and has yet to write."""
        self._urgent, self._woken = asyncio.Event(), asyncio.Event()

    async def run(self) -> None:
        node = self._node
        for change in node.held.values():
            if not (change.queued or change.expired):
                self._note(change)
        try:
            with node.watch(self._note), node.queued(self._note_queued, _WINDOW) as self._reader:
                await self._write_for_ever()
        except OSError as error:
            raise AoiError(f"cannot record to {self._file.path}: {error.strerror}") from None
        except asyncio.CancelledError:
            await self._finish()
            raise
        finally:
            self._worker.close()

    def _note(self, change: Change) -> None:
        if self._size < BACKLOG and not self._newest:
            # A removal has no time of arrival of its own.
            self._add(change._replace(arrived=now()) if change.removed else change)
            return
        is_replaced = self._newest.pop(change.name, None) is not None
        if is_replaced or len(self._newest) >= MAX_STREAMS:
            self._skipped += 1
            self._node.count(Reason.SINK_ERROR)
            self._log.warning("skip", f"{self._file.path} is behind, so values are being skipped")
        if len(self._newest) < MAX_STREAMS:
            self._newest[change.name] = change

    def _note_queued(self, change: Change) -> None:
        self._add(change)
        self._urgent.set()

    def _add(self, change: Change) -> None:
        self._waiting.append(change)
        self._size += _cost(change)
        self._woken.set()

    def _catch_up(self) -> None:
        if self._skipped:
            self._waiting.append({"skipped": self._skipped})
        for change in self._newest.values():
            self._add(change)
        self._newest, self._skipped = {}, 0

    async def _write_for_ever(self) -> None:
        while True:
            try:
                await self._write()
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                    raise
                self._node.count(Reason.SINK_ERROR)
                problem = f"cannot record to {self._file.path}: {error.strerror}"
                self._log.warning("full", f"{problem}; still trying")
                await asyncio.sleep(_FULL_RETRY)
                continue
            if not (self._waiting or self._newest):
                self._woken.clear()
                self._urgent.clear()
                await self._woken.wait()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_GATHER):
                        await self._urgent.wait()

    async def _write(self) -> None:
        """Writes one batch, or what is left of the last."""
        if self._size < BACKLOG // 2:
            self._catch_up()
        batch, room = [], 0 if self._writing else _BATCH
        while self._waiting and room > 0:
            batch.append(entry := self._waiting.popleft())
            if isinstance(entry, Change):
                self._writing.append(entry)
                room -= _cost(entry)
        await self._worker.call(partial(self._append, batch))
        for change in self._writing:
            self._size -= _cost(change)
            if change.queued:
                self._reader.done(change)
        self._writing.clear()

    def _append(self, batch: list[Change | Row]) -> None:
        self._file.add("".join(map(self._lines.of, batch)).encode())
        self._file.write()

    async def _finish(self) -> None:
        self._catch_up()
        self._waiting.append({"ended": _date()})
        try:
            async with asyncio.timeout(_LAST_LINES):
                while self._waiting or self._writing:
                    await self._write()
                await self._worker.call(self._file.close)
        except OSError as error:  # which includes the timeout
            left = sum(isinstance(each, Change) for each in (*self._waiting, *self._writing))
            cause = error.strerror or "the disk is too slow"
            self._log.warning("end", f"{self._file.path} may lack its last {left} values: {cause}")
