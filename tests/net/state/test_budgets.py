"""A sender's budgets across a restart. No sender here is entered, so none opens a socket."""

import pytest

from aoi_service.net import clock
from aoi_service.net.link_url import parse_links
from aoi_service.net.sender import SenderDriver
from aoi_service.net.state import keeping as module
from aoi_service.net.state.budgets import Budgets
from aoi_service.net.state.downtime import Moment
from aoi_service.net.state.keeping import Keeper, keeping
from aoi_service.pacing.budget import SPREAD, Ledger, parse_budget
from aoi_service.pacing.settings import Pacing

LINK = "?name=sat&budget=1MB/month"


def sender(options="", budget=None):
    return SenderDriver(parse_links([f"udp://127.0.0.1:9{options}"]), Pacing.of(budget=budget))


async def restarted(path, driver):
    async with keeping(path, Budgets(driver)):
        return driver


@pytest.mark.parametrize(
    ("charge", "crash", "left"),
    [
        (900, True, -900),
        (900, False, -900),
        (-900, False, 900),
        (-900, True, 0),
    ],
)
async def test_a_link_keeps_its_debt_and_after_a_clean_stop_its_savings(
    tmp_path, charge, crash, left
):
    keeper = Keeper(path := tmp_path / "state", Budgets(first := sender(LINK)))
    keeper.load()
    first.core.bonded[0].account.charge(clock.now(), charge)
    await keeper.save(last=not crash)
    keeper.close()
    account = (await restarted(path, sender(LINK))).core.bonded[0].account
    assert account.left(clock.now()) == pytest.approx(left, abs=50)


@pytest.mark.parametrize(
    ("budget", "error", "wait"),
    [("24/day", 0.0, 1800), ("48/day", 0.0, 900), ("24/day", None, 3600), ("1MB/day", 0.0, 0)],
)
async def test_only_time_that_surely_passed_pays(tmp_path, monkeypatch, budget, error, wait):
    monkeypatch.setattr(module, "this_moment", lambda: Moment("a", clock.now(), 0.0, 0.0))
    async with keeping(path := tmp_path / "state", Budgets(first := sender(budget="24/day"))):
        first.ledger.unentered += 1
    monkeypatch.setattr(module, "this_moment", lambda: Moment("b", clock.now(), 1800.0, error))
    second = await restarted(path, sender(budget=budget))
    second.core.links[0].path_opened(clock.now())
    assert max(second.core.deadline() - clock.now(), 0) == pytest.approx(wait, abs=100)
    assert second.ledger.left(clock.now()) == pytest.approx(
        {"24": 23, "48": 47, "1M": 1e6}[budget[:2]]
    )


def test_a_ledger_forgets_after_one_period():
    ledger = Ledger(0.0, parse_budget("1000/day"))
    for hour in range(10):
        ledger.unentered += 10
        ledger.enter(hour * 3600.0)
    left = [ledger.left(hours * 3600.0) for hours in (10, 24, 28.5, 34)]
    assert left == pytest.approx([900, 900, 950, 1000])


def test_an_outages_hellos_leave_a_bounded_debt():
    ledger = Ledger(0.0, parse_budget("1B/s"))
    for now in range(0, 500_000, 200):
        ledger.unentered += 340
        ledger.enter(now)
    assert ledger.paid_until - now == SPREAD * 340
