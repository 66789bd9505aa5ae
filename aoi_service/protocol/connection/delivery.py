"""What becomes of a stream's updates on one connection, whole or in fragments."""

from collections import Counter
from typing import Protocol

from aoi_service.protocol.connection.encoder import Encoder, Outgoing, Piece
from aoi_service.protocol.connection.handlers import Outcome
from aoi_service.protocol.streams.latest.outbox import Outbox, Slot
from aoi_service.protocol.streams.latest.scheduler import Scheduler
from aoi_service.protocol.streams.latest.turn import Turn
from aoi_service.protocol.streams.queued.queues import Queues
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

    def take_removal(self, slot: Slot) -> bool:
        """Whether one of them has since reached a receiver that knows removals, and owes this."""


class Updates:
    """The `Handler` of frames that hold a whole update. A refused one sits out `hold` seconds."""

    def __init__(
        self,
        outbox: Outbox,
        scheduler: Scheduler,
        encoder: Encoder,
        dropped: Counter[Reason],
        hold: float,
    ) -> None:
        self.scheduler, self.encoder = scheduler, encoder
        self.siblings: Siblings | None = None
        self.takes_expiry = False
        """Whether the far end knows what an expiry is."""
        self.queues: Queues | None = None
        """They count its values that expire. A sender with any expiry has them."""
        self._outbox, self._dropped, self._hold = outbox, dropped, hold

    def withholds(self, now: float, turn: Turn) -> bool:
        """Gives up a value with an expiry if it is too late, or the far end would not heed that."""
        slot = turn.slot
        if slot.expiry is None or (self.takes_expiry and now < slot.born + slot.expiry.seconds):
            return False
        self._give_up(now, turn)
        return True

    def _give_up(self, now: float, turn: Turn) -> None:
        slot, reason = turn.slot, Reason.EXPIRED if self.takes_expiry else Reason.UNSUPPORTED
        if not slot.settled and self.queues is not None:
            self.queues.count_loss(now, slot.name, reason, slot.expiry)
        slot.count_as_sent()
        if self.takes_expiry:
            slot.acknowledge(slot.seq)
        else:
            slot.refuse(slot.seq, reason)
        turn.excuse()
        if slot.wants_sample:
            turn.hold(now + (slot.period if self.takes_expiry else self._hold))
        self.scheduler.offer(now, turn)

    def update_of(self, update: Outgoing) -> Outgoing:
        return update

    def taken(self, now: float, update: Outgoing, arrived: float, outcome: Outcome) -> None:
        turn = update.turn
        slot, carrying = turn.slot, turn.carrying
        self.encoder.acknowledged(update, outcome.overtaken)
        if slot not in self.scheduler.turns:
            return
        # An update in fragments has just lost its last, and a whole one may have outrun some.
        moved = turn.carrying != carrying
        if slot.refusal is not None:
            turn.accepted()
            moved = True
        slot.acknowledge(update.seq)
        if update.packed is not None:
            slot.count_delivery(now, update.seq, update.born, arrived)
            outcome.delivered.append(slot)
        if self.siblings is not None:
            self.siblings.taken(now, update, arrived)
        if update.seq == slot.seq and not slot.unsent:
            # A copy in fragments is finished first, or the receiver would keep its start.
            if slot.removed and not self.encoder.in_transit(turn):
                self.end(slot)
                return
            moved = turn.settle(update.born) or moved
        if moved:
            self.scheduler.offer(now, turn)

    def passed(self, now: float, update: Outgoing, arrived: float, outcome: Outcome) -> None:
        self.taken(now, update, arrived, outcome)

    def lost(self, now: float, update: Outgoing) -> None:
        if update.turn.slot in self.scheduler.turns:
            self.scheduler.lost(now, update.turn, update.number)

    def refused(self, now: float, update: Outgoing, reason: Reason, outcome: Outcome) -> None:
        turn, slot = update.turn, update.turn.slot
        if slot not in self.scheduler.turns:
            return
        if reason is Reason.EXPIRED:
            self.encoder.refused(update)
            if update.seq == slot.seq and not slot.unsent:
                self._give_up(now, turn)
            else:
                self.scheduler.offer(now, turn)
            return
        if reason is Reason.OVERSIZE and self.siblings and self.siblings.take_any_size(slot):
            turn.hold(now + self._hold)
        else:
            self._dropped[reason] += 1
            self.encoder.refused(update)
            lasting = reason is not Reason.UNKNOWN_BASE
            slot.refuse(update.seq, reason if lasting else None)
            if lasting:
                turn.hold(max(turn.not_before, now + self._hold))
                outcome.refused.append(slot)
                if slot.removed and update.packed is None:
                    self.end(slot)  # The stream is another's, so there is nothing of ours to end.
                    return
        self.scheduler.lost(now, turn, update.number)
        self.scheduler.offer(now, turn)

    def end(self, slot: Slot) -> None:
        """A removal needs no more sending. The stream is forgotten, unless it has a new source."""
        turn = self.scheduler.turns[slot]
        if not slot.removed:
            slot.waive()
            turn.excuse()
            self.scheduler.offer(slot.born, turn)
            return
        self.encoder.forget(turn)
        self.scheduler.forget(slot)
        if self.siblings is not None:
            self.siblings.ended(slot)
        self._outbox.ended(slot)


class Fragments:
    """The `Handler` of frames that hold a piece of an update. The last to arrive completes it."""

    def __init__(self, updates: Updates) -> None:
        self.updates = updates
        self._scheduler, self._encoder = updates.scheduler, updates.encoder

    def update_of(self, piece: Piece) -> Outgoing:
        return piece.update

    def taken(self, now: float, piece: Piece, arrived: float, outcome: Outcome) -> None:
        turn = piece.update.turn
        carrying = turn.carrying
        if self._encoder.piece_acknowledged(piece):
            self.updates.taken(now, piece.update, arrived, outcome)
        if turn.carrying != carrying and self._scheduler.turns.get(turn.slot) is turn:
            self._scheduler.offer(now, turn)

    def passed(self, now: float, piece: Piece, arrived: float, outcome: Outcome) -> None:
        self.taken(now, piece, arrived, outcome)

    def lost(self, now: float, piece: Piece) -> None:
        turn = piece.update.turn
        if turn.slot in self._scheduler.turns:
            self._encoder.piece_lost(piece)
            self._scheduler.offer(now, turn)

    def refused(self, now: float, piece: Piece, reason: Reason, outcome: Outcome) -> None:
        self.updates.refused(now, piece.update, reason, outcome)
