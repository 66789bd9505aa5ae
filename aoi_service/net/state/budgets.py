"""What a sender has spent of its budgets, as one page of the state file."""

import logging
import math
from collections.abc import Iterable, Iterator

from aoi_service.net import clock
from aoi_service.net.sender import SenderDriver
from aoi_service.net.state import records
from aoi_service.net.state.downtime import Downtime
from aoi_service.net.state.keeping import Changes
from aoi_service.net.state.records import Balance
from aoi_service.net.subscriber import SubscriberDriver
from aoi_service.units import format_time

_WORTH_SAVING = 5.0
"""Seconds of a budget. Spending less is not worth a write, which wears flash."""

_WHOLE = ""
"""Names `--budget` among those of the links, which all have a name."""

log = logging.getLogger("aoi_service.state")


class Budgets:
    """`way_back` is a subscriber that spends the same budget."""

    role: records.Role = "sender"
    period = 0.25
    """It is short, so that a sender which keeps dying soon after its start still pays."""

    def __init__(self, sender: SenderDriver, way_back: SubscriberDriver | None = None) -> None:
        self._ledger = sender.ledger
        self._dialings = [link.dialing for link in sender.core.links]
        self._dialings += [link.dialing for link in way_back.core.links] if way_back else []
        self._links = {
            link.options.name: (link.options.quota.budget, link.account)
            for link in sender.core.bonded
            if link.options.quota and link.account
        }
        self._pages: list[int] = []
        self._written: list[float] = []
        """Until when each budget was paid, at the last save."""

    def restore(self, pages: Iterable[bytes], then: float, now: float, down: Downtime) -> None:
        """Only time that has surely passed pays a debt. A debt keeps its size at a new rate."""
        surely = 0.0 if down.error is None else max(down.seconds - down.error, 0.0)
        ledger, shift = self._ledger, now - down.seconds - then
        for saved in [each for page in pages for each in records.decode(Balance, page)]:
            owed = (saved.paid_until - then - surely) * saved.rate
            if saved.budget in self._links:
                budget, account = self._links[saved.budget]
                if budget.in_bytes == saved.in_bytes:
                    account.clear_from = now + owed / account.rate
            elif saved.budget == _WHOLE and ledger and ledger.budget.in_bytes == saved.in_bytes:
                ledger.resume(now, owed, [(when + shift, amount) for when, amount in saved.spent])
                self._hold(now, ledger.paid_until)

    def _hold(self, now: float, until: float) -> None:
        for dialing in self._dialings:
            dialing.hold(until)
        if until - now > _WORTH_SAVING:
            log.warning(
                "the last run spent ahead of the budget, so nothing is sent for %s",
                format_time(until - now),
            )

    def _balances(self, now: float) -> list[Balance]:
        balances = [
            Balance(name, account.rate, budget.in_bytes, account.clear_from, ())
            for name, (budget, account) in self._links.items()
        ]
        if ledger := self._ledger:
            spent, budget = tuple(ledger.spent(now)), ledger.budget
            balances.append(Balance(_WHOLE, budget.rate, budget.in_bytes, ledger.paid_until, spent))
        return balances

    async def changes(self, numbers: Iterator[int], last: bool) -> Changes:
        """Only the `last` save has what a link has saved up. It could spend all of that between
        two saves, and do so again after each crash."""
        balances, written = self._balances(now := clock.now()), self._written
        paid = [balance.paid_until for balance in balances]
        moved = max((abs(a - b) for a, b in zip(paid, written, strict=False)), default=math.inf)
        if not balances or (moved < _WORTH_SAVING and not last):
            return Changes()
        if not last:
            balances = [each._replace(paid_until=max(each.paid_until, now)) for each in balances]
        old, self._pages, self._written = self._pages, [next(numbers)], paid
        return Changes(old, [(self._pages[0], balances)])

    def failed(self, changes: Changes) -> None:
        self._written = []
