"""A thousand seeded schedules of queues and expiry, and engines broken so that they must fail."""

import math

import pytest

from aoi_service.protocol.handshake.sealer import Sealer
from aoi_service.protocol.session.inboxes import SubscriberInbox
from aoi_service.protocol.streams.expiry import Expiry
from aoi_service.protocol.streams.queued.inbox import Seen
from aoi_service.protocol.streams.queued.queue import Queue
from aoi_service.protocol.streams.queued.queues import Queues
from aoi_service.protocol.streams.queued.readers import Reader
from tests.faults.queues.schedule import QueueSchedule


def play(seeds):
    for seed in seeds:
        try:
            QueueSchedule(seed).play()
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise


@pytest.mark.parametrize("batch", range(5))
def test_no_value_is_late_repeated_out_of_order_or_lost_in_silence(batch):
    play(range(200 * batch, 200 * batch + 200))


def test_a_subscriber_that_was_taken_for_gone_has_its_losses_counted_when_it_returns():
    play([20702])


def test_a_restarted_subscriber_whose_clock_leaps_is_not_handed_a_command_again():
    play([73788])


def test_twin_subscribers_that_restart_in_turn_each_get_the_longer_backlog():
    play([64988])


def ignore_uncertainty(self, born, uncertainty, deadline=Expiry.deadline):
    return deadline(self, born, 0.0)


def trust_the_wall_clock(self, now, reach):
    return self.offset(now)


def resend_commands_in_doubt(self, unseal=Queue.unseal):
    for entry in self.sealed:
        entry.segment = None
    unseal(self)


def forget_values_in_doubt(self, unseal=Queue.unseal):
    while self.sealed:
        self.pop().ticket.settle(None)
    unseal(self)


def resend_backwards(self, unseal=Queue.unseal):
    self.sealed.reverse()
    unseal(self)


def shed_in_silence(self, now, queue):
    self._settled(now, entry := queue.pop_waiting(), None)
    if entry.ticket:
        entry.ticket.settle(None)


def hand_over_whenever(self, now, pop=Reader.pop):
    return pop(self, -math.inf)


def let_a_restart_overtake(self, line, other):
    pass


def forget_seqs(self, record):
    return 0


def hide_a_hubs_restart(self, connection):
    pass


# What is broken and how, the complaint, and the first seed that was found to make it.
BREAKS = [
    (Expiry, "deadline", ignore_uncertainty, "late", 0),
    pytest.param(
        (Sealer, "sure_offset", trust_the_wall_clock, "late", 342), marks=pytest.mark.interpreted
    ),
    (Reader, "pop", hand_over_whenever, "late", 23),
    (Queue, "unseal", resend_commands_in_doubt, "twice|said to have expired", 67),
    (Queue, "unseal", forget_values_in_doubt, "delivered", 0),
    (Queue, "unseal", resend_backwards, "back|order|delivered", 4),
    (Reader, "_join", let_a_restart_overtake, "went back", 23),
    (Seen, "note", forget_seqs, "repeated|not told", 56),
    (Queues, "shed", shed_in_silence, "silence|no subscriber", 17),
    (SubscriberInbox, "confirm", hide_a_hubs_restart, "died", 3),
]


@pytest.mark.parametrize("broken", BREAKS, ids=lambda broken: broken[2].__name__)
def test_the_schedules_catch_a_broken_engine(broken, monkeypatch):
    *where, complaint, seed = broken
    monkeypatch.setattr(*where)
    with pytest.raises(AssertionError, match=complaint):
        play(range(seed, seed + 5000))
