"""ACP+, the age control protocol of Shreedhar, Kaul and Yates (arXiv:2210.12539), as a pacer.

Every ten updates it compares the mean age and the mean backlog with those of the ten before, and
sets a rate that should move the backlog the way that helped. The rules and constants follow the
authors' published client (github.com/tanyashreedhar/AgeControlProtocolPlus). ACP+ knows no cost.
"""

import math
from collections import deque

from aoi_service.pacing.pacer import Tally
from bench.harness.pacer import PlainPacer

EPOCH = 10  # updates
SMOOTHING = 0.2
LEAST_STEP, MOST_STEP = 0.75, 1.25  # of the last rate


class AcpPacer(PlainPacer):
    window = math.inf

    def __init__(self, max_rate=100.0):
        self._max_rate = max_rate
        self.connected(0.0, 1.0)

    @property
    def threshold(self):
        return 1 / self._rate

    @property
    def timeout(self):
        return 3 * self._rtt

    def next_send(self):
        return max(self._sent + self.threshold, self._heard)

    def connected(self, now, rtt):
        self._rtt = self._ack_gap = max(rtt, 1e-6)
        self._rate = min(1 / self._rtt, self._max_rate)
        self._flight = deque()
        self._sent = -math.inf
        self._heard = self._born = self._counted = self._began = now
        self._age_area = self._backlog_area = self._age = self._backlog = 0.0
        self._updates = 0
        self._cuts = 0  # epochs in a row in which both age and backlog rose

    def sent(self, now, packet):
        self._count(now)
        if self._updates == EPOCH:
            self._control(now)
        self._updates += 1
        self._flight.append(packet.number)
        self._sent = now
        return Tally()

    def acked(self, now, ack):
        if not self._flight or ack.number < self._flight[0]:
            return
        self._count(now)
        while self._flight and self._flight[0] <= ack.number:
            self._flight.popleft()
        self._rtt += SMOOTHING * (now - ack.sent - self._rtt)
        self._ack_gap += SMOOTHING * (now - self._heard - self._ack_gap)
        self._heard, self._born = now, ack.sent

    def _count(self, now):
        span = now - self._counted
        self._age_area += span * (now - span / 2 - self._born)
        self._backlog_area += span * len(self._flight)
        self._counted = now

    def _control(self, now):
        span = now - self._began
        age, backlog = self._age_area / span, self._backlog_area / span
        staler, fuller = age >= self._age, backlog > self._backlog
        if staler != fuller:
            self._cuts, change = 0, 1.0
        else:
            if staler:
                self._cuts += 1
            elif self._cuts < 2:
                self._cuts = 0
            change = -(1 - 0.5 ** (self._cuts - 1)) * backlog if self._cuts >= 2 else -1.0
        if self._heard <= self._began:
            self._ack_gap += SMOOTHING * (now - self._heard - self._ack_gap)
        wanted = 1 / max(self._ack_gap, 1e-6) + change / max(self._rtt, 1e-6)
        self._rate = min(
            max(wanted, LEAST_STEP * self._rate), MOST_STEP * self._rate, self._max_rate
        )
        self._age, self._backlog, self._began = age, backlog, now
        self._age_area = self._backlog_area = 0.0
        self._updates = 0
