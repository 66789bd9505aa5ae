"""The end that dials, be it a sender or a subscriber: its hellos, and its doubts in a silence.

Invariant: an unauthenticated packet can at most start a handshake, which `answered` calls off.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from aoi_service.protocol.handshake import noise
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.handshake.offset import ClockOffset
from aoi_service.protocol.handshake.sealer import Sealer
from aoi_service.protocol.wire import packets
from aoi_service.protocol.wire.packets import HEADER, HEADER_SIZE, VERSION
from aoi_service.reasons import PacketError, Reason

_FIRST_RETRY = 0.25
"""Seconds before the second hello. The wait then doubles up to `longest_retry`."""

_HELLOS_KEPT = 512
"""Unanswered hellos whose welcome is still good, which allows a round trip of about 8 minutes."""


class Welcome(NamedTuple):
    sent: float
    """When its hello left."""
    payload: bytes
    outward: ChaCha20Poly1305
    inward: ChaCha20Poly1305


def read_header(packet: bytes) -> tuple[int, int, int]:
    """The type, connection id and number of a packet from the receiver. Raises PacketError."""
    if len(packet) > HEADER_SIZE:
        version, kind, connection_id, number = HEADER.unpack_from(packet)
        if kind == packets.REJECT or (
            version == VERSION and (kind != packets.WELCOME or not number)
        ):
            return kind, connection_id, number
    raise PacketError(Reason.MALFORMED)


class Dialing:
    """Sends `hello` until it is welcomed. Each is new, so its round trip is never ambiguous.

    The program started `now`.
    """

    def __init__(
        self,
        now: float,
        key: Key,
        hello: packets.Hello,
        longest_retry: float,
        wall: Callable[[float], float],
        random: Callable[[int], bytes],
    ) -> None:
        noise.rehearse()
        self.greeting, self.wall = hello, wall
        self.due = -math.inf
        """When the next hello goes; infinite while no connection is wanted."""
        self.silent_since = self.address_tried = math.inf
        """When the first unanswered packet left, and the first from the address now in use."""
        self.pending: dict[int, tuple[float, noise.Initiator]] = {}
        self.key = key
        """For the hellos from now on."""
        self._started, self._random = now, random
        self._retry, self._least_retry, self._longest_retry = _FIRST_RETRY, 0.0, longest_retry
        self._last = self._held_until = -math.inf

    def start(self, rtt: float = 0.0) -> None:
        """Asks for a new connection, no sooner than a retry would, whoever asks and how often.

        Hellos are then at least `rtt` apart, so that they do not swamp a link known to be slow.
        """
        if self.due == math.inf:
            self.due, self._least_retry = self._last + _FIRST_RETRY, rtt

    def start_at(self, when: float) -> None:
        self.due = max(when, self._held_until)

    def hold(self, until: float) -> None:
        """The first hello goes no sooner."""
        self.due = self._held_until = until

    def asked(self, now: float) -> None:
        """A packet has left that should bring an answer."""
        if self.silent_since == math.inf:
            self.silent_since = self.address_tried = now

    def end_silence(self) -> None:
        self.silent_since = self.address_tried = math.inf

    def answered(self) -> None:
        """The connection works, so no other is wanted."""
        self.silent_since = self.address_tried = self.due = math.inf
        self._retry = _FIRST_RETRY
        self.pending.clear()

    @property
    def has_moved(self) -> bool:
        """Whether it has tried another address in this silence."""
        return self.address_tried != self.silent_since

    def move(self, now: float) -> float:
        """The next packet leaves from a new address. Returns how long the silence has lasted."""
        self.address_tried = now
        return now - self.silent_since

    def hello(self, now: float) -> bytes:
        connection_id = int.from_bytes(self._random(8))
        prologue = HEADER.pack(VERSION, packets.HELLO, connection_id, 0) + self.key.id
        entropy = self._random(noise.DH_SIZE)
        payload = packets.encode_hello(self.greeting._replace(uptime=now - self._started))
        initiator = noise.Initiator(prologue, self.key.secret, payload, entropy)
        self.pending[connection_id] = now, initiator
        if len(self.pending) > _HELLOS_KEPT:
            del self.pending[next(iter(self.pending))]
        self._last, self.due = now, now + max(self._retry, self._least_retry)
        self._retry = min(2 * self._retry, self._longest_retry)
        return prologue + initiator.message

    def rejected(self, connection_id: int, packet: bytes, awaited: bool, rtt: float) -> Reason:
        """Takes a reject. It is `awaited` if it names an unanswered packet of our connection.

        Raises PacketError if it names neither that nor a hello.
        """
        if awaited:
            self.start(rtt)
        elif connection_id not in self.pending:
            raise PacketError(Reason.UNKNOWN_CONNECTION)
        return packets.REJECTIONS.get(packet[HEADER_SIZE], Reason.UNSUPPORTED)

    def finish(self, connection_id: int, packet: bytes) -> Welcome:
        """Raises PacketError unless it answers a hello. Call `answered` if its payload is sound."""
        if connection_id not in self.pending:
            raise PacketError(Reason.UNKNOWN_CONNECTION)
        sent, initiator = self.pending[connection_id]
        return Welcome(sent, *initiator.finish(packet[HEADER_SIZE:]))

    def welcome(self, now: float, connection_id: int, packet: bytes) -> tuple[Sealer, float]:
        """The sender's connection that `packet` opens, and the handshake's round trip."""
        sent, payload, outward, inward = self.finish(connection_id, packet)
        epoch, offered, joins, inbox, health = packets.decode_welcome(payload)
        # The connection's clock reads 0 when the hello arrives.
        clock, agreed = ClockOffset(sent, 0.0, now), min(offered, self.greeting.format)
        self.answered()
        terms = agreed, epoch, joins, inbox if self.greeting.queues and agreed > 1 else None
        health = health and agreed > 1
        return Sealer(connection_id, outward, inward, clock, self.wall, *terms, health), now - sent
