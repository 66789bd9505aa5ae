"""The paper's waiting rule, with Robbins-Monro steps that need no bounds and no time unit."""

import math

from aoi_service.pacing.laws import check_amount

MEMORY = 300  # updates


class OnlineRule:
    """Learns the threshold γ from delays alone. `cost` is C, in the delays' unit squared."""

    def __init__(self, cost: float = 0.0) -> None:
        check_amount("cost", cost)
        self._cost = cost
        self._gamma = math.sqrt(2 * cost)
        self._elapsed = 0.0

    @property
    def threshold(self) -> float:
        """γ, which the next wait will use."""
        return self._gamma

    def wait(self, delay: float) -> float:
        """Returns the wait from the current γ, then learns from the delay.

        Raises InputError, and learns nothing, if the delay is negative or not finite.
        """
        check_amount("a delay", delay)
        gamma = self._gamma
        frame = max(delay, gamma)
        if frame:
            self._elapsed += frame - self._elapsed / MEMORY
            self._gamma += (frame * frame / 2 + self._cost - gamma * frame) / self._elapsed
        return frame - delay
