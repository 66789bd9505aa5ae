"""One link at the sender: the sending engine, with its handshakes and its address.

Give it packets, call `poll` until it returns None, and call it again at `deadline`.
"""

import math
from collections import Counter
from typing import Final

from aoi_service import limits
from aoi_service.pacing.pacer import Pacer
from aoi_service.protocol.connection.sending import Terms
from aoi_service.protocol.events import (
    Acknowledged,
    Connected,
    Redial,
    Refused,
    Rejected,
    SampleDue,
)
from aoi_service.protocol.handshake.dialing import Dialing, read_header
from aoi_service.protocol.session.link import HEARTBEAT, Link
from aoi_service.protocol.streams.latest.outbox import Outbox
from aoi_service.protocol.streams.queued.queues import Queues
from aoi_service.protocol.wire import packets
from aoi_service.reasons import PacketError, Reason

_PATIENCE: Final = 0.9
"""Seconds of silence before the address is doubted: just under the spacing of probes."""

_PATIENCE_AGAIN: Final = _PATIENCE / 2
"""The same for each new one. It is judged at a probe, so none is then kept for over a second."""

_PATIENCE_TRIPS: Final = 3
"""Round trips that an address is given at the least, on a link too slow for those."""


class SenderLink(Link):
    def __init__(
        self,
        now: float,
        outbox: Outbox,
        dropped: Counter[Reason],
        pacer: Pacer,
        terms: Terms,
        dialing: Dialing,
        gathers: bool,
    ) -> None:
        super().__init__(now, outbox, dropped, pacer, terms, gathers)
        self.dialing = dialing

    @property
    def silent_since(self) -> float:
        return self.dialing.silent_since

    def use_queues(self, queues: Queues, bit: int) -> None:
        """Only a handshake can agree on them, so any that it has made or begun is made again."""
        self.queues, self.bit = queues, bit
        self.dialing.greeting = self.dialing.greeting._replace(queues=True)
        self.dialing.pending.clear()
        self._disconnect()

    def path_opened(self, now: float) -> None:
        """A hello that found no way to leave need not wait for its retry."""
        if self.sending is None:
            self.dialing.start_at(now)

    def is_live(self, now: float) -> bool:
        """Whether the receiver answers."""
        patience = limits.SILENT_HEARTBEATS * max(HEARTBEAT, self.path.usual_rtt)
        return self.sending is not None and now - self.silent_since < patience

    def deadline(self) -> float:
        """When `poll` next has something, if nothing comes in first. It may be in the past."""
        data, hello = self.data_deadline(), self.dialing.due
        return data if data < hello else hello

    def poll(self, now: float) -> bytes | SampleDue | Refused | Redial | None:
        """The next packet to send or thing to do."""
        if self.to_sample:
            return SampleDue(self.to_sample.pop().name)
        sending, dialing = self.sending, self.dialing
        if sending is not None:
            sending.expire(now)
        if self.queues is not None:
            self.queues.expire(now)
        if now > dialing.address_tried and self._doubts_address(now) and now >= self.deadline():
            return Redial(dialing.move(now))
        if now >= dialing.due:
            if self.queues is not None and not self.queues.carriers:
                for slot in self._outbox.lapse(now):
                    self.queues.count_loss(now, slot.name, Reason.EXPIRED, slot.expiry)
            packet = dialing.hello(now)
            self.pacer.spent(now, 2 * (len(packet) + self.terms.headers))
        elif sending is None:
            return None
        elif isinstance(output := self.next_packet(now, sending), bytes):
            packet = output
        else:
            return output
        if sending is None or sending.ask_due == math.inf:
            dialing.asked(now)
        if sending is not None and sending.connection.next_number >= packets.MAX_NUMBER:
            self._disconnect()
        return packet

    def _doubts_address(self, now: float) -> bool:
        patience = _PATIENCE_AGAIN if self.dialing.has_moved else _PATIENCE
        bulky = self.sending is not None and now < self.sending.bulky_until
        waited = now - self.dialing.address_tried
        return not bulky and waited >= max(patience, _PATIENCE_TRIPS * self.path.usual_rtt)

    def _disconnect(self) -> None:
        self.drop_connection()
        self.dialing.start()

    def receive(
        self, now: float, packet: bytes, resent: bool = False
    ) -> Connected | Acknowledged | Rejected | None:
        """Takes a packet from anywhere. None means that it was dropped, and counted.

        It is `resent` if TCP had to repair a loss for it to come.
        """
        try:
            kind, connection_id, number = read_header(packet)
            sending = self.sending
            if sending is not None and connection_id != sending.connection.id:
                sending = None
            if kind == packets.ACK:
                if sending is None:
                    raise PacketError(Reason.UNKNOWN_CONNECTION)
                event = sending.acknowledge(now, number, packet, resent)
                self.dialing.answered()
                return event
            if kind == packets.WELCOME:
                connection, rtt = self.dialing.welcome(now, connection_id, packet)
                self.open(now, connection, rtt)
                return Connected(rtt)
            if kind == packets.REJECT:
                awaited = sending is not None and number in sending.recovery.flights
                reason = self.dialing.rejected(connection_id, packet, awaited, self.path.usual_rtt)
                self._dropped[reason] += 1
                return Rejected(reason)
            raise PacketError(Reason.MALFORMED)
        except PacketError as error:
            self._dropped[error.reason] += 1
            return None
