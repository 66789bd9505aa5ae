"""Publishing to queues: from any thread, with waits for room, and word of each value's fate."""

import asyncio
import contextlib
import math
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from typing import NamedTuple, Protocol

from aoi_service.errors import AoiError, ExpiredError, InputError, RefusedError
from aoi_service.limits import MAX_QUEUE_BYTES, MAX_QUEUE_VALUES
from aoi_service.net import clock
from aoi_service.net.events import Settled
from aoi_service.protocol.streams.queued.queue import Ticket, refuse_full
from aoi_service.protocol.streams.queued.queues import explain
from aoi_service.protocol.wire.segments import Fate, Record
from aoi_service.reasons import Losses, Reason

_LOOK = 0.05
"""Seconds between looks for room that no packet announces, as when a local sink makes it."""


class QueueingCore(Protocol):
    """A sender, or a receiver's own streams. Its records have no seq yet."""

    def has_room(self, stream: str, queue: str, size: int, values: int = 1) -> bool: ...

    def enqueue(self, now: float, queue: str, record: Record, ticket: Ticket) -> None: ...

    def answer_due(self, now: float, record: Record) -> float: ...


class _Pending(NamedTuple):
    queue: str
    record: Record
    settled: Settled | None


class Queueing:
    """Only `hold` may be called from another thread. `lost` is told of a value that it accepted
    and that turned out to have no place."""

    def __init__(self, core: QueueingCore, losses: Losses, lost: Callable[[str], None]) -> None:
        self.pending: deque[_Pending] = deque()
        self.moved = asyncio.Event()
        """Set it when a queue may have more room."""
        self.turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        """By queue. Those that wait for room have it in the order in which they asked."""
        self._core, self._losses, self._lost = core, losses, lost
        self._values: Counter[str] = Counter()
        self._bytes: Counter[str] = Counter()
        self._lock = threading.RLock()
        self._followed: dict[Ticket, tuple[Settled, asyncio.TimerHandle | None]] = {}
        self._closed: AoiError | None = None

    def _has_room(self, stream: str, queue: str, size: int, values: int = 1) -> bool:
        size, values = size + self._bytes[queue], values + self._values[queue]
        fits = size <= MAX_QUEUE_BYTES and values <= MAX_QUEUE_VALUES
        return fits and self._core.has_room(stream, queue, size, values)

    def hold(self, queue: str, record: Record, settled: Settled | None) -> bool:
        """Keeps a value for the loop, and says if that must be told. Raises QueueFullError."""
        with self._lock:
            if record.packed:
                fits = self._has_room(record.name, queue, record.size)
            else:
                fits = self._values[queue] < 2 * MAX_QUEUE_VALUES
            if not fits:
                refuse_full(self._losses, record.name, queue)
            self._values[queue] += 1
            self._bytes[queue] += record.size
            self.pending.append(_Pending(queue, record, settled))
            return len(self.pending) == 1

    def apply(self) -> None:
        with self._lock:
            while self.pending:
                queue, record, settled = self.pending.popleft()
                self._values[queue] -= 1
                self._bytes[queue] -= record.size
                try:
                    self.put(queue, record, settled)
                except InputError as error:
                    self._lost(f"stream {record.name!r} was not published: {error}")
                    if settled is not None:
                        asyncio.get_running_loop().call_soon(settled, error)

    def put(self, queue: str, record: Record, settled: Settled | None) -> None:
        """Raises InputError, having changed nothing, if the value has no place."""
        ticket = Ticket()
        if settled is not None:
            ticket.listeners.append(lambda fate: self._tell(ticket, _error(record.name, fate)))
            self._followed[ticket] = settled, None
        try:
            with self._lock:
                self._core.enqueue(clock.now(), queue, record, ticket)
        except InputError:
            self._followed.pop(ticket, None)
            raise
        if ticket in self._followed and record.expiry is not None:
            self._watch(ticket, record)

    def _watch(self, ticket: Ticket, record: Record) -> None:
        """A value behind one that cannot leave is not settled, although its time runs out."""
        now = clock.now()
        due = (
            self._core.answer_due(now, record)
            if now > record.deadline and ticket.sent
            else record.deadline
        )
        if now > due:
            self._tell(ticket, _error(record.name, Reason.LOST if ticket.sent else Reason.EXPIRED))
        else:
            timer = asyncio.get_running_loop().call_later(due - now, self._watch, ticket, record)
            self._followed[ticket] = self._followed[ticket][0], timer

    def _tell(self, ticket: Ticket, error: AoiError | None) -> None:
        if (followed := self._followed.pop(ticket, None)) is not None:
            asyncio.get_running_loop().call_soon(followed[0], error)
            if followed[1] is not None:
                followed[1].cancel()

    async def room(self, stream: str, queue: str, size: int, until: float = math.inf) -> None:
        """Raises ExpiredError if there is none by `until`."""
        while not self._has_room(stream, queue, min(size, MAX_QUEUE_BYTES)):
            if self._closed is not None:
                raise self._closed
            if clock.now() > until:
                self._losses.add(Reason.EXPIRED, message := explain(stream, Reason.EXPIRED))
                raise ExpiredError(message)
            self.moved.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LOOK):
                    await self.moved.wait()

    def close(self, role: str) -> None:
        self._closed = AoiError(f"the {role} closed before the value was taken")
        self.moved.set()
        for ticket in list(self._followed):
            self._tell(ticket, self._closed)

    def open(self) -> None:
        self._closed = None


def _error(stream: str, fate: Fate) -> AoiError | None:
    if fate in (Reason.EXPIRED, Reason.LOST):
        return ExpiredError(explain(stream, fate), in_doubt=fate is Reason.LOST)
    return None if fate is None else RefusedError(explain(stream, fate))
