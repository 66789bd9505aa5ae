"""The queues that one end sends to one peer, across its links and reconnections.

The peer's memory of them has a token, which each handshake gives. When that changes, the peer has
restarted or forgotten: a value in doubt goes again, unless it has an expiry.

Invariant: every value that is added is settled exactly once, and a loss is counted.
"""

import math
import zlib
from collections.abc import Callable, Hashable
from typing import Protocol

from aoi_service.protocol.streams.expiry import Expiry
from aoi_service.protocol.streams.queued.queue import Entry, Queue, Segment
from aoi_service.protocol.wire.segments import Fate, Record, Report
from aoi_service.reasons import Losses, Reason
from aoi_service.units import format_time

_SHORT_IDS = 1 << 14
"""Ids that take two bytes. One comes from its queue's name, so a hub finds a restart's the same."""

_ANSWER_TRIPS, _ANSWER_WAIT = 4, 1.0
"""Round trips, plus seconds, after a value has expired for which its fate is still awaited."""

_SWEEP, _SWEEP_EACH = 0.05, 5e-5
"""Seconds between looks through all the values for expired ones, and more for each value."""

_SUPPLANTED = 3.0
"""Seconds of silence under the token in force, after which one that answers takes its place."""

_WHY = {
    Reason.EXPIRED: "expired before it could be handed over",
    Reason.LOST: "expired with no word of whether it was taken, and is not sent again",
    Reason.UNSUPPORTED: "was not sent: the far end runs an older aoi, which has no queues and no "
    "expiry. Upgrade it",
    Reason.QUEUE_FULL: "was dropped: a subscriber is too far behind, or was away too long",
    Reason.SINK_ERROR: "was given up by the far end's sink, whose log says why",
    Reason.GAP: "was lost: the far end forgot it",
}


def explain(name: str, fate: Reason) -> str:
    return f"a value of {name!r} {_WHY.get(fate, f'was refused by the far end ({fate})')}"


class Carrier(Protocol):
    """A connection. `connection/queued.py` describes it."""

    token: bytes | None

    def delay(self, now: float) -> tuple[float, float]: ...

    def offer(self, now: float, queue: Queue) -> None: ...

    def sealed(self, now: float, queue: Queue, segment: Segment) -> None: ...

    def ask(self, now: float, queue: Queue, urgent: bool) -> None: ...

    def restart(self, now: float) -> None: ...


class Queues:
    """Its positions start at `position`. `settled` is told of each value that leaves."""

    def __init__(
        self, losses: Losses, settled: Callable[[float, Entry, Fate], None], position: int = 0
    ) -> None:
        self.queues: dict[Hashable, Queue] = {}
        self.carriers: list[Carrier] = []
        self.token: bytes | None = None
        self.due = math.inf
        """When `expire` may next find something."""
        self.longest_expiry = 0.0
        """Of any value so far, queued or not."""
        self.progress = 0
        """It rises whenever bytes arrive or values are taken."""
        self.losses, self._settled, self._position = losses, settled, position
        self._by_id: dict[int, Queue] = {}
        self._heard = -math.inf

    def queue(self, label: Hashable, key: bytes = b"") -> Queue:
        if (queue := self.queues.get(label)) is None:
            number = zlib.crc32(repr(label).encode()) % _SHORT_IDS
            while number in self._by_id:
                number += 1
            queue = self.queues[label] = Queue(label, number, key, self._position)
            self._by_id[number] = queue
        return queue

    @property
    def is_refused(self) -> bool:
        """Whether the peer is known to be of a release with no queues."""
        return bool(self.carriers) and not any(each.token for each in self.carriers)

    def add(self, now: float, queue: Queue, entry: Entry) -> None:
        if entry.ticket is not None:
            entry.ticket.queues += 1
        if self.is_refused:
            self._settle(now, entry, Reason.UNSUPPORTED)
            return
        queue.add(entry)
        self.note(entry.record.expiry)
        self.due = min(self.due, entry.record.deadline)
        for carrier in self.carriers:
            carrier.offer(now, queue)

    def note(self, expiry: Expiry | None) -> None:
        if expiry is not None and expiry.seconds > self.longest_expiry:
            self.longest_expiry = expiry.seconds

    def attach(self, now: float, carrier: Carrier) -> None:
        self.carriers.append(carrier)
        if self.is_refused:
            for queue in self.queues.values():
                self.drop(now, queue, len(queue), Reason.UNSUPPORTED)
        elif carrier.token not in (None, self.token):
            self._meet(now, carrier.token)
        else:
            carrier.restart(now)

    def heard(self, now: float, token: bytes | None) -> None:
        """An ACK came. A welcome from before a restart may have come after the one from since."""
        if token == self.token:
            self._heard = now
        elif token is not None and now - self._heard > _SUPPLANTED:
            self._meet(now, token)

    def _meet(self, now: float, token: bytes | None) -> None:
        self.token, self._heard = token, now
        for queue in self.queues.values():
            queue.unseal()
            for entry in queue.extract(lambda entry: entry.segment and entry.record.expiry):
                self._settle(now, entry, Reason.LOST)
        for carrier in self.carriers:
            carrier.restart(now)

    def last_chance(self, now: float, record: Record) -> float:
        """After then, the value could not arrive in time by any link."""
        if record.expiry is None:
            return math.inf
        doubt = min([each.delay(now)[0] for each in self.carriers], default=0.0)
        return record.expiry.deadline(record.born, record.uncertainty + doubt) - doubt

    def answer_due(self, now: float, record: Record) -> float:
        """Until then it is worth waiting to hear whether a value that was sent was in time."""
        rtt = max([each.delay(now)[1] for each in self.carriers], default=0.0)
        return record.deadline + _ANSWER_TRIPS * rtt + _ANSWER_WAIT

    def seal(self, now: float, queue: Queue, links: int, goal: float, compress: bool) -> None:
        """Makes the next segment, if one of `links` may carry it.

        A value that would arrive late is left out, or a backlog would make every value late. One
        with half of its time left is tried all the same, since the round trip is only an estimate.
        """
        while queue.waiting and (record := queue.waiting[0].record).expiry is not None:
            halfway = (record.born + record.deadline) / 2
            queueing = min(rtt - 2 * doubt for doubt, rtt in (c.delay(now) for c in self.carriers))
            if now <= max(self.last_chance(now, record) - max(queueing, 0.0), halfway):
                break
            self._settle(now, queue.pop_waiting(), Reason.EXPIRED)
        if queue.waiting and queue.waiting[0].links & links:
            segment = queue.seal(now, goal, compress)
            for carrier in self.carriers:
                carrier.sealed(now, queue, segment)

    def advance(self, now: float, queue: Queue) -> None:
        """Raises the floor past the segments that have arrived, or that need not any more."""
        segments, skipped = queue.segments, False
        while segments:
            head = segments[0]
            if head.unacknowledged:
                is_settled = head.position + head.count <= queue.known
                if not is_settled and now <= self.last_chance(now, head.last):
                    break
                skipped = skipped or not is_settled
            head.unacknowledged = head.unsent = 0
            segments.popleft()
            head.body = b""
        # Later values may have arrived, and be waiting to hear that those will not.
        holds_up = skipped and (bool(segments) or head.arrived < math.inf)
        for carrier in self.carriers:
            if holds_up:
                carrier.ask(now, queue, urgent=True)
            carrier.offer(now, queue)

    def report(self, now: float, report: Report) -> Queue | None:
        """Takes the far end's word of what its readers took. Returns the queue if that was news."""
        if (queue := self._by_id.get(report.queue)) is None or report.start > queue.known:
            return None
        end, before = report.start, queue.known
        for count, fate in report.runs:
            end += count
            while queue.sealed and queue.known < end:
                entry = queue.pop()
                given_up = fate is Reason.GAP and entry.record.expiry is not None
                self._settle(now, entry, Reason.EXPIRED if given_up else fate)
        if queue.known == before:
            return None
        self.progress, queue.expired = self.progress + 1, 0
        self.advance(now, queue)
        return queue

    def drop(self, now: float, queue: Queue, count: int, reason: Reason) -> None:
        """Gives up the oldest values."""
        for _ in range(count):
            self._settle(now, queue.pop(), reason)
        self.advance(now, queue)

    def shed(self, now: float, queue: Queue) -> None:
        """Drops the oldest value that has not begun to leave, and has the far end told."""
        self._settle(now, queue.pop_waiting(), Reason.QUEUE_FULL)
        queue.lost += 1
        for carrier in self.carriers:
            carrier.ask(now, queue, urgent=False)

    def expire(self, now: float) -> None:
        if now < self.due:
            return
        due = math.inf
        for queue in filter(None, self.queues.values()):
            before = len(queue)
            while queue.sealed and now >= self.answer_due(now, queue.sealed[0].record):
                self._settle(now, queue.pop(), Reason.LOST)
            deadlines = [entry.record.deadline for entry in queue if entry.record.expiry]
            if (soonest := min(deadlines, default=math.inf)) <= now:
                for entry in queue.extract(lambda entry: entry.record.deadline <= now):
                    self._settle(now, entry, Reason.EXPIRED)
            due = min(due, soonest)
            if len(queue) < before:
                queue.expired += before - len(queue)
                self.advance(now, queue)
        self.due = max(due, now + _SWEEP + _SWEEP_EACH * sum(map(len, self.queues.values())))

    def count_loss(
        self, now: float, name: str, fate: Reason, expiry: Expiry | None, doubt: float = 0.0
    ) -> None:
        """Of a value, queued or not, whose birth time was uncertain by `doubt` when it came."""
        reason, detail = Reason.EXPIRED if fate is Reason.LOST else fate, explain(name, fate)
        trip = 2 * (doubt + min([each.delay(now)[0] for each in self.carriers], default=0.0))
        if reason is Reason.EXPIRED and expiry and expiry.deadline(0.0, trip / 2) < trip / 2:
            detail += f": its expiry of {format_time(expiry.seconds)} is under the round trip of "
            detail += f"{format_time(trip)}, so none can arrive"
        self.losses.add(reason, detail)

    def _settle(self, now: float, entry: Entry, fate: Fate) -> None:
        if fate is not None:
            record = entry.record
            self.count_loss(now, record.name, fate, record.expiry, record.uncertainty)
        self._settled(now, entry, fate)
        if entry.ticket is not None:
            entry.ticket.settle(fate)
