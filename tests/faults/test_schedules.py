"""A thousand seeded schedules of faults. `python -m tests.faults N` runs more."""

import math

import pytest

from aoi_service.protocol.handshake import noise
from tests.faults.ledger import Entry, Ledger
from tests.faults.nonces import each_used_once
from tests.faults.play import check
from tests.faults.schedule import Schedule


def play(seeds, links=1, subscribers=0):
    for seed in seeds:
        try:
            check(seed, links, subscribers)
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise


@pytest.mark.parametrize("batch", range(10))
def test_no_schedule_reverses_forges_or_loses_a_value(batch):
    play(range(100 * batch, 100 * batch + 100))


def test_a_pair_that_was_held_for_seconds_does_not_delay_the_probes():
    check(11706)


@pytest.mark.parametrize("links", [2, 3])
def test_several_links_keep_the_same_promises_although_one_may_stay_dead(links):
    play(range(100 * links, 100 * links + 40), links)


@pytest.mark.parametrize("links", [1, 2])
def test_subscribers_are_kept_the_same_promises(links):
    play(range(40 * links, 40 * links + 30), links, 2)


def test_a_schedule_has_not_settled_while_a_link_owes_a_copy():
    check(442, 2, 2)


def test_a_link_to_a_format_1_receiver_that_has_gone_does_not_drop_a_removal():
    check(1232, 2, 2)


def test_a_link_that_gave_up_half_an_update_still_sends_a_later_one():
    check(2155, 2, 2)


def test_the_end_of_a_list_may_remove_what_a_restarted_receiver_lacks():
    check(881, 2, 2)


def test_the_schedules_would_catch_a_key_and_nonce_used_twice():
    with each_used_once():
        noise.Initiator(b"", bytes(32), b"first", b"e" * 32)
        with pytest.raises(AssertionError, match="used twice"):
            noise.Initiator(b"", bytes(32), b"second", b"e" * 32)


def test_a_schedule_has_not_settled_while_a_hello_is_unanswered():
    schedule = Schedule(0)
    schedule._events.clear()
    schedule.sender._timer = math.inf
    schedule.sender.arm()
    schedule.settle()
    schedule.advance(schedule.time + 1)
    schedule.sender.core.links[0].dialing.start()
    schedule.sender.pump()
    assert schedule.unsettled() == "a hello is unanswered"


@pytest.mark.parametrize(
    ("first", "second", "complaint"),
    [
        ((b"1", b""), (b"9", b""), "not published"),
        ((b"1", b""), (b"2", b"other"), "not published"),
        ((b"2", b"meta"), (b"1", b""), "went back"),
        ((b"", b""), (b"2", b"meta"), "after its removal"),
        ((b"3", b""), (b"3", b""), "twice"),
    ],
)
def test_the_ledger_catches_each_broken_promise(first, second, complaint):
    ledger = Ledger()
    ledger.history["s"] += [Entry(b"1"), Entry(b"2", b"meta"), Entry(b""), Entry(b"3", once=True)]
    ledger.delivered("s", *first)
    with pytest.raises(AssertionError, match=complaint):
        ledger.delivered("s", *second)
