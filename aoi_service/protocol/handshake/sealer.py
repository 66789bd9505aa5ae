"""What a handshake leaves the end that sends data: ciphers, packet numbers and a clock."""

from collections.abc import Callable, Sequence
from typing import Final

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from aoi_service.protocol.handshake import noise
from aoi_service.protocol.handshake.offset import ClockOffset
from aoi_service.protocol.wire import packets
from aoi_service.protocol.wire.frames import TICK
from aoi_service.protocol.wire.packets import HEADER, HEADER_SIZE, VERSION
from aoi_service.reasons import PacketError, Reason

_SYNC_TOLERANCE: Final = 0.001
"""Seconds by which synced wall clocks may contradict the round trips and still be trusted."""


class Sealer:
    def __init__(
        self,
        connection_id: int,
        forward: ChaCha20Poly1305,
        reverse: ChaCha20Poly1305,
        clock: ClockOffset,
        wall: Callable[[float], float],
        agreed: int = packets.FORMAT,
        epoch: float | None = None,
        joins: Sequence[object] = (),
        inbox: bytes | None = None,
        health: bool = False,
    ) -> None:
        self.id = connection_id
        self.next_number = 0
        self.epoch, self.format = epoch, agreed
        self.joins = joins
        """The ids of the sender's other connections, as its receiver had them at the hello."""
        self.inbox = inbox
        """Names the far end's memory of our queues. None if it knows no queues or expiry."""
        self.health = health
        """Whether the far end takes reports of health."""
        self.wall_clocks_disagree = False
        self._forward = forward
        self._reverse = reverse
        self._wall = wall
        self.clock = clock

    def seal(self, body: bytes) -> bytes:
        """The next packet, which takes the number `next_number`."""
        number = self.next_number
        self.next_number += 1
        header = HEADER.pack(VERSION, packets.DATA, self.id, number)
        return header + self._forward.encrypt(noise.nonce(number), body, header)

    def open(self, number: int, packet: bytes) -> packets.Acknowledgement:
        header, sealed = packet[:HEADER_SIZE], packet[HEADER_SIZE:]
        try:
            return packets.decode_ack(self._reverse.decrypt(noise.nonce(number), sealed, header))
        except InvalidTag:
            raise PacketError(Reason.UNAUTHENTIC) from None

    def learn(self, now: float, sent: float, ack: packets.Acknowledgement) -> None:
        """Sets the clock by a new ACK, of a packet that left at `sent`."""
        self.epoch = ack.epoch
        self.clock.learn(sent, ack.arrived, now)

    def offset(self, when: float) -> tuple[float, float]:
        """The connection's clock minus ours at our time `when`, and a bound on the error."""
        offset, uncertainty = self.clock.at(when)
        if self.epoch is not None:
            by_wall = self._wall(when) - self.epoch - when
            self.wall_clocks_disagree = abs(by_wall - offset) > uncertainty + _SYNC_TOLERANCE
            if not self.wall_clocks_disagree:
                return by_wall, 0.0
        return offset, uncertainty

    def sure_offset(self, now: float, reach: float) -> tuple[float, float]:
        """The same for values that expire within `reach` seconds. The oldest that they may be
        rests on no wall clock, and allows for a jump of either clock since they were born."""
        best, (offset, uncertainty) = self.offset(now)[0], self.clock.at(now)
        jump = self.clock.jump if now < self.clock.jumped + reach else 0.0
        return best, max(best - offset + uncertainty + jump, TICK)
