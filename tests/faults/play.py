"""Plays one schedule from its first fault to its last check."""

from tests.faults.nonces import each_used_once
from tests.faults.schedule import TROUBLE, Schedule
from tests.faults.sharing import SharingSchedule


def check(seed: int, links: int = 1, subscribers: int = 0) -> None:
    """Raises AssertionError, with the broken promise, if the schedule of this seed breaks one."""
    with each_used_once():
        schedule = (
            SharingSchedule(seed, links, subscribers) if subscribers else Schedule(seed, links)
        )
        schedule.advance(TROUBLE)
        schedule.sender.frozen = True
        schedule.publish("a")
        schedule.heal()
        if links > 1 and schedule.rng.random() < 0.5:
            schedule.lose_a_link()
        if schedule.receiver is None:
            schedule.restart_receiver()
        schedule.settle()
        schedule.rest()
        schedule.settle()
        if schedule.rng.random() < 0.3:
            schedule.restart_receiver()
            schedule.settle()
        schedule.finish()
