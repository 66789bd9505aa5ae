"""`--window auto`: when a packet may leave. docs/pacing.md explains it on one page.

Where the link is a queue, one packet is in flight and the paper's rule sets the wait. Elsewhere
packets leave at the pace that `Steering` finds, for as long as ACKs come on time.
"""

import math

from aoi_service.pacing.budget import Limits
from aoi_service.pacing.constants import (
    BASE_MEMORY,
    BRIEF,
    DATAGRAM,
    FEW,
    FIRST_RIDE,
    FIRST_WINDOW,
    GAIN,
    LEAST_GAIN,
    LONGEST_GAP,
    NOISE,
    PROBE_SPACING,
    QUEUED_DEVIATIONS,
)
from aoi_service.pacing.controllers.contention import State
from aoi_service.pacing.controllers.in_flight import InFlight
from aoi_service.pacing.controllers.steering import Steering
from aoi_service.pacing.estimators.acks import AckFrequency
from aoi_service.pacing.pacer import Ack, Sent
from aoi_service.pacing.rules.filtered import FilteredRule


class AutoPacer:
    """`rule` paces a link that is a queue, and `cost` is its C."""

    filters = True

    def __init__(
        self, rule: FilteredRule, cost: float, limits: Limits, cruise: bool = True
    ) -> None:
        self._rule, self._limits, self._cruise = rule, limits, cruise
        self._cost = cost
        self._ride = FIRST_RIDE
        """Seconds for which the pace is kept once an ACK is overdue."""
        self.connected(0.0, PROBE_SPACING)

    def connected(self, now: float, rtt: float) -> None:
        self._flight, self._acks = InFlight(now, rtt), AckFrequency(self._cruise)
        self._steering = Steering(now, rtt, self._flight)
        self._is_queue = True
        self._spacing = math.sqrt(2 * self._cost)
        """The least time between updates that the rule or the price allows."""
        self._overdue = -math.inf
        """How long the pace has been kept since an ACK became overdue."""
        self._overhead = self._last_size = 0
        self._plan()

    def _plan(self) -> None:
        """Works out, once for each ACK, what each packet needs to know."""
        steering, pace = self._steering, self._steering.pace
        self._threshold = self._spacing if self._is_queue else max(self._spacing, pace.time)
        self._lockstep = self._is_queue or steering.contention.state is State.TEST
        self._sharing = steering.contention.state is State.SHARE
        self._reach = (
            steering.rtt + steering.tolerance + 2 * max(self._acks.least_gap, self.threshold)
        )
        """How long an ACK may take before it is overdue."""
        self._reach += steering.queue.standing if self._sharing else 0.0
        self._size = int(pace.best_size(self._overhead, self._last_size))
        self._time_out()

    def _time_out(self) -> None:
        self.timeout = self._flight.rtt.probe_timeout + self._longer(self._last_size)

    def _longer(self, size: int) -> float:
        """How much longer a packet of `size` takes than the mean one. No byte takes more than its
        part of a round trip, however slow the pace is."""
        pace = self._steering.pace
        if size <= pace.size:
            return 0.0
        return min(pace.per_byte, self._flight.rtt.mean / pace.size) * (size - pace.size)

    @property
    def threshold(self) -> float:
        return max(self._threshold, self._limits.spacing)

    @property
    def rule_threshold(self) -> float:
        return self._rule.threshold

    @property
    def rule_steps(self) -> int:
        return self._rule.steps

    @property
    def window(self) -> int:
        return 1 if self._lockstep else math.ceil(self._reach / self.threshold)

    @property
    def rate(self) -> float | None:
        steering = self._steering
        if not steering.capacity.usual:
            return None
        return 1 / min(steering.pace.time / steering.pace.size, steering.capacity.usual)

    def _has_room(self) -> bool:
        flight = self._flight
        if self._lockstep:  # No ACK is due for a quiet packet, so it cannot be waited for.
            return flight.waiting_since() == math.inf
        if len(flight) >= FIRST_WINDOW + 2 * (flight.packets - len(flight)):
            return False
        # A burst of losses is ridden out, since backing off would only prolong it. A queue is not.
        return self._overdue < (
            self._ride if self._sharing or not self._steering.queue.streak else 0.0
        )

    @property
    def pair_due(self) -> bool:
        flight = self._flight
        if flight.led or not self._steering.capacity.is_due(flight.packets):
            return False
        heard = flight.last_heard > flight.last_sent and not self._lockstep
        return (heard or self._has_room()) and self._acks.least_gap <= self.threshold

    def next_send(self) -> float:
        spacing = max(self._limits.spacing, self._spacing)
        return max(self._limits.last_update + spacing, self.next_fragment())

    def next_fragment(self) -> float:
        flight, steering = self._flight, self._steering
        due = max(self._limits.next_fragment(), flight.last_heard)
        if not self._has_room():
            yielding = steering.contention.state is State.YIELD
            due = max(
                due, flight.probe_due(min(self.timeout, steering.floor if yielding else math.inf))
            )
        elif self._is_queue:
            return due
        if steering.due <= due:
            return due
        # However slow the link is thought to be, a silence is probed.
        silence = max(self.timeout, PROBE_SPACING, steering.queue.standing)
        return max(due, min(steering.due, max(flight.last_sent, flight.last_heard) + silence))

    def packet_size(self, most: int) -> int:
        return min(self._size, most)

    def quiet_until(self, now: float, size: int) -> float:
        if self._lockstep or self._flight.led:
            return -math.inf
        if self._acks.must_skip(now):
            return math.inf
        if self._overdue >= 0 or not self._acks.may_skip(now):
            return -math.inf
        steering = self._steering
        usual = steering.base(size) + (steering.queue.wait if self._sharing else 0.0)
        return now + usual + 2 * steering.tolerance + BRIEF

    def led(self, now: float, heartbeat: Sent) -> None:
        self._limits.spent(heartbeat.size + heartbeat.answer)
        self._flight.sent(now, heartbeat, leads=True)
        self._steering.led(now, heartbeat)
        self._overhead = heartbeat.size

    def sent(self, now: float, packet: Sent) -> None:
        flight = self._flight
        self._limits.sent(now, packet, flight.answered)
        probe = not flight.led and not self._has_room()
        if now - flight.waiting_since() > self._reach + self._longer(self._last_size):
            self._overdue = max(self._overdue, 0.0) + max(self.threshold, NOISE)
        self._steering.sent(now, packet, flight.led)
        flight.sent(now, packet, probe)
        self._acks.sent(now, packet.quiet)
        self._last_size = packet.size
        self._time_out()

    def acked(self, now: float, ack: Ack) -> None:
        flight, steering = self._flight, self._steering
        silence, earlier = now - flight.last_heard, steering.queue.wait
        record = flight.settle(now, ack, self._longer(ack.size))
        overdue, self._overdue = self._overdue, -math.inf
        if record is None:
            steering.overtaken(now, ack)
        else:
            wait = steering.acked(now, ack, record, self._is_queue)
            self._learn_ride(silence, overdue, wait - earlier)
            rtt = max(now - ack.sent, 0.0)
            self._choose_mode(None if record.leads or record.paired else rtt)
            wanted = max(steering.rtt / 2, 0.0 if steering.limited else self._ride)
            # What the way there does not explain of a late ACK, the way back does.
            usual = (1 + 2 * GAIN) * steering.least_rtt + steering.pace.of(DATAGRAM) + BRIEF
            lateness = rtt - wait - steering.tolerance - usual
            self._acks.learn(silence, lateness, wanted, self.threshold)
        self._plan()
        # In a queue even a quiet packet is late enough to be answered, so the oldest counts.
        queued = steering.queue.streak and not self._sharing
        if queued and flight.waiting_since() < math.inf and now - flight[0].sent > self._reach:
            self._overdue = 0.0

    def _learn_ride(self, silence: float, overdue: float, rise: float) -> None:
        """A silence either held the packets back, which is a stall, or lost them."""
        if overdue < 0:
            self._ride += (LONGEST_GAP - self._ride) * min(GAIN * silence / BASE_MEMORY, 1.0)
        elif rise > self._steering.tolerance + self._acks.gap:
            self._ride /= 2
        else:
            self._ride = min(max(self._ride, FEW * overdue), PROBE_SPACING)

    def _choose_mode(self, rtt: float | None) -> None:
        """The link is a queue if waiting for each ACK idles it for less than pacing would queue.

        A sender that takes several `rounds` of packets to send all it has idles it for each. The
        rule's γ is for a packet that refreshes every stream, so it then counts for less.
        """
        steering, estimator = self._steering, self._flight.rtt
        pace, deviation = steering.pace, steering.queue.deviation
        if not self._is_queue and pace.time > 2 * steering.service:
            # Its own jitter leaves out the queue of other senders, some of which may be waiting
            # for each ACK. To pace beside those would take several shares of the link.
            deviation = max(deviation, steering.queue.mean)
        rounds, priced = 1 + pace.backlog / pace.size, 2 * self._cost
        if self._is_queue and rtt is not None:
            gamma = self._rule.learn(rtt, estimator.mean)
            self._spacing = math.sqrt(max(priced + (gamma**2 - priced) / rounds, 0.0))
        was_queue, service = self._is_queue, steering.service
        if service or self._flight.packets > FIRST_WINDOW:  # A link with no buffer drops pairs.
            path = max(min(steering.least_rtt, steering.rtt - service), 0.0)
            idle = NOISE + rounds * (path + 2 * estimator.failure * steering.rtt)
            gain = idle - QUEUED_DEVIATIONS * deviation * math.sqrt(rounds)
            crowded = pace.time > 2 * (steering.rtt + service + deviation)
            alone = steering.contention.state in (State.PACE, State.TEST) and not crowded
            self._is_queue = alone and gain < LEAST_GAIN * (path + service)
        if not self._is_queue:
            self._spacing = math.sqrt(priced)
            if was_queue:
                pace.set(max(pace.time, service))

    def spent(self, now: float, size: int) -> None:
        self._limits.spent(size)
