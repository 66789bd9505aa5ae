"""Finds the pace from the ACKs: the link just full, and its queue just empty.

While no queue shows, the pace is pushed. While one does, arrivals give the service time exactly,
and a pause drains it. `Contention` takes over if that does not help.
"""

import math
from typing import NamedTuple

from aoi_service.pacing.constants import (
    BASE_MEMORY,
    BRIEF,
    CROWD,
    DEVIATIONS,
    EXTRA_LOSS,
    FEW,
    FIRST_PUSH,
    GAIN,
    HEAVY_LOSS,
    INSTANT,
    NOISE,
    OUTLIER,
    QUEUED_BYTES,
    SLOWEST,
    STEADY,
)
from aoi_service.pacing.controllers.contention import Contention, State
from aoi_service.pacing.controllers.in_flight import InFlight, Record
from aoi_service.pacing.controllers.pace import Pace
from aoi_service.pacing.estimators.capacity import Capacity
from aoi_service.pacing.estimators.loss import LossEstimator
from aoi_service.pacing.estimators.queue import QueueEstimator
from aoi_service.pacing.pacer import Ack, Sent


class _Interval(NamedTuple):
    """The packets that one ACK settles after the one before."""

    packets: int
    size: int
    apart: float
    """The time that they took to leave."""
    span: float
    """The time that they took to arrive."""


class Steering:
    """For one connection, whose handshake ended at `now` and took `rtt`. Times are in seconds."""

    def __init__(self, now: float, rtt: float, flight: InFlight) -> None:
        self.queue, self.capacity, self.loss = QueueEstimator(), Capacity(), LossEstimator()
        self.pace, self.contention = Pace(rtt / FEW), Contention(self.queue)
        self.rtt = self.least_rtt = rtt
        """Without the wait on the way there."""
        self.service = 0.0
        """For the mean packet on an idle link; 0 until a pair has shown it."""
        self.floor = math.inf
        """The spacing to which it yields."""
        self.tolerance = NOISE
        """The longest wait that is no queue."""
        self._slack = 0.0
        """Its part that is borne because a slower pace would age the backlog by much more."""
        self.limited = False
        """Whether the pace held a packet back before the last push."""
        self.due = self._free = -math.inf
        """When the next packet may leave; and when the link will have served the last."""
        self._flight = flight
        self._hello: float | None = now - rtt
        """When the hello left. It arrived at 0 on the other clock, perhaps before any queue."""
        self._jitter, self._reorders_until = 0.0, -math.inf
        self._before: tuple[Ack, Record] | None = None
        self._unqueued = 0.0
        """The time for each byte at the last push."""
        self._had_link = -math.inf
        """When the pace was last the link's own."""
        self._held = self._lost = False
        self._surplus = 0.0
        """Since that push: the pace held a packet back; one was lost; Σ (wait − tolerance/2)."""

    def base(self, size: int) -> float:
        """The forward delay with no queue. Pairs bound it for a size that has always queued."""
        base, slow = self.queue.base, self.capacity.slow
        delay = base.at(size, self.pace.per_byte)
        return min(delay, base.least + 2 * slow * size) if slow else delay

    def led(self, now: float, heartbeat: Sent) -> None:
        if self._hello is not None and now - self._hello < BASE_MEMORY:
            self.queue.base.learn(now, heartbeat.size, -self._hello)
        self._hello = None
        self.capacity.sent(self._flight.packets)
        self._serve(now, heartbeat.size, paced=True)

    def sent(self, now: float, packet: Sent, paired: bool) -> None:
        self._serve(now, packet.size, paced=not paired)
        self.pace.sent(packet.size, packet.backlog)
        if not packet.backlog and now > self._reorders_until:
            # With nothing left to send, a margin for a service that varies costs less than a queue.
            queue, capacity = self.queue, self.capacity
            margin = max(queue.excess + queue.deviation - NOISE / 2, 0.0)
            margin = min(margin, (capacity.usual + capacity.slow / 2) * packet.size)
            self.due = max(self.due, now + capacity.usual * packet.size + margin)

    def _serve(self, now: float, size: int, paced: bool) -> None:
        if paced and now - self._free < NOISE:
            self._held = True
        self.due = self._free = max(self._free, now - NOISE / 2) + self.pace.of(size)

    def acked(self, now: float, ack: Ack, record: Record, lockstep: bool) -> float:
        """Takes the ACK of `record`, and returns how long that packet waited."""
        pace, queue = self.pace, self.queue
        if not self._flight:  # Nothing of ours is left in any queue.
            self.due = self._free = min(self._free, now + pace.time)
        pace.fit(queue.base.per_byte, self.capacity.usual)
        wait = self._learn_delay(now, ack, record)
        before, self._before = self._before, (ack, record)
        if before is not None:
            earlier, then = before
            interval = _Interval(
                record.packets - then.packets,
                record.size - then.size,
                ack.sent - earlier.sent,
                ack.arrived - earlier.arrived,
            )
            self._learn_interval(now, ack, record, interval, lockstep)
        self._derive()
        if self.contention.state is not State.SHARE:
            if queue.stands:
                self._drain(now, ack, record, wait)
            elif ack.sent > pace.pushed + self._observation:
                self._push(now, lockstep)
        return wait

    def overtaken(self, now: float, ack: Ack) -> None:
        """An ACK came after a later one. If its packet did too, which no queue allows, then the
        gaps of pairs are mostly jitter."""
        if self._before is not None and ack.arrived > self._before[0].arrived:
            self._reorders_until = now + BASE_MEMORY

    @property
    def _observation(self) -> float:
        """A small push shows only over a few packets, if they take more than a round trip."""
        pace = self.pace
        trip = min(FEW * (pace.time + self._jitter), STEADY)
        return max(trip - self.rtt, 0.0) * min(FEW * FIRST_PUSH / pace.step, 1.0)

    def _learn_delay(self, now: float, ack: Ack, record: Record) -> float:
        queue, forward = self.queue, ack.arrived - ack.sent
        if self.service and forward < queue.base.least - 2 * self.tolerance:
            self.pace.stop(now)  # A queue that was there from the start is draining.
        if forward < self.base(ack.size) - max(self.tolerance, self.pace.of(ack.size) / 2):
            self.capacity.check()
        # The least delay is kept for longer while every new one is known to queue.
        memory = BASE_MEMORY if self.contention.state is State.PACE else BASE_MEMORY / GAIN
        queue.base.learn(now, ack.size, forward, memory)
        wait = max(forward - self.base(ack.size), 0.0)
        if not record.paired:
            queue.learn(now, ack, wait, self.tolerance, self._slack)
        rtt = max(now - ack.sent - wait, INSTANT)
        if not record.leads:
            self.rtt += GAIN * (rtt - self.rtt)
        self.least_rtt = min(self.least_rtt * (1 + FIRST_PUSH), rtt)
        return wait

    def _learn_interval(
        self, now: float, ack: Ack, record: Record, interval: _Interval, lockstep: bool
    ) -> None:
        self.loss.learn(now, ack, interval.packets, len(self._flight))
        self._lost |= ack.lost > 0
        self.capacity.delivered(interval.size * (1 - ack.lost / interval.packets), interval.span)
        rtt = max(now - ack.sent, INSTANT)
        if record.paired:
            if interval.packets == 1 and interval.apart < NOISE:
                self._learn_pair(min(interval.span, rtt), interval.size)
            if self.contention.state is State.TEST:
                self.contention.learn(ack.sent, 0.0, self.floor, self._matters)
            return
        queue, state = self.queue, self.contention.state
        if state is State.PACE and queue.streak < FEW:
            # Slots can make the pairs slower than a pace that the link bears.
            per_byte = min(self.capacity.usual, self.pace.time / self.pace.size)
            beyond = (interval.span - per_byte * interval.size) / interval.packets
            longest = OUTLIER * (self.least_rtt + self.service)
            queue.learn_own(min(max(beyond, 0.0), queue.wait, longest))
        if state is not State.SHARE:
            # A quiet packet is answered only if it is late, so its wait is no fair sample.
            self._correct(interval, not record.quiet, lockstep)
        if self.service and not (record.leads and state is State.TEST):  # Its pair must come too.
            self.contention.learn(ack.sent, interval.apart, self.floor, self._matters)
            if state is State.SHARE and self.contention.state is State.PACE:
                self._flight.rtt.restart(rtt)
            self._contend(now, ack, interval.apart, rtt)

    def _learn_pair(self, gap: float, size: int) -> None:
        pace, first, together = self.pace, not self.service, gap < GAIN * NOISE
        gap = max(gap, INSTANT) * pace.time / pace.of(size)
        if self.capacity.learn(gap / pace.size, (NOISE / 2 + self._jitter) / pace.size, together):
            # On a slower link even a packet that meets no queue takes longer.
            self.queue.base.narrow(gap, pace.size)
            self._resume(gap)
        if first:  # It starts as one of a crowd, and doubles from there.
            self._derive()
            pace.set(max(pace.time, self.service, min(CROWD * self.service, SLOWEST / 2)))

    def _resume(self, least: float) -> None:
        """What seemed to be a queue was a change of the link."""
        self.queue.restart()
        self._flight.rtt.restart(self.rtt + least)
        self.contention.state, self._before = State.PACE, None
        self.pace.set(max(min(self.pace.time, self._unqueued * self.pace.size), least))

    def _derive(self) -> None:
        pace, capacity = self.pace, self.capacity
        self.service, self._jitter = capacity.usual * pace.size, self.queue.deviation
        shared = max(pace.time - self.service, 0.0) * QUEUED_BYTES / pace.size
        if self.service:
            # Other senders vary the wait as jitter does, but do not come between a pair. Nor do
            # slots, so with bunched pairs only a long wait is put down to others.
            slots = capacity.bunched and self.queue.standing < 2 * DEVIATIONS * self._jitter
            if not (capacity.guessed or slots):
                self._jitter = min(self._jitter, capacity.slow * pace.size - self.service / 2)
            # With little waiting to go, it costs little to allow for twice the crowd.
            crowd = CROWD * (1 + pace.size / (pace.size + pace.backlog))
            floor = min(crowd * self.service, max(SLOWEST, FEW * self.service))
            if capacity.bunched:  # A yield must still be slower than the pace that the link bore.
                floor = max(floor, min(FEW * self._unqueued * pace.size, SLOWEST))
            self.floor = max(self.contention.depth * floor, pace.time * capacity.in_doubt)
            # Senders gauge jitter differently, so it takes more queue to keep them fair.
            shared *= 1 + FEW * min(self._jitter / self.service, 2.0)
            # A light sender gets no slack, since it loses less by yielding until it may share.
            heavy = pace.backlog * capacity.usual > FEW * BRIEF and not capacity.bunched
            beyond_half = pace.backlog * max(pace.time / pace.size - 2 * capacity.slow, 0.0)
            self._slack = min(beyond_half / FEW, FEW * BRIEF) if heavy else 0.0
        self.tolerance = NOISE + DEVIATIONS * self._jitter + shared + self._slack

    def _correct(self, interval: _Interval, fair: bool, lockstep: bool) -> None:
        """Moves the pace by what the last packets' waits show."""
        pace, queue, tolerance = self.pace, self.queue, self.tolerance
        packets, size, apart, span = interval
        expected, wait = packets * pace.of(size / packets), queue.wait
        spacing = max(pace.time, apart / packets)
        horizon = max(self.rtt / 2, FEW * (2 * self._jitter + max(pace.time, expected / 2)))
        factor = 1.0
        if fair:
            seen = min(wait, 2 * tolerance)
            # With a small share of the link, jitter is no sign of having filled it. A queue is
            # then everyone's, and each slows in step.
            small = max(1 - self.capacity.slow * pace.size / spacing, 0.0) if self.service else 0.0
            self._surplus += seen - (tolerance + small * DEVIATIONS * self._jitter) / 2
            if wait > tolerance or pace.time > self.service:
                factor += small * (seen - tolerance + NOISE / 2) / horizon
        foreseen = wait - (span - expected)
        if not lockstep and foreseen > (tolerance / 2 if queue.stands else tolerance):
            # They met each other in the queue, so they arrived one service time apart.
            error = max(wait, tolerance / 2) - foreseen
            weight = max(expected, apart if error > 0 and queue.stands else 0.0) / horizon
            factor += min(weight, 1 / 2) * error / expected
        # Only a queue that grows by more with each packet shows that the floor is too quick.
        slowest = max(self.floor, pace.time, (span - apart) / packets if queue.stands else 0.0)
        # One ACK may tell of a stall, so it halves the pace at the most. After a few in a row it
        # may halve the rate at which the packets really left.
        most = 2 * (spacing if queue.streak >= FEW else pace.time)
        pace.set(min(pace.time * max(factor, 1 / 2), most, slowest))

    def _contend(self, now: float, ack: Ack, apart: float, rtt: float) -> None:
        """Does what the state of contention asks."""
        contention, queue, pace, loss = self.contention, self.queue, self.pace, self.loss
        if contention.state in (State.YIELD, State.SHARE) and self._is_longer_route:
            queue.base.forget(now)
            queue.base.learn(now, ack.size, ack.arrived - ack.sent)
            self.rtt = self.least_rtt = rtt
            self._resume(self.service)
        elif contention.state is State.SHARE:
            if contention.overloads(now, self.rtt, loss.share > HEAVY_LOSS):
                self.capacity.check()
                pace.set(self.floor)
            else:
                fair = max(2 * contention.depth * self.service, pace.size / loss.tcp_rate(rtt))
                pace.set(max(pace.time * FEW ** (-apart / rtt / contention.depth), fair))
        elif contention.state is not State.YIELD:
            if self._matters and contention.suspect(now, ack.sent, self.rtt):
                self.capacity.check()
        else:
            slower = queue.standing > 2 * self.tolerance and queue.rise > -self.tolerance
            pace.set(min(2 * pace.time if slower else pace.time, self.floor))

    @property
    def _matters(self) -> bool:
        """Whether a queue is long, or stays although the pace can fall no further."""
        queue, slowest = self.queue, self.pace.time >= self.floor
        return queue.standing > 2 * self.tolerance or (queue.stands and slowest)

    @property
    def _is_longer_route(self) -> bool:
        """A level wait, which neither a full buffer nor a narrower link explains."""
        queue, capacity = self.queue, self.capacity
        # TCP's queue can be nearly level for seconds, so the less level it is, the longer it takes.
        level = queue.level_for > STEADY + queue.standing + BASE_MEMORY / 2 * queue.level_spread**2
        return level and not capacity.in_doubt and not self.loss.is_unusual(queue.level_loss)

    def _drain(self, now: float, ack: Ack, record: Record, wait: float) -> None:
        """Pauses until the queue that this packet met, and all sent since, has been served."""
        pace, flight = self.pace, self._flight
        pace.stop(now)
        self._surplus = 0.0
        packets = flight.packets - record.packets + 1
        since = packets * pace.of((flight.size - record.size + ack.size) / packets)
        emptied = ack.sent + wait - self.tolerance / 2 + since
        if self.contention.state is State.YIELD:
            emptied = min(emptied, flight.last_sent + self.floor)
        self._free = max(self._free, emptied)
        self.due = max(self.due, self._free)

    def _push(self, now: float, lockstep: bool) -> None:
        pace, loss = self.pace, self.loss
        self.limited, self._unqueued = self._held, pace.time / pace.size
        heavy, calm = loss.share > HEAVY_LOSS, self._surplus <= 0
        if pace.time <= (1 + GAIN) * self.service:
            self._had_link = now
        elif calm and now - self._had_link < STEADY and self.contention.state is State.PACE:
            pace.step = 1 / 2  # A queue that went so soon was a stall's.
        unsure = self.capacity.guessed or now < self._reorders_until
        eager = (pace.backlog >= 1 or unsure) and pace.time <= self.service
        if self._lost and pace.time < self.service and loss.share > EXTRA_LOSS:
            pace.set(self.service)
            pace.stop(now)
        elif self._lost and (heavy or (loss.is_unusual(loss.share) and not lockstep)):
            pace.set(min(pace.time / (1 - loss.back_off()), self.floor))
            pace.stop(now)
            self.capacity.guess(pace.time / pace.size)
        elif self._held and not (lockstep or heavy) and (not self.service or eager):
            # Only a pace that holds packets back can disprove the pairs.
            pace.push(now, calm and not self._lost, 0.0)
        elif self.service:
            pace.push(now, calm, min(self.service, (1 + GAIN) * pace.time))
        self._held = self._lost = False
        self._surplus = 0.0
