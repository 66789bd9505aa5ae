"""What one link's packets and ACKs mean for the others.

Invariants: a value is owed by every link that may carry it until some link has it acknowledged,
so a dying link costs nothing. A link ranks a stream by what it can add to the copies that should
arrive before its own, so narrow links add up. A stream's limit counts each value once. A removal
crosses every connection that named the stream, since only that frees its id.
"""

import math
from collections.abc import Callable, Sequence
from heapq import heappop, heappush
from itertools import count

from aoi_service.pacing.budget import SPREAD
from aoi_service.pacing.settings import TYPICAL_EXCHANGE, Pacing
from aoi_service.protocol.connection.encoder import Outgoing
from aoi_service.protocol.session.bond.arrivals import FirstArrivals
from aoi_service.protocol.session.bond.lane import Lane
from aoi_service.protocol.session.bond.options import Account, LinkOptions
from aoi_service.protocol.session.link import SAMPLE_GRACE
from aoi_service.protocol.session.sender_link import SenderLink
from aoi_service.protocol.streams.latest.outbox import Outbox, Slot
from aoi_service.protocol.streams.latest.turn import Turn

_COPY_WAIT = 2
"""Round trips for which a full link waits for the first copy's ACK before it sends a second."""

_Step = Callable[[float, Lane, Turn, Outgoing, float], None]


class Bond:
    def __init__(
        self,
        now: float,
        pacing: Pacing,
        outbox: Outbox,
        links: Sequence[SenderLink],
        options: Sequence[LinkOptions],
    ) -> None:
        self.lanes = lanes = [Lane(now, *pair) for pair in zip(links, options, strict=True)]
        for index, lane in enumerate(lanes):
            lane.others = lanes[:index] + lanes[index + 1 :]
            if lane.options.standby:
                ahead = lanes[:index] + [e for e in lanes[index:] if not e.options.standby]
                # A link that cannot carry its streams is no reason for a standby to wait.
                able = [each for each in ahead if each.options.covers(lane.options)]
                lane.ahead = able if any(not each.options.standby for each in able) else ahead
        self.firsts = FirstArrivals(now, lanes)
        self._outbox = outbox
        self._spacing, self._updated = pacing.update_spacing, -math.inf
        """The user's least time between updates, on whichever link, and when the last left."""
        self._account, self._price = None, 0.0
        if (budget := pacing.budget) and budget.in_bytes:
            self._account = Account(now, budget.rate, SPREAD * TYPICAL_EXCHANGE / 2)
            self._price = budget.price(TYPICAL_EXCHANGE)
        self._later: list[tuple[float, int, _Step, Lane, Turn, Outgoing, float]] = []
        """Changes to turns. They matter only to a packet, so they wait for the next `refresh`."""
        self._order = count()

    def refresh(self, now: float) -> None:
        """Brings the links' standing and turns up to date. Call it before any of them sends."""
        later, lanes = self._later, self.lanes
        while later and later[0][0] <= now:
            _, _, step, lane, turn, update, trust = heappop(later)
            if lane.scheduler.turns.get(turn.slot) is turn:
                step(now, lane, turn, update, trust)
        for lane in lanes:
            lane.judge(now)
        best = min([lane.delay for lane in lanes if lane.can_lead(now)], default=math.inf)
        for lane in lanes:
            lane.lag = max(lane.delay - best, 0.0) if lane.trust or best == math.inf else math.inf
        self._share_limits()

    def _share_limits(self) -> None:
        """The user's limits cover all links together, and the best link has the first go."""
        for lane in self.lanes:
            link, paid = lane.link, -math.inf
            if self._account:
                paid = self._account.clear_from + min(lane.lag, self._price)
            link.frames_from = max(lane.awake_from, paid)
            if spacing := self._spacing:
                link.others_updated = self._updated
                link.updates_from = self._updated + spacing + min(lane.lag, spacing)

    def spent(self, now: float, size: int) -> None:
        if self._account:
            self._account.charge(now, size)
        self._share_limits()

    def changed(self, now: float, slot: Slot) -> None:
        """The slot has a new value, a source, or has been removed."""
        carried = False
        for lane in self.lanes:
            if turn := lane.scheduler.turns.get(slot):
                _end_copy(turn)
            elif not lane.options.carries(slot.name):
                continue
            lane.scheduler.changed(now, slot)
            carried = True
        if slot.removed and not carried:
            self._outbox.ended(slot)

    def reading(self, now: float, lane: Lane, slot: Slot) -> None:
        """`lane` has asked for a sample, which the others need not."""
        for other in lane.others:
            if turn := other.scheduler.turns.get(slot):
                other.scheduler.offer(now, turn)

    def sent(self, now: float, lane: Lane, update: Outgoing) -> None:
        self._updated = now
        turn = update.turn
        slot, fresh, turn.copies = turn.slot, update.seq > turn.seen, False
        if fresh:
            # A slower link leaves the next value to the best, for as long as that would still win.
            start = max(turn.not_before - slot.period - turn.yielded, now - slot.period / 2)
            _allow(lane, turn, update.seq, min(start, now) + slot.period)
        if slot.refusal is None:
            turn.not_before = turn.fresh_from
        lane.scheduler.offer(now, turn)
        for other in lane.others:
            if (twin := other.scheduler.turns.get(slot)) is None:
                continue
            if fresh:
                _allow(other, twin, update.seq, turn.fresh_from - turn.yielded)
                twin.owed = twin.missed = twin.copies = True
                twin.passed = False
                if slot.refusal is None:
                    twin.not_before = -math.inf
                if slot.wants_sample:
                    self._at(max(twin.fresh_from, now + SAMPLE_GRACE), _stale, other, twin, update)
            if update.transfer is None and lane.trust:
                # From then on, what the other link sends would arrive after this.
                when = now + lane.delay - other.delay
                if when > now:
                    self._at(when, _cover, other, twin, update, lane.trust)
                else:
                    _cover(now, other, twin, update, lane.trust)
                    continue
            other.scheduler.offer(now, twin)

    def _at(
        self, when: float, step: _Step, lane: Lane, turn: Turn, update: Outgoing, trust: float = 0.0
    ) -> None:
        heappush(self._later, (when, next(self._order), step, lane, turn, update, trust))

    def taken(self, now: float, lane: Lane, update: Outgoing, arrived: float) -> None:
        """The receiver has the whole update, which came by `lane` at `arrived`."""
        slot = update.turn.slot
        if update.packed is not None:
            self.firsts.note(now, lane, slot, update.seq, arrived)
        for other in lane.others:
            twin = other.scheduler.turns.get(slot)
            if twin is None or update.number < lane.proves_from.get(other, 0):
                continue
            twin.held, twin.before = max(twin.held, update.born), max(twin.before, update.born)
            if update.seq == slot.seq and not slot.removed:
                twin.last_number, twin.missed, twin.owed = -1, False, twin.owed and slot.unsent
                _end_copy(twin)
                other.scheduler.offer(now, twin)
            elif twin.queued:
                other.scheduler.offer(now, twin)

    def ended(self, lane: Lane, slot: Slot) -> None:
        """`lane` is done with a removed stream."""
        slot.seq, slot.unsent = slot.seq + slot.unsent, False
        self.firsts.forget(slot)
        for other in lane.others:
            twin, sending = other.scheduler.turns.get(slot), other.link.transmitter
            if twin and not (sending and sending.encoder.knows(twin)):
                other.scheduler.forget(slot)

    def connected(self, now: float, lane: Lane) -> None:
        """`lane` has a new connection, and owes every value unless the receiver says otherwise."""
        connection, scheduler, witnesses = lane.link.connection, lane.scheduler, []
        assert connection is not None
        lane.proves_from.clear()
        for other in lane.others:
            if (theirs := other.link.connection) is None:
                continue
            if theirs.id in connection.joins:
                other.proves_from.pop(lane, None)
                witnesses.append(other.scheduler.turns)
            else:
                # A standby should learn at once if the receiver has restarted.
                other.proves_from[lane], other.last_packet = theirs.next_number, -math.inf
        for slot, turn in list(scheduler.turns.items()):
            _end_copy(turn)
            if slot.removed and self._outbox.ending.get(slot.name) is not slot:
                scheduler.forget(slot)
                continue
            for twin in (turns[slot] for turns in witnesses if slot in turns):
                if not (twin.owed or slot.unsent or slot.removed) and twin.last_number < 0:
                    turn.owed, turn.missed, turn.held = False, False, twin.held
            scheduler.offer(now, turn)


def _allow(lane: Lane, turn: Turn, seq: int, fresh_from: float) -> None:
    turn.seen, turn.yielded = seq, min(lane.lag, turn.slot.period)
    turn.fresh_from = fresh_from + turn.yielded


def _end_copy(turn: Turn) -> None:
    held_back = -math.inf if turn.copies and turn.slot.refusal is None else turn.not_before
    turn.copies, turn.not_before = False, max(held_back, turn.fresh_from)


def _stale(now: float, lane: Lane, turn: Turn, update: Outgoing, _: float) -> None:
    """The source may be read again, which is better than a copy of its last sample."""
    if turn.seen == update.seq:
        _end_copy(turn)
        lane.scheduler.offer(now, turn)


def _cover(now: float, lane: Lane, turn: Turn, update: Outgoing, trust: float) -> None:
    """Another link's copy should arrive, with a chance of `trust`, before this link's could."""
    if turn.held == -math.inf:
        turn.held = update.born
    elif update.born > turn.held:
        turn.held += trust * (update.born - turn.held)
    if not turn.carrying:
        turn.last_sent = now
    if turn.copies and turn.seen == update.seq and now < lane.full_until:
        turn.not_before = max(turn.not_before, now + _COPY_WAIT * lane.link.usual_rtt)
    lane.scheduler.offer(now, turn)
