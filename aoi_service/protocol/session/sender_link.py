"""One link at the sender: the sending engine, with its handshakes and its address.

Give it packets, call `poll` until it returns None, and call it again at `deadline`.

Invariant: an unauthenticated packet can at most start a handshake, which the next ACK on the
standing connection calls off.
"""

import math
from collections import Counter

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
from aoi_service.protocol.handshake.dialing import Connector
from aoi_service.protocol.session.link import HEARTBEAT, Link
from aoi_service.protocol.streams.latest.outbox import Outbox
from aoi_service.protocol.wire import packets
from aoi_service.reasons import PacketError, Reason

_PATIENCE = 0.9
"""Seconds of silence before the address is doubted: just under the spacing of probes."""

_PATIENCE_AGAIN = _PATIENCE / 2
"""The same for each new one. It is judged at a probe, so none is then kept for over a second."""


class SenderLink(Link):
    def __init__(
        self,
        now: float,
        outbox: Outbox,
        dropped: Counter[Reason],
        pacer: Pacer,
        terms: Terms,
        connector: Connector,
        hello: packets.Hello,
        gathers: bool,
    ) -> None:
        super().__init__(now, outbox, dropped, pacer, terms, gathers)
        self.silent_since = self._address_tried = math.inf
        self._started, self._hello, self._connector = now, hello, connector

    def path_opened(self, now: float) -> None:
        """A hello that found no way to leave need not wait for its retry."""
        if self.sending is None:
            self._connector.due = now

    def is_live(self, now: float) -> bool:
        """Whether the receiver answers."""
        patience = limits.SILENT_HEARTBEATS * max(HEARTBEAT, self.path.usual_rtt)
        return self.sending is not None and now - self.silent_since < patience

    def deadline(self) -> float:
        """When `poll` next has something, if nothing comes in first. It may be in the past."""
        data, hello = self.data_deadline(), self._connector.due
        return data if data < hello else hello

    def poll(self, now: float) -> bytes | SampleDue | Refused | Redial | None:
        """The next packet to send or thing to do."""
        if self.to_sample:
            return SampleDue(self.to_sample.pop().name)
        sending = self.sending
        if sending is not None:
            sending.expire(now)
        if now > self._address_tried and self._doubts_address(now) and now >= self.deadline():
            self._address_tried = now
            return Redial(now - self.silent_since)
        if now >= self._connector.due:
            hello = self._hello._replace(uptime=now - self._started)
            packet = self._connector.hello(now, hello)
            self.pacer.spent(now, 2 * (len(packet) + self.terms.headers))
        elif sending is None:
            return None
        elif isinstance(output := self.next_packet(now, sending), bytes):
            packet = output
        else:
            return output
        if self.silent_since == math.inf and (sending is None or sending.ask_due == math.inf):
            self.silent_since = self._address_tried = now
        if sending is not None and sending.connection.next_number >= packets.MAX_NUMBER:
            self._disconnect()
        return packet

    def _doubts_address(self, now: float) -> bool:
        patience = _PATIENCE if self._address_tried == self.silent_since else _PATIENCE_AGAIN
        bulky = self.sending is not None and now < self.sending.bulky_until
        return not bulky and now - self._address_tried >= max(patience, 3 * self.path.usual_rtt)

    def _disconnect(self) -> None:
        if self.connection is not None:
            self._numbered += self.connection.next_number
        self.sending = None
        self._connector.start()

    def receive(
        self, now: float, packet: bytes, resent: bool = False
    ) -> Connected | Acknowledged | Rejected | None:
        """Takes a packet from anywhere. None means that it was dropped, and counted.

        It is `resent` if TCP had to repair a loss for it to come.
        """
        try:
            if len(packet) <= packets.HEADER_SIZE:
                raise PacketError(Reason.MALFORMED)
            version, kind, connection_id, number = packets.HEADER.unpack_from(packet)
            if kind == packets.REJECT:
                return self._reject(connection_id, number, packet[packets.HEADER_SIZE])
            if version == packets.VERSION and kind == packets.ACK:
                return self._ack(now, connection_id, number, packet, resent)
            if version == packets.VERSION and kind == packets.WELCOME and number == 0:
                return self._welcome(now, connection_id, packet)
            raise PacketError(Reason.MALFORMED)
        except PacketError as error:
            self._dropped[error.reason] += 1
            return None

    def _reject(self, connection_id: int, number: int, code: int) -> Rejected:
        reason, sending = packets.REJECTIONS.get(code, Reason.UNSUPPORTED), self.sending
        if (
            sending
            and connection_id == sending.connection.id
            and number in sending.recovery.flights
        ):
            self._connector.start(self.path.usual_rtt)
        elif connection_id not in self._connector.pending:
            raise PacketError(Reason.UNKNOWN_CONNECTION)
        self._dropped[reason] += 1
        return Rejected(reason)

    def _welcome(self, now: float, connection_id: int, packet: bytes) -> Connected:
        connection, rtt = self._connector.welcome(now, connection_id, packet)
        connection.format = min(connection.format, self._hello.format)
        self._disconnect()
        self._heard()
        self.open(now, connection, rtt)
        return Connected(rtt)

    def _heard(self) -> None:
        self.silent_since = self._address_tried = math.inf
        self._connector.stop()

    def _ack(
        self, now: float, connection_id: int, number: int, packet: bytes, resent: bool
    ) -> Acknowledged:
        sending = self.sending
        if sending is None or connection_id != sending.connection.id:
            raise PacketError(Reason.UNKNOWN_CONNECTION)
        event = sending.acknowledge(now, number, packet, resent)
        self._heard()
        return event
