"""The best fixed window, spacing and timeout for a link, chosen in hindsight.

The search drives a pacer alone, without the protocol, which is ten times quicker. Only its
choice is used: the chosen setting is then measured like any other policy.
"""

import heapq
import math
from collections import deque
from statistics import fmean
from typing import NamedTuple

from aoi_service.pacing.pacer import Ack, Sent, Tally
from bench.harness.pacer import PlainPacer

LEAST_SPACING = 0.01  # seconds: the default --max-rate
UPDATE_SIZE, ACK_SIZE = 100, 70  # IP bytes, about, for one small value
WINDOWS = (1, 2, 3, 4, 6, 9, 16, 32, 128, math.inf)
TIMEOUTS = (1.05, 1.3, 2, 4, 30)  # times the mean round trip


class Setting(NamedTuple):
    window: float
    spacing: float
    timeout: float


class FixedPacer(PlainPacer):
    """Sends `spacing` apart while the window has room, and after `timeout` of silence if not."""

    def __init__(self, setting):
        self.window, self.threshold, self.timeout = setting
        self._flight = deque()
        self._sent, self._heard = -math.inf, 0.0

    def next_send(self):
        due = max(self._sent + self.threshold, self._heard)
        if len(self._flight) < self.window:
            return due
        return max(due, max(self._sent, self._heard) + self.timeout)

    def connected(self, now, rtt):
        self._flight.clear()
        self._heard = now

    def sent(self, now, packet):
        self._flight.append(packet.number)
        self._sent = now
        return Tally()

    def acked(self, now, ack):
        while self._flight and self._flight[0] <= ack.number:
            self._flight.popleft()
        self._heard = now


def mean_round_trip(link):
    """Of packets that each have the link to themselves."""
    forward, reverse = link.start(0)
    trips = []
    for n in range(500):
        start = n * 1000.3
        arrived = forward.cross(start, UPDATE_SIZE)
        if arrived is not None and (back := reverse.cross(arrived, ACK_SIZE)) is not None:
            trips.append(back - start)
    return sum(trips) / len(trips)


def quick_cost(pacer, link, cost, duration, seed, rtt):
    """The cost of a pacer on a link that keeps packets in order."""
    forward, reverse = link.start(seed)
    pacer.connected(0.0, rtt)
    acks = []
    now = area = last = born = 0.0
    first = None
    number = lost = unheard = 0
    while now < duration:
        due = max(pacer.next_send(), now)
        if acks and acks[0][0] <= due:
            now, _, ack = heapq.heappop(acks)
            pacer.acked(now, ack)
            continue
        now, number = due, number + 1
        quiet_until = pacer.quiet_until(now, UPDATE_SIZE)
        pacer.sent(now, Sent(number, UPDATE_SIZE, quiet_until > -math.inf))
        arrived = forward.cross(now, UPDATE_SIZE)
        if arrived is None or arrived > duration:
            lost += 1
            continue
        if first is None:
            first = arrived
        else:
            area += (arrived - last) * ((arrived + last) / 2 - born)
        last, born = arrived, now
        if arrived < quiet_until or (back := reverse.cross(arrived, ACK_SIZE)) is None:
            unheard += 1
        else:
            heapq.heappush(acks, (back, number, Ack(number, now, arrived, lost, unheard)))
            lost = unheard = 0
    if first is None:
        return math.inf
    area += (duration - last) * ((duration + last) / 2 - born)
    return area / (duration - first) + cost * number / duration


def search(link, cost, duration):
    """Scans spacings for each window, then runs the leaders for longer, in rounds."""
    rtt = mean_round_trip(link)
    # A setting is judged on whole cycles of phases, or the first phase would choose it.
    cycle = sum(phase.duration for phase in link.phases)

    def rank(settings, updates, keep):
        def score(setting):
            spacing = max(setting.spacing, rtt / setting.window)
            span = max(updates * spacing, 30 * rtt)
            span = min(math.ceil(span / cycle) * cycle if cycle < math.inf else span, duration)
            seeds = range(1000, 1000 + min(math.ceil(updates * spacing / span), 8))
            return fmean(quick_cost(FixedPacer(setting), link, cost, span, n, rtt) for n in seeds)

        return sorted(sorted(set(settings)), key=score)[:keep]

    longest = max(3 * rtt, 2 * math.sqrt(2 * cost), LEAST_SPACING)
    spacings = [LEAST_SPACING * 1.4**n for n in range(40) if LEAST_SPACING * 1.4**n <= longest]
    leaders = [
        rank([Setting(window, spacing, 2 * rtt) for spacing in spacings], 1000, 1)[0]
        for window in WINDOWS
    ]
    leaders = rank(leaders, 3000, 4) + leaders[:1] + leaders[-1:]
    finer = [
        s._replace(spacing=max(s.spacing * 1.05**n, LEAST_SPACING))
        for s in leaders
        for n in (-6, -4, -2, -1, 0, 1, 2, 4)
    ]
    timed = [s._replace(timeout=t * rtt) for s in rank(finer, 3000, 4) for t in TIMEOUTS]
    return rank(rank(timed, 4000, 4) + leaders, 20_000, 1)[0]
