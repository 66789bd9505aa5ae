"""The receiver's state machine: a packet in, a reply and events out.

Invariants: only an authentic packet that was never seen before changes a connection or a stream.
A hello alone makes a half-open entry, which the first such packet confirms. Replies go to where
the packet came from, so the receiver holds no sender's address.

Packets of subscribers go to `subscriptions`, and what they are sent comes from `fanout`.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from aoi_service import limits
from aoi_service.protocol.connection.format1 import receiving_half
from aoi_service.protocol.connection.receiving import Receipt, ReceivingHalf
from aoi_service.protocol.handshake import noise
from aoi_service.protocol.handshake.accepting import Accepting, HalfOpen, Offer
from aoi_service.protocol.handshake.keys import OPEN_KEY, Key
from aoi_service.protocol.session.inboxes import Inboxes
from aoi_service.protocol.session.sessions import Sessions
from aoi_service.protocol.session.sharing.fanout import Fanout
from aoi_service.protocol.session.sharing.subscription import Route
from aoi_service.protocol.session.sharing.subscriptions import Subscriptions
from aoi_service.protocol.shares import Shares
from aoi_service.protocol.streams.latest.store import Store, Stream
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.streams.queued.inbox import Intake
from aoi_service.protocol.wire import packets
from aoi_service.protocol.wire.packets import HEADER, HEADER_SIZE, VERSION
from aoi_service.reasons import Dropped, PacketError, Reason

_HALF_OPEN_LIFE = 3600.0
"""Seconds to confirm a handshake in. On a very slow link that waits behind the other hellos."""

_IDLE_LIFE = 60.0
"""Seconds of silence, beyond two heartbeats, that end a connection. Its sender can start anew."""

_JOINS = 3
"""Connections that a welcome names at the most, so that it is no longer than any hello."""

_SHORTEST = HEADER_SIZE + noise.TAG_SIZE


class ReceiverCore:
    """`wall` turns a `now` into wall time, for connections that trust it. Call `expire` often.

    Subscribers may read the streams that match `share`.
    """

    def __init__(
        self,
        keys: Iterable[Key] = (OPEN_KEY,),
        *,
        share: Iterable[str] = (),
        compress: bool = True,
        synced: bool = False,
        wall: Callable[[float], float] = float,
        random: Callable[[int], bytes] = os.urandom,
        newest_format: int = packets.FORMAT,
    ) -> None:
        self.dropped: Counter[Reason] = Counter()
        self.store = Store(self.dropped)
        self.streams = self.store.streams
        self._accepting = Accepting(keys, synced, newest_format, random)
        self.fanout = Fanout(self.store, tuple(share), random)
        self.subscriptions = Subscriptions(
            self._accepting, self.fanout, self.dropped, compress, wall, random
        )
        self.intake = intake = Intake(self.store, self.store.losses)
        if self.fanout.shares:
            intake.relay = self.fanout.backlogs.relay
        self.readers, self.losses = intake.readers, self.store.losses
        self._inboxes = Inboxes(intake, random)
        self._wall = wall
        self._connections: dict[int, ReceivingHalf] = {}
        self._shares: Shares[int] = Shares()
        self._half_open: HalfOpen[ReceivingHalf] = HalfOpen(_HALF_OPEN_LIFE, self.dropped)
        self.sessions = Sessions(self.store)
        self._decoder_bytes = self._forgotten = self._displaced = 0

    @property
    def connections(self) -> int:
        return len(self._connections)

    @property
    def keys(self) -> Mapping[bytes, Key]:
        """By their ids."""
        return self._accepting.keys

    def use_keys(self, keys: Iterable[Key]) -> list[bytes]:
        """Replaces the keys. Those that are gone or have other rights lose their connections and
        subscriptions, but not their streams. Returns their ids."""
        revoked = self._accepting.use(keys)
        for key_id in revoked:
            self._half_open.revoke(key_id)
            self.subscriptions.revoke(key_id)
            for connection_id in list(self._shares.of(key_id)):
                self._end(connection_id)
        return revoked

    def key_of(self, packet: bytes) -> bytes:
        """The id of the key that a packet claims to be under, or nothing. It proves nothing."""
        if len(packet) < _SHORTEST:
            return b""
        _, kind, connection_id, _ = HEADER.unpack_from(packet)
        if kind == packets.HELLO:
            key_id = packet[HEADER_SIZE : HEADER_SIZE + packets.KEY_ID_SIZE]
            return key_id if key_id in self.keys else b""
        if kind != packets.DATA:
            return self.subscriptions.key_of(connection_id)
        connection = self._connections.get(connection_id) or self._half_open.get(connection_id)
        return connection.peer.key.id if connection else b""

    def receive(self, now: float, packet: bytes, route: Route | None = None) -> Receipt:
        """Takes a packet from anywhere. Any but data needs the `route` back to where it was from,
        if it may be a subscriber's."""
        try:
            if len(packet) < _SHORTEST:
                raise PacketError(Reason.MALFORMED, "too short to be an aoi packet")
            version, kind, connection_id, number = HEADER.unpack_from(packet)
            if version == VERSION and kind == packets.DATA:
                return self._data(now, connection_id, number, packet)
            if version == VERSION and kind == packets.ACK and route is not None:
                return self.subscriptions.acknowledge(now, connection_id, number, packet, route)
            if version == VERSION and kind == packets.REQUEST and route is not None:
                return self.subscriptions.request(now, connection_id, number, packet, route)
            if kind != packets.HELLO:
                raise PacketError(Reason.MALFORMED, "not an aoi packet")
            if version != VERSION:
                raise PacketError(Reason.VERSION, f"protocol version {version}, not {VERSION}")
            return self._hello(now, self._accepting.read(connection_id, packet), route)
        except PacketError as error:
            self.dropped[error.reason] += 1
            return packets.reject(packet, error.reason), None, [Dropped(error.reason, error.detail)]

    def _data(self, now: float, connection_id: int, number: int, packet: bytes) -> Receipt:
        established = self._connections.get(connection_id)
        connection = established or self._half_open.get(connection_id)
        if connection is None:
            raise PacketError(Reason.UNKNOWN_CONNECTION)
        try:
            body = connection.open(number, packet)
        except PacketError as error:
            # A hello replayed after a restart must not hide that the real connection is gone.
            reason = error.reason if established else Reason.UNKNOWN_CONNECTION
            raise PacketError(reason, error.detail) from None
        if established is None:
            self._half_open.discard(connection_id)
            if connection.inbox is not None:
                if connection.inbox.is_closed:  # Its welcome's token no longer holds.
                    raise PacketError(Reason.UNKNOWN_CONNECTION)
                self._inboxes.join(connection.inbox)
            self._make_room(connection.peer.key.id)
            self._connections[connection_id] = connection
            self._shares.add(connection.peer.key.id, connection_id)
            self.sessions.join(connection)

        events: list[Stream | Dropped] = []
        decoder = connection.decoder
        size = decoder.size
        ack, refusals = connection.take(now, number, body, events)
        self._decoder_bytes += decoder.size - size
        if refusals:
            self.dropped.update(event.reason for event in events if isinstance(event, Dropped))
        if self.fanout.shares:
            self.fanout.note(now, events)
        if decoder.said_goodbye:
            self._end(connection_id)
        elif self._decoder_bytes > limits.MAX_INBOX_BYTES:
            events.append(self._shed())
        return ack, connection_id, events

    def _make_room(self, key_id: bytes) -> None:
        full = len(self._connections) >= limits.MAX_CONNECTIONS
        if full and (largest := self._shares.yields_to(key_id)):
            self._end(self._shares.oldest(largest))
            self.dropped[Reason.CONNECTION_LIMIT] += 1
            self._displaced += 1

    def _shed(self) -> Dropped:
        """The key that holds most loses its largest connections. A sender just connects again."""
        held: Counter[bytes] = Counter()
        by_size: dict[bytes, list[ReceivingHalf]] = {}
        for each in sorted(self._connections.values(), key=lambda each: each.decoder.size):
            held[each.peer.key.id] += each.decoder.size
            by_size.setdefault(each.peer.key.id, []).append(each)
        while self._decoder_bytes > limits.MAX_INBOX_BYTES * 7 // 8:
            key_id = max(held, key=held.__getitem__)
            largest = by_size[key_id].pop()
            held[key_id] -= largest.decoder.size
            self._end(largest.id)
        self.dropped[Reason.MEMORY_LIMIT] += 1
        detail = f"connections held over {limits.MAX_INBOX_BYTES} bytes, so the largest were ended"
        return Dropped(Reason.MEMORY_LIMIT, detail)

    def take_evictions(self) -> list[Dropped]:
        """What has had to make way since the last call. No one packet is to blame for it."""
        forgotten, self._forgotten = self._forgotten, self.dropped[Reason.FORGOTTEN]
        evicted = self._half_open.take_evicted() + self.subscriptions.half_open.take_evicted()
        displaced, self._displaced = self._displaced, 0
        counts = (
            (Reason.CONNECTION_LIMIT, displaced, "connections of the key that had most"),
            (
                Reason.FORGOTTEN,
                self._forgotten - forgotten,
                "streams of senders that have left, or of the key that had most",
            ),
            (Reason.HANDSHAKE_LIMIT, evicted, "handshakes that were never confirmed"),
        )
        own = [Dropped(reason, f"{count} {what}") for reason, count, what in counts if count]
        return own + self.fanout.take_evictions()

    def discard(self, now: float, name: str) -> Stream | None:
        """Ends a stream here, if it is held. Its next update starts it again."""
        if stream := self.store.discard(name):
            self.fanout.note(now, [stream])
        return stream

    def _hello(self, now: float, offer: Offer, route: Route | None) -> Receipt:
        connection_id, key, hello, _ = offer
        if hello.subscribe is not None and hello.format > 1 and route is not None:
            return self.subscriptions.hello(now, offer, route)
        if connection_id in self._connections:
            raise PacketError(Reason.REPLAY)
        if self._half_open.get(connection_id):
            return self._half_open.welcome(connection_id), None, []
        if len(self._connections) >= limits.MAX_CONNECTIONS and not self._shares.yields_to(key.id):
            raise PacketError(Reason.CONNECTION_LIMIT, f"{limits.MAX_CONNECTIONS} connections")
        joins = self.sessions.connections_of(key, hello.sender)[-_JOINS:] if hello.links > 1 else []
        wall = self._wall if hello.synced else None
        inbox = self._inboxes.find(key, hello.sender) if hello.queues and hello.format > 1 else None
        epoch, token = wall(now) if wall else None, inbox.token if inbox else None
        payload = packets.encode_welcome(epoch, hello.format, joins, token, hello.health)
        welcome, data, acks = self._accepting.answer(now, offer, payload)
        half, peer = receiving_half(hello.format), Peer(now, hello, key)
        connection = half(now, connection_id, self.store, peer, wall, data, acks, inbox)
        self._half_open.add(now, offer, connection, welcome)
        return welcome, None, []

    def _end(self, connection_id: int) -> None:
        connection = self._connections.pop(connection_id)
        self._shares.discard(connection.peer.key.id, connection_id)
        self._decoder_bytes -= connection.decoder.size
        self.sessions.leave(connection)
        if connection.inbox is not None:
            self._inboxes.leave(connection.heard, connection.inbox, connection.decoder.said_goodbye)

    def patience(self, connection_id: int) -> float:
        """How long a connection may stay silent; 0 if there is no such connection."""
        connection = self._connections.get(connection_id)
        if connection is None:
            return _IDLE_LIFE if connection_id in self.subscriptions else 0.0
        return _IDLE_LIFE + 2 * connection.peer.heartbeat

    def expire(self, now: float) -> None:
        """Ends the handshakes and connections that have been silent too long."""
        self.subscriptions.expire(now)
        self._half_open.expire(now)
        self._inboxes.expire(now)
        self.store.unreported.review(now)
        for key in [k for k, c in self._connections.items() if now - c.heard > _IDLE_LIFE]:
            if now - self._connections[key].heard > self.patience(key):
                self._end(key)
