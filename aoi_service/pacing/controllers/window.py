"""The closed loop: send when the window has room and the threshold has passed."""

import math

from aoi_service.pacing.budget import Limits
from aoi_service.pacing.controllers.in_flight import InFlight
from aoi_service.pacing.pacer import Ack, Sent, Tally
from aoi_service.pacing.rules.filtered import FilteredRule


class WindowPacer:
    """A waiting rule over a fixed window. With a window of 1 this is the paper's setting."""

    rate = None
    pair_due = False

    def __init__(
        self, rule: FilteredRule, window: int, limits: Limits, filters: bool = True
    ) -> None:
        self.filters = filters
        self.window = window
        self._rule = rule
        self._spacing = rule.threshold
        self._limits = limits
        self._flight = InFlight()

    @property
    def threshold(self) -> float:
        return max(self._spacing, self._limits.spacing)

    @property
    def rule_threshold(self) -> float:
        return self._rule.threshold

    @property
    def rule_steps(self) -> int:
        return self._rule.steps

    @property
    def timeout(self) -> float:
        return self._flight.rtt.probe_timeout

    def next_send(self) -> float:
        return max(self._limits.last_update + self.threshold, self.next_fragment())

    def next_fragment(self) -> float:
        flight = self._flight
        due = max(self._limits.next_fragment(), flight.last_heard)
        return due if flight.packets < self.window else max(due, flight.probe_due(self.timeout))

    def packet_size(self, most: int) -> int:
        return most

    def quiet_until(self, now: float, size: int) -> float:
        return -math.inf

    def connected(self, now: float, rtt: float) -> None:
        self._flight = InFlight(now, rtt)

    def sent(self, now: float, packet: Sent) -> Tally:
        self._limits.sent(now, packet, self._flight.answered)
        return self._flight.sent(now, packet, self._flight.packets >= self.window)

    def led(self, now: float, heartbeat: Sent) -> Tally:
        """It asks for no pairs."""
        return self._flight.tally

    def acked(self, now: float, ack: Ack) -> None:
        rtt = max(now - ack.sent, 0.0)
        self._flight.settle(now, ack)
        elapsed = now - self._limits.last_update
        self._spacing = self._rule.learn(rtt, self._flight.rtt.mean, self.window, elapsed)

    def spent(self, now: float, size: int) -> None:
        self._limits.spent(size)
