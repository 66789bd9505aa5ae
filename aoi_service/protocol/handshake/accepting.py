"""The end that listens, for senders and subscribers alike: its keys, and the hellos it answers.

Invariant: a hello alone makes at most a half-open entry, since anyone on the path can replay one.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from aoi_service import limits
from aoi_service.protocol.handshake import noise
from aoi_service.protocol.handshake.keys import OPEN_KEY, Key
from aoi_service.protocol.shares import Shares
from aoi_service.protocol.wire import packets
from aoi_service.protocol.wire.packets import HEADER, HEADER_SIZE, VERSION
from aoi_service.reasons import PacketError, Reason

_PROLOGUE_SIZE = HEADER_SIZE + packets.KEY_ID_SIZE

_BURST = 1.0
"""Seconds' worth of handshakes that may come at once."""

Opening = TypeVar("Opening")


class Offer(NamedTuple):
    """An authentic hello, with the format and the clock that both ends can use."""

    id: int
    key: Key
    hello: packets.Hello
    responder: noise.Responder


class Accepting:
    """Keys with the same secret add their rights together."""

    def __init__(
        self, keys: Iterable[Key], synced: bool, newest_format: int, random: Callable[[int], bytes]
    ) -> None:
        noise.rehearse()
        self.keys: dict[bytes, Key] = {}
        """By their ids."""
        self.use(keys)
        self._synced, self._format, self._random = synced, newest_format, random
        self._paid_until = -math.inf
        self._answered: Counter[bytes] = Counter()
        """Handshakes by key, since the last time that all were paid for."""
        self._most_answered = 0

    def use(self, keys: Iterable[Key]) -> list[bytes]:
        """Replaces the keys. Returns the ids of those that are gone, or have other rights now."""
        before, self.keys = self.keys, {}
        for key in keys:
            also = self.keys.get(key.id) or Key(key.secret, (), ())
            streams, read = sorted({*key.streams, *also.streams}), sorted({*key.read, *also.read})
            self.keys[key.id] = Key(key.secret, tuple(streams), tuple(read))
        return [key_id for key_id, key in before.items() if self.keys.get(key_id) != key]

    def read(self, connection_id: int, packet: bytes) -> Offer:
        """Raises PacketError unless the hello was made with one of the keys."""
        key = self._key(packet[HEADER_SIZE:_PROLOGUE_SIZE])
        responder = noise.Responder(packet[:_PROLOGUE_SIZE], key.secret, packet[_PROLOGUE_SIZE:])
        hello = packets.decode_hello(responder.payload)
        synced, agreed = hello.synced or self._synced, min(hello.format, self._format)
        return Offer(connection_id, key, hello._replace(synced=synced, format=agreed), responder)

    def _key(self, key_id: bytes) -> Key:
        if key_id in self.keys:
            return self.keys[key_id]
        if key_id == OPEN_KEY.id:
            detail = "the sender has no key: give it this receiver's with --key-file"
        elif OPEN_KEY.id in self.keys:
            detail = f"the sender has key {key_id.hex()} and this receiver has none: add --key-file"
        else:
            detail = f"the sender has key {key_id.hex()}, which is in no --key-file or --key-dir"
        raise PacketError(Reason.UNKNOWN_KEY, detail)

    def answer(
        self, now: float, offer: Offer, payload: bytes
    ) -> tuple[bytes, ChaCha20Poly1305, ChaCha20Poly1305]:
        """The welcome, and the ciphers to and from this end.

        Past the rate, raises PacketError for the key that has had most.
        """
        if self._paid_until <= now:
            self._answered.clear()
            self._most_answered = 0
        answered = self._answered[offer.key.id] + 1
        if self._paid_until > now + _BURST and answered > self._most_answered:
            rate = limits.MAX_HANDSHAKE_RATE
            raise PacketError(Reason.HANDSHAKE_LIMIT, f"more than {rate} handshakes a second")
        self._answered[offer.key.id] = answered
        self._most_answered = max(self._most_answered, answered)
        self._paid_until = max(self._paid_until, now) + 1 / limits.MAX_HANDSHAKE_RATE
        message, inward, outward = offer.responder.answer(payload, self._random(noise.DH_SIZE))
        return HEADER.pack(VERSION, packets.WELCOME, offer.id, 0) + message, inward, outward


class HalfOpen(Generic[Opening]):
    """Handshakes that were answered, and have `life` seconds to be confirmed in. By their ids."""

    def __init__(self, life: float, dropped: Counter[Reason]) -> None:
        self._life, self._dropped = life, dropped
        self._entries: dict[int, tuple[Opening, bytes, float, bytes]] = {}
        self._shares: Shares[int] = Shares()
        self._evicted = 0

    def add(self, now: float, offer: Offer, opening: Opening, welcome: bytes) -> None:
        """If there are too many, the key that has most loses its oldest."""
        if len(self._entries) >= limits.MAX_HALF_OPEN:
            self.discard(self._shares.oldest(self._shares.largest()))
            self._dropped[Reason.HANDSHAKE_LIMIT] += 1
            self._evicted += 1
        self._entries[offer.id] = opening, welcome, now, offer.key.id
        self._shares.add(offer.key.id, offer.id)

    def get(self, connection_id: int) -> Opening | None:
        entry = self._entries.get(connection_id)
        return entry[0] if entry else None

    def welcome(self, connection_id: int) -> bytes:
        """What a hello that comes again is given, so that no key is made twice."""
        return self._entries[connection_id][1]

    def discard(self, connection_id: int) -> None:
        if entry := self._entries.pop(connection_id, None):
            self._shares.discard(entry[3], connection_id)

    def revoke(self, key_id: bytes) -> None:
        for connection_id in list(self._shares.of(key_id)):
            self.discard(connection_id)

    def expire(self, now: float) -> None:
        for late in [each for each, entry in self._entries.items() if now - entry[2] > self._life]:
            self.discard(late)

    def take_evicted(self) -> int:
        """How many have had to make way since the last call."""
        evicted, self._evicted = self._evicted, 0
        return evicted
