"""The queued values that a receiver owes its subscribers: a backlog for each run of each.

A backlog outlasts its subscriptions, and all its links share it. It never holds up a sender or
another subscriber: past its limits it loses its oldest values, and the subscriber is told. Only
the receiver's own publishers wait, for the subscriber that has most room.
"""

import math
from collections import Counter
from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

from aoi_service import limits
from aoi_service.protocol.session.sharing.subscription import Subscription
from aoi_service.protocol.shares import Shares
from aoi_service.protocol.streams.patterns import Matcher
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.streams.queued.queue import Entry, Queue, Ticket
from aoi_service.protocol.streams.queued.queues import Queues, explain
from aoi_service.protocol.streams.queued.readers import Delivery
from aoi_service.protocol.streams.queued.waiting import VALUE_OVERHEAD, Pool, Waiting, total
from aoi_service.protocol.wire.segments import Fate, Record
from aoi_service.reasons import Losses, Reason

_QUEUE = 3000
"""Bytes of memory that an empty queue takes."""

_SPARE = limits.MAX_QUEUED_BYTES // 8
"""Bytes of a key's room that are left for values, and not spent on further queues."""

_MOST_AWAY = 2 * limits.MAX_SUBSCRIBERS
"""Backlogs of subscribers that are away."""

_REJOINING = 30.0
"""Seconds after a start in which values are kept for the subscribers of the run before."""

_HERE = 3.0
"""Seconds of silence after which a receiver that closes does not wait for a subscriber."""

_DOUBTED = 20
"""Streams whose losses a replaced backlog remembers by name."""

_OWN = b""
"""Stands for the key of the receiver's own values."""


class _Early(NamedTuple):
    """A value that came so soon after the start that a subscriber may not have been back."""

    label: tuple[bytes, Hashable]
    record: Record
    source: Delivery | Ticket
    """A sender's has the first, and the receiver's own the second."""


class Backlog:
    def __init__(
        self, subscription: Subscription, wants: Matcher, queues: Queues, losses: "_Losses"
    ) -> None:
        self.losses, losses.backlog = losses, self
        self.subscription, self.wants, self.queues = subscription, wants, queues
        self.key = subscription.key.id
        self.kin = self.key, frozenset(subscription.patterns)
        """A subscriber has no name. Those that are alike in this may be runs of the same one."""
        self.heard = subscription.opened
        self.replaced = -math.inf
        """When a subscriber that may be its next run inherited from it."""
        self.rivals: list[Backlog] = []
        """The others whose next run that subscriber may have been."""
        self.has_lapsed = False
        """It has been away too long, so values are only counted."""
        self.by_writer: Counter[bytes] = Counter()
        self.is_crowded = False

    @property
    def last_heard(self) -> float:
        return max(self.heard, self.subscription.heard)

    @property
    def is_replaced(self) -> bool:
        return self.last_heard <= self.replaced

    @property
    def heirless(self) -> list["Backlog"]:
        """The runs that may yet have an heir, which would need this backlog."""
        if not self.is_replaced:
            return [self]
        return [each for each in self.rivals if each.last_heard <= self.replaced]

    @property
    def values(self) -> int:
        return sum(map(len, self.queues.queues.values()))

    def is_of(self, peer: Peer) -> bool:
        return peer.comes_from(self.subscription.hello.sender, self.subscription.key)


class _Losses(Losses):
    """A backlog whose heir has its values loses nothing, unless its own subscriber returns."""

    def __init__(self, losses: Losses) -> None:
        self._losses = losses
        self.backlog: Backlog | None = None
        self._doubted: Counter[tuple[Reason, str]] = Counter()

    def add(self, reason: Reason, detail: str, count: int = 1) -> None:
        if self.backlog is None or not self.backlog.is_replaced:
            self._losses.add(reason, detail, count)
        elif len(self._doubted) < _DOUBTED or (reason, detail) in self._doubted:
            self._doubted[reason, detail] += count
        else:
            self._doubted[reason, "a value was dropped while its subscriber was away"] += count

    def review(self) -> None:
        if self._doubted and self.backlog is not None and not self.backlog.is_replaced:
            for (reason, detail), count in self._doubted.items():
                self._losses.add(reason, detail, count)
            self._doubted.clear()


class Backlogs:
    """It passes on the streams that `shares` matches."""

    def __init__(self, shares: Matcher, losses: Losses) -> None:
        self._shares, self._losses = shares, losses
        self._all: dict[tuple[bytes, bytes], Backlog] = {}
        self._away: Shares[Backlog] = Shares()
        self._readers: dict[str, list[Backlog]] = {}
        """Of the names that were passed on lately."""
        self._pool = Pool(limits.MAX_QUEUED_BYTES)
        self._unclaimed = Queues(losses, lambda now, entry, fate: None)
        """The receiver's own values that no subscriber reads yet."""
        self._began = math.inf
        self._early: list[_Early] = []
        self._early_bytes = self._position = 0
        self._in_use = False

    def open(self, now: float, subscription: Subscription) -> Queues:
        """The queues that a new subscription sends from."""
        self._began = min(self._began, now)
        self._readers.clear()
        wants, given = subscription.wants, set[Ticket]()
        if backlog := self._all.get(name := subscription.identity[:2]):
            self._away.discard(backlog.key, backlog)
            backlog.subscription, backlog.wants, backlog.has_lapsed = subscription, wants, False
        else:
            losses = _Losses(self._losses)
            queues = Queues(losses, partial(self._settled, subscription.key.id), self._position)
            backlog = Backlog(subscription, wants, queues, losses)
            started = subscription.opened - subscription.hello.uptime
            if subscription.has_backlog and started < self._began:
                given = self._catch_up(now, backlog)
            elif subscription.has_backlog:
                self._inherit(now, backlog, started)
            self._all[name] = backlog
        for queue in self._unclaimed.queues.values():
            for entry in queue.extract(lambda entry: wants(entry.record.name)):
                assert entry.ticket is not None
                entry.ticket.queues -= 1
                if entry.ticket not in given:
                    self._add(now, backlog, (_OWN, queue.label), entry.record, entry.ticket)
        return backlog.queues

    def _catch_up(self, now: float, backlog: Backlog) -> set[Ticket]:
        """Its subscriber is older than this run. Returns the receiver's own values that it got.

        That is by the subscriber's clock. If its kin have been here, it may yet be their next run.
        """
        given, is_first = set(), all(each.kin != backlog.kin for each in self._all.values())
        for label, record, source in self._early:
            if isinstance(source, Ticket):
                ticket, is_owed = source, not (source.settled and source.fate)
            else:
                ticket, is_owed = None, not backlog.is_of(source.peer)
            if not (is_owed and backlog.wants(record.name)):
                continue
            if record.expiry is not None and not is_first:
                self._withhold(self._queue(backlog, label), record)
                continue
            self._add(now, backlog, label, record, ticket)
            if isinstance(source, Ticket):
                given.add(source)
            else:
                source.taken = True
        return given

    def _withhold(self, queue: Queue, record: Record) -> None:
        """Counts a value with an expiry that an earlier run may have acted on."""
        queue.lost += 1
        self._losses.add(Reason.EXPIRED, explain(record.name, Reason.LOST))

    def _note_early(self, now: float, early: _Early) -> None:
        self._in_use, self._began = True, min(self._began, now)
        if now < self._began + _REJOINING and self._early_bytes < limits.MAX_QUEUE_BYTES:
            self._early.append(early)
            self._early_bytes += early.record.size + VALUE_OVERHEAD

    def _inherit(self, now: float, heir: Backlog, started: float) -> None:
        """Its last run is one of its kin that has been silent since before it `started`.

        Of several it gets the longest backlog, which stays on offer while a rival stays silent.
        """
        earlier = [
            each
            for each in self._all.values()
            if each.kin == heir.kin and each.last_heard < started and each.heirless
        ]
        if not earlier:
            return
        last = max(earlier, key=lambda each: (each.values, each.last_heard))
        claimed, *rivals = dict.fromkeys(
            last.heirless + [each for each in earlier if not each.is_replaced]
        )
        last.rivals = rivals
        for each in (last, claimed, *(each for each in rivals if not each.values)):
            each.replaced = now
        for queue in last.queues.queues.values():
            label = (queue.key, queue.label[1]) if isinstance(queue.label, tuple) else (_OWN, None)
            inherited = self._queue(heir, label)
            inherited.lost += queue.lost - queue.told + queue.expired
            for entry in queue:
                if entry.record.expiry is None or (entry.ticket and not entry.ticket.sent):
                    self._add(now, heir, label, entry.record, entry.ticket)
                else:
                    self._withhold(inherited, entry.record)

    def close(self, subscription: Subscription) -> None:
        """A subscription has ended, and has left its queues."""
        backlog = self._all[subscription.identity[:2]]
        backlog.heard = max(backlog.heard, subscription.heard)
        if not backlog.queues.carriers:
            self._away.add(backlog.key, backlog)
            if not subscription.has_backlog:
                self._forget(backlog)
            elif len(self._away) > _MOST_AWAY:
                self._forget(self._away.oldest(self._away.largest()))

    def revoke(self, key_id: bytes) -> None:
        """Its subscriptions have ended."""
        for backlog in list(self._away.of(key_id)):
            self._forget(backlog)

    def _forget(self, backlog: Backlog) -> None:
        self._lapse(backlog.last_heard, backlog)
        self._away.discard(backlog.key, backlog)
        del self._all[backlog.subscription.identity[:2]]
        backlog.rivals = []
        self._readers.clear()
        for queue in backlog.queues.queues.values():
            self._pool.charge(backlog.key, -_QUEUE)
            self._position = max(self._position, queue.known)  # Its subscriber may yet return.

    def _lapse(self, now: float, backlog: Backlog) -> None:
        backlog.has_lapsed = True
        for queue in backlog.queues.queues.values():
            queue.lost += len(queue)
            backlog.queues.drop(now, queue, len(queue), Reason.QUEUE_FULL)

    def expire(self, now: float) -> None:
        self._began = min(self._began, now)
        if now > self._began + _REJOINING:
            self._early.clear()
        if not self._in_use:
            return
        for backlog in list(self._all.values()):
            backlog.losses.review()
            backlog.queues.expire(now)
            away = not backlog.queues.carriers and now - backlog.last_heard > limits.MAX_AWAY
            if away and backlog.is_replaced:
                self._forget(backlog)
            elif away and not backlog.has_lapsed:
                self._lapse(now, backlog)
        self._unclaimed.expire(now)
        for queue in self._unclaimed.queues.values():
            while queue.read(now).oldest > limits.MAX_AWAY:
                self._unclaimed.drop(now, queue, 1, Reason.QUEUE_FULL)

    def _readers_of(self, name: str) -> list[Backlog]:
        if (readers := self._readers.get(name)) is None:
            if len(self._readers) * (1 + len(self._all)) > limits.MAX_SUBSCRIBED:
                self._readers.clear()
            readers = self._readers[name] = [
                each for each in self._all.values() if each.wants(name)
            ]
        return readers

    def relay(self, now: float, delivery: Delivery, queue_id: int) -> bool:
        """Takes a sender's value. Says whether any subscriber may get it."""
        record, peer = delivery.record, delivery.peer
        if not self._shares(record.name):
            return False
        self._note_early(now, _Early((peer.key.id, queue_id), record, delivery))
        readers = [each for each in self._readers_of(record.name) if not each.is_of(peer)]
        # Kin share a ticket, which says whether any of them has been sent the value.
        tickets = {each.kin: Ticket() for each in readers} if record.expiry else {}
        for backlog in readers:
            self._add(now, backlog, (peer.key.id, queue_id), record, tickets.get(backlog.kin))
        return bool(readers)

    def has_room(self, name: str, queue: str, size: int, values: int) -> bool:
        """For values of the receiver's own. Any thread may call it."""
        readers = self._readers.get(name)
        if readers is None:
            readers = [each for each in list(self._all.values()) if each.wants(name)]
        for backlog in (awaited := _awaited(readers)):
            held = backlog.queues.queues.get((_OWN, queue))
            if held is None or self._fits(backlog, held, size, values):
                return True
        unclaimed = self._unclaimed.queues.get(queue)
        return not awaited and (unclaimed is None or unclaimed.has_room(size, values))

    def publish(self, now: float, queue: str, record: Record, ticket: Ticket) -> None:
        """Takes a value of the receiver's own."""
        ticket.queues += 1  # It must not settle before every backlog has it.
        if not self._shares(record.name):
            ticket.settle(None)
            return
        self._note_early(now, _Early((_OWN, queue), record, ticket))
        if _awaited(readers := self._readers_of(record.name)):
            for backlog in readers:
                self._add(now, backlog, (_OWN, queue), record, ticket)
        else:
            self._unclaimed.add(now, self._unclaimed.queue(queue), Entry(record, ticket))
        ticket.settle(ticket.fate or Reason.QUEUE_FULL)

    def _queue(self, backlog: Backlog, label: tuple[bytes, Hashable]) -> Queue:
        """Past a limit, further queues share one for good, which keeps each in order."""
        queues = backlog.queues
        if label not in queues.queues:
            many = len(queues.queues) >= limits.MAX_RELAYED_QUEUES
            backlog.is_crowded |= many or self._pool.room(backlog.key) < _SPARE
            if backlog.by_writer[label[0]] > limits.MAX_QUEUES:
                label = label[0], None
            if backlog.is_crowded and label not in queues.queues:
                label = _OWN, None
            if label not in queues.queues:
                backlog.by_writer[label[0]] += 1
                self._pool.charge(backlog.key, _QUEUE)
        return queues.queue(label, label[0])

    def _fits(self, backlog: Backlog, queue: Queue, size: int, values: int = 1) -> bool:
        held, more = queue.bytes + len(queue) * VALUE_OVERHEAD, size + values * VALUE_OVERHEAD
        # More takes from what is free, adds to what the key holds, and adds to the queue.
        return queue.has_room(size, values) and held + 3 * more <= self._pool.room(backlog.key)

    def _add(
        self,
        now: float,
        backlog: Backlog,
        label: tuple[bytes, Hashable],
        record: Record,
        ticket: Ticket | None,
    ) -> None:
        queues, queue = backlog.queues, self._queue(backlog, label)
        if backlog.has_lapsed:
            queue.lost += 1
            return
        self._pool.charge(backlog.key, record.size + VALUE_OVERHEAD)
        queues.add(now, queue, Entry(record, ticket))
        while queue.waiting and not self._fits(backlog, queue, 0, 0):
            queues.shed(now, queue)

    def _settled(self, key: bytes, now: float, entry: Entry, fate: Fate) -> None:
        self._pool.charge(key, -entry.record.size - VALUE_OVERHEAD)

    def owes(self, now: float) -> bool:
        """Whether a subscriber that is here has yet to take a value."""
        here = (each for each in self._all.values() if now - each.last_heard < _HERE)
        return any(any(each.queues.queues.values()) for each in here if each.queues.carriers)

    def answer_due(self, now: float, record: Record) -> float:
        readers = self._readers_of(record.name)
        return max(
            (each.queues.answer_due(now, record) for each in readers), default=record.deadline
        )

    def read(self, now: float) -> list[Waiting]:
        sets = [self._unclaimed, *(b.queues for b in self._all.values() if not b.is_replaced)]
        parts = (queue.read(now) for each in sets for queue in each.queues.values() if queue)
        return [total("subscribers", parts)] if self._in_use else []


def _awaited(readers: list[Backlog]) -> list[Backlog]:
    """Those that a value of the receiver's own waits for: the ones that are here, if any are."""
    kept = [each for each in readers if not (each.has_lapsed or each.is_replaced)]
    return [each for each in kept if each.queues.carriers] or kept
