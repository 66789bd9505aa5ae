"""A receiver's subscriptions, from the hello until the subscriber leaves or falls silent.

Invariants: a hello alone starts nothing and ends nothing. Names and values go only to an address
that is proved, once the subscriber has sent all of its patterns under the connection's own keys.
"""

from collections import Counter
from collections.abc import Callable

from aoi_service import limits
from aoi_service.errors import InputError
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.connection.receiving import Receipt
from aoi_service.protocol.handshake.accepting import Accepting, HalfOpen, Offer
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.handshake.offset import MAX_DRIFT, ClockOffset
from aoi_service.protocol.handshake.sealer import Sealer
from aoi_service.protocol.session.sharing.codings import Codings
from aoi_service.protocol.session.sharing.fanout import Fanout
from aoi_service.protocol.session.sharing.feed import Feed
from aoi_service.protocol.session.sharing.subscription import Route, Subscription
from aoi_service.protocol.streams.patterns import check_subscription
from aoi_service.protocol.wire import packets, subscriptions
from aoi_service.protocol.wire.subscriptions import Grant, Request
from aoi_service.reasons import Dropped, PacketError, Reason

_HALF_OPEN_LIFE = 600.0
"""Seconds to send the patterns in."""

_SILENT = 2 * limits.SILENT_HEARTBEATS
"""Heartbeats, or round trips if those are longer, without an ACK that end a subscription."""

_PROBE_SPACING = 0.2
"""Seconds, or a round trip, between the packets that requests may send ahead of the pacer."""

_REFUSALS = {
    Reason.NOT_SHARED: "a subscriber dialled, but nothing is shared: give --share PATTERN",
    Reason.FORBIDDEN: "a subscriber dialled with a key that may read nothing",
    Reason.SUBSCRIBER_LIMIT: f"there are {limits.MAX_SUBSCRIBERS} subscribers already",
}


class Subscriptions:
    """Each method that takes a packet raises PacketError to drop it."""

    def __init__(
        self,
        accepting: Accepting,
        fanout: Fanout,
        dropped: Counter[Reason],
        compress: bool,
        wall: Callable[[float], float],
        random: Callable[[int], bytes],
    ) -> None:
        self._accepting, self._fanout, self._feeds = accepting, fanout, fanout.feeds
        self._dropped, self._wall, self._random = dropped, wall, random
        self._pacing = Pacing.of(no_compress=not compress)
        self.half_open: HalfOpen[Subscription] = HalfOpen(_HALF_OPEN_LIFE, dropped)
        self._codings = Codings()

    def __contains__(self, connection_id: int) -> bool:
        return connection_id in self._feeds or self.half_open.get(connection_id) is not None

    def key_of(self, connection_id: int) -> bytes:
        """The id of a subscription's key, or nothing."""
        feed = self._feeds.get(connection_id)
        subscription = feed.subscription if feed else self.half_open.get(connection_id)
        return subscription.key.id if subscription else b""

    def revoke(self, key_id: bytes) -> None:
        self.half_open.revoke(key_id)
        for feed in list(self._fanout.by_key.of(key_id)):
            self._fanout.end(feed)
        self._fanout.backlogs.revoke(key_id)

    def hello(self, now: float, offer: Offer, route: Route) -> Receipt:
        connection_id, key, hello, _ = offer
        if connection_id in self._feeds:
            raise PacketError(Reason.REPLAY)
        if subscription := self.half_open.get(connection_id):
            if route != subscription.route:
                subscription.route = None
            return self.half_open.welcome(connection_id), None, []
        refusal = self._refusal(key, hello)
        payload = subscriptions.encode_grant(Grant(self._fanout.id, hello.synced, refusal))
        welcome, *ciphers = self._accepting.answer(now, offer, payload)
        if refusal is not None:
            self._dropped[refusal] += 1
            self._fanout.refused += 1
            return welcome, None, [Dropped(refusal, _REFUSALS[refusal])]
        subscription = Subscription(now, connection_id, key, hello, route, *ciphers)
        self.half_open.add(now, offer, subscription, welcome)
        return welcome, None, []

    def _refusal(self, key: Key, hello: packets.Hello) -> Reason | None:
        if not self._fanout.shares:
            return Reason.NOT_SHARED
        if not key.read:
            return Reason.FORBIDDEN
        returning = self._fanout.find((key.secret, hello.sender, hello.subscribe))
        full = len(self._feeds) >= limits.MAX_SUBSCRIBERS and returning is None
        return (
            Reason.SUBSCRIBER_LIMIT if full and not self._fanout.by_key.yields_to(key.id) else None
        )

    def request(
        self, now: float, connection_id: int, number: int, packet: bytes, route: Route
    ) -> Receipt:
        feed = self._feeds.get(connection_id)
        subscription = feed.subscription if feed else self.half_open.get(connection_id)
        if subscription is None or route.tcp != subscription.tcp:
            raise PacketError(Reason.UNKNOWN_CONNECTION)
        try:
            body = subscriptions.unseal(subscription.inward.decrypt, number, packet)
        except PacketError:
            if feed is None:  # A hello replayed after a restart must not hide that.
                raise PacketError(Reason.UNKNOWN_CONNECTION) from None
            raise
        if number <= subscription.newest:
            raise PacketError(Reason.REPLAY)
        subscription.newest = number
        if (request := subscriptions.decode_request(body)) is None:
            self.half_open.discard(connection_id)
            if feed is not None:
                self._fanout.end(feed)
            return None, None, []
        if feed is None:
            self._learn_patterns(subscription, request)
        moved = subscription.prove(request.token)
        if not moved and route != subscription.route:
            return subscription.challenge(number, route, self._random), connection_id, []
        if feed is None:
            if 0 < request.total <= len(subscription.patterns):
                self._start(now, subscription, request)
        elif moved or now - subscription.probed >= max(_PROBE_SPACING, feed.link.path.usual_rtt):
            subscription.probed = now
            feed.probe()
            self._fanout.schedule(now, feed)
        return None, connection_id, []

    def _learn_patterns(self, subscription: Subscription, request: Request) -> None:
        if request.patterns:
            try:
                known = check_subscription([*subscription.patterns, *request.patterns])
            except InputError as error:
                raise PacketError(Reason.MALFORMED, str(error)) from None
            subscription.patterns = dict.fromkeys(known)

    def _start(self, now: float, subscription: Subscription, request: Request) -> None:
        self.half_open.discard(subscription.id)
        earlier = self._fanout.find(subscription.identity)
        if earlier is not None:
            if earlier.subscription.hello.uptime > subscription.hello.uptime:
                raise PacketError(Reason.REPLAY)  # The subscriber has since made another.
            self._fanout.end(earlier)
        elif len(self._feeds) >= limits.MAX_SUBSCRIBERS:
            if not (largest := self._fanout.by_key.yields_to(subscription.key.id)):
                raise PacketError(Reason.UNKNOWN_CONNECTION)  # Its next hello is told why.
            self._fanout.displace(self._fanout.by_key.oldest(largest))
        # The connection's clock read 0 when the welcome arrived, and the request waited after that.
        opened = subscription.opened
        rtt = max(now - opened - max(request.sent, 0.0) * (1 - MAX_DRIFT), 0.0)
        clock = ClockOffset(opened, 0.0, opened + rtt)
        ciphers = subscription.outward, subscription.inward
        inbox = subscription.hello.sender if subscription.hello.queues else None
        connection = Sealer(subscription.id, *ciphers, clock, self._wall, inbox=inbox)
        subscription.heard = subscription.probed = now
        queues = self._fanout.backlogs.open(now, subscription)
        feed = Feed(subscription, connection, rtt, self._pacing, self._codings.code, queues)
        self._fanout.start(now, feed)

    def acknowledge(
        self, now: float, connection_id: int, number: int, packet: bytes, route: Route
    ) -> Receipt:
        """An ACK counts from any address, and moves nothing."""
        if (feed := self._feeds.get(connection_id)) is None:
            raise PacketError(Reason.UNKNOWN_CONNECTION)
        feed.acknowledge(now, number, packet, route.repaired(packet))
        feed.subscription.heard = now
        self._fanout.schedule(now, feed)
        return None, connection_id, []

    def expire(self, now: float) -> None:
        self.half_open.expire(now)
        self._fanout.review(now)
        for feed in list(self._feeds.values()):
            beat = max(feed.subscription.heartbeat, feed.link.rtt or 0.0)
            if now - feed.subscription.heard > _SILENT * beat:
                self._fanout.end(feed)
