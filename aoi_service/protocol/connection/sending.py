"""The packets of one connection: when each may go, what it holds, and what its ACK teaches.

This is format 2. `format1.py` overrides what differs for an older receiver.
"""

import math
from collections import Counter
from functools import partial
from typing import Final, NamedTuple

from aoi_service import limits
from aoi_service.pacing.estimators.mtu import LEAST, PathMtu
from aoi_service.pacing.pacer import Ack, Pacer, Sent, Tally
from aoi_service.protocol.connection.builder import Builder, Contents, Room
from aoi_service.protocol.connection.delivery import Fragments, Updates
from aoi_service.protocol.connection.encoder import Encoder, Outgoing
from aoi_service.protocol.connection.flights import Flight
from aoi_service.protocol.connection.handlers import MOST_RIDING, Rider
from aoi_service.protocol.connection.multiplexer import Multiplexer
from aoi_service.protocol.connection.path import Path
from aoi_service.protocol.connection.queued import QueueSending
from aoi_service.protocol.connection.recovery import Recovery
from aoi_service.protocol.events import Acknowledged
from aoi_service.protocol.handshake.sealer import Sealer
from aoi_service.protocol.streams.latest.outbox import Outbox, Slot
from aoi_service.protocol.streams.latest.scheduler import Scheduler
from aoi_service.protocol.streams.queued.queues import Queues
from aoi_service.protocol.wire import frames, packets
from aoi_service.reasons import PacketError, Reason

_ENVELOPE: Final = packets.HEADER_SIZE + packets.TAG_SIZE + frames.LONGEST_STAMP

_FOLLOW_UP: Final = 2
"""Spacings, and at least a timeout. After packets this close, another will soon ask for an ACK."""

_SMALL_PROBE: Final = 2
"""Every so many timeouts in a row the probe is small, in case it is size that the link drops."""

_RIDERS_SHARE: Final = 3
"""Riders get one part in so many of a packet with other frames."""

_SHOWN: Final = 3200
_SHOWN_ALONE: Final = 32_000
"""Bytes of a queue's backlog that the pacer hears of: beside other traffic, and with none. It
makes packets larger for a backlog, and everything else waits behind each."""


class Terms(NamedTuple):
    """What is the same for each of a sender's connections."""

    cost: float
    update_spacing: float
    heartbeat: float
    compress: bool
    tcp: bool
    metered: bool = False
    """A budget in bytes holds it, so nothing may go before the pacer allows."""

    @property
    def headers(self) -> int:
        """Bytes around a packet. For UDP, IPv4 takes 20 fewer, so a budget errs on the safe side.

        For TCP they are IPv6, TCP and the length, and half of a bare TCP ACK.
        """
        return 76 + 36 if self.tcp else 48


class SendingHalf:
    """`numbered` counts the packets of earlier connections, since the pacer's numbers carry on."""

    is_framed = True
    """Whether it carries several updates in a packet, fragments, metadata and removals."""
    _handler = Updates
    _most_updates = limits.MAX_FRAMES
    _heartbeat_body = b""
    _goodbye_body = frames.encode_goodbye()

    def __init__(
        self,
        connection: Sealer,
        path: Path,
        pacer: Pacer,
        outbox: Outbox,
        scheduler: Scheduler,
        dropped: Counter[Reason],
        terms: Terms,
        numbered: int,
    ) -> None:
        self.connection = connection
        self.mtu = PathMtu(limits.MAX_DATAGRAM)
        self.encoder = Encoder(terms.compress)
        self.recovery = Recovery(dropped)
        self.updates = self._handler(outbox, scheduler, self.encoder, dropped, terms.heartbeat)
        self._fragments = Fragments(self.updates)
        self.last_sent = self._last_update = -math.inf
        self.ask_due = math.inf
        """When to ask for an ACK with a heartbeat, if the last packet did not."""
        self.bulky_until = -math.inf
        """Until then a whole large value may still be crossing."""
        self.unsendable: Slot | None = None
        """A stream whose value has just turned out not to fit in any packet."""
        self._path, self._pacer, self._scheduler = path, pacer, scheduler
        self._terms, self._numbered = terms, numbered
        self.turn = 0.0
        """Seconds that its owner may put between packets, apart from the pacer."""
        self._tally = Tally()
        """What the pacer returned for the last packet that it was told of."""
        self.led = False
        """Whether that was a heartbeat which leads a pair."""
        self._repaired: list[Flight] = []
        """Losses that the pacer has yet to hear of."""
        self._unanswered = 0
        """Packets in a row that left after a timeout."""
        self._rtt_before_stall: float | None = None
        """Set from when a path is abandoned until the next ACK."""
        self._known_from = 0
        """The pacer has forgotten the packets before this one."""
        self._clock_zero = 0.0
        """When a hello would have arrived had the pacer's last start been a handshake."""
        self._had_backlog = False
        self.full = 0
        """The bytes of frames that the last packet aimed for."""
        self.queued: QueueSending | None = None
        self._paced: float | None = None
        self._multiplexer = Multiplexer(path, scheduler)
        self.rider: Rider | None = None
        self._counted = 0
        """Packets that the path's meter of loss has been told of."""
        self._ask_pacer()

    def carry(self, now: float, queues: Queues, link: int) -> None:
        """Has it send from `queues`, as the link with that bit, until `drop`."""
        terms = self._terms
        parts = self.connection, self._path, self._pacer, link, terms.compress, terms.heartbeat
        self.queued = QueueSending(queues, *parts)
        self.updates.takes_expiry, self.updates.queues = bool(self.queued.token), queues
        self._ask_pacer()
        queues.attach(now, self.queued)

    def drop(self) -> None:
        if self.queued is not None:
            self.queued.queues.carriers.remove(self.queued)

    def queued_due(self, state_due: float) -> float:
        """When a packet may go for the queues, which are ready. State's is due at `state_due`."""
        assert self.queued is not None
        # The pace lets a packet go within this time, so after it the window must be shut.
        service = (self.full + self._terms.headers) / (self._pacer.rate or math.inf)
        patience = math.inf if self._terms.metered else service
        return self._multiplexer.due(self.queued, self.paced, patience, state_due)

    def _ask_pacer(self) -> None:
        """What it allows changes only with a packet, out or in."""
        self._paced = None
        self.update_due = max(self._pacer.next_send(), self.bulky_until)
        self.fragment_due = self.paced if self.encoder.carrying else math.inf

    @property
    def paced(self) -> float:
        """When the pacer allows fragments and queue frames, which no price or rate of updates
        holds. Most packets have neither, so it is asked only when needed."""
        if self._paced is None:
            self._paced = self._pacer.next_fragment()
        return self._paced

    @property
    def heartbeat_from(self) -> float:
        """A shut window holds a heartbeat back. A rule's wait does not, or the receiver would take
        a long one for a dead link."""
        return min(self.update_due, max(self._pacer.next_fragment(), self.bulky_until))

    def expire(self, now: float) -> None:
        recovery = self.recovery
        if now >= recovery.probe_due or now >= recovery.flights.loss_due:
            self._unanswered += now >= recovery.probe_due
            recovery.expire(now)
            self._ask_pacer()

    def probe(self, now: float) -> None:
        """The other end hears nothing. So the last packet is lost, and one may go at once."""
        self.recovery.probe_at(now)
        self.expire(now)
        self.update_due = self._paced = now

    def path_abandoned(self) -> None:
        """Packets from now until the next ACK may never leave."""
        self._rtt_before_stall = self._path.usual_rtt

    def size_limit(self) -> int | None:
        """The most bytes of name and value, if this connection takes fewer than any stream may."""
        return None

    def begun_in(self, number: int) -> list[Outgoing] | None:
        """The updates that began in the packet just sent, or None if it had no frames."""
        flight = self.recovery.flights.newest
        if flight is None or flight.number != number:
            return None
        held = (handler.update_of(frame) for handler, frame in flight.carried)
        return [update for update in held if update and update.number == number]

    def room(self, now: float, ready_since: float) -> Room:
        """What the next packet may hold. Its updates have waited since `ready_since`."""
        if self._terms.tcp:
            limit = limits.MAX_TCP_FILL - _ENVELOPE
        elif self._unanswered % _SMALL_PROBE == 0 < self._unanswered:
            limit = LEAST - _ENVELOPE
        else:
            limit = self.mtu.size(now) - _ENVELOPE
        target, updates = self._pacer.packet_size(limit), self._most_updates
        if self._terms.tcp:
            limit = max(target, limits.MAX_DATAGRAM)
        if now < self.update_due:
            updates = 0
        elif spacing := self._terms.update_spacing:
            # Only time for which the link held updates back pays for several in one packet.
            waited = now - max(self._last_update, ready_since)
            updates = int(min(max(waited / spacing, 1), updates))
        self.full = target
        return Room(target, limit, updates)

    def heartbeat(self, now: float) -> bytes:
        body = self._heartbeat_body
        if self.rider is not None and now >= self.rider.due:
            room = (LEAST if self._unanswered else self.mtu.limit) - _ENVELOPE
            if riding := self.rider.frames(now, self._path, room):
                offset, uncertainty = self.connection.offset(now)
                body = frames.encode_stamp(now + offset, uncertainty) + b"".join(riding)
        number, packet = self.connection.next_number, self.connection.seal(body)
        self.recovery.sent(Flight(number, now, len(packet), [], self._tally), 0.0)
        self._pacer.spent(now, len(packet) + packets.ACK_SIZE + 2 * self._terms.headers)
        if self.ask_due < math.inf:
            self.ask_due = math.inf
            self.recovery.probe_at(now + self._pacer.timeout)
        self.last_sent = now
        self._ask_pacer()
        return packet

    def lead(self, now: float) -> bytes:
        """The heartbeat that goes right before a packet, so that the two measure the link."""
        number, packet = self.connection.next_number, self.connection.seal(self._heartbeat_body)
        size, answer = len(packet) + self._terms.headers, packets.ACK_SIZE + self._terms.headers
        sent = Sent(self._numbered + number, size, updates=0, answer=answer)
        self._tally, self.led = self._pacer.led(now, sent), True
        self.recovery.sent(Flight(number, now, len(packet), [], self._tally, (True, False)), 0.0)
        return packet

    def goodbye(self) -> bytes:
        return self.connection.seal(self._goodbye_body)

    def data(self, now: float, room: Room) -> bytes | None:
        """The next packet with frames, or None if nothing that was ready could go."""
        connection, pacer, scheduler = self.connection, self._pacer, self._scheduler
        number, headers = connection.next_number, self._terms.headers
        follow_up = max(_FOLLOW_UP * max(pacer.threshold, self.turn), pacer.timeout)
        riding = b""
        if self.rider is not None and now >= self.rider.due:
            riding = b"".join(self.rider.frames(now, self._path, room.limit // _RIDERS_SHARE))
            room.limit -= len(riding)
            room.target = min(room.target, room.limit)
        (body, carried, updates), quiet = self._fill(now, number, room, follow_up)
        if riding and len(carried) <= limits.MAX_FRAMES - MOST_RIDING:
            body += riding
        if not carried:
            return None
        packet, cost = connection.seal(body), self._terms.cost
        for update in updates:
            turn = update.turn
            turn.slot.count_sent(cost, update.born - turn.before if quiet else 0.0)
        shared = len(scheduler.turns) > 1 or carried[0][0] is not self.updates
        backlog, alone = scheduler.backlog, False
        if (queued := self.queued) is not None:
            shared = shared or queued.has_backlog or carried[-1][0] is queued
            if queued.has_backlog:
                alone = not scheduler.turns and len(queued.queues.queues) == 1
                backlog += min(queued.backlog, _SHOWN_ALONE if alone else _SHOWN)
        sent = Sent(
            self._numbered + number,
            len(packet) + headers,
            quiet,
            len(updates),
            backlog if shared else 0.0,
            0.0 if shared else updates[0].turn.rest(now),
            packets.ACK_SIZE + headers,
            not shared,
            scheduler.backlog_weight,
            alone,
            self.turn,
        )
        self._tally = pacer.sent(now, sent)
        flight = Flight(number, now, len(packet), carried, self._tally, (False, self.led))
        self.led = False
        self.last_sent, self.ask_due = now, now + follow_up if quiet else math.inf
        timeout = self._await_ack(now, len(packet))
        self.recovery.sent(flight, math.inf if quiet else timeout)
        self.mtu.sent(now, len(packet), timeout)
        self._last_update = now if updates else self._last_update
        self._had_backlog = sent.backlog > 0
        self._ask_pacer()
        if queued is not None and queued.queues.longest_expiry:
            for update in updates:
                self._plan_copy(now, queued, update)
        return packet

    def _plan_copy(self, now: float, queued: QueueSending, update: Outgoing) -> None:
        """An update that expires goes again, unless it is acknowledged or replaced first."""
        if (expiry := update.turn.slot.expiry) and update.packed and update.transfer is None:
            doubt = queued.delay(now)[0]
            last_chance = expiry.deadline(update.born, doubt) - doubt
            due = queued.copy_due(now, update.born, last_chance, len(update.packed))
            if due < math.inf:
                queued.at(due, partial(self.updates.lost, update=update))

    def _await_ack(self, now: float, size: int) -> float:
        """A packet with frames has left. Returns the seconds after which it is presumed lost."""
        return self._pacer.timeout

    def _fill(self, now: float, number: int, room: Room, follow_up: float) -> tuple[Contents, bool]:
        if (queued := self.queued) is not None and (reach := queued.queues.longest_expiry):
            offset, uncertainty = self.connection.sure_offset(now, reach + limits.MAX_ROUND_TRIP)
        else:
            offset, uncertainty = self.connection.offset(now)
        builder = Builder(now, number, (now + offset, uncertainty), self._fragments)
        ready = queued if queued is not None and queued.is_ready else None
        paced = now if ready is None else self.paced
        contents, asks = self._multiplexer.fill(now, ready, paced, builder, room)
        body, carried, updates = contents
        # The end of a burst asks for an ACK, since nothing may follow to show its loss.
        more = not asks and (
            self._scheduler.backlog
            or (queued is not None and queued.has_backlog)
            or (now - self.last_sent < follow_up and not self._had_backlog)
        )
        quiet_until = -math.inf
        if more and not self._unanswered:
            size = len(body) + _ENVELOPE + self._terms.headers
            quiet_until = self._pacer.quiet_until(now, size)
        head = frames.encode_stamp(now + offset, uncertainty, quiet_until - now - offset)
        return (head + body, carried, updates), quiet_until > -math.inf

    def acknowledge(self, now: float, number: int, packet: bytes, resent: bool) -> Acknowledged:
        """Takes an ACK. It is `resent` if TCP had to repair a loss for it to come.

        Raises PacketError unless the ACK is authentic and new.
        """
        connection, flights = self.connection, self.recovery.flights
        ack = connection.open(number, packet)
        if number not in flights:
            raise PacketError(Reason.REPLAY)
        overtaken = flights.is_settled(number)
        flight, lost, unheard = flights.settle(now, number, ack.missing, self._path.rtt or 0.0)
        connection.learn(now, flight.sent, ack)
        if lost or resent or flight.missed < 0:
            self.count_loss(now, number + 1, len(lost) + resent - (flight.missed < 0))
        self._unanswered = 0
        leads = flight.role[0]
        if not leads:  # What follows that one may still be crossing.
            self.bulky_until = -math.inf
        if self._rtt_before_stall is not None:
            self._resume(now, min(self._rtt_before_stall, now - flight.sent))
        known = self._known_from
        if number >= known and (flight.carried or lost or unheard or leads):
            repaired = resent or (overtaken and self._terms.tcp and bool(flight.carried))
            missed = [each for each in lost if each.number >= known] if lost else lost
            passed = sum(each.number >= known for each in unheard) if unheard else 0
            self._teach(now, flight, ack.arrived, missed, passed, repaired, overtaken)
        if not self._terms.tcp:
            size, least_lost = flight.size, math.inf
            for each in unheard:
                size = each.size if each.size > size else size
            for each in lost:
                least_lost = each.size if size < each.size < least_lost else least_lost
            self.mtu.acked(now, size, least_lost)
        arrived = min(max(ack.arrived - connection.offset(now)[0], flight.sent), now)
        outcome = self.recovery.acknowledged(now, flight, unheard, ack, arrived)
        if self.queued is not None:
            self.queued.reported(now, ack.reports)
        if flights.newest is None:
            self.ask_due = math.inf
        self.recovery.expire(now)
        self._ask_pacer()
        self._path.learn(now - flight.sent)
        first = flight.carried[0][0].update_of(flight.carried[0][1]) if flight.carried else None
        stream, seq = (first.turn.slot.name, first.seq) if first else (None, 0)
        return Acknowledged(
            stream, seq, now - flight.sent, len(lost), outcome.delivered, outcome.refused
        )

    def count_loss(self, now: float, sent: int, lost: int) -> None:
        """Of its first `sent` packets, so many more are known to be `lost`."""
        self._path.loss.note(now, max(sent - self._counted, 0), lost)
        self._counted = max(sent, self._counted)

    def _resume(self, now: float, rtt: float) -> None:
        """The pacer starts afresh, as TCP itself does on a new path. It neither waits for the
        packets of the stall, nor takes their round trips for the link's."""
        self._rtt_before_stall, self._known_from = None, self.connection.next_number
        self._repaired, self.bulky_until = [], -math.inf
        self._tally, self.led = Tally(), False
        self.recovery.probe_at(now)
        self._clock_zero = now + self.connection.offset(now)[0] - rtt / 2
        self._pacer.connected(now, rtt)

    def _teach(
        self,
        now: float,
        flight: Flight,
        arrived: float,
        lost: list[Flight],
        unheard: int,
        repaired: bool,
        overtaken: bool,
    ) -> None:
        # The time that TCP takes to repair a loss is not the link's delay (Karn's rule). The pacer
        # sees the loss, as it would over UDP.
        if repaired and self._pacer.filters:
            self._repaired += lost if overtaken else [*lost, flight]
            del self._repaired[: -packets.HISTORY]
            return
        if self._repaired:
            lost, self._repaired = lost + self._repaired, []
        number, headers = self._numbered + flight.number, self._terms.headers
        missed = sum(each.size + headers for each in lost) if lost else 0
        size, arrived = flight.size + headers, arrived - self._clock_zero
        told = number, flight.sent, arrived, len(lost), unheard, size, flight.tally, missed
        self._pacer.acked(now, Ack(*told, *flight.role))
