"""What an ACK or a timeout means for the streams, on one connection."""

import math
from collections import Counter
from typing import Protocol

from aoi_service.protocol.connection.encoder import Encoder, Outgoing
from aoi_service.protocol.connection.flights import Flight, Flights
from aoi_service.protocol.streams.latest.outbox import Outbox, Slot
from aoi_service.protocol.streams.latest.scheduler import Scheduler
from aoi_service.protocol.wire.packets import Acknowledgement
from aoi_service.reasons import Reason


class Siblings(Protocol):
    """The sender's other links."""

    def taken(self, now: float, update: Outgoing, arrived: float) -> None:
        """The receiver has the whole update."""

    def arrived(self, now: float, update: Outgoing, arrived: float) -> None:
        """It reached the receiver, which may or may not have kept it."""

    def ended(self, slot: Slot) -> None:
        """This link is done with a removed stream."""

    def take_any_size(self, slot: Slot) -> bool:
        """Whether one of them can carry this stream's large values in format 1."""


class Recovery:
    """A refused stream sits out `hold` seconds. `vouches` says whether an ACK proves that the
    packets before it were taken, as in format 2, or only that they arrived."""

    def __init__(
        self,
        outbox: Outbox,
        scheduler: Scheduler,
        encoder: Encoder,
        dropped: Counter[Reason],
        hold: float,
        vouches: bool,
    ) -> None:
        self.flights = Flights()
        self.probe_due = math.inf
        """When the newest packet is presumed lost, if no ACK comes."""
        self.siblings: Siblings | None = None
        self._outbox, self._scheduler, self._encoder = outbox, scheduler, encoder
        self._dropped, self._hold, self._vouches = dropped, hold, vouches
        self._newest = -1

    def sent(self, flight: Flight, timeout: float) -> None:
        self.flights.add(flight)
        self._newest = flight.number
        if flight.carried:
            self.probe_due = flight.sent + timeout

    def expire(self, now: float) -> None:
        """Makes ready again what was lost. Of a silence, only the last packet is presumed so,
        because the ACK for its copy tells of the rest."""
        if now >= self.flights.loss_due:
            for flight in self.flights.lost(now):
                self._dropped[Reason.LOST] += 1
                self._lost(now, flight)
        if now >= self.probe_due:
            self.probe_due = math.inf
            if newest := self.flights.newest:
                self._lost(now, newest)

    def _lost(self, now: float, flight: Flight) -> None:
        for update, bits in flight.carried:
            if update.turn.slot not in self._scheduler.turns:
                continue
            if bits:
                self._encoder.lost(update, bits)
                self._scheduler.offer(now, update.turn)
            else:
                self._scheduler.lost(now, update.turn, update.number)

    def acknowledged(
        self,
        now: float,
        flight: Flight,
        unheard: list[Flight],
        ack: Acknowledgement,
        arrived: float,
    ) -> tuple[list[Slot], list[Slot]]:
        """`flight` arrived at `arrived` by our clock. Returns the streams delivered and refused."""
        delivered: list[Slot] = []
        refused: list[Slot] = []
        for earlier in unheard:
            then = earlier.sent + arrived - flight.sent
            for update, bits in earlier.carried:
                if self._vouches:
                    self._taken(now, update, bits, then, delivered)
                else:
                    _count_delivery(now, update, then)
                    if self.siblings is not None:
                        self.siblings.arrived(now, update, then)
            if not self._vouches:
                self._lost(now, earlier)
        refusals = ack.refusals
        for index, (update, bits) in enumerate(flight.carried):
            if refusals and (reason := refusals[min(index, len(refusals) - 1)]):
                if self.refuse(now, update, reason):
                    refused.append(update.turn.slot)
            else:
                self._taken(now, update, bits, arrived, delivered)
        if self.flights.newest is None:
            self.probe_due = math.inf
        return delivered, refused

    def _taken(
        self, now: float, update: Outgoing, bits: int, arrived: float, delivered: list[Slot]
    ) -> None:
        turn = update.turn
        slot, carrying = turn.slot, turn.carrying
        whole = self._encoder.acknowledged(update, bits)
        if slot not in self._scheduler.turns:
            return
        moved = turn.carrying != carrying
        if whole:
            if slot.refusal is not None:
                slot.refusal, turn.not_before, moved = None, turn.last_sent + slot.period, True
            if update.seq > slot.acknowledged_seq:
                slot.acknowledged_seq = update.seq
            if update.packed is not None:
                _count_delivery(now, update, arrived)
                delivered.append(slot)
            if self.siblings is not None:
                self.siblings.taken(now, update, arrived)
            if update.seq == slot.seq and not slot.unsent:
                # A copy in fragments is finished first, or the receiver would keep its start.
                if slot.removed and not self._encoder.in_transit(turn):
                    self.end(slot)
                    return
                moved = moved or turn.owed
                turn.held, turn.last_number, turn.owed = update.born, -1, False
        if moved:
            self._scheduler.offer(now, turn)

    def end(self, slot: Slot) -> None:
        """A removal needs no more sending. The stream is forgotten, unless it has a new source."""
        turn = self._scheduler.turns[slot]
        if not slot.removed:
            slot.seq += slot.unsent
            slot.unsent, slot.acknowledged_seq, turn.owed = False, slot.seq, False
            self._scheduler.offer(slot.born, turn)
            return
        self._encoder.forget(turn)
        self._scheduler.forget(slot)
        if self.siblings is not None:
            self.siblings.ended(slot)
        self._outbox.ended(slot)

    def refuse(self, now: float, update: Outgoing, reason: Reason) -> bool:
        """Says whether the user should hear of it."""
        turn = update.turn
        if turn.slot not in self._scheduler.turns:
            return False
        if reason is Reason.OVERSIZE and self.siblings and self.siblings.take_any_size(turn.slot):
            turn.not_before = now + self._hold
            self._scheduler.lost(now, turn, update.number)
            self._scheduler.offer(now, turn)
            return False
        self._dropped[reason] += 1
        self._encoder.refused(update, self._newest)
        lasting = reason is not Reason.UNKNOWN_BASE
        if lasting:
            turn.slot.refusal, turn.not_before = reason, max(turn.not_before, now + self._hold)
        if turn.slot.wants_sample and update.seq > turn.slot.seq:
            # It could not even be sent. Its source may have a value that can.
            turn.slot.seq, turn.slot.unsent = update.seq, False
        if lasting and turn.slot.removed and update.packed is None:
            self.end(turn.slot)  # The stream is another's, so there is nothing of ours to end.
        else:
            self._scheduler.lost(now, turn, update.number)
            self._scheduler.offer(now, turn)
        return lasting


def _count_delivery(now: float, update: Outgoing, arrived: float) -> None:
    slot = update.turn.slot
    if update.seq > slot.delivered_seq:
        slot.delivered_seq, meter = update.seq, slot.meter
        meter.deliver(arrived if arrived > meter.last else meter.last, update.born)
        slot.lag, slot.unasked = now - arrived, 0.0
