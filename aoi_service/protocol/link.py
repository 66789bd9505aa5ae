"""One link at the sender: its handshakes, its connection, and when it next has a packet.

Give it packets, call `poll` until it returns None, and call it again at `deadline`.

Invariants: a source is sampled only once the pacer allows an update. An unauthenticated packet
can at most start a handshake, which the next ACK on the standing connection calls off.
"""

import math
from collections import Counter

from aoi_service.pacing.pacer import Pacer
from aoi_service.protocol import limits
from aoi_service.protocol.events import (
    Acknowledged,
    Connected,
    Redial,
    Refused,
    Rejected,
    SampleDue,
)
from aoi_service.protocol.gather import Gather
from aoi_service.protocol.handshake.connection import Connection, Connector
from aoi_service.protocol.reasons import PacketError, Reason
from aoi_service.protocol.streams.outbox import Outbox, Slot
from aoi_service.protocol.streams.scheduler import Scheduler
from aoi_service.protocol.transmitter import Terms, Transmitter
from aoi_service.protocol.wire import packets

HEARTBEAT = 1.1
"""Seconds between packets when idle, so that a restarted receiver is refilled within 2 s. It is
over 1 s so that a producer at 1 Hz needs none."""

_PATIENCE = 0.9
"""Seconds of silence before the address is doubted: just under the spacing of probes."""

_PATIENCE_AGAIN = _PATIENCE / 2
"""The same for each new one. It is judged at a probe, so none is then kept for over a second."""

SAMPLE_GRACE = 0.005
"""Seconds for which a packet waits while its sources are read."""


class Link:
    """With `gathers`, packets that are not full keep a little apart."""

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
        self.pacer, self.terms = pacer, terms
        self.rtt: float | None = None
        """The smoothed round trip."""
        self.usual_rtt = 0.0
        """The same, but quick to forget the round trips that sat out an outage."""
        self.scheduler = Scheduler(terms.heartbeat)
        self.transmitter: Transmitter | None = None
        self.frames_from = self.updates_from = self.others_updated = -math.inf
        """When the sender's other links let it send any frame, and new updates; and when one of
        them last sent an update."""
        self.to_sample: list[Slot] = []
        self.reading: set[Slot] = set()
        """The sources that the next packet waits for, until `_held_until`."""
        self.has_sources = False
        self.silent_since = self._address_tried = math.inf
        self._outbox, self._dropped, self._gathers = outbox, dropped, gathers
        self._started, self._hello, self._connector = now, hello, connector
        self._numbered = 0
        self.gather = Gather(outbox)
        self._held_until: float | None = None
        self._ready_since = now

    @property
    def connection(self) -> Connection | None:
        return self.transmitter.connection if self.transmitter else None

    @property
    def packet_limit(self) -> int:
        """The largest datagram that the link is taken to deliver."""
        return self.transmitter.mtu.limit if self.transmitter else limits.MAX_DATAGRAM

    def spare(self, planned: bool) -> tuple[float, float]:
        """The bytes and gain of values that would not bring the next `poll` forward, and so may be
        published as late as that. It takes a packet that is waiting, or a poll that is `planned`
        for the end of gathering."""
        sending, scheduler = self.transmitter, self.scheduler
        if sending is None or sending.connection.format == 1 or len(scheduler.turns) < 2:
            return 0.0, 0.0
        lacking = self.gather.lacking
        if scheduler.ready:
            return sending.full - scheduler.backlog, lacking if lacking > 0 else math.inf
        return sending.full if planned else 0.0, lacking

    def path_opened(self, now: float) -> None:
        """A hello that found no way to leave need not wait for its retry."""
        if self.transmitter is None:
            self._connector.due = now

    def uncertainty(self, now: float) -> float | None:
        return self.connection.offset(now)[1] if self.connection else None

    def is_live(self, now: float) -> bool:
        """Whether the receiver answers."""
        patience = limits.SILENT_HEARTBEATS * max(HEARTBEAT, self.usual_rtt)
        return self.transmitter is not None and now - self.silent_since < patience

    def deadline(self) -> float:
        """When `poll` next has something, if nothing comes in first. It may be in the past."""
        sending = self.transmitter
        if sending is None:
            return self._connector.due
        if self.to_sample:
            return -math.inf
        data, upkeep = self._data_due(sending), self._upkeep_due(sending)
        return data if data < upkeep else upkeep

    def _data_due(self, sending: Transmitter) -> float:
        scheduler = self.scheduler
        due = scheduler.due
        if due < math.inf:
            held = -math.inf
            if self.reading and self._held_until is not None:
                held = self._held_until
            elif scheduler.backlog < sending.full:
                held = self.gather.until
            due = max(due, held, sending.update_due, self.updates_from)
        if sending.fragment_due < due:
            due = sending.fragment_due
        return due if due > self.frames_from else self.frames_from

    def _upkeep_due(self, sending: Transmitter) -> float:
        """When a heartbeat, a probe or a hello is next due, or a packet counts as lost."""
        recovery, beat = sending.recovery, self.terms.heartbeat
        idle = sending.last_sent + (beat if beat > self.usual_rtt else self.usual_rtt)
        return min(
            idle if idle > sending.update_due else sending.update_due,
            sending.ask_due,
            recovery.probe_due,
            recovery.flights.loss_due,
            self._connector.due,
        )

    def poll(self, now: float) -> bytes | SampleDue | Refused | Redial | None:
        """The next packet to send or thing to do."""
        if self.to_sample:
            return SampleDue(self.to_sample.pop().name)
        sending = self.transmitter
        if sending is not None:
            sending.expire(now)
        while (has_data := sending and now >= self._data_due(sending)) or now >= self.deadline():
            if now > self._address_tried and self._doubts_address(now):
                self._address_tried = now
                return Redial(now - self.silent_since)
            if sending is None or now >= self._connector.due:
                hello = self._hello._replace(uptime=now - self._started)
                packet = self._connector.hello(now, hello)
                self.pacer.spent(now, 2 * (len(packet) + self.terms.headers))
            elif not has_data:
                packet = sending.heartbeat(now)
            elif not isinstance(output := self._data(now, sending), bytes):
                if output is None:
                    continue
                return output
            else:
                packet = output
            if self.silent_since == math.inf and (sending is None or sending.ask_due == math.inf):
                self.silent_since = self._address_tried = now
            if sending is not None and sending.connection.next_number >= packets.MAX_NUMBER:
                self._disconnect()
            return packet
        return None

    def _data(self, now: float, sending: Transmitter) -> bytes | SampleDue | Refused | None:
        scheduler = self.scheduler
        scheduler.wake(now)
        if self._held_until is None:  # Reading sources must not restart the wait.
            self._ready_since = max(scheduler.ready_since, self.others_updated)
        room = sending.room(now, self._ready_since)
        if now < self.updates_from:
            room.updates = 0
        if self.has_sources and self._held_until is None:
            self.to_sample = scheduler.due_samples(now, room.target, room.updates)
            if self.to_sample:
                self.reading, self._held_until = set(self.to_sample), now + SAMPLE_GRACE
                return SampleDue(self.to_sample.pop().name)
        self._held_until = None
        packet = sending.data(now, room)
        if packet and self._gathers and len(scheduler.turns) > 1:
            self.gather.sent(now, self.usual_rtt, self.has_sources)
        if packet and self.has_sources:
            scheduler.packet_left()
        slot, sending.unsendable = sending.unsendable, None
        return packet if slot is None else Refused(slot)

    def _doubts_address(self, now: float) -> bool:
        patience = _PATIENCE if self._address_tried == self.silent_since else _PATIENCE_AGAIN
        bulky = self.transmitter is not None and now < self.transmitter.bulky_until
        return not bulky and now - self._address_tried >= max(patience, 3 * self.usual_rtt)

    def close(self) -> bytes | None:
        """The last packet, which frees the streams' names at once. Use the link no further."""
        return self.transmitter.goodbye() if self.transmitter else None

    def _disconnect(self) -> None:
        if self.connection is not None:
            self._numbered += self.connection.next_number
        self.transmitter = None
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
        reason, sending = packets.REJECTIONS.get(code, Reason.UNSUPPORTED), self.transmitter
        if (
            sending
            and connection_id == sending.connection.id
            and number in sending.recovery.flights
        ):
            self._connector.start(self.usual_rtt)
        elif connection_id not in self._connector.pending:
            raise PacketError(Reason.UNKNOWN_CONNECTION)
        self._dropped[reason] += 1
        return Rejected(reason)

    def _welcome(self, now: float, connection_id: int, packet: bytes) -> Connected:
        connection, rtt = self._connector.welcome(now, connection_id, packet)
        connection.format = min(connection.format, self._hello.format)
        self._disconnect()
        self.rtt, self.usual_rtt = rtt, min(rtt, HEARTBEAT)
        self._heard()
        self.pacer.connected(now, rtt)
        self.scheduler.restart(now)
        self.transmitter = Transmitter(
            connection,
            self.pacer,
            self._outbox,
            self.scheduler,
            self._dropped,
            self.terms,
            self._numbered,
        )
        return Connected(rtt)

    def _heard(self) -> None:
        self.silent_since = self._address_tried = math.inf
        self._connector.stop()

    def _ack(
        self, now: float, connection_id: int, number: int, packet: bytes, resent: bool
    ) -> Acknowledged:
        sending = self.transmitter
        if sending is None or connection_id != sending.connection.id:
            raise PacketError(Reason.UNKNOWN_CONNECTION)
        event = sending.acknowledge(now, number, packet, resent)
        self._heard()
        self.rtt = event.rtt if self.rtt is None else self.rtt + (event.rtt - self.rtt) / 8
        self.usual_rtt = min(self.rtt, event.rtt)
        return event
