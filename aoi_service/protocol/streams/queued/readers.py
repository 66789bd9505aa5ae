"""Hands queued values to the readers in this program, and says when they have taken each.

A value is taken once every reader that wants it is done with it. One that no reader wants is taken
at once, and kept for the first reader that opens. Expiry is judged as each reader is given it.
"""

from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Hashable
from itertools import count
from typing import Protocol

from aoi_service import limits
from aoi_service.protocol.streams.latest.store import Peer
from aoi_service.protocol.streams.queued.queues import explain
from aoi_service.protocol.streams.queued.waiting import VALUE_OVERHEAD, Pool, Waiting, total
from aoi_service.protocol.wire.segments import Record
from aoi_service.reasons import Losses, Reason


class Order(Hashable, Protocol):
    """The queue that a value came by."""

    def finish(self, delivery: "Delivery") -> None:
        """No reader holds it back any longer."""


class Delivery:
    """`missed` counts the values of its stream that did not come, right before it."""

    __slots__ = (
        "arrived",
        "finished",
        "handed",
        "missed",
        "order",
        "peer",
        "readers",
        "record",
        "serial",
        "taken",
    )

    def __init__(self, now: float, record: Record, peer: Peer, order: Order, missed: int) -> None:
        self.arrived, self.record, self.peer = now, record, peer
        self.order, self.missed = order, missed
        self.readers = self.serial = 0
        self.handed = False
        """A reader has had it, so one that opens later does not."""
        self.taken = self.finished = False
        """Whether it was passed on in time, and whether its order has been told."""

    @property
    def cost(self) -> int:
        return self.record.size + VALUE_OVERHEAD


Wants = Callable[[str, Peer], object]


class Reader:
    """Has at most `window` values of one order that it is not done with. Orders take turns."""

    def __init__(self, readers: "Readers", wants: Wants, wake: Callable[[], None], window: int):
        self.wants, self._wake, self._readers, self._window = wants, wake, readers, window
        self.pending: dict[Order, deque[Delivery]] = {}
        self.busy: dict[Order, dict[Delivery, None]] = {}
        self.missed: Counter[str] = Counter()
        """By stream, the values that it was not given and has yet to hear of."""
        self.has_left = False
        self._ready: OrderedDict[Order, None] = OrderedDict()

    def __bool__(self) -> bool:
        return bool(self._ready)

    def add(self, delivery: Delivery) -> None:
        delivery.readers += 1
        self.pending.setdefault(delivery.order, deque()).append(delivery)
        if self._consider(delivery.order):
            self._wake()

    def _consider(self, order: Order) -> bool:
        if ready := order in self.pending and len(self.busy.get(order, ())) < self._window:
            self._ready[order] = None
        return ready

    def pop(self, now: float) -> tuple[Delivery, int] | None:
        """The next value that is still in time, and how many of its stream it has missed."""
        while self._ready:
            order, _ = self._ready.popitem(last=False)
            delivery = self.pending[order].popleft()
            if not self.pending[order]:
                del self.pending[order]
            record = delivery.record
            missed = delivery.missed + self.missed.pop(record.name, 0)
            if in_time := now <= record.deadline:
                self.busy.setdefault(order, {})[delivery] = None
                delivery.handed = delivery.handed or record.expiry is not None
            self._consider(order)
            if in_time:
                return delivery, missed
            _tally(self.missed, record.name, missed + 1)
            self._readers.release(delivery, Reason.EXPIRED)
        return None

    def done(self, delivery: Delivery, expired: bool = False) -> None:
        if delivery in (busy := self.busy.get(order := delivery.order, {})):
            del busy[delivery]
            if not busy:
                del self.busy[order]
            delivery.handed, delivery.taken = True, delivery.taken or not expired
            self._readers.release(delivery, Reason.EXPIRED if expired else None)
            if order not in self._ready and self._consider(order):
                self._wake()

    def held(self) -> list[Delivery]:
        return [each for part in (*self.busy.values(), *self.pending.values()) for each in part]


def _tally(missed: Counter[str], name: str, more: int) -> None:
    if name in missed or len(missed) < limits.MAX_STREAMS_PER_SENDER:
        missed[name] += more


class Readers:
    def __init__(self, losses: Losses) -> None:
        self._losses = losses
        self._open: list[Reader] = []
        self._unread: dict[bytes, deque[Delivery]] = {}
        """By key."""
        self._pool = Pool(limits.MAX_UNREAD_BYTES)
        self._overflowed: Counter[str] = Counter()
        self._serials = count()
        self.in_use = False
        self.is_closing = False
        """The program is about to end, so a value that no reader takes is left to its sender."""

    def offer(self, delivery: Delivery) -> None:
        self.in_use, delivery.serial = True, next(self._serials)
        for reader in self._open:
            if reader.wants(delivery.record.name, delivery.peer):
                reader.add(delivery)
        if not delivery.readers and not self.is_closing:
            delivery.taken = True
            self._keep(delivery)
            _finish(delivery)

    def _keep(self, delivery: Delivery) -> None:
        if delivery.peer.local:
            return
        unread = self._unread.setdefault(key := delivery.peer.key.id, deque())
        unread.append(delivery)
        self._pool.charge(key, delivery.cost)
        while unread and self._pool.room(key) < 0:
            oldest = unread.popleft()
            self._pool.charge(key, -oldest.cost)
            _tally(self._overflowed, oldest.record.name, oldest.missed + 1)
        if not unread:
            del self._unread[key]

    def release(self, delivery: Delivery, loss: Reason | None) -> None:
        """One reader has finished with a value."""
        if loss is not None:
            self._losses.add(loss, explain(delivery.record.name, loss))
        delivery.readers -= 1
        if not delivery.readers:
            _finish(delivery)

    def open(self, wants: Wants, wake: Callable[[], None], window: int = 1) -> Reader:
        """It starts with the values that no reader has had. `wake` is called when it has some."""
        reader = Reader(self, wants, wake, window)
        found = {each for other in self._open for each in other.held() if not each.handed}
        found = {each for each in found if wants(each.record.name, each.peer)}
        for key, unread in list(self._unread.items()):
            if wanted := {each for each in unread if wants(each.record.name, each.peer)}:
                self._pool.charge(key, -sum(each.cost for each in wanted))
                self._unread[key] = deque(each for each in unread if each not in wanted)
                found |= wanted
        for delivery in sorted(found, key=lambda each: each.serial):
            if missed := self._overflowed.pop(name := delivery.record.name, 0):
                reader.missed[name] = missed
                detail = f"{missed} values of {name!r} were dropped while nothing was reading"
                self._losses.add(Reason.GAP, detail, missed)
            reader.add(delivery)
        for other in self._open:
            if other.has_left:
                self.close(other)
        self._open.append(reader)
        return reader

    def close(self, reader: Reader) -> None:
        """What it had not taken waits for the next reader."""
        if self.is_closing:
            return
        self._open = [each for each in self._open if each is not reader]
        for delivery in reader.held():
            if delivery.readers == 1 and not delivery.handed:
                self._keep(delivery)
            delivery.taken = delivery.taken or delivery.readers == 1
            self.release(delivery, None)
        reader.busy.clear()

    def leave(self, reader: Reader) -> None:
        """As `close`, but its values count as untaken until another opens. A daemon's reader ends
        when the daemon does, and the sender must keep those for the next run."""
        reader.has_left = True

    def read(self, now: float) -> list[Waiting]:
        held = {each for reader in self._open for each in reader.held()}
        parts = (Waiting("", 1, each.record.size, now - each.record.born) for each in held)
        return [total("readers", parts)] if self.in_use else []


def _finish(delivery: Delivery) -> None:
    if not delivery.finished:
        delivery.finished = True
        delivery.order.finish(delivery)
