"""`--window auto`: the control law. docs/pacing.md explains it on one page.

A packet leaves once four things allow it:

1. The pace. From the last packet's wait, as far as that queue is ours, and the bytes sent since,
   we know when the link will be free. The packet is timed to get there a small allowance earlier.
2. The window: about two round trips' worth of bytes, and less where the link stalls.
3. The paper's rule, which learns from each round trip ÷ the packets in the window. Its γ is the
   least time between updates. With a window of one packet, this is the paper's sender.
4. The ceilings, which are infinite unless the path is shared or policed.
"""

import math

from aoi_service.pacing.budget import Limits
from aoi_service.pacing.controllers.acks import AckFrequency
from aoi_service.pacing.controllers.ceilings import Ceilings, Load
from aoi_service.pacing.controllers.in_flight import InFlight
from aoi_service.pacing.estimators.base_delay import SLOPE
from aoi_service.pacing.estimators.capacity import Capacity
from aoi_service.pacing.estimators.path import Path, PathModel
from aoi_service.pacing.estimators.rtt import PROBE_SPACING
from aoi_service.pacing.pacer import Ack, Sent, Tally
from aoi_service.pacing.rules.filtered import FilteredRule

# The pace

CAPACITY_POWER = 0.27  # how far it is from the delivered rate to the pairs' rate, in the logarithm
LEAST_PACE = 0.76  # of the pairs' rate, so that a light sender's bursts are not held back
ALLOWANCE = 0.003  # seconds by which a packet is early, so that a late timer idles no link,
ALLOWANCE_SERVICE = 0.025  # plus this share of the link's time for it,
ALLOWANCE_JITTER = 0.32  # plus this share of the jitter, times the root of the packets in a turn
CONTESTED_WAIT = 0.03  # seconds of wait that count twice while the buffer overflows
LONE_SERVICE = 1.09  # times the link's time for a packet: the least spacing of a lone stream's,
LONE_DEVIATIONS = 1.25  # plus so many deviations, since a newer value would replace one that queues

# The window

WINDOW_RTTS = 2.0  # base round trips that it spans,
WINDOW_LATENESS = 1.5  # plus so many times the ACKs' lateness, to keep sending through wander,
WINDOW_SLACK = 0.027  # plus these seconds where the queue is not ours
STALL_WEIGHT = 0.6  # of stalls ÷ base round trip², by which it shrinks, as they hold it stale
LONE_STALL_WEIGHT = 9.0  # the same for a lone stream, for which all but the last is useless too
WINDOW_BACKLOG = 0.13  # of the backlog, which is added, since idling delays all of that
WINDOW_GROWTH = 1.3  # times the delivered rate's peak: the most that it is sized for
LEAST_WINDOW = 3.6  # packets that this bound leaves, as TCP first had (RFC 3390)
TRANSFER_WINDOW = 12_000  # bytes that a transfer starts with, as TCP does now (RFC 6928)
FIRST_PACE = 7.3  # packets in a round trip, until a pair has measured the link
SHORTEST_RTT = 1e-6  # seconds, which keeps all of this finite on a link with no delay

# Packets

FIRST_SIZE = 100  # bytes: one small value
SENT_GAIN = 1 / 8  # the weight of a packet in the means of size, backlog and weight
SIZE_SCALE = 0.81  # of √(overhead × bytes ready), which weighs headers against delay
LEAST_SIZE = 98  # bytes, below which weights shrink no packet; a fragment must fit beside a value
SIZE_RTTS = 0.09  # of the base round trip; a packet that takes less is not worth making smaller

# Measuring

FIRST_PAIRS = 4  # packets between the first pairs; half of all that has been sent is added
PAIR_EVERY = 46  # packets between pairs, which then cost about 2% more packets
OWNER_PAIR_COST = 220  # overheads' worth of bytes between those of a sender that owns the queue,
OWNER_PAIR_EVERY = 32  # and at least so many packets
DOUBTED_PAIR_EVERY = 11  # packets between them while a queue stands that seems not to be ours
DOUBTED_WAIT = 4.8  # allowances of mean wait, from which there is such a queue
PAIR_GAPS = 8.0  # gaps between ACKs that the way back needs, at least, since a pair asks for two
DITHER = 0.618  # the golden ratio, whose multiples spread pairs evenly over a link's slots
LATE = 3.6  # allowances of wait, from which the receiver answers a packet that did not ask
OVERDUE = 1.1  # round trips, plus the allowance; once an ACK has taken longer, every packet asks
STALL_TIMEOUT = 13.0  # times the stalls' root mean square: a lone stream's patience with silence,
LOSSY = 0.01  # which halves if this share of exchanges fails, as a probe then more likely helps


class AutoPacer:
    """`cost` is the C of `rule`. Without `cruise`, a calm link still answers every packet."""

    filters = True

    def __init__(
        self, rule: FilteredRule, cost: float, limits: Limits, cruise: bool = True
    ) -> None:
        self._rule, self._cost, self._limits, self._cruise = rule, cost, limits, cruise
        self.connected(0.0, PROBE_SPACING)

    def connected(self, now: float, rtt: float) -> None:
        self._flight, self._acks = InFlight(now, rtt), AckFrequency(self._cruise)
        rtt = max(self._flight.rtt.mean, SHORTEST_RTT)
        self._capacity = Capacity(FIRST_SIZE, rtt / FIRST_PACE)
        self._model, self._ceilings = PathModel(now, rtt, self._capacity), Ceilings()
        self._size, self._backlog, self._weight = float(FIRST_SIZE), 0.0, 1.0
        self._lone, self._turn = False, 0.0
        self._transfer: int | None = None
        """While a transfer has the link, the bytes that had been sent before it."""
        self._free = -math.inf
        """When the link will have sent all that we have given it."""
        self._spacing = math.sqrt(2 * self._cost)
        """The least time between updates that the rule allows."""
        self._last_size = self._acked_size = self._leader_size = 0
        """The last packet's bytes count its leader's. `_leader_size` is 0 once that is followed."""
        self._paired: float = -math.inf
        """The packets that had been sent before the last pair."""
        self._plan(self._model.path)
        self.timeout = self._flight.rtt.probe_timeout

    def _plan(self, path: Path) -> None:
        """Works out, once for each ACK, what each packet needs to know."""
        size, backlog, ceiling = self._size, self._backlog, self._ceilings.rate
        capacity, rounds = 1 / path.per_byte, 1 + backlog / size
        base_rtt = max(path.base_rtt, SHORTEST_RTT)

        reach = path.delivered ** (1 - CAPACITY_POWER) * capacity**CAPACITY_POWER
        self._pace = pace = max(reach, LEAST_PACE * capacity)
        if self._transfer is not None:  # A short queue costs it nothing, and an idle link does.
            self._pace = pace = max(pace, capacity)
        self._allowance = ALLOWANCE + ALLOWANCE_SERVICE * size / pace
        self._allowance += ALLOWANCE_JITTER * path.jitter * math.sqrt(rounds)
        # Heavier streams wait behind what is queued, and behind each packet.
        modesty = math.sqrt(self._weight)
        self._lead = modesty * self._allowance

        self._acks.plan(path, path.wait > LATE * self._allowance, self._turn)
        span = WINDOW_RTTS * base_rtt + WINDOW_LATENESS * path.lateness
        span += WINDOW_SLACK * (1 - path.ownership)
        wariness = LONE_STALL_WEIGHT if self._lone else STALL_WEIGHT / rounds
        stalls = path.ownership * path.stalls
        span = span / (1 + wariness * stalls / base_rtt**2) + self._acks.gap
        spare = WINDOW_BACKLOG * backlog
        grown = max(WINDOW_GROWTH * path.peak * span + spare, LEAST_WINDOW * size)
        if self._transfer is not None:  # Slow start: each byte that arrives adds one.
            arrived = self._flight.tally.size - self._flight.size - self._transfer
            grown = max(grown, TRANSFER_WINDOW + arrived)
        self._window = min(min(pace, ceiling) * span + spare, grown)

        best = SIZE_SCALE * math.sqrt(path.overhead * (backlog + size))
        best = max(best, min(capacity, ceiling) * SIZE_RTTS * base_rtt)
        self._best_size = max(modesty * best, min(best, LEAST_SIZE))

        patience = STALL_TIMEOUT * math.sqrt(path.stalls) / (1 + self._flight.rtt.failure / LOSSY)
        self._patience = min(patience, PROBE_SPACING) if self._lone else 0.0

        owned = max(OWNER_PAIR_COST * path.overhead / size, OWNER_PAIR_EVERY)
        doubted = path.ownership < 1 and path.mean_wait > DOUBTED_WAIT * self._allowance
        every = (
            DOUBTED_PAIR_EVERY if doubted else PAIR_EVERY + (owned - PAIR_EVERY) * path.ownership
        )
        every = min(every, FIRST_PAIRS + self._flight.tally.packets / 2)
        answerable = PAIR_GAPS * self._acks.least_gap * path.delivered / size
        self._pair_every = max(0.0 if self._capacity.surprised else every, answerable)

    @property
    def threshold(self) -> float:
        rate = self._ceilings.rate
        if self._window >= self._size and self._pace < rate:
            rate = self._pace
        return max(self._spacing, self._limits.spacing, self._size / rate)

    @property
    def rule_threshold(self) -> float:
        return self._rule.threshold

    @property
    def rule_steps(self) -> int:
        return self._rule.steps

    @property
    def window(self) -> int:
        return 1 + int(self._window / self._size)

    @property
    def rate(self) -> float | None:
        capacity = self._capacity
        return min(1 / capacity.per_byte, self._ceilings.policed) if capacity.pairs else None

    def _has_room(self) -> bool:
        # No ACK is due for a quiet packet, so it cannot be waited for.
        return self._flight.size < self._window or self._flight.awaited == math.inf

    @property
    def pair_due(self) -> bool:
        due = self._flight.tally.packets - self._paired >= self._pair_every
        return due and not self._leader_size and self._has_room()

    def next_send(self) -> float:
        spacing = max(self._limits.spacing, self._spacing)
        return max(self._limits.last_update + spacing, self.next_fragment())

    def next_fragment(self) -> float:
        flight, path, size = self._flight, self._model.path, self._last_size
        spacing = size / self._ceilings.rate
        if self._lone and flight.packets:
            service = LONE_SERVICE * size * path.per_byte
            spacing = max(spacing, service + LONE_DEVIATIONS * path.service_deviation)
        paced = max(self._free - self._lead - self._dither(), flight.last_sent + spacing)
        # However slow the link is thought to be, a silence is probed.
        silence = max(self.timeout, PROBE_SPACING) + path.mean_wait
        paced = min(paced, max(flight.last_sent, flight.last_heard) + silence)
        opened = flight.last_heard if self._has_room() else flight.probe_due(self.timeout)
        return max(paced, opened, self._limits.next_fragment())

    def _dither(self) -> float:
        """A pair leaves part of a packet's time early. In step with the ACKs it could meet the same
        moment of each slot, and always show the same wrong rate."""
        if not (self._leader_size or self.pair_due):
            return 0.0
        return self._capacity.pairs * DITHER % 1 * self._size / self._pace

    def packet_size(self, most: int) -> int:
        return int(min(self._best_size, most))

    def quiet_until(self, now: float, size: int) -> float:
        flight, path = self._flight, self._model.path
        if self._leader_size or not self._acked_size or flight.size + size >= self._window:
            return -math.inf
        if self._acks.must_skip(now - flight.last_asked):
            return math.inf
        overdue = now - flight.awaited > OVERDUE * path.rtt + self._allowance
        if overdue or not self._acks.may_skip(now - flight.last_asked):
            return -math.inf
        base = path.base + SLOPE * path.per_byte * max(size - self._acked_size, 0)
        return now + base + LATE * self._allowance

    def led(self, now: float, heartbeat: Sent) -> Tally:
        self._limits.spent(heartbeat.size + heartbeat.answer)
        self._leader_size, self._paired = heartbeat.size, float(self._flight.tally.packets)
        self._capacity.check()
        self._pair_every = max(self._pair_every, FIRST_PAIRS)
        self._free = max(self._free, now) + heartbeat.size / self._pace
        return self._flight.sent(now, heartbeat)

    def sent(self, now: float, packet: Sent) -> Tally:
        flight, size = self._flight, packet.size
        self._limits.sent(now, packet, flight.answered)
        probe = not self._leader_size and not self._has_room()
        self._last_size, self._leader_size, self._lone = size + self._leader_size, 0, packet.lone
        self._free, self._turn = max(self._free, now) + size / self._pace, packet.turn
        self._size += SENT_GAIN * (size - self._size)
        self._backlog += SENT_GAIN * (packet.backlog - self._backlog)
        if packet.backlog:
            self._weight += SENT_GAIN * (packet.weight - self._weight)
        if not packet.transfer:
            self._transfer = None
        elif self._transfer is None:
            self._transfer, self._backlog = flight.tally.size, packet.backlog
            self._ceilings.skip_start()
            self._plan(self._model.path)
        self._acks.sent(packet.quiet)
        self.timeout = max(flight.rtt.probe_timeout, self._patience) + self._longer(size)
        return flight.sent(now, packet, probe)

    def _longer(self, size: int) -> float:
        """How much longer a packet of `size` takes than the mean one. No byte takes more than its
        part of a round trip, however slow the link is thought to be."""
        if size <= self._size:
            return 0.0
        per_byte = min(self._capacity.per_byte, self._flight.rtt.mean / self._size)
        return per_byte * (size - self._size)

    def acked(self, now: float, ack: Ack) -> None:
        flight, model = self._flight, self._model
        awaited = min(flight.awaited, ack.sent)
        if not flight.settle(now, ack, self._longer(ack.size), self._acks.gap):
            model.overtaken(ack)
            self._plan(model.path)
            return
        guessed = not self._capacity.pairs
        interval = model.learn(now, ack, awaited, self._lone)
        path, self._acked_size = model.path, ack.size
        if interval is not None:
            load = Load(self._pace, self._ceilings.rate, self._size, self._backlog, self._allowance)
            self._ceilings.learn(now, interval, path, load)
        if guessed and self._capacity.pairs and self._transfer is None:
            self._ceilings.start(path, self._size)
        self._plan(path)

        self._free = -math.inf
        if flight.packets:
            # TCP keeps its half of a short buffer only if we shun that more than its wait warrants.
            wait = path.wait + self._ceilings.contested * min(path.wait, CONTESTED_WAIT)
            began = ack.sent + path.ownership * wait
            self._free = began + (ack.size + flight.size) / self._pace

        if not ack.leads and not ack.follows:
            rtt, elapsed = max(now - ack.sent, 0.0), now - self._limits.last_update
            gamma = self._rule.learn(rtt, flight.rtt.mean, self.window, elapsed)
            # γ is for a packet that refreshes every stream. One of several counts for less.
            priced, rounds = 2 * self._cost, 1 + self._backlog / self._size
            self._spacing = math.sqrt(max(priced + (gamma**2 - priced) / rounds, 0.0))

    def spent(self, now: float, size: int) -> None:
        self._limits.spent(size)
