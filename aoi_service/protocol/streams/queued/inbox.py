"""The queues that one peer sends to this end, across its links and reconnections.

Invariants: each position is released once, in order, or is passed over because the sender's floor
says that it will not come. A piece that is not refused is kept until then. A fate is reported only
once it is final.
"""

import math
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator

from aoi_service import limits
from aoi_service.protocol.handshake.offset import MAX_DRIFT
from aoi_service.protocol.streams.latest.store import Store, Stream
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.streams.queued.queues import explain
from aoi_service.protocol.streams.queued.readers import Delivery, Readers
from aoi_service.protocol.streams.queued.waiting import VALUE_OVERHEAD, Pool
from aoi_service.protocol.wire import deltas, segments
from aoi_service.protocol.wire.frames import UNIT, Part, QueueFrame
from aoi_service.protocol.wire.segments import Fate, Record
from aoi_service.reasons import Dropped, Losses, PacketError, Reason

_QUEUE, _RUN, _SEEN = 3000, 150, 500
"""Bytes of memory that each takes."""

_REACH = limits.MAX_QUEUE_VALUES
"""Positions from `known` that a segment may end at. A sender seals little over half as many."""

_PER_PACKET = 1 << 20
"""Bytes of memory in the values that one packet releases, about. That bounds its time. The rest
wait for the next frame, and a sender asks until it has heard of them all."""

_ASKING = 2.0
"""Seconds since its last frame in which a queue's sender is expected to ask again."""

Events = list[Stream | Dropped]


class Intake:
    """What all of one end's inboxes share. `relay` says whether it passed a value on."""

    def __init__(self, store: Store, losses: Losses) -> None:
        self.store, self.losses = store, losses
        self.readers = Readers(losses)
        self.pool = Pool(limits.MAX_QUEUED_BYTES)
        self.short: set[bytes] = set()
        """The keys that have been refused room."""
        self.unreported: set[_Incoming] = set()
        """The queues with fates that no report has held yet."""
        self.relay: Callable[[float, Delivery, int], bool] = lambda now, delivery, queue: False

    def owes_reports(self, now: float) -> bool:
        """Whether a sender that is still asking has yet to be told of a value that was taken."""
        return any(now - queue.asked < _ASKING for queue in self.unreported)


class Seen:
    """The last seq of each origin's streams. It shows gaps and repeats from end to end, even
    where a hub has restarted. Those that have been quiet longest are forgotten."""

    def __init__(self, most: int) -> None:
        self.seqs: OrderedDict[tuple[bytes, str], int] = OrderedDict()
        """It is negative after a removal, since a stream that begins again may skip seqs."""
        self._most = most

    def note(self, record: Record) -> int:
        """Returns by how many streams it grew."""
        seqs, before = self.seqs, len(self.seqs)
        seqs.pop(name := (record.origin, record.name), None)
        seqs[name] = record.seq if record.packed else -record.seq
        if len(seqs) > self._most:
            seqs.popitem(last=False)
        return len(seqs) - before


class _Partial:
    """A segment that is arriving, or that waits for those before it."""

    __slots__ = ("born", "cost", "data", "missing", "shape", "uncertainty")

    def __init__(self, part: Part) -> None:
        self.shape = part.values, part.size, part.total
        self.cost = part.total + part.size + part.values * VALUE_OVERHEAD
        self.born = self.uncertainty = 0.0
        self.data, self.missing = bytearray(), 0

    def add(self, part: Part) -> None:
        if not self.data:
            self.data, self.missing = bytearray(part.total), (1 << -(-part.total // UNIT)) - 1
        self.data[part.unit * UNIT : part.unit * UNIT + len(part.data)] = part.data
        self.missing &= ~((1 << -(-len(part.data) // UNIT)) - 1 << part.unit)

    def records(self) -> list[Record]:
        values, size, _ = self.shape
        body = deltas.inflate(bytes(self.data), b"", size) if size else bytes(self.data)
        return segments.decode_records(body, values, self.born, self.uncertainty)


class _Incoming:
    """One queue. It is the `Order` of its values."""

    def __init__(self, inbox: "Inbox", number: int, known: int) -> None:
        self.inbox, self.id = inbox, number
        self.known = self.next = known
        """The sender needs no report below the first. The second is the next to release."""
        self.partials: dict[int, _Partial] = {}
        self.partial_bytes = self.untaken_bytes = 0
        self.asked = -math.inf
        self.lost = self.missing = self.explained = 0
        """Values that the sender has dropped; all that reached no reader and have yet to show as a
        gap in their stream; and how many of those have been counted."""
        self._open: deque[tuple[int, Delivery | Fate]] = deque()
        self._runs: deque[tuple[int, Fate]] = deque()
        """Where each run of one fate ends. They are final, and `_open` follows them."""

    def passes(self, count: int, outcome: Delivery | Fate) -> None:
        """Gives the next positions their fate, or the value that will have one."""
        self.next += count
        if isinstance(outcome, Delivery):
            self.untaken_bytes += outcome.cost
            self.inbox.charge(outcome.cost)
        if self._open and self._open[-1][1] is outcome:
            self._open.pop()
        else:
            self.inbox.charge(_RUN)
        self._open.append((self.next, outcome))
        self._close()

    def finish(self, delivery: Delivery) -> None:
        self.untaken_bytes -= delivery.cost
        self.inbox.charge(-delivery.cost)
        self._close()

    def _close(self) -> None:
        while self._open:
            end, outcome = self._open[0]
            if isinstance(outcome, Delivery):
                if not outcome.finished:
                    return
                outcome = None if outcome.taken else outcome.failure
            self._open.popleft()
            if self._runs and self._runs[-1][1] is outcome:
                self._runs.pop()
                self.inbox.charge(-_RUN)
            self._runs.append((end, outcome))
            self.inbox.note_fate(self)

    def runs(self) -> Iterator[tuple[int, Fate]]:
        """From `known` on."""
        while self._runs and self._runs[0][0] <= self.known:
            self._runs.popleft()
            self.inbox.charge(-_RUN)
        start = self.known
        for end, fate in self._runs:
            yield end - start, fate
            start = end


class Inbox:
    """It counts against `key`, and `token` names it to its sender."""

    def __init__(self, intake: Intake, key: bytes, token: bytes, seen: Seen | None = None) -> None:
        self.key, self.token = key, token
        self.is_closed = False
        self._intake, self._owns_seen = intake, seen is None
        self._seen = seen or Seen(limits.MAX_STREAMS_PER_SENDER)
        self._queues: dict[int, _Incoming] = {}
        self._held = self._allowance = 0

    def begin_packet(self) -> None:
        """An end that is closing releases nothing, so its senders keep that for the next run."""
        self._allowance = 0 if self._intake.readers.is_closing else _PER_PACKET

    def note_fate(self, queue: _Incoming) -> None:
        if not self.is_closed:
            self._intake.unreported.add(queue)

    def charge(self, size: int) -> None:
        if not self.is_closed:
            self._held += size
            self._intake.pool.charge(self.key, size)

    def close(self) -> None:
        """Values that were released still reach their readers."""
        self.charge(-self._held)
        self.is_closed = True
        for queue in self._queues.values():
            queue.partials.clear()
            self._intake.unreported.discard(queue)
        self._queues.clear()

    def take(
        self, now: float, peer: Peer, frame: QueueFrame, stamp: tuple[float, float], events: Events
    ) -> None:
        """`stamp` is when its packet left, and how uncertainly. Raises PacketError to refuse it."""
        if self.is_closed:
            raise PacketError(Reason.CONFLICT, "queued values from a run that has ended")
        queue = self._queues.get(frame.queue) or self._begin(frame)
        queue.known, queue.asked = max(queue.known, frame.known), now
        if (lost := frame.lost - queue.lost) > 0:
            queue.lost, queue.explained = frame.lost, queue.explained + lost
            queue.missing += lost
            detail = f"{lost} queued values were dropped while this end was away or behind"
            self._intake.losses.add(Reason.GAP, detail, lost)
        self._release(now, peer, queue, frame.floor, events)
        if (part := frame.part) is not None and part.position >= queue.next:
            partial = queue.partials.get(part.position) or self._open(queue, part)
            if partial.shape != (part.values, part.size, part.total):
                raise PacketError(Reason.MALFORMED, "pieces that disagree on their segment")
            if partial.missing or not partial.data:
                partial.add(part)
                partial.born = stamp[0] - part.age
                partial.uncertainty = stamp[1] and stamp[1] + MAX_DRIFT * part.age
            self._release(now, peer, queue, frame.floor, events)

    def report(self, number: int, room: int) -> bytes:
        if (queue := self._queues.get(number)) is None:
            return b""
        self._intake.unreported.discard(queue)
        return segments.encode_report(number, queue.known, queue.runs(), room)

    def _begin(self, frame: QueueFrame) -> _Incoming:
        if len(self._queues) > limits.MAX_RELAYED_QUEUES:
            raise PacketError(Reason.MEMORY_LIMIT, f"over {limits.MAX_RELAYED_QUEUES} queues")
        self._reserve(_QUEUE, 0)
        queue = self._queues[frame.queue] = _Incoming(self, frame.queue, frame.known)
        return queue

    def _open(self, queue: _Incoming, part: Part) -> _Partial:
        if part.position + part.values > queue.known + _REACH:
            raise PacketError(Reason.MALFORMED, "a segment far ahead of its queue")
        partial = _Partial(part)
        # Those that wait for the next one must not keep it out.
        held = queue.untaken_bytes + (part.position > queue.next) * queue.partial_bytes
        self._reserve(partial.cost, held)
        queue.partials[part.position] = partial
        queue.partial_bytes += partial.cost
        return partial

    def _reserve(self, size: int, held: int) -> None:
        if held + size > self._intake.pool.room(self.key):
            self._intake.short.add(self.key)
            detail = f"key {self.key.hex()} has its share of the queued values that wait here"
            raise PacketError(Reason.MEMORY_LIMIT, detail)
        self.charge(size)

    def _release(
        self, now: float, peer: Peer, queue: _Incoming, floor: int, events: Events
    ) -> None:
        partials, below = queue.partials, []
        if floor > queue.next:
            below = sorted((at for at in partials if at < floor), reverse=True)
        while self._allowance > 0:
            partial = partials.get(queue.next)
            if partial is not None and not partial.missing:
                self._unpack(now, peer, queue, self._pop(queue, queue.next), events)
            elif queue.next >= floor:
                break
            else:
                while below and below[-1] <= queue.next:
                    if (passed := below.pop()) in partials:
                        self._pop(queue, passed)
                count = (below[-1] if below else floor) - queue.next
                queue.missing += count
                queue.passes(count, Reason.GAP)

    def _pop(self, queue: _Incoming, position: int) -> _Partial:
        partial = queue.partials.pop(position)
        queue.partial_bytes -= partial.cost
        self.charge(-partial.cost)
        return partial

    def _unpack(
        self, now: float, peer: Peer, queue: _Incoming, partial: _Partial, events: Events
    ) -> None:
        intake, self._allowance = self._intake, self._allowance - partial.cost
        try:
            records = partial.records()
        except PacketError as error:
            intake.losses.add(error.reason, f"refused queued values: {error.detail}")
            queue.passes(partial.shape[0], error.reason)
            return
        for record in records:
            try:
                self._hand_over(now, peer, queue, record, events)
            except PacketError as error:
                intake.losses.add(error.reason, error.detail)
                queue.missing, queue.explained = queue.missing + 1, queue.explained + 1
                queue.passes(1, error.reason)

    def _hand_over(
        self, now: float, peer: Peer, queue: _Incoming, record: Record, events: Events
    ) -> None:
        intake, expiry = self._intake, record.expiry
        if expiry is not None and not expiry.admits(now, record.born, record.uncertainty):
            raise PacketError(Reason.EXPIRED, explain(record.name, Reason.EXPIRED))
        peer = intake.store.writer(now, peer, record.origin)
        record = record._replace(origin=peer.origin, born=min(record.born, now))
        last = self._seen.seqs.get((record.origin, record.name), 0)
        if record.seq <= abs(last):
            queue.passes(1, None)
            return
        if (stream := intake.store.put_queued(now, peer, record)) is not None:
            events.append(stream)
        grown = self._seen.note(record)
        self.charge(_SEEN * grown * self._owns_seen)
        missed = record.seq - 1 - abs(last)
        if last <= 0:  # We may have joined late, so only what this queue lost can be a gap.
            missed = min(missed, queue.missing)
        elif (unexplained := missed - queue.explained) > 0:
            detail = f"{unexplained} values of {record.name!r} expired or were lost on the way"
            intake.losses.add(Reason.GAP, detail, unexplained)
        if missed:
            queue.missing = max(queue.missing - missed, 0)
            queue.explained = max(queue.explained - missed, 0)
        delivery = Delivery(now, record, peer, queue, missed)
        queue.passes(1, delivery)
        delivery.taken = intake.relay(now, delivery, queue.id)
        intake.readers.offer(delivery)
