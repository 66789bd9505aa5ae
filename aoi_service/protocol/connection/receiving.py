"""The receiving end of one connection: its replay window, its decoder and its ACKs.

Invariant: a packet's number is admitted once, so an ACK's nonce is never used twice.
"""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar, Final, Protocol

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from aoi_service.protocol.connection.decoder import Decoder
from aoi_service.protocol.handshake import noise
from aoi_service.protocol.health.loss import LossMeter
from aoi_service.protocol.streams.latest.store import Store, Stream
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.streams.queued.inbox import Inbox
from aoi_service.protocol.wire import packets
from aoi_service.protocol.wire.packets import HEADER, HEADER_SIZE, HISTORY, VERSION
from aoi_service.reasons import Dropped, PacketError, Reason

_WINDOW_MASK: Final = (2 << HISTORY) - 1

_FEW_REFUSALS: Final = 3
"""Frames that an ACK can always answer one by one, so that the smallest packets make progress."""

Receipt = tuple[bytes | None, int | None, list[Stream | Dropped]]
"""The reply to send; the connection's id, if the packet was authentic and followed the handshake;
and each stream that changed and each thing that was dropped. It is a plain tuple, for speed."""


class Decoding(Protocol):
    """`Decoder` describes it."""

    said_goodbye: bool
    peer: Peer
    size: int
    reports: bytes

    def take(
        self, now: float, number: int, body: bytes, events: list[Stream | Dropped]
    ) -> tuple[float, list[Reason | None]]: ...


class ReceivingHalf:
    """The connection's clock reads 0 `now`. `wall` is given if the ends trust their wall clocks."""

    _vouches: ClassVar[bool] = True
    """Whether an ACK says that the packets before it were taken, and not only that they came."""

    __slots__ = (
        "_counted",
        "_missing",
        "_newest",
        "_refused",
        "_wall",
        "decoder",
        "decrypt",
        "encrypt",
        "heard",
        "id",
        "inbox",
        "opened",
        "peer",
    )

    def __init__(
        self,
        now: float,
        connection_id: int,
        store: Store,
        peer: Peer,
        wall: Callable[[float], float] | None,
        data: ChaCha20Poly1305,
        acks: ChaCha20Poly1305,
        inbox: Inbox | None = None,
    ) -> None:
        self.id, self.inbox = connection_id, inbox
        self.opened = self.heard = now
        self.peer, self._wall = peer, wall
        self.decoder = self._new_decoder(store, peer, now, inbox)
        self.decrypt, self.encrypt = data.decrypt, acks.encrypt
        # The replay window. Bit i of `_missing` is set while packet newest − i may still come, and
        # of `_refused` if a frame in it was refused.
        self._newest = self._counted = -1
        self._missing = self._refused = 0

    def _new_decoder(self, store: Store, peer: Peer, now: float, inbox: Inbox | None) -> Decoding:
        return Decoder(store, peer, now, inbox)

    def _ack_encoder(self) -> Callable[..., bytes]:
        return packets.encode_ack

    def belong_to(self, peer: Peer) -> None:
        """Its sender turns out to be one that is known already."""
        self.peer = self.decoder.peer = peer

    def open(self, number: int, packet: bytes) -> bytes:
        """The body of a data packet. Raises PacketError unless it is authentic."""
        try:
            return self.decrypt(noise.nonce(number), packet[HEADER_SIZE:], packet[:HEADER_SIZE])
        except InvalidTag:
            raise PacketError(Reason.UNAUTHENTIC, "a damaged or forged packet") from None

    def take(
        self, now: float, number: int, body: bytes, events: list[Stream | Dropped]
    ) -> tuple[bytes | None, Sequence[Reason | None]]:
        """Applies an authentic packet, or raises PacketError if it was seen before.

        Returns its ACK, if one is due, and the refusals.
        """
        in_order, missing = number == self._newest + 1, 0
        if in_order and not self._missing and not self._refused:
            self._newest = number
        else:
            self._admit(now, number)
            missing = self._not_taken(number)
        self.heard = self.peer.heard = now
        quiet_until, refusals = self.decoder.take(now, number, body, events)
        if refusals:
            # Only its own ACK says what was refused in a packet. Later ones must not vouch for it.
            self._refused |= self._vouches << self._newest - number
        # A packet out of order tells of a loss, which the sender can repair the sooner.
        elif now < quiet_until and (in_order or not self._vouches or quiet_until == math.inf):
            return None, refusals
        epoch = self._wall(self.opened) if self._wall else None
        encode = self._ack_encoder()
        ack = encode(now - self.opened, missing, refusals, epoch, self.decoder.reports)
        if len(refusals) > _FEW_REFUSALS and (excess := len(ack) - len(body)) > 0:
            # Frames compress and refusals do not, and the packet's address may be forged.
            told = packets.shorten(refusals, max(len(refusals) - excess, _FEW_REFUSALS))
            ack = encode(now - self.opened, missing, told, epoch)
        header = HEADER.pack(VERSION, packets.ACK, self.id, number)
        return header + self.encrypt(noise.nonce(number), ack, header), refusals

    def _admit(self, now: float, number: int) -> None:
        ahead = number - self._newest
        if ahead > 0:
            shift = min(ahead, HISTORY + 1)
            self._missing = (self._missing << shift | (1 << shift) - 2) & _WINDOW_MASK
            self._refused = self._refused << shift & _WINDOW_MASK
            self._newest = number
        elif self._missing >> -ahead & 1:
            self._missing ^= 1 << -ahead
        else:
            raise PacketError(Reason.REPLAY)
        if not self.peer.bonded:  # One link of several says little of the sender.
            meter = self.peer.health.loss = self.peer.health.loss or LossMeter()
            meter.note(now, self._newest - self._counted, ahead - 1 if ahead > 0 else -1)
            self._counted = self._newest

    def _not_taken(self, number: int) -> int:
        """The `missing` bits for a packet's ACK. Packets beyond the window count as missing."""
        behind = self._newest - number
        bits = (self._missing | self._refused) >> behind + 1
        if behind and self._vouches:
            bits |= (1 << behind) - 1 << HISTORY - behind
        return bits
