"""What a controller calls: any waiting rule, less the round trips that it should not learn from."""

import math
from typing import Protocol

SLOW = 3.0  # times the mean round trip, beyond which one begins a bad spell
SPELL = 4  # round trips after such a one that probably belong to the same spell
SHORT_LINK = 0.1  # seconds of mean round trip, below which
OUTAGE = 1.0  # one of over so many seconds sat out an outage


class Rule(Protocol):
    """A waiting rule: how long to wait after each delay, and the threshold γ that sums it up."""

    @property
    def threshold(self) -> float: ...

    def wait(self, delay: float) -> float: ...


class FilteredRule:
    """If it `filters`, it keeps from the rule the round trips that waiting would not have avoided.

    γ then answers for those, so only a threshold rule may be filtered.
    """

    def __init__(self, rule: Rule, filters: bool = True) -> None:
        self.steps = 0
        """The round trips that the rule has learned from."""
        self._rule, self._filters = rule, filters
        self._spell = 0

    @property
    def threshold(self) -> float:
        return self._rule.threshold

    def learn(self, rtt: float, mean: float, window: float = 1, elapsed: float = math.inf) -> float:
        """Returns the least spacing from the last update to the next.

        For a threshold rule that is γ from before this round trip, as in the paper. `elapsed`
        is the time since the last update. After a stall that was a probe, and any other rule's
        wait must not have the stall added to it.
        """
        spacing = gamma = self._rule.threshold
        slow = rtt > SLOW * mean
        outage = mean < SHORT_LINK and rtt > OUTAGE
        if not self._filters or (self._spell <= 0 and not outage):
            delay = rtt / window
            wait = self._rule.wait(delay)
            self.steps += 1
            if wait != max(gamma - delay, 0.0):
                spacing = (min(delay, elapsed) if slow else delay) + wait if wait else 0.0
        # The few after a slow one probably belong to the same bad spell. Leaving them out leaves a
        # fair sample if round trips are independent.
        self._spell = SPELL if slow else self._spell - 1
        return spacing
