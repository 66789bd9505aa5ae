"""The sender's state machine: one set of streams, and the links that carry them.

Give it values. Give each of its `ports` that link's packets, call its `poll` until it returns
None, and call it again at `deadline`. A value keeps its birth time however often it is sent.
"""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import zip_longest

from aoi_service import limits
from aoi_service.errors import InputError
from aoi_service.pacing.pacer import Pacer
from aoi_service.pacing.settings import TYPICAL_EXCHANGE, Pacing
from aoi_service.protocol.connection.format1 import ALWAYS_FITS
from aoi_service.protocol.connection.sending import Terms
from aoi_service.protocol.handshake.dialing import Dialing
from aoi_service.protocol.handshake.keys import OPEN_KEY, Key
from aoi_service.protocol.handshake.sealer import Sealer
from aoi_service.protocol.health.survey import Survey
from aoi_service.protocol.health.usage import LinkUsage
from aoi_service.protocol.session.bond.bond import Bond
from aoi_service.protocol.session.bond.bonded_link import BondedLink
from aoi_service.protocol.session.bond.options import LinkOptions
from aoi_service.protocol.session.link import HEARTBEAT, NONE_SPARE
from aoi_service.protocol.session.sender_link import SenderLink
from aoi_service.protocol.streams.guarantees import NO_GUARANTEES, Assignments, Guarantees
from aoi_service.protocol.streams.latest.outbox import Outbox, Slot
from aoi_service.protocol.streams.queued.queue import Entry, Ticket, refuse_full
from aoi_service.protocol.streams.queued.queues import Queues
from aoi_service.protocol.wire import packets
from aoi_service.protocol.wire.segments import Fate, Record
from aoi_service.reasons import Losses, Reason

_PLAIN = (LinkOptions(),)

Port = SenderLink | BondedLink


class SenderCore:
    """It has a link for each of `options`, and as many `pacers`.

    `poll`, `receive`, `close`, `pacer` and `sealer` are those of the first link.
    """

    def __init__(
        self,
        now: float,
        pacing: Pacing,
        *pacers: Pacer,
        options: Sequence[LinkOptions] = _PLAIN,
        guarantees: Guarantees = NO_GUARANTEES,
        key: Key = OPEN_KEY,
        synced: bool = False,
        wall: Callable[[float], float] = float,
        random: Callable[[int], bytes] = os.urandom,
        newest_format: int = packets.FORMAT,
    ) -> None:
        self.dropped: Counter[Reason] = Counter()
        self.outbox = Outbox(pacing, self.dropped)
        self.slots = self.outbox.slots
        self.assignments = Assignments(guarantees, self.slots)
        self.queues = Queues(Losses(self.dropped), self._settled)
        self.links: list[SenderLink] = []
        sender, cost, gathers = random(8), pacing.update_cost, pacing.max_rate == "auto"
        self.id = sender
        for pacer, each in zip(pacers, options, strict=True):
            idle = _idle_spacing(pacing, each, len(options))
            beat = max(HEARTBEAT, 2 * idle)
            metered = bool(pacing.budget and pacing.budget.in_bytes)
            terms = Terms(
                cost, pacing.update_spacing, beat, not pacing.no_compress, each.tcp, metered
            )
            hello = packets.Hello(sender, 0.0, beat, cost, synced, newest_format, len(options))
            hello = hello._replace(health=newest_format > 1)
            dialing = Dialing(now, key, hello, max(1.0, idle), wall, random)
            self.links.append(
                SenderLink(now, self.outbox, self.dropped, pacer, terms, dialing, gathers)
            )
        self.bonded: list[BondedLink] = []
        """Empty for one link with no options, which needs no more than its `SenderLink`."""
        first = self.links[0]
        self._changed: Callable[[float, Slot], None] = first.scheduler.changed
        self.deadline: Callable[[], float] = first.deadline
        """When a port next has something, if nothing comes in first. It may be in the past."""
        self._bond: Bond | None = None
        if len(options) > 1 or not options[0].is_plain:
            self._bond = bond = Bond(now, pacing, self.outbox, self.links, options)
            self.bonded = bond.links
            self._changed = bond.changed
            self.deadline = lambda: min([each.deadline() for each in self.bonded])
        self.ports: Sequence[Port] = self.bonded or self.links
        self.poll, self.receive = self.ports[0].poll, self.ports[0].receive
        self.close, self.pacer = first.close, first.pacer
        self._options = options
        parts = zip_longest(self.links, options, self.bonded)
        self.survey = Survey(now, pacing, self.outbox, [LinkUsage(now, pacing, *p) for p in parts])
        for link in self.links:
            link.rider = self.survey
        self.agree_on_queues()

    def agree_on_queues(self) -> None:
        """Call it once a guarantee has been suggested. Until then no hello mentions them."""
        if self.assignments.in_use and self.links[0].queues is None:
            for number, link in enumerate(self.links):
                link.use_queues(self.queues, 1 << number)

    @property
    def sealer(self) -> Sealer | None:
        return self.links[0].connection

    def best(self, now: float) -> SenderLink:
        """The link that stands for the sender in its figures: the quickest that answers."""
        if not self.bonded:
            return self.links[0]
        return min(self.bonded, key=lambda each: each.rank(now)).link

    def is_live(self, now: float) -> bool:
        """Whether the receiver answers."""
        return any(link.is_live(now) for link in self.links)

    def spent(self, now: float, size: int) -> None:
        """Something else has used `size` bytes of the sender's budget."""
        self.pacer.spent(now, size)
        if self._bond:
            self._bond.spent(now, size)

    def spare(self) -> tuple[float, float, float]:
        """What may be published as late as the next `poll`: see `Link.spare`."""
        return NONE_SPARE if self.bonded else self.links[0].spare()

    def check(self, stream: str, size: int) -> None:
        """Raises InputError unless `stream` can take a value of `size` bytes."""
        if size <= ALWAYS_FITS and stream in self.slots:
            return
        self.outbox.check(stream, 0)
        pairs = zip(self.links, self._options, strict=True)
        links = [link for link, options in pairs if options.carries(stream)]
        if not links:
            self.dropped[Reason.FORBIDDEN] += 1
            raise InputError(f"no link carries {stream!r}: add it to a URL's only=")
        rooms = [link.sending.size_limit() if link.sending else None for link in links]
        if all(rooms):
            advice = " in this receiver's datagrams: upgrade it, or use tcp://"
            self.outbox.check(stream, size, max(filter(None, rooms)), advice)
        else:
            self.outbox.check(stream, size)

    def _slot(self, now: float, stream: str, size: int) -> Slot:
        self.check(stream, size)
        return self.outbox.slot(now, stream)

    def add_source(self, now: float, stream: str) -> None:
        """`poll` will ask for this stream's values. Raises InputError as `check` does."""
        slot = self._slot(now, stream, 0)
        slot.await_sample()
        for link in self.links:
            link.has_sources = True
        self._changed(now, slot)

    def publish(
        self,
        now: float,
        stream: str,
        packed: bytes,
        born: float,
        meta: bytes = b"",
        once: bool = False,
    ) -> None:
        """Replaces a stream's value, or raises InputError as `check` does and keeps the last."""
        if meta:
            self.outbox.check_meta(meta)
        slot = self.slots.get(stream)
        if slot is None or len(packed) > ALWAYS_FITS:
            slot = self._slot(now, stream, len(packed))
        born = born if born < now else now
        if born > slot.newest:
            slot.note_value(now, born)
        self.outbox.put(slot, packed, born, meta, once)
        if self.assignments.in_use:
            self._set_expiry(slot)
        self._changed(now, slot)

    def _set_expiry(self, slot: Slot) -> None:
        self.agree_on_queues()
        slot.expire_after(expiry := self.assignments.of(slot.name).expiry)
        self.queues.note(expiry)

    def has_room(self, stream: str, queue: str, size: int, values: int = 1) -> bool:
        """Whether a queue can take so many more values and bytes. Any thread may call it."""
        held = self.queues.queues.get(queue)
        return held is None or held.has_room(size, values)

    def enqueue(self, now: float, label: str, record: Record, ticket: Ticket) -> None:
        """Numbers a value or a removal, and adds it to a queue. Raises InputError as `check`
        does, and QueueFullError."""
        self.agree_on_queues()
        self.queues.expire(now)
        stream, queue = record.name, self.queues.queue(label)
        # Removals have room of their own, since a source cannot take one back.
        spare = len(queue) < 2 * limits.MAX_QUEUE_VALUES
        if not (queue.has_room(record.size) if record.packed else spare):
            refuse_full(self.queues.losses, stream, label)
        self.outbox.check_meta(record.meta)
        slot = self._slot(now, stream, len(record.packed))
        seq = slot.number_queued(record.expiry, record.size)
        if not record.packed:
            self.outbox.ended(self.outbox.remove(now, stream, record.born))
        links = sum(1 << n for n, each in enumerate(self._options) if each.carries(stream))
        record = record._replace(seq=seq, born=min(record.born, now))
        self.queues.add(now, queue, Entry(record, ticket, links))

    def answer_due(self, now: float, record: Record) -> float:
        return self.queues.answer_due(now, record)

    def _settled(self, now: float, entry: Entry, fate: Fate) -> None:
        record, segment = entry.record, entry.segment
        if fate is None and segment and (slot := self.slots.get(record.name)):
            slot.count_delivery(now, record.seq, record.born, min(segment.arrived, now))

    def sampled(self, now: float, stream: str, packed: bytes, born: float) -> None:
        """Answers a SampleDue. If it raises InputError as `publish` does, answer again."""
        slot = self._slot(now, stream, len(packed))
        slot.note_value(now, born := born if born < now else now)
        self.outbox.put(slot, packed, born, b"", False)
        if self.assignments.in_use:
            self._set_expiry(slot)
        slot.await_sample()
        self._changed(now, slot)
        for link in self.links:
            link.reading.discard(slot)

    def remove(self, now: float, stream: str, born: float | None = None, meta: bytes = b"") -> None:
        """Ends a stream and its source. Raises InputError if the name is unusable."""
        slot = self.outbox.remove(now, stream, now if born is None else born, meta)
        for link in self.links:
            link.reading.discard(slot)
        self._changed(now, slot)


def _idle_spacing(pacing: Pacing, options: LinkOptions, links: int) -> float:
    """The heartbeats of all links share the sender's budget, and each link's must fit its own."""
    shared, own = pacing.budget, options.quota and options.quota.budget
    return max(
        pacing.idle_spacing,
        links * shared.price(TYPICAL_EXCHANGE) if shared and shared.in_bytes else 0.0,
        own.price(TYPICAL_EXCHANGE) if own and own.in_bytes else 0.0,
    )
