"""The closed loop: send when the window has room and the threshold has passed."""

from collections import deque
from typing import Protocol

from aoi_service.pacing.budget import Limits
from aoi_service.pacing.pacer import Ack
from aoi_service.pacing.timeout import Timeout


class Rule(Protocol):
    """A waiting rule: a threshold γ, which may learn from each delay."""

    @property
    def threshold(self) -> float: ...

    def wait(self, delay: float) -> float: ...


class WindowPacer:
    """A waiting rule over a fixed window. With a window of 1 this is the paper's setting."""

    def __init__(self, rule: Rule, window: int, limits: Limits) -> None:
        self.window: float = window
        self._rule = rule
        self._gamma = rule.threshold
        self._limits = limits
        self._timeout = Timeout()
        self._flight: deque[int] = deque(maxlen=1 << 16)
        self._last_sent: float | None = None
        self._last_heard = 0.0
        self._probes = 0

    @property
    def threshold(self) -> float:
        return max(self._gamma, self._limits.spacing)

    @property
    def timeout(self) -> float:
        return self._timeout.first

    def next_send(self) -> float:
        if self._last_sent is None:
            return self._last_heard
        due = self._last_sent + self.threshold
        if len(self._flight) < self.window:
            return due
        return max(due, max(self._last_sent, self._last_heard) + self._timeout.after(self._probes))

    def connected(self, now: float, rtt: float) -> None:
        self._flight.clear()
        self._last_heard = now
        self._probes = 0
        self._timeout.restart(rtt)

    def sent(self, now: float, number: int, size: int) -> None:
        answered = self._last_sent is not None and self._last_heard >= self._last_sent
        self._limits.sent(now, size, answered and not self._probes)
        self._probes += len(self._flight) >= self.window
        self._flight.append(number)
        self._last_sent = now

    def acked(self, now: float, ack: Ack) -> None:
        while self._flight and self._flight[0] <= ack.number:
            self._flight.popleft()
        self._last_heard = now
        self._probes = 0
        rtt = max(now - ack.sent, 0.0)
        self._timeout.learn(rtt, ack.lost + ack.unheard)
        self._gamma = self._rule.threshold
        self._rule.wait(rtt / self.window)

    def spent(self, now: float, size: int) -> None:
        self._limits.spent(size)
