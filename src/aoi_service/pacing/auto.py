"""`--window auto`: the waiting rule where the link is a queue, and a paced window elsewhere.

docs/pacing.md explains it on one page.
"""

import math

from aoi_service.pacing.budget import Limits
from aoi_service.pacing.gauge import Gauge, Reading
from aoi_service.pacing.pacer import Ack
from aoi_service.pacing.window import Rule, WindowPacer

HEADROOM = 1.02  # spacing over service, so that a queue drains even if service is constant
PAIR_EVERY = 48  # updates
CHANGED = 3  # late updates in a row, each alone on the link, which show that it has changed
DEV = 1.0
WDEV = 2.0
SLACK = 1.5
WLOSS = 0.005
GAIN = 0.15
SW = 1.5
FL = 2.0
PC = 0.7
PN = 100
CI = 0.25
CD = 0.5
CM = 2.0
XS = 0.0
GROW = 1.0
F0 = 0.8


class AutoPacer(WindowPacer):
    """`rule` paces the window of 1, and `cost` is its C."""

    def __init__(self, rule: Rule, cost: float, limits: Limits) -> None:
        super().__init__(rule, 1, limits)
        self._cost = cost
        self._pair = self._alone = -1
        """The numbers of the last pair's second update, and the last to find the link empty."""
        self._rest_until = -math.inf
        self._start_afresh(0.0)

    def _start_afresh(self, rtt: float) -> None:
        self._gauge = Gauge(rtt)
        self.window = self._planned = 1
        self._gamma = self._rule.threshold
        self._unpaired = PAIR_EVERY
        self._pair_due = False
        self._late_forward = self._late_rtt = self._ack_room = math.inf
        self._late_run = 0

    def _pair_spacing(self) -> float:
        return max(self._limits.spacing, PC * math.sqrt(2 * self._cost))

    def next_send(self) -> float:
        if self._pair_due and self._last_sent is not None:
            return self._last_sent + self._pair_spacing()
        return max(super().next_send(), self._rest_until)

    def connected(self, now: float, rtt: float) -> None:
        super().connected(now, rtt)
        self._start_afresh(rtt)

    def sent(self, now: float, number: int, size: int) -> None:
        if not self._flight:
            self._alone = number
        before, probes = self._last_sent, self._probes
        super().sent(now, number, size)
        self._unpaired += 1
        if self._pair_due and before is not None:
            self._pair, self._pair_due, self._unpaired, self._probes = number, False, 0, probes
            if self._planned > 1:
                self._rest_until = before + 2 * self.threshold
        elif not self._probes and self.window == self._planned:
            self._pair_due = self._wants_pair()

    def _wants_pair(self) -> bool:
        gauge = self._gauge
        if self._unpaired < min(gauge.pairs + gauge.acks / 8, PAIR_EVERY):
            return False
        if self._planned > 1:
            return self._gamma > 1.1 * self._pair_spacing()
        link = gauge.reading
        rtt = link.path + link.service
        unsure = gauge.acks < PN and (gauge.pairs < 3 or gauge.stretch < 2)
        at_best = link._replace(path=rtt - link.excess, service=link.excess)
        return self._pair_spacing() < 0.7 * rtt and (unsure or _is_path(at_best))

    def acked(self, now: float, ack: Ack) -> None:
        newest = bool(self._flight) and self._flight[0] <= ack.number
        spaced = now - self._last_heard > self.threshold
        rtt = self._settle(now, ack)
        self._pair_due = self._pair_due and bool(self._flight)
        if self._planned == 1 and ack.number != self._pair:
            self._follow_rule(rtt)

        # ACKs that are late one after another, not in a bunch, wait in a queue of their own.
        if rtt <= self._late_rtt:
            self._ack_room += CI
        elif spaced:
            self._ack_room = max(min(self._ack_room, len(self._flight) + 1) - CD, 1)

        queued = newest and ack.arrived - ack.sent > self._late_forward
        if not queued and rtt <= self._late_rtt:
            self._late_run = 0
        elif ack.number == self._alone:
            self._late_run += 1
            if self._late_run >= CHANGED:
                self._start_afresh(rtt)
                self._timeout.restart(rtt)
                queued = False

        gauge = self._gauge
        paired = ack.number == self._pair
        gauge.learn(now, ack, math.inf if paired else 1.05 * self._pair_spacing())
        if not queued and (gauge.stale or paired or self.window == 1 < self._planned):
            self._plan(gauge.fit())
        self.window = 1 if queued else int(min(self._planned, self._ack_room))

    def _plan(self, link: Reading) -> None:
        gauge = self._gauge
        rtt = link.path + link.service
        best = _best_spacing(link, self._cost)
        spacing = max(best, self._limits.spacing, 1e-5)
        room = link.excess + WDEV * link.deviation + SLACK * spacing
        self._late_forward = gauge.least_forward + room + XS * spacing
        self._late_rtt = CM * gauge.least_rtt + room + gauge.ack_jitter

        longest = (rtt + 2 * link.deviation + gauge.ack_jitter) * (1 + 4 * link.failure)
        if not _is_path(link) or spacing >= longest:
            if self._planned > 1:
                self._gamma = self._rule.threshold
            self._planned = 1
            return
        self._gamma = max(best, rtt / (1 + GROW * gauge.acks**2))
        failure = (link.failure * gauge.acks + F0) / (gauge.acks + 8)
        losses = math.log(WLOSS) / math.log(max(failure, WLOSS)) - 1
        reach = rtt - link.excess + room + gauge.ack_jitter
        self._planned = max(round(reach / max(spacing, self._gamma) + losses), 2)


def _best_spacing(link: Reading, cost: float) -> float:
    """Near the T that minimises kT/2 + σ²/2(T − S) + C/T, in which loss makes k exceed 1."""
    k = (1 + link.loss) / (1 - link.loss)
    spread = DEV * link.deviation / math.sqrt(k)
    return max(HEADROOM * link.service + spread, math.sqrt(2 * cost / k + 2 * spread * spread))


def _is_path(link: Reading) -> bool:
    """Whether waiting for each ACK would idle the link for longer than pacing would queue."""
    rtt = link.path + link.service
    spread = link.deviation * math.sqrt((1 - link.loss) / (1 + link.loss))
    return link.path + FL * link.failure * rtt > SW * spread + GAIN * rtt
