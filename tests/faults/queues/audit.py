"""Once a schedule has settled, every value must have been handed over or reported."""

import math
from collections import Counter
from typing import Any

from aoi_service.reasons import Reason


def audit(schedule: Any) -> None:
    for hub in schedule.hubs:
        for packed in hub.arrivals:
            schedule.ledger.values[packed].hubs.append(hub)
    schedule.ledger.check_fates(["hub", *range(len(schedule.subscribers))])
    _check_senders(schedule)
    _check_hubs(schedule)
    for number, runs in enumerate(schedule.subscribers):
        _check_subscriber(schedule, number, runs)


def _check_senders(schedule: Any) -> None:
    for _, run in schedule.senders:
        mine = [v for v in schedule.ledger.values.values() if v.publisher is run and v.ticket]
        lost = [v for v in mine if v.ticket.settled and v.ticket.fate is not None]
        for name, count in Counter(value.name for value in lost).items():
            assert run.losses_of(name) >= count, f"the sender did not log a loss of {name}"
        for value in lost:
            excused = value.expiry or (
                value.ticket.fate is Reason.CONFLICT and schedule.senders[1:]
            )
            assert excused, f"{value.name} was given up: {value.ticket.fate}"


def _check_hubs(schedule: Any) -> None:
    """Its own reader was handed each value, or the loss was logged."""
    hub, values = schedule.hubs[-1], schedule.ledger.values
    unread = Counter(values[p].name for p in hub.arrivals if values[p] not in hub.had)
    for name, count in unread.items():
        assert hub.losses_of(name) >= count, f"the hub's reader lost {name} in silence"


def _check_subscriber(schedule: Any, number: int, runs: list[Any]) -> None:
    """It is owed what a hub took once it had subscribed there."""
    ledger, lacking = schedule.ledger, Counter[tuple[Any, str]]()
    undisturbed = (
        len(runs) == len(schedule.hubs) == 1 and schedule.room > 100 and not schedule.twins
    )
    for value in ledger.values.values():
        if not value.hubs or ledger.reached(number, value):
            continue
        hub = value.hubs[-1]
        arrived, seq = hub.arrivals[value.packed]
        if not any(run.hubs.get(hub, math.inf) < arrived for run in runs):
            continue
        assert value.expiry or not undisturbed, f"{value.name} did not reach a subscriber"
        if seq not in ledger.gaps[number, value.publisher, value.name]:
            lacking[hub, value.name] += 1
    for (hub, name), count in lacking.items():
        logs = hub, *(each.run for each in runs)
        if sum(each.losses_of(name) for each in logs) >= count:
            continue
        told = [detail for each in runs for reason, detail in each.run.logged]
        assert not hub.alive, f"{name} was lost in silence on the way to a subscriber"
        if hub in runs[-1].hubs:
            assert any("restarted" in each for each in told), "a hub died in silence"
