"""Reads the state file when a daemon starts, and keeps it up to date from a thread."""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple, Protocol

from aoi_service.errors import AoiError, InputError
from aoi_service.net import clock
from aoi_service.net.state import records
from aoi_service.net.state.downtime import Downtime, Moment, downtime, this_moment
from aoi_service.net.state.file import DamagedError, StateFile
from aoi_service.net.throttle import ThrottledLog
from aoi_service.net.worker import Worker
from aoi_service.text import printable

_CLOCKS = 60.0
"""Seconds between saves when nothing changes, which note any correction of the wall clock."""

log = logging.getLogger("aoi_service.state")

Page = Sequence[tuple[object, ...]]


class Changes(NamedTuple):
    dropped: Sequence[int] = ()
    added: Sequence[tuple[int, Page]] = ()


class State(Protocol):
    """What one kind of daemon keeps."""

    role: records.Role
    period: float
    """Seconds between looks for changes."""

    def restore(self, pages: Iterable[bytes], then: float, now: float, down: Downtime) -> None:
        """`then` is when they were saved, on their own clock. Raises DamagedError, having changed
        nothing."""

    async def changes(self, numbers: Iterator[int], last: bool) -> Changes:
        """Since the call before. New pages take their numbers from `numbers`. It is `last`
        once the daemon has stopped."""

    def failed(self, changes: Changes) -> None:
        """They were not written, so the next must drop those pages and make them again."""


class Keeper:
    def __init__(self, path: Path, state: State) -> None:
        self._file, self._state = StateFile(path), state
        self._worker, self._log = Worker("aoi-state"), ThrottledLog(log.name)
        self._numbers = count(records.HEAD + 1)
        self._pages = 0
        self._outdated: set[int] = set()
        """Pages for the next save to drop. At first they are the last run's, on its own clock."""
        self._unwritten: set[int] = set()
        """Those of a save that failed. They need no dropping, so failures pile nothing up."""
        self._clocks_due = -math.inf
        self._failing = self._stopping = False
        self._woken = asyncio.Event()

    def load(self) -> None:
        """Raises InputError if the file cannot be used."""
        try:
            self._restore(self._file.read())
        except DamagedError as error:
            log.warning(
                "the state file %s is damaged (%s): it is kept as %s, and a new one is begun",
                self._file.path,
                printable(str(error), 200),
                self._file.set_aside(),
            )
            self._file.read()

    def _restore(self, pages: dict[int, bytes]) -> None:
        if not pages:
            return
        head, now = records.decode_head(pages), this_moment()
        if head.role != self._state.role:
            raise InputError(f"{self._file.path} is a {head.role}'s state file: name another")
        then, numbers = Moment(*head.moment), list(pages)
        self._state.restore(map(pages.pop, numbers), then.now, now.now, downtime(then, now))
        self._outdated = set(numbers)

    async def save(self, last: bool = False) -> None:
        """A failure is logged, and the next save makes up for it."""
        dropped, added = changes = await self._state.changes(self._numbers, last)
        if not (dropped or added or self._outdated or clock.now() >= self._clocks_due):
            return
        self._outdated.update(dropped)
        self._pages += len(added) - len(dropped)
        head = records.HEAD, [records.Head(self._state.role, self._pages, this_moment())]
        bodies = ((number, records.encode(page)) for number, page in chain([head], added))
        try:
            await self._worker.call(partial(self._file.write, self._outdated, bodies))
        except AoiError as error:
            self._failing = True
            self._state.failed(changes)
            self._outdated -= self._unwritten
            self._unwritten = {number for number, _ in added}
            self._log.warning("write", f"{error}. It keeps what it had, and is tried again")
            return
        if self._failing:
            self._log.info("again", f"the state file {self._file.path} is up to date again")
        self._outdated, self._unwritten, self._failing = set(), set(), False
        self._clocks_due = clock.now() + _CLOCKS

    async def run(self) -> None:
        """Saves until `stop`, and once after that."""
        loop, period, due = asyncio.get_running_loop(), self._state.period, clock.now()
        while not self._stopping:
            due = max(due + period, clock.now())
            timer = loop.call_later(due - clock.now(), self._woken.set)
            await self._woken.wait()
            self._woken.clear()
            timer.cancel()
            if not self._stopping:
                await self.save()
        await self.save(last=True)

    def stop(self) -> None:
        self._stopping = True
        self._woken.set()

    def close(self) -> None:
        self._worker.close()
        self._file.close()


@contextlib.asynccontextmanager
async def keeping(path: Path, state: State) -> AsyncIterator[None]:
    """Enter it before the daemon's driver. Raises InputError if the file cannot be used."""
    with contextlib.closing(Keeper(path, state)) as keeper:
        keeper.load()
        await keeper.save()
        saving = asyncio.create_task(keeper.run())
        try:
            yield
        finally:
            keeper.stop()
            await saving
