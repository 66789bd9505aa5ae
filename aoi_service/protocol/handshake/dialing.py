"""The sender's side of a connection: the handshake that opens it, its ciphers and its clock."""

import math
from collections.abc import Callable

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from aoi_service.protocol.handshake import noise
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.handshake.offset import ClockOffset
from aoi_service.protocol.handshake.sealer import Sealer
from aoi_service.protocol.wire import packets
from aoi_service.protocol.wire.packets import HEADER, HEADER_SIZE, VERSION
from aoi_service.reasons import PacketError, Reason

_FIRST_RETRY = 0.25
"""Seconds before the second hello. The wait then doubles up to the connector's `longest_retry`."""

_HELLOS_KEPT = 512
"""Unanswered hellos whose welcome is still good, which allows a round trip of about 8 minutes."""


class Connector:
    """Sends hellos until one is welcomed. Each is new, so its round trip is never ambiguous."""

    def __init__(
        self,
        key: Key,
        longest_retry: float,
        wall: Callable[[float], float],
        random: Callable[[int], bytes],
    ) -> None:
        noise.rehearse()
        self.due = -math.inf
        """When the next hello goes; infinite while no connection is wanted."""
        self._key = key
        self._longest_retry = longest_retry
        self._wall = wall
        self._random = random
        self._retry = _FIRST_RETRY
        self._least_retry = 0.0
        self._last = -math.inf
        self.pending: dict[int, tuple[float, noise.Initiator]] = {}

    def start(self, rtt: float = 0.0) -> None:
        """Asks for a new connection, no sooner than a retry would, whoever asks and how often.

        Hellos are then at least `rtt` apart, so that they do not swamp a link known to be slow.
        """
        if self.due == math.inf:
            self.due, self._least_retry = self._last + _FIRST_RETRY, rtt

    def stop(self) -> None:
        self.due, self._retry = math.inf, _FIRST_RETRY
        self.pending.clear()

    def hello(self, now: float, hello: packets.Hello) -> bytes:
        connection_id = int.from_bytes(self._random(8))
        prologue = HEADER.pack(VERSION, packets.HELLO, connection_id, 0) + self._key.id
        entropy = self._random(noise.DH_SIZE)
        initiator = noise.Initiator(
            prologue, self._key.secret, packets.encode_hello(hello), entropy
        )
        self.pending[connection_id] = now, initiator
        if len(self.pending) > _HELLOS_KEPT:
            del self.pending[next(iter(self.pending))]
        self._last, self.due = now, now + max(self._retry, self._least_retry)
        self._retry = min(2 * self._retry, self._longest_retry)
        return prologue + initiator.message

    def finish(
        self, connection_id: int, packet: bytes
    ) -> tuple[float, bytes, ChaCha20Poly1305, ChaCha20Poly1305]:
        """When a welcome's hello left, its payload, and the ciphers from and to this end."""
        if connection_id not in self.pending:
            raise PacketError(Reason.UNKNOWN_CONNECTION)
        sent, initiator = self.pending[connection_id]
        return sent, *initiator.finish(packet[HEADER_SIZE:])

    def welcome(self, now: float, connection_id: int, packet: bytes) -> tuple[Sealer, float]:
        """The sender's connection that `packet` opens, and the handshake's round trip."""
        sent, payload, forward, reverse = self.finish(connection_id, packet)
        # The connection's clock reads 0 when the hello arrives.
        clock = ClockOffset(sent, 0.0, now)
        connection = Sealer(connection_id, forward, reverse, clock, self._wall)
        connection.epoch, connection.format, connection.joins = packets.decode_welcome(payload)
        self.stop()
        return connection, now - sent
