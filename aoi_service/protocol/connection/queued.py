"""What one connection does for a session's queues: which bytes go next, and when to ask of them.

A link sends first what it has lost, then what another link has left overdue, and then bytes that
no link has sent, so links add up. With nothing else to send it copies what the others have in
flight, so a lone value goes on every link and a dying link costs nothing.

A queue with little to send goes before those with a backlog, as in FQ-CoDel (RFC 8290).
"""

import math
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from heapq import heappop, heappush
from itertools import count
from typing import NamedTuple

from aoi_service.limits import MAX_DATAGRAM
from aoi_service.pacing.pacer import Pacer
from aoi_service.protocol.connection.handlers import Carried, Outcome
from aoi_service.protocol.connection.path import Path
from aoi_service.protocol.handshake.sealer import Sealer
from aoi_service.protocol.streams.queued.queue import Queue, Segment
from aoi_service.protocol.streams.queued.queues import Queues
from aoi_service.protocol.wire import frames, segments
from aoi_service.protocol.wire.frames import UNIT, Part, QueueFrame
from aoi_service.reasons import Reason

LONE = 320
"""Bytes that a queue may have to send and not count as a backlog: a few commands."""

_LONE_RUN = 2 * MAX_DATAGRAM
"""Bytes of lone values after which a backlog has a turn."""

_LEAST_PIECE = 64
"""Bytes of room. Less is not worth a frame's head."""

_SEGMENT, _SEGMENT_PACKETS = 2048, 8
"""Bytes, or packets if they hold more, that a backlog is compressed in. A longer segment would
compress a little better, and hold its first values back for longer."""

_COPIES = 3
"""Times, spread out, that a value goes when no loss could be repaired. At 10% loss, 1 in 1,000
then fails."""

_MOST_COPIED = 4 * MAX_DATAGRAM
"""Bytes. Copies of a larger value would cost more than they save."""

_SOON, _LATER = 0.25, 1.5
"""Round trips before a report is asked for: if a publisher waits for it, and otherwise."""

_LEAST_WAIT = 0.002
"""Seconds between asks or copies, on a link with no delay."""


class _Progress:
    """One queue on this connection. The tables have bits for units, as a segment does."""

    __slots__ = ("ask_at", "asks", "gap", "held_until", "lost", "others", "queue", "urgent")

    def __init__(self, queue: Queue) -> None:
        self.queue = queue
        self.lost: OrderedDict[Segment, int] = OrderedDict()
        self.others: OrderedDict[Segment, int] = OrderedDict()
        """What this link has not sent."""
        self.asks = self.urgent = False
        """A frame is due even with no bytes in it, and values may be waiting for its floor."""
        self.ask_at, self.gap = math.inf, 0.0
        self.held_until = -math.inf


class _Piece(NamedTuple):
    progress: _Progress
    segment: Segment | None
    bits: int
    lost: int


class _Rota:
    """Keys take turns, and so do the queues of each."""

    def __init__(self) -> None:
        self.keys: OrderedDict[bytes, OrderedDict[_Progress, None]] = OrderedDict()

    def place(self, progress: _Progress, belongs: bool) -> None:
        key = progress.queue.key
        if belongs:
            self.keys.setdefault(key, OrderedDict())[progress] = None
        elif progress in self.keys.get(key, ()):
            del self.keys[key][progress]
            if not self.keys[key]:
                del self.keys[key]

    def next(self) -> _Progress:
        key, queues = next(iter(self.keys.items()))
        self.keys.move_to_end(key)
        queues.move_to_end(progress := next(iter(queues)))
        return progress


class QueueSending:
    """The `Handler` of queue frames, and a `Carrier` of `queues`. `link` is its link's bit."""

    def __init__(
        self,
        queues: Queues,
        connection: Sealer,
        path: Path,
        pacer: Pacer,
        link: int,
        compress: bool,
        heartbeat: float,
    ) -> None:
        self.queues, self.token = queues, connection.inbox
        self.timer = math.inf
        """When `wake` is next due."""
        self.lone_since = math.inf
        """Since when a lone value has been ready."""
        self.backlog = 0.0
        """About how many bytes the queue that was served last has left."""
        self.changed: Callable[[float], None] = lambda now: None
        """Called when it may have something sooner than it had."""
        self._connection, self._path, self._pacer = connection, path, pacer
        self._link, self._compress, self._heartbeat = link, compress, heartbeat
        self._progress: dict[Queue, _Progress] = {}
        self._lone, self._backlogged, self._asking = _Rota(), _Rota(), _Rota()
        self._lone_run = 0
        self._timers: list[tuple[float, int, Callable[[float], None]]] = []
        self._tickets = count()

    @property
    def is_ready(self) -> bool:
        return bool(self._lone.keys or self._backlogged.keys or self._asking.keys)

    @property
    def has_backlog(self) -> bool:
        return bool(self._backlogged.keys)

    @property
    def _is_starving(self) -> bool:
        return self._lone_run > _LONE_RUN and self.has_backlog

    def delay(self, now: float) -> tuple[float, float]:
        """The uncertainty of its clock, which is half the least round trip, and the usual one."""
        return self._connection.clock.at(now)[1], self._path.usual_rtt

    def at(self, when: float, action: Callable[[float], None]) -> None:
        heappush(self._timers, (when, next(self._tickets), action))
        self.timer = self._timers[0][0]

    def wake(self, now: float) -> None:
        timers = self._timers
        while timers and timers[0][0] <= now:
            heappop(timers)[2](now)
        self.timer = timers[0][0] if timers else math.inf

    def copy_due(self, now: float, born: float, last_chance: float, size: int) -> float:
        """When a value that has just gone should go again unasked, or ∞ if a repair would do."""
        timeout = self._pacer.timeout
        spacing = max(min(last_chance - born, timeout) / _COPIES, _LEAST_WAIT)
        needed = now + timeout > last_chance > now + 1.5 * spacing and size <= _MOST_COPIED
        return now + spacing if needed else math.inf

    def restart(self, now: float) -> None:
        """It owes whatever is unacknowledged, if it reaches the peer whose token is in force."""
        self._progress.clear()
        self._lone, self._backlogged, self._asking = _Rota(), _Rota(), _Rota()
        self.lone_since = math.inf
        for queue in self.queues.queues.values():
            if (progress := self._progress_of(queue)) is not None:
                for segment in queue.segments:
                    self.sealed(now, queue, segment)
                progress.asks = bool(queue.sealed) or queue.told < queue.lost
                self.offer(now, queue)

    def _progress_of(self, queue: Queue) -> _Progress | None:
        if self.token is None or self.token != self.queues.token:
            return None
        return self._progress.get(queue) or self._progress.setdefault(queue, _Progress(queue))

    def sealed(self, now: float, queue: Queue, segment: Segment) -> None:
        if (progress := self._progress_of(queue)) is not None and segment.links & self._link:
            progress.others[segment] = segment.unacknowledged
            if progress.ask_at == math.inf:  # The link that carries it may die before its report.
                self._plan_ask(now, progress, progressed=True)
            if (last_chance := self.queues.last_chance(now, segment.last)) < math.inf:
                self.at(max(last_chance, now + _LEAST_WAIT), partial(self._lapse, queue, segment))
            self.offer(now, queue)

    def _lapse(self, queue: Queue, segment: Segment, now: float) -> None:
        if not segment.unacknowledged:
            return
        if now <= (last_chance := self.queues.last_chance(now, segment.last)):
            self.at(last_chance + _LEAST_WAIT, partial(self._lapse, queue, segment))
        else:
            self.queues.advance(now, queue)

    def ask(self, now: float, queue: Queue, urgent: bool) -> None:
        """A frame must tell the far end of the queue's floor or losses."""
        if (progress := self._progress_of(queue)) is not None:
            progress.asks, progress.urgent = True, progress.urgent or urgent
            self.offer(now, queue)

    def offer(self, now: float, queue: Queue) -> None:
        """Puts a queue where its state says that it belongs."""
        if (progress := self._progress_of(queue)) is None:
            return
        size = self._owed(progress) if now >= progress.held_until else 0.0
        progress.urgent = progress.urgent and progress.asks
        self._lone.place(progress, 0 < size <= LONE or (progress.urgent and not size))
        self._backlogged.place(progress, size > LONE)
        self._asking.place(progress, progress.asks)
        has_turn = self._lone.keys and not self._is_starving
        since = -math.inf if 0 < size <= LONE and self._is_pressed(now, queue) else now
        self.lone_since = min(self.lone_since, since) if has_turn else math.inf
        self.changed(now)

    def _is_pressed(self, now: float, queue: Queue) -> bool:
        """Whether its newest value has no time for a repair, and so none to wait for the pace."""
        newest = queue.waiting or queue.sealed
        last_chance = self.queues.last_chance(now, newest[-1].record) if newest else math.inf
        return now + self._pacer.timeout > last_chance

    def _owed(self, progress: _Progress) -> float:
        """About how many bytes it could send, but only the next segment's of those sent before."""
        queue, size = progress.queue, 0.0
        for table in (progress.lost, progress.others):
            if found := _first(table):
                size += (found[1] & ~found[0].unsent).bit_count() * UNIT
        if queue.segments and queue.segments[-1].unsent:
            links = queue.segments[-1].links
        else:
            links = queue.waiting[0].links if queue.may_seal else 0
        return size + queue.unsent_bytes if links & self._link else size

    def fill(
        self, now: float, room: int, most: int, lone: bool, backlog: bool
    ) -> tuple[bytes, list[Carried]]:
        """At most `most` frames in `room` bytes: any asks, and those of the given kinds."""
        body, carried = b"", list[Carried]()
        while (
            len(carried) < most and (left := room - len(body)) >= frames.LONGEST_QUEUE_HEAD + UNIT
        ):
            if lone and self._lone.keys and not self._is_starving:
                rota = self._lone
            elif backlog and self._backlogged.keys and (left >= _LEAST_PIECE or not carried):
                rota = self._backlogged
            elif self._asking.keys:
                rota = self._asking
            else:
                break
            progress = rota.next()
            frame = self._frame(now, progress, left if rota is not self._asking else 0, room)
            if frame is not None:
                body += frame[0]
                carried.append((self, frame[1]))
                self._lone_run = (
                    self._lone_run + len(frame[0])
                    if rota is not self._backlogged and self.has_backlog
                    else 0
                )
            if rota is self._backlogged:
                self.backlog = self._owed(progress)
            self.offer(now, progress.queue)
        return body, carried

    def _frame(
        self, now: float, progress: _Progress, left: int, room: int
    ) -> tuple[bytes, _Piece] | None:
        queue, part, segment, bits = progress.queue, None, None, 0
        if left and now >= progress.held_until and (found := self._choose(now, progress, room)):
            segment, wanted = found
            first = (wanted & -wanted).bit_length() - 1
            run = wanted >> first
            units = min(
                (~run & run + 1).bit_length() - 1, (left - frames.LONGEST_QUEUE_HEAD) // UNIT
            )
            bits = (1 << units) - 1 << first
            data, total = segment.body[first * UNIT : (first + units) * UNIT], len(segment.body)
            age = now - segment.born
            part = Part(segment.position, segment.count, age, segment.size, total, first, data)
            self._sent(now, progress, segment, bits)
        elif not progress.asks:
            return None
        progress.asks = progress.urgent = False
        self._plan_ask(now, progress, progressed=part is not None)
        floor = queue.floor  # It is below `known` if a segment's first values have been given up.
        frame = QueueFrame(queue.id, min(queue.known, floor), floor, queue.lost, part)
        return frames.encode_queue(frame), _Piece(progress, segment, bits, queue.lost)

    def _choose(self, now: float, progress: _Progress, room: int) -> tuple[Segment, int] | None:
        queue = progress.queue
        if found := _first(progress.lost):
            return found
        if (found := _first(progress.others)) and now >= found[0].overdue:
            return found
        if queue.may_seal and not (queue.segments and queue.segments[-1].unsent):
            # A value that expires must not wait for the rest of a long segment.
            hurried = queue.waiting[0].record.expiry is not None
            goal = room if hurried else max(_SEGMENT, _SEGMENT_PACKETS * room)
            self.queues.seal(now, queue, self._link, goal, self._compress)
        if queue.segments and (last := queue.segments[-1]).unsent and last.links & self._link:
            return last, last.unsent
        return _first(progress.others)

    def _sent(self, now: float, progress: _Progress, segment: Segment, bits: int) -> None:
        for table in (progress.lost, progress.others):
            if segment in table:
                table[segment] &= ~bits
                if not table[segment]:
                    del table[segment]
        if fresh := segment.unsent & bits:
            segment.unsent ^= fresh
            segment.overdue = now + 2 * self._pacer.timeout
        if not (segment.unsent or segment in progress.lost):
            soonest = segment.soonest
            last_chance = self.queues.last_chance(now, soonest)
            if (due := self.copy_due(now, soonest.born, last_chance, len(segment.body))) < math.inf:
                # The first copy follows at once, since an answer may have as little time to spare.
                due = now + _LEAST_WAIT if fresh else due
                self.at(due, partial(self._again, progress, segment, -1))
        if fresh:
            for other in self.queues.carriers:
                if other is not self:
                    other.offer(now, progress.queue)

    def _again(self, progress: _Progress, segment: Segment, bits: int, now: float) -> None:
        if bits := bits & segment.unacknowledged:
            progress.lost[segment] = progress.lost.get(segment, 0) | bits
            self.offer(now, progress.queue)

    def _plan_ask(self, now: float, progress: _Progress, progressed: bool) -> None:
        """The far readers take a value after its ACK has left, so their report must be fetched."""
        rtt, sealed = self._path.usual_rtt, progress.queue.sealed
        if progressed or not progress.gap:
            ticket = sealed[-1].ticket if sealed else None
            progress.gap = max(
                (_SOON if ticket and ticket.listeners else _LATER) * rtt, _LEAST_WAIT
            )
        else:
            progress.gap = min(max(2 * progress.gap, rtt), max(self._heartbeat, _LATER * rtt))
        before, progress.ask_at = progress.ask_at, now + progress.gap
        if progress.ask_at < before:
            self.at(progress.ask_at, partial(self._ask, progress))

    def _ask(self, progress: _Progress, now: float) -> None:
        queue = progress.queue
        if now < progress.ask_at < math.inf:
            self.at(progress.ask_at, partial(self._ask, progress))
        elif now >= progress.ask_at:
            progress.ask_at, progress.asks = math.inf, bool(queue.sealed) or queue.told < queue.lost
            self.offer(now, queue)

    def reported(self, now: float, reports: bytes) -> None:
        """An ACK has come. Raises PacketError if its reports are malformed."""
        queues = self.queues
        queues.heard(now, self.token)
        if reports and self.token == queues.token:
            for report in segments.decode_reports(reports):
                if (queue := queues.report(now, report)) is None:
                    continue
                if progress := self._progress.get(queue):
                    progress.asks = progress.asks and bool(queue.sealed or queue.told < queue.lost)
                    self._plan_ask(now, progress, progressed=True)
                    self.offer(now, queue)

    def update_of(self, piece: _Piece) -> None:
        return None

    def taken(self, now: float, piece: _Piece, arrived: float, outcome: Outcome) -> None:
        queue, segment = piece.progress.queue, piece.segment
        queue.told = max(queue.told, piece.lost)
        if segment is not None and segment.unacknowledged & piece.bits:
            segment.unacknowledged &= ~piece.bits
            self.queues.progress += 1
            if not segment.unacknowledged:
                segment.arrived = arrived
            self.queues.advance(now, queue)

    def passed(self, now: float, piece: _Piece, arrived: float, outcome: Outcome) -> None:
        self.taken(now, piece, arrived, outcome)

    def lost(self, now: float, piece: _Piece) -> None:
        if piece.segment is not None:
            self._again(piece.progress, piece.segment, piece.bits, now)

    def refused(self, now: float, piece: _Piece, reason: Reason, outcome: Outcome) -> None:
        """The far end has no room yet. What it was refused goes again in order, so that the
        segment which it waits for comes first."""
        progress = piece.progress
        self.lost(now, piece)
        if reason is not Reason.UNKNOWN_BASE and now >= progress.held_until:
            progress.held_until = now + self._heartbeat
            self.at(progress.held_until, partial(self._resume, progress))
            self.offer(now, progress.queue)

    def _resume(self, progress: _Progress, now: float) -> None:
        progress.lost = OrderedDict(
            sorted(progress.lost.items(), key=lambda each: each[0].position)
        )
        self.offer(now, progress.queue)


def _first(table: OrderedDict[Segment, int]) -> tuple[Segment, int] | None:
    """The first segment with any of its bits still unacknowledged, and those bits."""
    while table:
        segment, bits = next(iter(table.items()))
        if bits := bits & segment.unacknowledged:
            return segment, bits
        del table[segment]
    return None
