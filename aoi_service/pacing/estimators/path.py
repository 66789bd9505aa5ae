"""The path model: one queue in front of a delay that wanders. It measures, and decides nothing.

Times are seconds, sizes are bytes on the link, and rates are bytes a second.
"""

import math
from dataclasses import dataclass, replace

from aoi_service.pacing.estimators.base_delay import BaseDelay
from aoi_service.pacing.estimators.capacity import Capacity
from aoi_service.pacing.pacer import Ack

GAIN = 1 / 8  # the weight of a new round trip or wait in its mean, as in TCP (RFC 6298)
JITTER_GAIN = 0.022  # that of a change of wait, like the jitter of RTP (RFC 3550)
LARGEST_CHANGE = 0.075  # seconds; a larger change of wait is a stall, and counts as this
LEAST_JITTER = 0.003  # seconds that hosts and timers may add, which no pair is asked to explain
HOST_DEVIATION = 0.001  # seconds by which they may make a pair's gap vary, on any link
RATE_MEMORY = 5.9  # round trips over which the delivered rate is averaged
MOST_ROUNDS = 1.6  # of those, that one ACK counts for, so that rare ones are still averaged
PEAK_MEMORY = 10.0  # seconds in which its peak fades, so that a pause does not shut the window
PEAK_HASTE = 0.23  # seconds of wait gained, over which it fades too, as the link may have narrowed
PEAK_JITTERS = 1.8  # times the jitter: the gain of wait that is too small for that
LONGEST_GAP = 3.0  # round trips; an arrival that is later than this counts as this late
LOAD_WEIGHT = 2.6  # a sender that uses one part in so many of the link answers for its whole queue
SERVICE_WEIGHT = 6.4  # so does one whose pairs show one part in so many of the jitter
STALL_MEMORY = 360  # ACKs over which the stalls' mean square is taken: some seconds
LONE_STALL_MEMORY = 3600  # the same for one stream, which loses little by being wary for minutes
FIRST_STALL_MEMORY = 10  # the ACKs without a stall that a new path is credited with
LATENESS_MEMORY = 8.1  # seconds in which the peak of lateness fades
LATENESS_RISE = 0.11  # seconds that it may gain in a second; faster would follow a narrowing link
MOST_FOUND = 8  # late packets that are held against losses to come
HEADERS = 78  # bytes that a packet takes with nothing in it
SIZE_JITTERS = 3.4  # times the jitter, by which two base delays may be wrong about each other
SIZE_NOISE = 0.001  # seconds by which they may be wrong on any link


@dataclass(slots=True)
class Path:
    """What is known of the path, after an ACK."""

    rtt: float
    base_rtt: float
    """The mean round trip, and the same less the wait on the way out."""
    per_byte: float
    service_deviation: float
    """The bottleneck's time for a byte, and by how much its time for a packet varies."""
    overhead: float = HEADERS
    """The bytes that would take as long as a packet does for being one."""
    delivered: float = 0.0
    peak: float = 0.0
    """The rate at which packets arrive, and the most that it has lately been."""
    base: float = math.inf
    wait: float = 0.0
    """The last packet's base delay, on the clock of `Ack`, and what it took beyond that."""
    mean_wait: float = 0.0
    jitter: float = 0.0
    """The mean change of wait from one ACK to the next."""
    reverse_wait: float = 0.0
    """The ACKs' own mean wait."""
    ownership: float = 0.0
    """The share of a wait that is a queue which this sender feeds, from 0 to 1."""
    stalls: float = 0.0
    """The mean square of the waits in that queue which nothing sent before explains."""
    lateness: float = 0.0
    """How late ACKs have lately been for other reasons, such as wander or bursts of loss."""


@dataclass(slots=True)
class Interval:
    """The packets after one that was acknowledged, up to and with the next."""

    sent: float
    """When the last of them left."""
    left: float
    arrived: float
    """The time from the one before them to their last, at each end."""
    packets: int
    lost: int
    delivered: int
    """In bytes."""
    rise: float
    """How much longer the last one waited."""


class PathModel:
    """For one connection, whose handshake ended at `now` and took `rtt`."""

    def __init__(self, now: float, rtt: float, capacity: Capacity) -> None:
        self.path = Path(rtt, rtt, capacity.per_byte, 0.0)
        self._capacity = capacity
        self._forward, self._reverse = BaseDelay(now), BaseDelay(now)
        self._last: Ack | None = None
        self._acks = 0
        self._found = self._found_bytes = 0
        """What was reported lost and then arrived. It is taken off the next losses."""
        self._bytes = self._time = 0.0
        """Fading sums, whose ratio is the delivered rate."""

    def overtaken(self, ack: Ack) -> None:
        """Takes an ACK that came after a later one. That may have happened on either way."""
        last = self._last
        if last is not None and ack.number < last.number and ack.arrived > last.arrived:
            self._capacity.overtaken(ack.size, ack.arrived - last.arrived + last.sent - ack.sent)
            if not ack.leads:
                self._found, self._found_bytes = self._found + 1, self._found_bytes + ack.size
            self.path = replace(self.path, per_byte=self._capacity.per_byte)

    def learn(self, now: float, ack: Ack, awaited: float, lone: bool) -> Interval | None:
        """Takes the newest ACK. One had been `awaited` since then, by a sender that is `lone`."""
        old, last, capacity = self.path, self._last, self._capacity
        self._last, self._acks = ack, self._acks + 1
        forward, reverse = ack.arrived - ack.sent, now - ack.arrived
        self._forward.learn(now, ack.size, forward, old.per_byte)
        self._reverse.learn(now, HEADERS, reverse)
        base = self._forward.at(ack.size, old.per_byte)
        rtt = max(now - ack.sent, 0.0)  # No wait is longer, whatever the receiver says.
        wait = min(max(forward - base, 0.0), rtt)
        reverse_wait = min(reverse - self._reverse.at(HEADERS), rtt)
        if last is None:
            self.path = replace(old, base=base)
            return None

        interval = self._interval(last, ack, wait - old.wait)
        elapsed, overhead = max(interval.left, interval.arrived), old.overhead
        if last.leads and ack.number == last.number + 1:
            capacity.pair(ack.size, interval.left, interval.arrived, old.mean_wait)
            overhead = self._overhead(last.size, ack.size, base)
        elif not ack.lost:
            capacity.train(interval.packets, interval.delivered, interval.left, interval.arrived)
        delivered = self._delivered(interval, elapsed)
        capacity.delivered(delivered)

        # A pair's second packet waits for its first, and the first is unlike the others in size.
        rtt_gain = 0.0 if ack.leads else GAIN
        wait_gain = 0.0 if ack.follows else rtt_gain
        jitter, stalls = old.jitter, old.stalls
        if not ack.follows:
            jitter += JITTER_GAIN * (min(abs(interval.rise), LARGEST_CHANGE) - jitter)
            stall = old.ownership * max(wait - max(old.wait - interval.left, 0.0), 0.0)
            memory = LONE_STALL_MEMORY if lone else STALL_MEMORY
            stalls += (stall * stall - stalls) / min(self._acks + FIRST_STALL_MEMORY, memory)
        late = (1 - old.ownership) * (now - awaited - old.base_rtt)
        faded = old.lateness * math.exp(-interval.left / LATENESS_MEMORY)
        climb = max(interval.rise - PEAK_JITTERS * (old.jitter + LEAST_JITTER), 0.0)
        peak = old.peak * math.exp(-elapsed / PEAK_MEMORY - climb / PEAK_HASTE)
        load = delivered * capacity.per_byte
        explained = max(capacity.deviation - HOST_DEVIATION, 0.0) / (jitter + LEAST_JITTER)
        self.path = Path(
            rtt=old.rtt + rtt_gain * (rtt - old.rtt),
            base_rtt=old.base_rtt + rtt_gain * (rtt - wait - old.base_rtt),
            per_byte=capacity.per_byte,
            service_deviation=capacity.deviation,
            overhead=overhead,
            delivered=delivered,
            peak=max(delivered, peak),
            base=base,
            wait=wait,
            mean_wait=old.mean_wait + wait_gain * (wait - old.mean_wait),
            jitter=jitter,
            reverse_wait=old.reverse_wait + GAIN * (reverse_wait - old.reverse_wait),
            ownership=min(LOAD_WEIGHT * load + SERVICE_WEIGHT * explained, 1.0) ** 2,
            stalls=stalls,
            lateness=min(max(late, faded), old.lateness + LATENESS_RISE * elapsed),
        )
        return interval

    def _interval(self, last: Ack, ack: Ack, rise: float) -> Interval:
        left = ack.sent - last.sent
        arrived = min(max(ack.arrived - last.arrived, 0.0), left + LONGEST_GAP * self.path.rtt)
        packets, size = ack.tally.packets - last.tally.packets, ack.tally.size - last.tally.size
        found, found_bytes = min(self._found, ack.lost), min(self._found_bytes, ack.missed)
        if ack.lost:
            self._found = min(self._found - found, MOST_FOUND)
            self._found_bytes = self._found_bytes - found_bytes if self._found else 0
        delivered = max(size - ack.missed + found_bytes, 0)
        return Interval(ack.sent, left, arrived, packets, ack.lost - found, delivered, rise)

    def _delivered(self, interval: Interval, elapsed: float) -> float:
        rtt = self.path.rtt
        rounds = elapsed / rtt if elapsed < MOST_ROUNDS * rtt else MOST_ROUNDS
        kept = math.exp(-rounds / RATE_MEMORY)
        self._bytes = kept * self._bytes + interval.delivered
        self._time = kept * self._time + interval.arrived
        # The first interval is a pair, which shows the link's rate and not the sender's.
        return self._bytes / self._time if self._time and self._acks > 2 else 0.0

    def _overhead(self, small: int, size: int, base: float) -> float:
        """Some links charge by the packet. A pair's gap then exceeds what base delays give to its
        bytes."""
        per_byte, more = self._capacity.per_byte, size - small
        if more <= 0:
            return HEADERS
        # A wait that stays may be a base delay which has yet to catch up with the link.
        slower = max(base - self._forward.at(small, per_byte), 0.0) + self.path.mean_wait
        most = (slower + SIZE_JITTERS * self.path.jitter + SIZE_NOISE) / more
        return HEADERS + max(per_byte / most - 1, 0.0) * size
