"""The sending engine of one link: when it next has a packet, and what an ACK teaches it.

It knows nothing of who dialled. `SenderLink` adds that, and a receiver runs one of these for
each subscriber. Call `next_packet` until it returns None, and again at `data_deadline`.

Invariant: a source is sampled only once the pacer allows an update.
"""

import math
from collections import Counter
from typing import Final

from aoi_service import limits
from aoi_service.pacing.pacer import Pacer
from aoi_service.protocol.connection.format1 import sending_half
from aoi_service.protocol.connection.handlers import Rider
from aoi_service.protocol.connection.path import Path
from aoi_service.protocol.connection.sending import SendingHalf, Terms
from aoi_service.protocol.events import Refused, SampleDue
from aoi_service.protocol.handshake.sealer import Sealer
from aoi_service.protocol.session.gather import Gather
from aoi_service.protocol.streams.latest.outbox import Outbox, Slot
from aoi_service.protocol.streams.latest.scheduler import Scheduler
from aoi_service.protocol.streams.queued.queues import Queues
from aoi_service.reasons import Reason

HEARTBEAT: Final = 1.1
"""Seconds between packets when idle, so that a restarted receiver is refilled within 2 s. It is
over 1 s so that a producer at 1 Hz needs none."""

SAMPLE_GRACE: Final = 0.005
"""Seconds for which a packet waits while its sources are read."""

NONE_SPARE = 0.0, 0.0, -math.inf


class Link:
    """With `gathers`, packets that are not full keep a little apart."""

    def __init__(
        self,
        now: float,
        outbox: Outbox,
        dropped: Counter[Reason],
        pacer: Pacer,
        terms: Terms,
        gathers: bool,
    ) -> None:
        self.pacer, self.terms = pacer, terms
        self.path = Path()
        self.given_up: list[str] = []
        """The streams whose `once` values were unacknowledged when this connection began."""
        self.scheduler = Scheduler(terms.heartbeat)
        self.sending: SendingHalf | None = None
        self.frames_from = self.updates_from = self.others_updated = -math.inf
        """When the sender's other links let it send any frame, and new updates; and when one of
        them last sent an update."""
        self.to_sample: list[Slot] = []
        self.reading: set[Slot] = set()
        """The sources that the next packet waits for, until `_held_until`."""
        self.has_sources = False
        self.queues: Queues | None = None
        self.bit = 1
        """The queues that its connections carry, and what stands for it among their links."""
        self._outbox, self._dropped, self._gathers = outbox, dropped, gathers
        self._numbered = 0
        self.gather = Gather(outbox)
        self._held_until: float | None = None
        self._ready_since = self._last_data = now
        self.rider: Rider | None = None
        self.held = 0.0
        self.data_packets = self.data_bytes = 0
        """The seconds for which values have waited to go, and the packets that they went in."""

    @property
    def rtt(self) -> float | None:
        return self.path.rtt

    @property
    def connection(self) -> Sealer | None:
        return self.sending.connection if self.sending else None

    @property
    def packet_limit(self) -> int:
        """The largest datagram that the link is taken to deliver."""
        return self.sending.mtu.limit if self.sending else limits.MAX_DATAGRAM

    def spare(self) -> tuple[float, float, float]:
        """The bytes and gain of values that could leave no sooner than a time, and that time. So
        they may be published as late as that."""
        sending, scheduler = self.sending, self.scheduler
        if sending is None or not sending.is_framed or len(scheduler.turns) < 2:
            return NONE_SPARE
        lacking, opens = self.gather.lacking, max(self.gather.until, sending.update_due)
        return sending.full - scheduler.backlog, lacking if lacking > 0 else math.inf, opens

    def uncertainty(self, now: float) -> float | None:
        return self.connection.offset(now)[1] if self.connection else None

    def open(self, now: float, connection: Sealer, rtt: float) -> None:
        """A handshake of `rtt` ended `now`. The other end may be a new one, which has nothing."""
        self.drop_connection()
        self.path.restart(rtt, HEARTBEAT)
        self.pacer.connected(now, rtt)
        slots = self._outbox.slots.values()
        self.given_up = [
            s.name for s in slots if s.once and not (s.unsent or s.settled or s.expiry)
        ]
        if self.given_up:
            self._dropped[Reason.LOST] += len(self.given_up)
        self.scheduler.restart(now)
        parts = self.path, self.pacer, self._outbox, self.scheduler, self._dropped, self.terms
        self.sending = sending_half(connection.format)(connection, *parts, self._numbered)
        self.sending.rider, self._last_data = self.rider, now
        if self.queues is not None:
            self.sending.carry(now, self.queues, self.bit)

    def drop_connection(self) -> None:
        if self.sending is not None:
            self._numbered += self.sending.connection.next_number
            self.sending.drop()
        self.sending = None

    def path_abandoned(self) -> None:
        """A silent TCP path has been given up. Whichever path answers first, the others are then
        closed with the packets that they hold."""
        if self.sending is not None:
            self.sending.path_abandoned()

    def data_deadline(self) -> float:
        """When `next_packet` next has something, if nothing comes in first."""
        sending = self.sending
        if sending is None:
            return math.inf
        if self.to_sample:
            return -math.inf
        data, upkeep = self._data_due(sending), self._upkeep_due(sending)
        if sending.queued is not None and sending.queued.timer < data:
            data = sending.queued.timer
        return data if data < upkeep else upkeep

    def _data_due(self, sending: SendingHalf) -> float:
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
        if sending.queued is not None and sending.queued.is_ready:
            held = self._held_until if self.reading and self._held_until is not None else -math.inf
            due = min(due, max(sending.queued_due(due), held))
        return due if due > self.frames_from else self.frames_from

    def _upkeep_due(self, sending: SendingHalf) -> float:
        """When a heartbeat or a probe is next due, or a packet counts as lost."""
        recovery, beat, rtt = sending.recovery, self.terms.heartbeat, self.path.usual_rtt
        idle = sending.last_sent + (beat if beat > rtt else rtt)
        if idle <= sending.update_due:
            idle = max(idle, sending.heartbeat_from)
        return min(idle, sending.ask_due, recovery.probe_due, recovery.flights.loss_due)

    def next_packet(self, now: float, sending: SendingHalf) -> bytes | SampleDue | Refused | None:
        """The next packet to send or thing to do. Let `sending` expire what is lost first."""
        if self.to_sample:
            return SampleDue(self.to_sample.pop().name)
        if sending.queued is not None and now >= sending.queued.timer:
            sending.queued.wake(now)
        while now >= self._data_due(sending):
            if (output := self._data(now, sending)) is not None:
                return output
        return sending.heartbeat(now) if now >= self._upkeep_due(sending) else None

    def _data(self, now: float, sending: SendingHalf) -> bytes | SampleDue | Refused | None:
        scheduler = self.scheduler
        waited = scheduler.ready_since if scheduler.ready else scheduler.due
        if waited < self._last_data or (sending.queued is not None and sending.queued.has_backlog):
            waited = self._last_data
        if waited < now:
            self.held += now - waited
        self._last_data = now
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
        if self.pacer.pair_due:
            return sending.lead(now)
        self._held_until = None
        if packet := sending.data(now, room):
            self.data_packets += 1
            self.data_bytes += len(packet)
        if packet and self._gathers and len(scheduler.turns) > 1:
            self.gather.sent(now, self.path.usual_rtt, self.has_sources)
        if packet and self.has_sources:
            scheduler.packet_left()
        slot, sending.unsendable = sending.unsendable, None
        return packet if slot is None else Refused(slot)

    def close(self) -> bytes | None:
        """The last packet, which frees the streams' names at once. Use the link no further."""
        return self.sending.goodbye() if self.sending else None
