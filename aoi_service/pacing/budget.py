"""The user's limits on sending: a least spacing, and a long-run budget in updates or bytes."""

import math
import re
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Final

from aoi_service.errors import InputError
from aoi_service.pacing.pacer import Sent
from aoi_service.units import BYTES_IN, SECONDS_IN, parse_time

# Updates over which a saving or a debt is spread: enough to average out slow round trips, and few
# enough that a run of a few hundred updates ends within 1% of its budget.
SPREAD = 16
# Updates or bytes a second. The bounds keep every spacing finite.
_SLOWEST, _FASTEST = 1e-9, 1e15
_SLICES = 100
"""Parts of a period that a ledger tells apart, so it forgets at most 1% of a period late."""
_PERIODS = {"sec": 1.0, "second": 1.0, "minute": 60.0, "week": 604_800.0, "month": 2_678_400.0}
_BUDGET = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([a-zA-Z]*)\s*(?:/(.+))?")


@dataclass(frozen=True)
class Budget:
    """A long-run limit of `rate` updates a second, or bytes a second if `in_bytes`."""

    rate: float
    in_bytes: bool = False
    period: float = field(default=1.0, compare=False)
    """The seconds that it was stated for."""

    def price(self, size: int) -> float:
        """The seconds of budget that an update of `size` bytes uses."""
        return (size if self.in_bytes else 1) / self.rate


def parse_budget(value: object) -> Budget:
    """The budget in `600/min` or `50MB/day`; a bare number is updates a second."""
    match = _BUDGET.fullmatch(str(value).strip())
    if match and (not match[2] or (match[2] in BYTES_IN and match[3])):
        period = _parse_period((match[3] or "s").strip())
        rate = float(match[1]) * BYTES_IN.get(match[2], 1) / period if period else 0.0
        if period and _SLOWEST <= rate <= _FASTEST:
            return Budget(rate, bool(match[2]), period)
    raise InputError(f"{value!r} is not a budget above 0: write it like 600/min or 50MB/day")


def _parse_period(text: str) -> float | None:
    try:
        return SECONDS_IN.get(text) or _PERIODS.get(text) or parse_time(text)
    except InputError:
        return None


class Ledger:
    """What all of a sender's links have spent of one budget, in its unit. It holds nothing back."""

    def __init__(self, now: float, budget: Budget) -> None:
        self.budget = budget
        self.paid_until = now
        """When the budget will have earned all that was spent, as of the last `enter`."""
        self.unentered = 0.0
        """Add to it. The next `enter` takes that as spent then."""
        self._slices: deque[tuple[float, float]] = deque(maxlen=2 * _SLICES)

    def enter(self, now: float) -> None:
        amount, self.unentered = self.unentered, 0.0
        slices, period = self._slices, self.budget.period
        while slices and slices[0][0] <= now - period:
            slices.popleft()
        if not amount:
            return
        # Hellos in a long outage must not run up a debt that silences the next run for days.
        price = amount / self.budget.rate
        owed = max(self.paid_until - now, 0.0)
        self.paid_until = now + max(owed, min(owed + price, SPREAD * price))
        if slices and now < slices[-1][0]:
            slices[-1] = slices[-1][0], slices[-1][1] + amount
        else:
            slices.append((now + period / _SLICES, amount))

    def spent(self, now: float) -> list[tuple[float, float]]:
        """The last period, oldest first: when each slice of it ends, and what was spent in it."""
        self.enter(now)
        return list(self._slices)

    def left(self, now: float) -> float:
        """One period's budget, less what was spent in the last period."""
        spent = sum(amount for _, amount in self.spent(now))
        return max(self.budget.rate * self.budget.period - spent, 0.0)

    def resume(self, now: float, owed: float, spent: Iterable[tuple[float, float]]) -> None:
        """Carries on from an earlier run, which left a debt of `owed`."""
        self.paid_until = now + max(owed, 0.0) / self.budget.rate
        latest = now + self.budget.period / _SLICES
        self._slices.extend((min(end, latest), amount) for end, amount in spent)


_LONGEST_PERIOD: Final = 0.1
"""Seconds for which a lone stream's own limit may hold the link. Another stream may start."""


class Limits:
    """Turns the limits into `spacing`, the least time from the last update to the next.

    A budget is best spent by a threshold: time lost in slow round trips is saved, and buys a
    shorter spacing after quick ones. Silence saves nothing, so no burst follows an outage.
    """

    def __init__(
        self, least: float = 0.0, budget: Budget | None = None, ledger: Ledger | None = None
    ) -> None:
        self.spacing = self.least = self.rate_limit = least
        """`rate_limit` is the user's spacing. `least` is that, or the streams' own if longer."""
        self.last_update = -math.inf
        """When the last packet with updates left."""
        self._budget, self._ledger = budget, ledger
        self._price = 0.0
        self._saved = 0.0  # seconds of budget; negative for a debt
        self._last = math.inf

    def next_fragment(self) -> float:
        """Only a budget in bytes holds back a packet with no new update."""
        if self._budget and self._budget.in_bytes and self._last < math.inf:
            return self._last + self._budgeted()
        return -math.inf

    def sent(self, now: float, packet: Sent, answered: bool) -> None:
        """`answered` says that an ACK came since the packet before."""
        self.spacing = self.least = max(self.rate_limit, min(packet.period, _LONGEST_PERIOD))
        if packet.updates:
            self.last_update = now
        if self._budget is None:
            return
        if ledger := self._ledger:
            size = packet.size + packet.answer
            ledger.unentered += size if self._budget.in_bytes else packet.updates
            ledger.enter(now)
        if self._budget.in_bytes or packet.updates:
            if self._last == math.inf:  # The time before the first has paid for a long upkeep.
                self._saved = max(self._saved, -SPREAD * self._budget.price(packet.size))
            # The wait before a packet has paid for all its updates but one.
            paid = 0.0 if self._budget.in_bytes else (packet.updates - 1) * self._budget.price(0)
            # The best threshold is never below half the mean spacing, so more savings are no use.
            most = SPREAD * self._price / 2 if answered else max(self._saved, 0.0)
            longest = SPREAD * self._price / 2 - min(self._saved, 0.0)
            gap = min(max(now - self._last, 0.0) - paid, longest)
            self._saved = min(self._saved + gap - self._price, most)
            self._last = now
            self._price = self._budget.price(packet.size + packet.answer)
        self.spacing = max(self.least, self._budgeted())

    def spent(self, size: int) -> None:
        """Something other than a packet with frames used `size` bytes."""
        if self._budget and self._budget.in_bytes:
            self._saved -= self._budget.price(size)
            if self._ledger:
                self._ledger.unentered += size
            self.spacing = max(self.least, self._budgeted())

    def _budgeted(self) -> float:
        return max(self._price / 2, self._price - self._saved / SPREAD)
