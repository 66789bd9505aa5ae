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
from aoi_service.protocol.session.bond.bonded_link import BondedLink
from aoi_service.protocol.session.bond.options import Account, LinkOptions
from aoi_service.protocol.session.link import SAMPLE_GRACE
from aoi_service.protocol.session.sender_link import SenderLink
from aoi_service.protocol.streams.latest import copies
from aoi_service.protocol.streams.latest.outbox import Outbox, Slot
from aoi_service.protocol.streams.latest.turn import Turn

_COPY_WAIT = 2
"""Round trips for which a full link waits for the first copy's ACK before it sends a second."""

_Step = Callable[[float, BondedLink, Turn, Outgoing, float], None]


class Bond:
    def __init__(
        self,
        now: float,
        pacing: Pacing,
        outbox: Outbox,
        links: Sequence[SenderLink],
        options: Sequence[LinkOptions],
    ) -> None:
        self.links = bonded = [
            BondedLink(now, self, *pair) for pair in zip(links, options, strict=True)
        ]
        for index, own in enumerate(bonded):
            own.others = bonded[:index] + bonded[index + 1 :]
            if own.options.standby:
                ahead = bonded[:index] + [e for e in bonded[index:] if not e.options.standby]
                # A link that cannot carry its streams is no reason for a standby to wait.
                able = [each for each in ahead if each.options.covers(own.options)]
                own.ahead = able if any(not each.options.standby for each in able) else ahead
        self.arrivals = FirstArrivals(now, bonded)
        self._outbox = outbox
        self._spacing, self._updated = pacing.update_spacing, -math.inf
        """The user's least time between updates, on whichever link, and when the last left."""
        self._account, self._price = None, 0.0
        if (budget := pacing.budget) and budget.in_bytes:
            self._account = Account(now, budget.rate, SPREAD * TYPICAL_EXCHANGE / 2)
            self._price = budget.price(TYPICAL_EXCHANGE)
        self._later: list[tuple[float, int, _Step, BondedLink, Turn, Outgoing, float]] = []
        """Changes to turns. They matter only to a packet, so they wait for the next `refresh`."""
        self._order = count()
        self.refresh(now)

    def refresh(self, now: float) -> None:
        """Brings the links' standing and turns up to date. Call it before any of them sends."""
        later, bonded = self._later, self.links
        while later and later[0][0] <= now:
            _, _, step, own, turn, update, trust = heappop(later)
            if own.scheduler.turns.get(turn.slot) is turn:
                step(now, own, turn, update, trust)
        for own in bonded:
            own.judge(now)
        best = min([own.delay for own in bonded if own.can_lead(now)], default=math.inf)
        for own in bonded:
            own.lag = max(own.delay - best, 0.0) if own.trust or best == math.inf else math.inf
        self._share_limits()

    def _share_limits(self) -> None:
        """The user's limits cover all links together, and the best link has the first go."""
        for own in self.links:
            link, paid = own.link, -math.inf
            if self._account:
                paid = self._account.clear_from + min(own.lag, self._price)
            link.frames_from = max(own.awake_from, paid)
            if spacing := self._spacing:
                link.others_updated = self._updated
                link.updates_from = self._updated + spacing + min(own.lag, spacing)

    def spent(self, now: float, size: int) -> None:
        if self._account:
            self._account.charge(now, size)
        self._share_limits()

    def changed(self, now: float, slot: Slot) -> None:
        """The slot has a new value, a source, or has been removed."""
        carried = False
        for own in self.links:
            if turn := own.scheduler.turns.get(slot):
                copies.end(turn)
            elif not own.options.carries(slot.name):
                continue
            own.scheduler.changed(now, slot)
            carried = True
        if slot.removed and not carried:
            self._outbox.ended(slot)

    def reading(self, now: float, own: BondedLink, slot: Slot) -> None:
        """`own` has asked for a sample, which the others need not."""
        for other in own.others:
            if turn := other.scheduler.turns.get(slot):
                other.scheduler.offer(now, turn)

    def sent(self, now: float, own: BondedLink, update: Outgoing) -> None:
        self._updated = now
        turn = update.turn
        slot, fresh = turn.slot, copies.went(now, turn, update.seq, own.lag)
        own.scheduler.offer(now, turn)
        for other in own.others:
            if (twin := other.scheduler.turns.get(slot)) is None:
                continue
            if fresh:
                copies.begin(twin, turn, other.lag)
                if slot.wants_sample:
                    self._at(max(twin.fresh_from, now + SAMPLE_GRACE), _stale, other, twin, update)
            if update.transfer is None and own.trust:
                # From then on, what the other link sends would arrive after this.
                when = now + own.delay - other.delay
                if when > now:
                    self._at(when, _cover, other, twin, update, own.trust)
                else:
                    _cover(now, other, twin, update, own.trust)
                    continue
            other.scheduler.offer(now, twin)

    def _at(
        self,
        when: float,
        step: _Step,
        own: BondedLink,
        turn: Turn,
        update: Outgoing,
        trust: float = 0.0,
    ) -> None:
        heappush(self._later, (when, next(self._order), step, own, turn, update, trust))

    def taken(self, now: float, own: BondedLink, update: Outgoing, arrived: float) -> None:
        """The receiver has the whole update, which came by `own` at `arrived`."""
        slot = update.turn.slot
        if update.packed is not None:
            self.arrivals.note(now, own, slot, update.seq, arrived)
        for other in own.others:
            twin = other.scheduler.turns.get(slot)
            if twin is None or update.number < own.proves_from.get(other, 0):
                continue
            if (sending := other.link.sending) and sending.encoder.has_given_up(twin):
                continue
            if copies.taken(twin, update.seq, update.born):
                other.scheduler.offer(now, twin)

    def ended(self, own: BondedLink, slot: Slot) -> None:
        """`own` is done with a removed stream."""
        slot.count_as_sent()
        self.arrivals.forget(slot)
        for other in own.others:
            twin, sending = other.scheduler.turns.get(slot), other.link.sending
            if twin and not (sending and sending.encoder.knows(twin)):
                other.scheduler.forget(slot)

    def connected(self, now: float, own: BondedLink) -> None:
        """`own` has a new connection, and owes every value unless the receiver says otherwise."""
        connection, scheduler, witnesses = own.link.connection, own.scheduler, []
        assert connection is not None
        own.proves_from.clear()
        for other in own.others:
            if (theirs := other.link.connection) is None:
                continue
            if theirs.id in connection.joins:
                other.proves_from.pop(own, None)
                witnesses.append(other.scheduler.turns)
            else:
                # A standby should learn at once if the receiver has restarted.
                other.proves_from[own], other.last_packet = theirs.next_number, -math.inf
        for slot in self._outbox.ending.values():
            if slot not in scheduler.turns and own.options.carries(slot.name):
                scheduler.owe(now, slot)  # Its last connection left that to another link.
        for slot, turn in list(scheduler.turns.items()):
            copies.end(turn)
            if slot.removed and self._outbox.ending.get(slot.name) is not slot:
                scheduler.forget(slot)
                continue
            for twin in (turns[slot] for turns in witnesses if slot in turns):
                copies.inherit(turn, twin)
            scheduler.offer(now, turn)


def _stale(now: float, own: BondedLink, turn: Turn, update: Outgoing, _: float) -> None:
    """The source may be read again, which is better than a copy of its last sample."""
    if turn.seen == update.seq:
        copies.end(turn)
        own.scheduler.offer(now, turn)


def _cover(now: float, own: BondedLink, turn: Turn, update: Outgoing, trust: float) -> None:
    """Another link's copy should arrive, with a chance of `trust`, before this link's could."""
    copies.cover(now, turn, update.born, trust)
    if turn.copies and turn.seen == update.seq and now < own.full_until:
        turn.hold(max(turn.not_before, now + _COPY_WAIT * own.link.path.usual_rtt))
    own.scheduler.offer(now, turn)
