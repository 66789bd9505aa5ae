"""Passes each change to the subscribers that may have it, and says whose turn it is to send.

Tell it of changes, call `poll` until it returns None, and call it again at `deadline`.

A change only marks a stream as pending for its readers. Each takes the newest value at its own
turn. So when turns come late, on a busy host, packets hold more updates and nothing queues.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from heapq import heappop, heappush
from itertools import chain, count

from aoi_service import limits
from aoi_service.errors import InputError
from aoi_service.protocol.events import SampleDue
from aoi_service.protocol.session.sharing.catalog import Catalog, Shared
from aoi_service.protocol.session.sharing.feed import BATCH, Feed
from aoi_service.protocol.session.sharing.subscription import Route
from aoi_service.protocol.streams.latest.store import Peer, Store, Stream
from aoi_service.protocol.streams.patterns import Matcher, root_of
from aoi_service.protocol.wire import packets
from aoi_service.reasons import Dropped, Reason

_TURN = 500e-6
"""Seconds that each reader of a stream may add, on a slow host, between another's turns. A packet
can leave it to the next turn's to ask for an ACK, so a crowd sends fewer."""

_EVICTIONS = {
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
        self.sampled: set[str] = set()
        """Streams of the receiver's own for which `poll` asks for values."""
        self.periods: dict[str, float] = {}
        """The least time between a subscriber's updates, for each of the receiver's own."""
        self.refused = self.packets = self.bytes_sent = 0
        self._catalog: Catalog[Feed] = Catalog(share)
        self._dropped = store.dropped
        self._identities: dict[object, Feed] = {}
        self._by_root: dict[str | None, dict[Feed, None]] = {}
        """The feeds that may want a new stream, by its root. Under None are those that take any."""
        self._readers: dict[tuple[bytes, bytes], Matcher] = {}
        """What each subscriber reads. It outlasts a subscription, to bridge an outage."""
        self._turns: list[tuple[float, int, Feed]] = []
        self._tickets = count()
        self._subscribed = 0
        self._now, self._backwards = -math.inf, False
        self._evictions: Counter[Reason] = Counter()
        if share:
            store.reads, store.on_forget = self._reads, self._forget

    @property
    def subscribers(self) -> int:
        return len(self.feeds)

    def _reads(self, peer: Peer, name: str) -> bool:
        wants = self._readers.get((peer.key.secret, peer.sender))
        return peer.local or bool(wants and wants(name) and self._catalog.shares(name))

    def is_shared(self, name: str) -> bool:
        return name in self._catalog.streams

    def owes(self, name: str) -> bool:
        """Whether a subscriber has yet to acknowledge a stream's value."""
        shared = self._catalog.streams.get(name)
        return shared is not None and any(feed.owes(name) for feed in shared.readers)

    def find(self, identity: object) -> Feed | None:
        return self._identities.get(identity)

    def start(self, now: float, feed: Feed) -> None:
        subscription = feed.subscription
        self.feeds[subscription.id] = self._identities[subscription.identity] = feed
        self._readers.pop(reader := subscription.identity[:2], None)
        self._readers[reader] = feed.wants
        if len(self._readers) > 2 * limits.MAX_SUBSCRIBERS:
            present = {each.subscription.identity[:2] for each in self.feeds.values()}
            del self._readers[next(each for each in self._readers if each not in present)]
        for root in feed.roots or [None]:
            self._by_root.setdefault(root, {})[feed] = None
        feed.began = feed.wake = now
        feed.unseen = self._catalog.under(feed.roots)[::-1]
        self._push(feed, now)

    def end(self, feed: Feed) -> None:
        del self.feeds[feed.subscription.id], self._identities[feed.subscription.identity]
        for root in feed.roots or [None]:
            del self._by_root[root][feed]
            if not self._by_root[root]:
                del self._by_root[root]
        for shared in feed.joined.values():
            del shared.readers[feed]
        self._subscribed -= feed.size
        feed.due, feed.ticket = -math.inf, -1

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
                shared, new = self._catalog.note(now, stream)
                if shared is not None:
                    if new:
                        self._introduce(shared)
                    self._tell(now, shared)

    def _forget(self, name: str) -> None:
        """It is told no time, and needs none more exact than that of the last change."""
        if shared := self._catalog.withdraw(self._now, name):
            self._tell(self._now, shared)

    def _introduce(self, shared: Shared[Feed]) -> None:
        verdicts: dict[Matcher, object] = {}
        for feed in chain(*(self._by_root.get(root, ()) for root in (None, root_of(shared.name)))):
            if feed.wants not in verdicts:
                verdicts[feed.wants] = feed.wants(shared.name)
            if verdicts[feed.wants] and self._has_room(feed):
                feed.joined[shared.name], shared.readers[feed] = shared, None

    def _has_room(self, feed: Feed) -> bool:
        """Counts one more stream for `feed`, or else one that it goes without."""
        full = len(feed.joined) >= limits.MAX_STREAMS_PER_SENDER
        if full or self._subscribed >= limits.MAX_SUBSCRIBED:
            self._evict(Reason.STREAM_LIMIT)
            return False
        feed.size += 1
        self._subscribed += 1
        return True

    def _tell(self, now: float, shared: Shared[Feed]) -> None:
        name, readers = shared.name, shared.readers
        self._backwards = not self._backwards  # No subscriber is always the last.
        for feed in reversed(readers) if self._backwards else readers:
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

    def _push(self, feed: Feed, due: float) -> None:
        feed.due, feed.ticket = due, next(self._tickets)
        heappush(self._turns, (due, feed.ticket, feed))

    def deadline(self) -> float:
        """When `poll` next has something, if nothing comes in first. It may be in the past."""
        turns = self._turns
        while turns and turns[0][1] != turns[0][2].ticket:
            heappop(turns)
        return turns[0][0] if turns else math.inf

    def poll(self, now: float) -> tuple[Route, bytes] | SampleDue | None:
        """Gives one subscriber its turn, if any is due. That may leave nothing to send."""
        if self.deadline() > now:
            return None
        due, _, feed = heappop(self._turns)
        feed.due = math.inf
        if feed.unseen:
            self._look_over(feed)
        if feed.pending:
            try:
                feed.catch_up(now, self.sampled, self.periods)
            except InputError:
                self._evict(Reason.MEMORY_LIMIT)
                self.end(feed)
                return None
        output = feed.poll(now)
        size = len(feed.joined) + len(feed.outbox.ending)
        self._subscribed += size - feed.size
        feed.size = size
        if feed.is_spent:
            self.end(feed)
        else:
            feed.wake = now if feed.unseen or feed.pending else math.inf
            # A pair measures the link only if no other turn comes between.
            if isinstance(output, bytes) and feed.has_led:
                self._push(feed, math.nextafter(due, -math.inf))
            else:
                self.schedule(now, feed)
        if not isinstance(output, bytes):
            return output
        self.packets += 1
        self.bytes_sent += len(output)
        assert feed.subscription.route is not None
        return feed.subscription.route, output

    def _look_over(self, feed: Feed) -> None:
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
                if missed and removed.get(name) is shared and self._has_room(feed):
                    feed.pending[name] = shared
            elif self._has_room(feed):
                feed.joined[name], shared.readers[feed] = shared, None
                if not shared.once or shared.arrived > feed.began:
                    feed.pending[name] = shared

    def _evict(self, reason: Reason) -> None:
        self._dropped[reason] += 1
        self._evictions[reason] += 1

    def take_evictions(self) -> list[Dropped]:
        """What the limits have cost since the last call."""
        evictions, self._evictions = self._evictions, Counter()
        return [Dropped(reason, f"{n} {_EVICTIONS[reason]}") for reason, n in evictions.items()]
