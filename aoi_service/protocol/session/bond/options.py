"""What a user may say of one link, and the account that keeps it within a budget."""

from fnmatch import fnmatchcase
from typing import NamedTuple

from aoi_service.pacing.budget import Budget, parse_budget

_EARNED, _SAVED = 0.95, 0.04
"""The shares of a quota that a link earns over the period, and may save up. The rest covers the
packet that puts it in debt, so that no stretch of that length uses more than the whole."""


class Quota(NamedTuple):
    """A budget, and the `amount` that it allows in its period: 50 MB of 50MB/day."""

    budget: Budget
    amount: float
    text: str


def parse_quota(text: str) -> Quota:
    """Raises InputError as `parse_budget` does."""
    budget = parse_budget(text)
    return Quota(budget, parse_budget(text.partition("/")[0] + "/s").rate, text.strip())


class LinkOptions(NamedTuple):
    tcp: bool = False
    name: str = ""
    quota: Quota | None = None
    only: tuple[str, ...] = ()
    standby: bool = False

    @property
    def is_plain(self) -> bool:
        return self == LinkOptions(self.tcp)

    def covers(self, other: "LinkOptions") -> bool:
        """Whether it is sure to carry every stream that `other` does."""
        return not self.only or (bool(other.only) and set(other.only) <= set(self.only))

    def carries(self, stream: str) -> bool:
        return not self.only or any(fnmatchcase(stream, pattern) for pattern in self.only)


class Account:
    """A token bucket of `depth` that starts empty. A packet may leave while it is not in debt."""

    def __init__(self, now: float, rate: float, depth: float) -> None:
        self.clear_from = now
        """When it is out of debt."""
        self.rate, self._depth = rate, depth

    @classmethod
    def of(cls, now: float, quota: Quota) -> "Account":
        return cls(now, quota.budget.rate * _EARNED, quota.amount * _SAVED)

    def left(self, now: float) -> float:
        return min((now - self.clear_from) * self.rate, self._depth)

    def charge(self, now: float, amount: float) -> None:
        self.clear_from = now + (amount - self.left(now)) / self.rate
