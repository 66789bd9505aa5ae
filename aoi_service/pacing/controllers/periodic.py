"""The open-loop baseline: a timer, as most publishers use."""

import math

from aoi_service.pacing.budget import Limits
from aoi_service.pacing.estimators.rtt import RttEstimator
from aoi_service.pacing.pacer import Ack, Sent, Tally

FRAGMENTS = 16  # packets of fragments in a round trip, since no window holds them back


class PeriodicPacer:
    """Sends on absolute deadlines, `period` apart, and skips the ones that it misses."""

    window = math.inf
    filters = True
    rate = None
    pair_due = False
    rule_threshold = 0.0
    rule_steps = 0

    def __init__(self, period: float, limits: Limits) -> None:
        self._period = period
        self._limits = limits
        self._rtt = RttEstimator()
        self._deadline = self._last_sent = -math.inf
        self._connected = self._heard = 0.0

    @property
    def threshold(self) -> float:
        return max(self._period, self._limits.spacing)

    @property
    def timeout(self) -> float:
        return self._rtt.probe_timeout

    def next_send(self) -> float:
        limited = self._limits.last_update + self._limits.rate_limit
        return max(self._on_time(), limited)

    def _on_time(self) -> float:
        return self._deadline + self.threshold if self._deadline > -math.inf else self._connected

    def next_fragment(self) -> float:
        return max(self._last_sent + self._rtt.mean / FRAGMENTS, self._limits.next_fragment())

    def packet_size(self, most: int) -> int:
        return most

    def quiet_until(self, now: float, size: int) -> float:
        return -math.inf

    def connected(self, now: float, rtt: float) -> None:
        self._connected = now
        self._rtt = RttEstimator(rtt)

    def sent(self, now: float, packet: Sent) -> Tally:
        if packet.updates:
            deadline = self._on_time()
            # A little lateness must not add up to drift, nor a lot be caught up in a burst.
            self._deadline = deadline if now - deadline < self.threshold / 2 else now
        self._last_sent = now
        self._limits.sent(now, packet, answered=False)
        return Tally()

    def led(self, now: float, heartbeat: Sent) -> Tally:
        """It asks for no pairs."""
        return Tally()

    def acked(self, now: float, ack: Ack) -> None:
        self._rtt.learn(now - ack.sent, now - self._heard, ack.lost + ack.unheard > 0)
        self._heard = now

    def spent(self, now: float, size: int) -> None:
        self._limits.spent(size)
