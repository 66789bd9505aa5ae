"""One queue at the end that sends: its values, from when they are published until they settle.

Values wait until a link can send them. They are then sealed into a segment, and take the next
positions. A segment is the same bytes on every link, so its pieces add up whichever way they go.

Invariants: positions only rise. A sealed value leaves only from the head, at `known`. No segment
below `floor` is ever sent again, so the far end need not wait for one.
"""

import math
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from typing import NoReturn

from aoi_service import limits
from aoi_service.errors import QueueFullError
from aoi_service.protocol.streams.queued.waiting import Waiting
from aoi_service.protocol.wire import deltas, segments
from aoi_service.protocol.wire.frames import UNIT
from aoi_service.protocol.wire.segments import Fate, Record
from aoi_service.reasons import Losses, Reason

ANY_LINK = -1

_RECORD = 8
"""Bytes that a record has besides its data, about."""

_WORTH_DEFLATING = 100
"""Bytes of records."""

_MOST_JOINED = 1 << 16
"""Bytes of several values in one segment. Deflate looks back no further than half of that."""


def refuse_full(losses: Losses, stream: str, queue: str | None) -> NoReturn:
    most = f"{limits.MAX_QUEUE_VALUES} values or {limits.MAX_QUEUE_BYTES >> 20} MiB"
    message = f"a value of {stream!r} was not published: the queue {queue!r} is full, at {most}"
    losses.add(Reason.QUEUE_FULL, message)
    raise QueueFullError(message)


class Ticket:
    """Tells a publisher what became of one value. Of several queues, the first to deliver wins.

    The fate `LOST` means that it expired with no word of whether it had been taken.
    """

    __slots__ = ("fate", "listeners", "queues", "sent", "settled")

    def __init__(self) -> None:
        self.queues = 0
        self.sent = self.settled = False
        self.fate: Fate = None
        self.listeners: list[Callable[[Fate], None]] = []

    def settle(self, fate: Fate) -> None:
        self.queues -= 1
        if self.settled:
            return
        self.fate = fate if fate is None or self.fate is not Reason.LOST else self.fate
        if fate is None or self.queues <= 0:
            self.settled = True
            for listener in self.listeners:
                listener(self.fate)


class Entry:
    """A value in one queue. `links` has a bit for each link that may carry it."""

    __slots__ = ("links", "record", "segment", "ticket")

    def __init__(self, record: Record, ticket: Ticket | None, links: int = ANY_LINK) -> None:
        self.record, self.ticket, self.links = record, ticket, links
        self.segment: Segment | None = None


class Segment:
    """`unsent` and `unacknowledged` have a bit for each unit of its body, over all links."""

    __slots__ = (
        "arrived",
        "body",
        "born",
        "count",
        "last",
        "links",
        "overdue",
        "position",
        "size",
        "soonest",
        "unacknowledged",
        "unsent",
    )

    def __init__(self, position: int, entries: list[Entry], compress: bool) -> None:
        records = [entry.record for entry in entries]
        self.position, self.count = position, len(records)
        self.born, self.links = records[0].born, entries[0].links
        self.body, self.size = segments.encode_records(records), 0
        """`size` is the body's once inflated, or 0 if it is not deflated."""
        if compress and len(self.body) > _WORTH_DEFLATING:
            coded = deltas.deflate(self.body)
            if len(coded) < len(self.body):
                self.body, self.size = coded, len(self.body)
        self.unsent = self.unacknowledged = (1 << -(-len(self.body) // UNIT)) - 1
        self.soonest = min(records, key=lambda record: record.deadline)
        self.last = max(records, key=lambda record: record.deadline)
        """The values that expire first and last."""
        self.overdue = self.arrived = math.inf
        """When the link that sent it last should have had its ACK, and when it all arrived."""


class Queue:
    """`key` is the id of the key that its values were written with, if they are passed on."""

    def __init__(self, label: Hashable, number: int, key: bytes, position: int) -> None:
        self.label, self.id, self.key = label, number, key
        self.waiting: deque[Entry] = deque()
        self.sealed: deque[Entry] = deque()
        self.segments: deque[Segment] = deque()
        """From `floor` on. Only the last may have bytes that no link has sent."""
        self.known = position
        """The position of the first sealed value. What became of all before it is settled."""
        self.bytes = self.waiting_bytes = 0
        self.lost = self.told = 0
        """Values dropped for want of room, and how many of them the far end has heard of."""
        self.expired = 0
        """Values that have run out of time since the far end's last report."""
        self._ratio = 1.0
        """Bytes in its last segments for each byte of their records."""

    def __len__(self) -> int:
        return len(self.waiting) + len(self.sealed)

    def __iter__(self) -> Iterator[Entry]:
        yield from self.sealed
        yield from self.waiting

    @property
    def floor(self) -> int:
        return self.segments[0].position if self.segments else self.known + len(self.sealed)

    @property
    def may_seal(self) -> bool:
        """Half of a queue may be sealed. The other half is what a hub can drop, oldest first."""
        few = 2 * len(self.sealed) < limits.MAX_QUEUE_VALUES
        small = 2 * (self.bytes - self.waiting_bytes) < limits.MAX_QUEUE_BYTES
        return bool(self.waiting) and few and small

    @property
    def unsent_bytes(self) -> float:
        """About how many no link has sent yet."""
        begun = self.segments[-1].unsent.bit_count() * UNIT if self.segments else 0
        return begun + self._ratio * (self.waiting_bytes + _RECORD * len(self.waiting))

    def has_room(self, size: int, values: int = 1) -> bool:
        fits = self.bytes + size <= limits.MAX_QUEUE_BYTES
        return fits and len(self) + values <= limits.MAX_QUEUE_VALUES

    def read(self, now: float) -> Waiting:
        oldest = next(iter(self), None)
        age = max(now - oldest.record.born, 0.0) if oldest else 0.0
        return Waiting(str(self.label), len(self), self.bytes, age)

    def add(self, entry: Entry) -> None:
        self.waiting.append(entry)
        self.bytes += entry.record.size
        self.waiting_bytes += entry.record.size

    def pop(self) -> Entry:
        """Takes out the oldest value."""
        if not self.sealed:
            return self.pop_waiting()
        entry = self.sealed.popleft()
        self.known += 1
        self.bytes -= entry.record.size
        return entry

    def pop_waiting(self) -> Entry:
        entry = self.waiting.popleft()
        self.bytes -= entry.record.size
        self.waiting_bytes -= entry.record.size
        return entry

    def extract(self, unwanted: Callable[[Entry], object]) -> list[Entry]:
        """Takes those out of the values that wait."""
        taken = []
        for _ in range(len(self.waiting)):
            if unwanted(entry := self.pop_waiting()):
                taken.append(entry)
            else:
                self.add(entry)
        return taken

    def seal(self, now: float, goal: float, compress: bool) -> Segment:
        """The next segment, of about `goal` bytes or else of one value."""
        room, links = min(goal / self._ratio, _MOST_JOINED), self.waiting[0].links
        entries: list[Entry] = []
        meta = b""
        while self.waiting and (entry := self.waiting[0]).links == links:
            record = entry.record
            room -= len(record.packed) + _RECORD + (record.meta != meta) * len(record.meta)
            if entries and record.name != entries[-1].record.name:
                room -= len(record.name)
            is_full = room < 0 or len(entries) == limits.MAX_SEGMENT_VALUES
            if entries and (is_full or record.deadline < now):
                break
            entries.append(self.waiting.popleft())
            self.waiting_bytes, meta = self.waiting_bytes - record.size, record.meta
        segment = Segment(self.known + len(self.sealed), entries, compress)
        for entry in entries:
            entry.segment = segment
            if entry.ticket is not None:
                entry.ticket.sent = True
        self._ratio = len(segment.body) / (segment.size or len(segment.body))
        self.sealed.extend(entries)
        self.segments.append(segment)
        return segment

    def unseal(self) -> None:
        """The far end is a new one. Every value waits again, and will take a new position."""
        self.known += len(self.sealed)
        self.waiting.extendleft(reversed(self.sealed))
        self.waiting_bytes = self.bytes
        for segment in self.segments:
            segment.unacknowledged = segment.unsent = 0
        self.sealed.clear()
        self.segments.clear()
