"""The best fixed window of bytes for a workload and a link, and a sender with no window at all."""

import math
from collections import deque
from statistics import median

from aoi_service.lab.link.model import Link
from aoi_service.lab.simulator.added_age import LEAD
from aoi_service.lab.simulator.workloads import run_workload
from aoi_service.limits import MAX_DATAGRAM
from aoi_service.pacing.pacer import Tally
from aoi_service.pacing.settings import Pacing
from bench.harness.pacer import PlainPacer
from bench.moving.trials import Trial

_SMALLEST = 100
"""Bytes in a packet or a window, below which there is little but headers."""
_STEPS = (2, 1), (1, 2), (2**0.5, 1), (1, 2**0.5), (2**0.25, 1)
"""The factors on the window and the packet size that are tried in turn, from coarse to fine."""
_WORTH = 0.995
"""A step is repeated only while it brings the age below this share of what it was."""
_MEASURED = LEAD + 8, LEAD + 40
"""The link's seconds over which ages count."""
_PROBE = 200
"""Bytes in the packets that size a link up."""
_MOST_RATE, _BURST = 1e6, 0.125
"""The bytes a second that a sender keeps up, four times any workload's, and the seconds of them
that may leave at once. Without it, one with no window would repair its losses ever faster."""


class FixedWindow(PlainPacer):
    """Sends packets of `size` while under `limit` bytes are in flight, and asks for every ACK."""

    filters, window = True, math.inf
    threshold, rule_threshold, rule_steps = 0.0, 0.0, 0

    _FIRST_TIMEOUT, _LEAST_TIMEOUT = 0.5, 0.05  # seconds

    def __init__(self, limit: float, size: int) -> None:
        self._limit, self._size = limit, size
        self._flight = deque()
        self._in_flight, self._free = 0, 0.0
        self._sent, self._heard, self._rtt = -1.0, 0.0, 0.0
        self.timeout = self._FIRST_TIMEOUT

    def next_send(self):
        if self._in_flight < self._limit:
            return max(self._sent, self._free - _BURST)
        return max(self._sent, self._heard) + self.timeout

    def packet_size(self, most):
        return min(self._size, most)

    def connected(self, now, rtt):
        self._heard, self._rtt, self._in_flight = now, rtt, 0
        self._flight.clear()

    def sent(self, now, packet):
        self._sent, self._free = now, max(self._free, now) + packet.size / _MOST_RATE
        self._flight.append(packet)
        self._in_flight += packet.size
        return Tally()

    def acked(self, now, ack):
        while self._flight and self._flight[0].number <= ack.number:
            self._in_flight -= self._flight.popleft().size
        self._heard = now
        self._rtt += (now - ack.sent - self._rtt) / 8
        self.timeout = max(2 * self._rtt, self._LEAST_TIMEOUT)


def _first_guess(link: Link, demand: float) -> float:
    """A round trip's worth of bytes at twice `demand`, or at what the link carries of that."""
    (begin, end), (out, _) = _MEASURED, link.start(0)
    gap = _PROBE / (2 * demand)
    arrivals = (out.cross(n * gap, _PROBE) for n in range(int(end / gap)))
    rate = _PROBE * sum(begin < (time or 0) < end for time in arrivals) / (end - begin)
    (out, back), trips = link.start(0), []
    for second in range(int(begin), int(end)):
        if (there := out.cross(second, _PROBE)) and (home := back.cross(there, _SMALLEST)):
            trips.append(home - second)
    return rate * median(trips or [0])


def search(trial: Trial, seed: int) -> dict:
    """The `unpaced` added age and the `best`, with its `window` (None for none) and packet `size`.

    It takes about a dozen `runs`.
    """

    def run(window: float, size: int):
        pacer = FixedWindow(window, size)
        return run_workload(trial.messages, trial.link, Pacing(), seed, pacer=pacer)

    unpaced, ages = run(math.inf, MAX_DATAGRAM), {}

    def age(window: float, size: float) -> float:
        setting = max(round(window), _SMALLEST), min(max(round(size), _SMALLEST), MAX_DATAGRAM)
        if setting not in ages:
            ages[setting] = run(*setting).added_age
        return ages[setting]

    guess = _first_guess(trial.link, max(unpaced.bytes_per_second, _SMALLEST))
    age(guess, max(guess / 4, 2 * _SMALLEST))
    for wider, larger in _STEPS:
        window, size = min(ages, key=ages.get)
        for power in (1, -1):
            start = here = window, size
            while True:
                there = here[0] * wider**power, here[1] * larger**power
                if age(*there) >= _WORTH * age(*here):
                    break
                here = there
            if here != start:
                break
    runs, ages[None, MAX_DATAGRAM] = len(ages) + 1, unpaced.added_age
    window, size = best = min(ages, key=ages.get)
    figures = {"unpaced": unpaced.added_age, "best": ages[best]}
    return figures | {"window": window, "size": size, "runs": runs}
