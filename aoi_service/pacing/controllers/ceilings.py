"""Rates to stay under where the link's own rate is not the limit: in a crowd of other senders,
behind a policer, and beside TCP. Each is infinite until the path gives evidence.

The first two watch a running sum that chance keeps near 0 (Page's CUSUM). When it passes its
bound, the rate that was delivered meanwhile is the limit. The ceiling drops below that, and
returns along CUBIC's curve (RFC 9438): quickly, then slowly near the limit, then ever faster.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from aoi_service.pacing.estimators.path import Interval, Path

SLOWEST = 2.0  # packets a second, below which no limit is set, so that ACKs keep coming
QUEUED = 0.041  # seconds of standing wait, from which a loss is not put down to a policer

# A crowd

FIRST_CROWD = 45.0  # senders; a new one starts as if it shared the link with so many,
FIRST_RATE = 6.0  # or at these packets a second if that is more,
START_RETURN = 0.5  # and doubles its rate in about these seconds, ever faster until a first climb
LEAST_CROWD = 10  # senders; on a link with no room for so many at that rate, the pace will do
LARGEST_CROWD = 110.0  # senders; no cut takes away the part that one of so many would get
DRIFT = 0.03  # seconds of wait gained in a second, which are put down to clocks and wander
FOREIGN_DRIFT = 0.12  # the same in a queue that no crowd would leave standing, as TCP's climbs so
FOREIGN_QUEUE = 0.1  # seconds of wait beyond the sender's turn, from which it is such a queue
STEEPEST = 0.96  # the most that counts; a queue grows steadily, while a path's delay jumps
LEAST_CLIMB = 0.014  # seconds of wait that must have been gained,
CLIMB_JITTERS = 1.9  # plus so many times the jitter,
CLIMB_TURNS = 0.17  # plus this share of the sender's turn, which slowing would lengthen
CLIMB_STEPS = 2.8  # one ACK counts for one part in so many of that, so that a stall is not enough
OWN_LOAD = 0.4  # the share of the link from which the queue is left to the pace
CROWD_CUT = 0.77  # of the limit: where the ceiling starts again after a slight climb
CLIMB_DEPTH = 0.51  # of the climb, in turns, by which the cut is deeper so that the queue empties
WAIT_DEPTH = 0.13  # the same for the whole wait
DEEPEST_CUT = 0.25  # of the limit: the least that it starts again from
FALLING = 0.041  # seconds of wait lost in a second, above which the ceiling waits for the queue
FALL_GAIN = 0.84  # the weight of an ACK in that
EQUAL_GROWTH = 3.4  # packets a second that each sender's curve adds alike, which evens out shares
FIRST_RETURN = 2.4  # seconds that the curve takes from nothing to the limit, at first
QUICKEST_RETURN = 0.25  # the same with no sign of a crowd
SLOWEST_RETURN = 2.7  # the same with many
CALM = 7.1  # seconds far above the last limit, in which those signs fade
VANISHING = 0.81  # seconds of wait lost in a second, which is faster than a crowd's queue empties
VANISHED = 0.004  # seconds that must be lost so, to be more than noise

# A policer

EXTRA_LOSS = 0.095  # the share of packets, beyond the usual, whose loss is tested for
LOSS_EVIDENCE = 12.0  # the log of the odds at which that is believed
LONGEST_RUN = 2  # losses in a row that count, since a fade or an outage loses many at once
FIRST_LOSS, LEAST_LOSS, MOST_LOSS = 0.06, 0.005, 0.35  # the usual share: at first, and its bounds
LOSS_MEMORY = 210  # packets over which it is learned
MILD_LOSS = 0.072  # the share up to which it is learned at any rate, since a cut would cost more
LOSS_FADE = 21.0  # seconds in which a higher one fades, so that it is tested again
NOISE_LOSSES = 8  # losses below the limit, and
NOISE_SHARE = 0.55  # so much of their share above it, which show that no policer causes them
POLICER_CUT = 0.85  # of the limit: where the ceiling starts again, so that the bucket refills
POLICER_RETURN = 4.1  # seconds that the curve takes from nothing to the limit

# TCP

SEGMENT = 1500  # bytes in TCP's packets
RENO = 1.22  # segments in Reno's window, times the root of its rate of loss events (RFC 5348, 3.1)
FAIR = 2.0  # times TCP's rate, which that RFC calls reasonably fair
FOREIGN_WAIT = 1.5  # allowances of standing wait, from which a loss is an overflow
CONTEST = 2.0  # overflows in memory, from which another flow is surely filling the buffer
EVENT_MEMORY = 7.6  # seconds over which loss events are counted


@dataclass(slots=True)
class Load:
    """The sender's side: its rates, its mean packet, and the bytes that one leaves behind.

    A turn is the time that it takes to send all of those.
    """

    pace: float
    ceiling: float
    size: float
    backlog: float
    allowance: float
    """The wait that it aims for."""


class _Count(NamedTuple):
    """Packets lost and arrived, the bytes that arrived, and the time in which they all left."""

    lost: int = 0
    arrived: int = 0
    size: int = 0
    time: float = 0.0

    @property
    def loss(self) -> float:
        return self.lost / (self.lost + self.arrived)

    def plus(self, lost: int, arrived: int, interval: Interval) -> "_Count":
        size, time = self.size + interval.delivered, self.time + interval.left
        return _Count(self.lost + lost, self.arrived + arrived, size, time)


class _Curve:
    """limit + scale × phase³, until that is above the pace. The phase is 0 at the limit."""

    def __init__(self) -> None:
        self._scale = 0.0
        self.lift()

    def lift(self) -> None:
        self.rate = self.limit = self.phase = math.inf

    def cut(self, limit: float, share: float, scale: float) -> None:
        self.rate, self.limit, self._scale = share * limit, limit, scale
        self.phase = -math.cbrt((limit - self.rate) / scale)

    def grow(self, step: float, pace: float) -> None:
        if self.rate < math.inf:
            self.phase += step
            self.rate = self.limit + self._scale * self.phase**3
            if self.rate > pace:
                self.lift()


class CrowdCeiling:
    """Many light senders fill a link together, and the wait then climbs from ACK to ACK.

    Wander and TCP sometimes do the same. So the return is quick, and slows only while the climb
    keeps coming back as the ceiling rises.
    """

    def __init__(self) -> None:
        self.curve = _Curve()
        self._return, self._starting = FIRST_RETURN, True
        self._evidence = self._fall = 0.0
        self._climb = self._bytes = self._time = 0.0
        """Since the evidence was last 0."""

    def start(self, path: Path, size: float) -> None:
        """A sender that joined a full buffer would take it for the path, so none may fill it."""
        limit = max(1 / path.per_byte / FIRST_CROWD, FIRST_RATE * size)
        if limit * path.per_byte * LEAST_CROWD < 1:
            self.curve.cut(limit, 1.0, limit + EQUAL_GROWTH * size)

    def skip_start(self) -> None:
        if self._starting:
            self.curve.lift()

    def learn(
        self, interval: Interval, overflow: bool, full: bool, path: Path, sender: Load
    ) -> None:
        """After an `overflow`, the lost packet counts as the wait that it would have added. A
        buffer that stays `full` of a crowd's packets overflows in each round trip."""
        curve, left = self.curve, interval.left
        rise = interval.rise + overflow * left / interval.packets
        turn = (sender.size + sender.backlog) / max(min(path.delivered, sender.ceiling), 1.0)
        bound = LEAST_CLIMB + CLIMB_JITTERS * path.jitter + CLIMB_TURNS * turn
        if not self._evidence:
            self._climb = self._bytes = self._time = 0.0
        drift = FOREIGN_DRIFT if path.wait > turn + FOREIGN_QUEUE and not full else DRIFT
        step = min(min(rise, STEEPEST * left) - drift * left, bound / CLIMB_STEPS)
        self._evidence = max(self._evidence + step, 0.0)
        self._climb += rise
        self._bytes += interval.delivered
        self._time += max(left, interval.arrived)

        if -interval.rise > max(VANISHING * left, VANISHED):
            self._return = max(self._return / 2, QUICKEST_RETURN)
        self._fall += FALL_GAIN * (-rise - FALLING * left - self._fall)
        if self._fall <= 0:
            curve.grow(
                left / min(self._return, START_RETURN if self._starting else math.inf), sender.pace
            )
        if curve.phase > 1:
            self._return = max(self._return * math.exp(-left / CALM), QUICKEST_RETURN)

        if self._evidence > bound and path.delivered * path.per_byte < OWN_LOAD:
            if curve.rate < math.inf:
                self._return = min(2 * self._return, SLOWEST_RETURN)
            least = min(1 / path.per_byte / LARGEST_CROWD, path.delivered)
            limit = max(min(self._bytes / self._time, curve.rate), least, SLOWEST * sender.size)
            depth = 1 + (CLIMB_DEPTH * self._climb + WAIT_DEPTH * path.wait) / turn
            share = max(CROWD_CUT / depth, DEEPEST_CUT, least / limit)
            curve.cut(limit, share, limit + EQUAL_GROWTH * sender.size)
            self._evidence, self._starting = 0.0, False


class PolicerCeiling:
    """A policer, or a buffer too short to see, drops packets that have not waited.

    So does noise, but that goes on below the limit. The ceiling then lifts, and the loss is usual.
    """

    def __init__(self) -> None:
        self.curve = _Curve()
        self._usual, self._evidence = FIRST_LOSS, 0.0
        self._above, self._below = _Count(), _Count()
        """Since the evidence was last 0, and since the last cut."""
        self._cut, self._cause = -math.inf, 0.0
        """When that was, and the share of losses that caused it."""

    def learn(self, now: float, interval: Interval, queued: bool, sender: Load) -> None:
        curve, usual, left = self.curve, self._usual, interval.left
        lost = 0 if queued else min(interval.lost, LONGEST_RUN)
        arrived = max(interval.packets - interval.lost, 1)
        learned = usual + (lost - usual * (lost + arrived)) / max(LOSS_MEMORY, lost + arrived)
        most = max(usual * math.exp(-left / LOSS_FADE), MILD_LOSS)
        self._usual = max(min(learned, most), LEAST_LOSS)
        curve.grow(left / POLICER_RETURN, sender.pace)
        if interval.sent <= self._cut:
            return

        if curve.phase < 0:
            below = self._below = self._below.plus(lost, arrived, interval)
            if below.lost >= NOISE_LOSSES and NOISE_SHARE * self._cause < below.loss < MOST_LOSS:
                self._usual, self._evidence = below.loss, 0.0
                curve.lift()
                return
        if not (lost or self._evidence):
            return
        above = self._above.plus(lost, arrived, interval) if self._evidence else _Count()
        odds = lost * math.log(1 + EXTRA_LOSS / usual)
        odds += arrived * math.log(1 - EXTRA_LOSS / (1 - usual))
        self._above, self._evidence = above, max(self._evidence + odds, 0.0)
        if self._evidence > LOSS_EVIDENCE and above.time:
            limit = max(min(above.size / above.time, curve.rate), SLOWEST * sender.size)
            curve.cut(limit, POLICER_CUT, limit)
            self._evidence, self._below, self._cut, self._cause = 0.0, _Count(), now, above.loss


class TcpCeiling:
    """Losses in a full buffer allow what TCP's equation does, as in TFRC (RFC 5348)."""

    def __init__(self) -> None:
        self.rate = math.inf
        self.events = 0.0
        """Overflows in a second."""

    def learn(self, interval: Interval, overflow: bool, path: Path, sender: Load) -> None:
        self.events *= math.exp(-interval.left / EVENT_MEMORY)
        self.events += overflow / EVENT_MEMORY
        self.rate = math.inf
        if self.events:
            window = RENO * SEGMENT * math.sqrt(path.delivered / SEGMENT / self.events)
            self.rate = max(FAIR * window / path.rtt, SLOWEST * sender.size)


class Ceilings:
    def __init__(self) -> None:
        self.rate = math.inf
        """The lowest of the three."""
        self._crowd, self._policer, self._tcp = CrowdCeiling(), PolicerCeiling(), TcpCeiling()
        self._overflowed = -math.inf

    @property
    def policed(self) -> float:
        """The rate that a policer is taken to allow."""
        return self._policer.curve.limit

    @property
    def contested(self) -> float:
        """From 0 to 1, how sure it is that the buffer keeps overflowing."""
        return min(self._tcp.events * EVENT_MEMORY / CONTEST, 1.0)

    def start(self, path: Path, size: float) -> None:
        """The first pair has measured the link."""
        self._crowd.start(path, size)
        self.rate = min(self.rate, self._crowd.curve.rate)

    def skip_start(self) -> None:
        """A transfer has a slow start of its own."""
        self._crowd.skip_start()
        self.rate = min(self._crowd.curve.rate, self._policer.curve.rate, self._tcp.rate)

    def learn(self, now: float, interval: Interval, path: Path, sender: Load) -> None:
        standing = min(path.wait, path.mean_wait)
        full = standing > FOREIGN_WAIT * sender.allowance
        # The losses of one round trip in a full buffer are one overflow.
        overflow = full and interval.lost > 0 and interval.sent > self._overflowed
        self._overflowed = now if overflow else self._overflowed
        self._crowd.learn(interval, overflow, self.contested == 1, path, sender)
        self._policer.learn(now, interval, standing > QUEUED, sender)
        self._tcp.learn(interval, overflow, path, sender)
        self.rate = min(self._crowd.curve.rate, self._policer.curve.rate, self._tcp.rate)
