"""Hands queued values to the readers in this program, and says when they have taken each.

A value is taken once every reader that wants it is done with it. One that no reader wants is taken
at once, and kept for the first reader that opens. Expiry is judged as each reader is given it.
"""

from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Hashable
from heapq import merge
from itertools import count
from typing import Protocol

from aoi_service import limits
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.streams.queued.queues import explain
from aoi_service.protocol.streams.queued.waiting import VALUE_OVERHEAD, Pool, Waiting, total
from aoi_service.protocol.wire.segments import Fate, Record
from aoi_service.reasons import Losses, Reason


class Order(Hashable, Protocol):
    """The queue that a value came by."""

    id: int
    """As its sender numbers it."""

    def finish(self, delivery: "Delivery") -> None:
        """No reader holds it back any longer."""


class Delivery:
    """`missed` counts the values of its stream that did not come, right before it."""

    __slots__ = (
        "arrived",
        "failure",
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
        self.failure = Reason.EXPIRED
        """Why not, if it was not."""

    @property
    def cost(self) -> int:
        return self.record.size + VALUE_OVERHEAD


Wants = Callable[[str, Peer], object]


class _Line:
    __slots__ = ("busy", "orders", "waiting")

    def __init__(self, order: Order) -> None:
        self.orders, self.waiting, self.busy = [order], deque[Delivery](), 0


class Reader:
    """Its values wait in a line for each order. Lines take turns, and each has at most `window`
    values that the reader is not done with.

    A stream comes by a new order when its sender or a hub restarts. The two orders then share a
    line until it is empty, so that the stream never goes back.
    """

    def __init__(self, readers: "Readers", wants: Wants, wake: Callable[[], None], window: int):
        self.wants, self._wake, self._readers, self._window = wants, wake, readers, window
        self.missed: Counter[str] = Counter()
        """By stream, the values that it was not given and has yet to hear of."""
        self.has_left = False
        self._lines: dict[Order, _Line] = {}
        self._newest: dict[str, Delivery] = {}
        """Of each stream with values in a line."""
        self._busy: dict[Delivery, _Line] = {}
        self._ready: OrderedDict[_Line, None] = OrderedDict()

    def __bool__(self) -> bool:
        return bool(self._ready)

    def add(self, delivery: Delivery) -> None:
        delivery.readers += 1
        order, name = delivery.order, delivery.record.name
        line = self._lines.get(order) or self._lines.setdefault(order, _Line(order))
        if (before := self._newest.get(name)) and (other := self._lines[before.order]) is not line:
            self._join(line, other)
        self._newest[name] = delivery
        line.waiting.append(delivery)
        if self._consider(line):
            self._wake()

    def _join(self, line: _Line, other: _Line) -> None:
        line.waiting = deque(merge(line.waiting, other.waiting, key=lambda each: each.serial))
        line.orders += other.orders
        line.busy += other.busy
        self._lines.update(dict.fromkeys(other.orders, line))
        self._busy.update({each: line for each, its in self._busy.items() if its is other})
        self._ready.pop(other, None)

    def _consider(self, line: _Line) -> bool:
        if ready := bool(line.waiting) and line.busy < self._window:
            self._ready[line] = None
        else:
            self._ready.pop(line, None)
        if not (line.waiting or line.busy):
            for order in line.orders:
                del self._lines[order]
        return ready

    def pop(self, now: float) -> tuple[Delivery, int] | None:
        """The next value that is still in time, and how many of its stream it has missed."""
        while self._ready:
            line, _ = self._ready.popitem(last=False)
            record = (delivery := line.waiting.popleft()).record
            if self._newest[record.name] is delivery:
                del self._newest[record.name]
            missed = delivery.missed + self.missed.pop(record.name, 0)
            if in_time := now <= record.deadline:
                self._busy[delivery], line.busy = line, line.busy + 1
                delivery.handed = delivery.handed or record.expiry is not None
            self._consider(line)
            if in_time:
                return delivery, missed
            _tally(self.missed, record.name, missed + 1)
            self._readers.release(delivery, Reason.EXPIRED)
        return None

    def done(self, delivery: Delivery, fate: Fate = None) -> None:
        """A reader that gives a value up for a reason of its own has counted that itself."""
        if (line := self._busy.pop(delivery, None)) is not None:
            line.busy -= 1
            delivery.handed, delivery.taken = True, delivery.taken or fate is None
            delivery.failure = fate or delivery.failure
            self._readers.release(delivery, fate if fate is Reason.EXPIRED else None)
            if line not in self._ready and self._consider(line):
                self._wake()

    def held(self) -> list[Delivery]:
        lines = dict.fromkeys(self._lines.values())
        return [*self._busy, *(each for line in lines for each in line.waiting)]

    def clear(self) -> list[Delivery]:
        """Gives up all that it holds."""
        held = self.held()
        self._lines, self._newest, self._busy, self._ready = {}, {}, {}, OrderedDict()
        return held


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
        if not delivery.readers:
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
        self._close_left()
        self._open.append(reader)
        return reader

    def begin(self) -> None:
        """Its end starts, perhaps not for the first time."""
        self.is_closing = False
        self._close_left()

    def _close_left(self) -> None:
        for reader in self._open:
            if reader.has_left:
                self.close(reader)

    def close(self, reader: Reader) -> None:
        """What it had not taken waits for the next reader."""
        if self.is_closing:
            self.leave(reader)
            return
        self._open = [each for each in self._open if each is not reader]
        for delivery in reader.clear():
            if delivery.readers == 1 and not delivery.handed:
                self._keep(delivery)
            delivery.taken = delivery.taken or delivery.readers == 1
            self.release(delivery, None)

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
