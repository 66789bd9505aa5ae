"""Passes each change to the subscribers that may have it, and says whose turn it is to send.

Tell it of changes, call `poll` until it returns None, and call it again at `deadline`.

A change only marks a stream as pending for its readers. Each takes the newest value at its own
turn. So when turns come late, on a busy host, packets hold more updates and nothing queues.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain
from typing import Final

from aoi_service import limits
from aoi_service.errors import InputError
from aoi_service.protocol.events import SampleDue
from aoi_service.protocol.session.sharing.backlogs import Backlogs
from aoi_service.protocol.session.sharing.catalog import Catalog, Shared
from aoi_service.protocol.session.sharing.feed import BATCH, Feed
from aoi_service.protocol.session.sharing.peeks import Peeks
from aoi_service.protocol.session.sharing.rota import Rota
from aoi_service.protocol.session.sharing.subscription import Route
from aoi_service.protocol.shares import Shares
from aoi_service.protocol.streams.latest.store import Store, Stream
from aoi_service.protocol.streams.patterns import Matcher, root_of
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.wire import packets
from aoi_service.reasons import Dropped, Reason

_TURN: Final = 500e-6
"""Seconds that each reader of a stream may add, on a slow host, between another's turns. A packet
can leave it to the next turn's to ask for an ACK, so a crowd sends fewer."""

_FIRST_REFILL: Final = 10.0
_REFILL_PAUSE: Final = 5.0
_LONGEST_REFILL: Final = 600.0
"""Seconds. Senders refill a receiver that has just started, so a stream that it lacks may yet come.
It waits the first of these, and then for a pause in new streams, but no longer than the last."""

_EVICTIONS = {
    Reason.SUBSCRIBER_LIMIT: "subscriptions of the key that had most were ended",
    Reason.STREAM_LIMIT: "streams were kept from subscribers, which have all that they may",
    Reason.MEMORY_LIMIT: "subscribers were too far behind with removals, and must subscribe again",
}


class Fanout:
    """It shares the streams of `store` that match `share`."""

    def __init__(
        self, store: Store, share: tuple[str, ...], random: Callable[[int], bytes]
    ) -> None:
        self.shares = bool(share)
        self.id = random(packets.ID_SIZE) if share else bytes(packets.ID_SIZE)
        """This run of the receiver, as a subscriber knows it."""
        self.feeds: dict[int, Feed] = {}
        """By connection id."""
        self.by_key: Shares[Feed] = Shares()
        self.sampled: set[str] = set()
        """Streams of the receiver's own for which `poll` asks for values."""
        self.periods: dict[str, float] = {}
        """The least time between a subscriber's updates, for each of the receiver's own."""
        self.refused = self.packets = self.bytes_sent = 0
        self.led = False
        """Whether the last packet leads a pair, whose second is the next."""
        self.skipped = 0
        """Values that a newer one replaced before they were sent, for each subscriber."""
        self._catalog: Catalog[Feed] = Catalog(share)
        self.backlogs = Backlogs(self._catalog.shares, store.losses)
        self._peeks = Peeks(store.streams, self._catalog.shares, self._tell)
        self._dropped = store.dropped
        self._identities: dict[object, Feed] = {}
        self._by_root: dict[str | None, dict[Feed, None]] = {}
        """The feeds that may want a new stream, by its root. Under None are those that take any."""
        self._readers: dict[tuple[bytes, bytes], tuple[Matcher, float]] = {}
        """What each subscriber reads, and since when. It is kept to bridge an outage."""
        self._rota = Rota()
        self._push, self.deadline = self._rota.push, self._rota.deadline
        """`deadline` is when `poll` next has something, if nothing comes in first."""
        self._subscribed = 0
        self._places: Counter[bytes] = Counter()
        """The same, by the subscribers' keys."""
        self._short: dict[Feed, None] = {}
        """The feeds that have gone without a stream."""
        self._began = self._refilled = math.inf
        self._now, self._backwards = -math.inf, False
        self._evictions: Counter[Reason] = Counter()
        if share:
            store.reads, store.on_forget = self._reads, self._forget

    @property
    def subscribers(self) -> int:
        return len(self.feeds)

    def _reads(self, peer: Peer, name: str) -> bool:
        wants, _ = self._readers.get((peer.key.secret, peer.sender), (None, 0.0))
        return peer.local or bool(wants and wants(name) and self._catalog.shares(name))

    def is_shared(self, name: str) -> bool:
        return bool(self._catalog.shares(name))

    def owes(self, name: str) -> bool:
        """Whether a subscriber has yet to acknowledge a stream's value."""
        shared = self._catalog.streams.get(name)
        return shared is not None and any(feed.owes(name) for feed in shared.readers)

    def find(self, identity: object) -> Feed | None:
        return self._identities.get(identity)

    def start(self, now: float, feed: Feed) -> None:
        subscription = feed.subscription
        self.feeds[subscription.id] = self._identities[subscription.identity] = feed
        self.by_key.add(subscription.key.id, feed)
        self._begin(now)
        _, feed.began = self._readers.pop(reader := subscription.identity[:2], (None, now))
        self._readers[reader] = feed.wants, feed.began
        if len(self._readers) > 2 * limits.MAX_SUBSCRIBERS:
            present = {each.subscription.identity[:2] for each in self.feeds.values()}
            del self._readers[next(each for each in self._readers if each not in present)]
        for root in feed.roots or [None]:
            self._by_root.setdefault(root, {})[feed] = None
        feed.wake = now
        feed.unseen = self._catalog.under(feed.roots)[::-1]
        assert feed.sending.queued is not None
        feed.sending.queued.changed = partial(self._hasten, feed)
        self._push(feed, now)
        if subscription.hello.peeks:
            self._peeks.start(now, feed)

    def _hasten(self, feed: Feed, now: float) -> None:
        if now < feed.due:
            self._push(feed, now)

    def end(self, feed: Feed) -> None:
        del self.feeds[feed.subscription.id], self._identities[feed.subscription.identity]
        for root in feed.roots or [None]:
            del self._by_root[root][feed]
            if not self._by_root[root]:
                del self._by_root[root]
        for shared in feed.joined.values():
            del shared.readers[feed]
        self._count(feed, -feed.size)
        self.by_key.discard(key := feed.subscription.key.id, feed)
        if not self.by_key.of(key):
            del self._places[key]
        self._short.pop(feed, None)
        self._peeks.end(feed)
        feed.due, feed.ticket = -math.inf, -1
        feed.sending.drop()
        self.backlogs.close(feed.subscription)

    def displace(self, feed: Feed) -> None:
        """Ends a feed to make room for another key."""
        self._evict(Reason.SUBSCRIBER_LIMIT)
        self.end(feed)

    def _begin(self, now: float) -> None:
        if now < self._began:
            self._began, self._refilled = now, now + _FIRST_REFILL

    def review(self, now: float) -> None:
        """Call it every few seconds. Feeds that went without streams use the room that is free."""
        self._begin(now)
        self.backlogs.expire(now)
        for feed in [feed for feed in self._short if not feed.unseen]:
            if not feed.lacks:
                del self._short[feed]
            elif feed.places.has_loosened(now) or (
                len(feed.joined) < limits.MAX_STREAMS_PER_SENDER and self._has_room()
            ):
                feed.lacks, feed.wake = False, now
                feed.unseen = self._catalog.under(feed.roots)[::-1]
                self.schedule(now, feed)

    def close(self) -> list[tuple[Route, bytes]]:
        """Goodbyes, which make subscribers dial again at once."""
        goodbyes = [(feed.subscription.route, feed.link.close()) for feed in self.feeds.values()]
        for feed in list(self.feeds.values()):
            self.end(feed)
        return [(route, packet) for route, packet in goodbyes if route and packet]

    def note(self, now: float, events: Iterable[Stream | Dropped]) -> None:
        """Takes each stream that has just changed or been removed."""
        self._now = now
        for stream in events:
            if isinstance(stream, Stream):
                if stream.name in self._peeks.names:
                    self._peeks.show(now, stream)
                if stream.queued:
                    self._forget(stream.name)  # It may have been a latest stream until now.
                    continue
                shared, new = self._catalog.note(now, stream)
                if shared is not None:
                    if new:
                        self._introduce(now, shared)
                    elif self._short and shared.packed is not None:
                        self._offer(now, shared, self._short)
                    self._tell(now, shared)

    def _forget(self, name: str) -> None:
        """It is told no time, and needs none more exact than that of the last change."""
        if shared := self._catalog.withdraw(self._now, name):
            self._tell(self._now, shared)

    def _introduce(self, now: float, shared: Shared[Feed]) -> None:
        if now < self._refilled < self._began + _LONGEST_REFILL:
            self._refilled = max(self._refilled, now + _REFILL_PAUSE)
        roots = None, root_of(shared.name)
        self._offer(now, shared, chain(*(self._by_root.get(root, ()) for root in roots)))

    def _offer(self, now: float, shared: Shared[Feed], feeds: Iterable[Feed]) -> None:
        verdicts: dict[Matcher, object] = {}
        for feed in [feed for feed in feeds if feed not in shared.readers]:
            if feed.wants not in verdicts:
                verdicts[feed.wants] = feed.wants(shared.name)
            if verdicts[feed.wants] and feed.subscription.id in self.feeds:
                self._join(now, feed, shared)

    def _join(self, now: float, feed: Feed, shared: Shared[Feed]) -> bool:
        """Gives a stream a place in `feed`, if there is one or another stream must give its up."""
        if not self._take_place(feed):
            if shared.packed is None or (leaver := feed.places.vacate(now, shared)) is None:
                return False
            del feed.joined[leaver.name], leaver.readers[feed]
            leaver.step()
            feed.pending[leaver.name] = leaver
        if feed in self._short and shared.packed is not None:
            shared.step()  # It may have been withdrawn under its present seq.
        feed.joined[shared.name], shared.readers[feed] = shared, None
        return True

    def _has_room(self) -> bool:
        return self._subscribed < limits.MAX_SUBSCRIBED

    def _take_place(self, feed: Feed) -> bool:
        """Counts one more stream for `feed`, or else one that it goes without."""
        if len(feed.joined) < limits.MAX_STREAMS_PER_SENDER:
            if not self._has_room():
                self._make_room(feed.subscription.key.id)
            if self._has_room():
                self._count(feed, 1)
                return True
        self._evict(Reason.STREAM_LIMIT)
        feed.lacks, self._short[feed] = True, None
        return False

    def _make_room(self, key: bytes) -> None:
        """The key with most places loses a subscription, unless that leaves it fewer than `key`."""
        largest = max(self._places, key=self._places.__getitem__, default=key)
        if largest != key:
            feed = max(self.by_key.of(largest), key=lambda feed: feed.size)
            if self._places[largest] - feed.size >= self._places[key]:
                self.displace(feed)

    def _count(self, feed: Feed, places: int) -> None:
        feed.size += places
        self._subscribed += places
        self._places[feed.subscription.key.id] += places

    def _tell(self, now: float, shared: Shared[Feed]) -> None:
        name, readers = shared.name, shared.readers
        self._backwards = not self._backwards  # No subscriber is always the last.
        for feed in reversed(readers) if self._backwards else readers:
            self.skipped += name in feed.pending
            feed.pending[name] = shared
            if now < feed.wake:
                feed.wake, feed.sending.turn = now, _TURN * len(readers)
                if now < feed.due:
                    self._push(feed, now)
        if shared.packed is None:
            for feed in readers:
                del feed.joined[name]
            readers.clear()

    def schedule(self, now: float, feed: Feed) -> None:
        """Sets the next turn of a feed whose engine has changed. One that is overdue stands."""
        due = max(min(feed.wake, feed.deadline()), now)
        if due != feed.due and (due > now or feed.due > now):
            self._push(feed, due)

    def poll(self, now: float) -> tuple[Route, bytes] | SampleDue | None:
        """Gives one subscriber its turn, if any is due. That may leave nothing to send."""
        if (feed := self._rota.pop(now)) is None:
            return None
        due, feed.due = feed.due, -math.inf  # Nothing need schedule it during its own turn.
        if feed.unseen:
            self._look_over(now, feed)
        try:
            if feed.pending:
                skipped = feed.outbox.skipped
                feed.catch_up(now, self.sampled, self.periods)
                self.skipped += feed.outbox.skipped - skipped
            if feed.owes_end and now >= self._refilled:
                feed.end_list(now)
        except InputError:
            self._evict(Reason.MEMORY_LIMIT)
            self.end(feed)
            return None
        output = feed.poll(now)
        if growth := len(feed.joined) + len(feed.outbox.ending) - feed.size:
            self._count(feed, growth)
        if feed.is_spent:
            self.end(feed)
        else:
            feed.due, feed.wake = math.inf, now if feed.unseen or feed.pending else math.inf
            # A pair measures the link only if no other turn comes between.
            self.led = isinstance(output, bytes) and feed.has_led
            if self.led:
                self._rota.again(feed, due)
            else:
                self.schedule(now, feed)
        if not isinstance(output, bytes):
            return output
        self.packets += 1
        self.bytes_sent += len(output)
        assert feed.subscription.route is not None
        return feed.subscription.route, output

    def _look_over(self, now: float, feed: Feed) -> None:
        """Matches some of the streams that were there before `feed`."""
        subscription, removed = feed.subscription, self._catalog.removed
        batch, feed.unseen[-BATCH:] = feed.unseen[-BATCH:], []
        for shared in reversed(batch):
            name = shared.name
            if name in feed.joined or not feed.wants(name):
                continue
            if shared.packed is None:
                # It may hold the stream from an earlier subscription, unless it started since.
                missed = shared.arrived > subscription.opened - subscription.hello.uptime
                if missed and removed.get(name) is shared and self._take_place(feed):
                    feed.pending[name] = shared
            elif self._join(now, feed, shared) and (not shared.once or shared.arrived > feed.began):
                feed.pending[name] = shared

    def _evict(self, reason: Reason) -> None:
        self._dropped[reason] += 1
        self._evictions[reason] += 1

    def take_evictions(self) -> list[Dropped]:
        """What the limits have cost since the last call."""
        evictions, self._evictions = self._evictions, Counter()
        return [Dropped(reason, f"{n} {_EVICTIONS[reason]}") for reason, n in evictions.items()]
