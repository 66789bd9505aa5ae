"""Keeps from a waiting rule the round trips that waiting would not have avoided."""

from typing import Protocol

from aoi_service.pacing.constants import FEW, OUTLIER, PROBE_SPACING, SHORT_LINK


class Rule(Protocol):
    """A waiting rule: a threshold γ, which may learn from each delay."""

    @property
    def threshold(self) -> float: ...

    def wait(self, delay: float) -> float: ...


class FilteredRule:
    """Unless it `filters`, the rule learns from every round trip, as in the paper."""

    def __init__(self, rule: Rule, filters: bool = True) -> None:
        self._rule, self._filters = rule, filters
        self._spell = 0

    @property
    def threshold(self) -> float:
        return self._rule.threshold

    def learn(self, rtt: float, mean: float, window: float = 1) -> float:
        """Returns γ from before this round trip, which the wait after it uses, as in the paper."""
        gamma = self._rule.threshold
        outage = mean < SHORT_LINK and rtt > PROBE_SPACING
        if not self._filters or (self._spell <= 0 and not outage):
            self._rule.wait(rtt / window)
        # The few after a slow one probably belong to the same bad spell. Leaving them out leaves a
        # fair sample if round trips are independent.
        self._spell = FEW if rtt > OUTLIER * mean else self._spell - 1
        return gamma
