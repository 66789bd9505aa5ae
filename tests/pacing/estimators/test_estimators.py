"""Each estimator alone, on made-up measurements."""

import random

import pytest

from aoi_service.pacing.constants import BASE_MEMORY, LONGEST_GAP, PAIR_EVERY, STRIDE
from aoi_service.pacing.estimators.acks import AckFrequency
from aoi_service.pacing.estimators.base_delay import BaseDelay
from aoi_service.pacing.estimators.capacity import Capacity
from aoi_service.pacing.estimators.loss import LossEstimator
from aoi_service.pacing.estimators.queue import QueueEstimator
from aoi_service.pacing.estimators.rtt import RttEstimator
from aoi_service.pacing.pacer import Ack


def test_the_base_delay_is_found_although_most_packets_queue():
    rng, base = random.Random(0), BaseDelay()
    for _ in range(500):
        size = rng.randint(80, 1200)
        base.learn(0.0, size, -7 + size * 1e-4 + rng.expovariate(20) * (rng.random() < 0.8))
    assert base.per_byte == pytest.approx(1e-4)
    for size in (50, 300, 1500):
        assert base.at(size, 1e-4) == pytest.approx(-7 + size * 1e-4, abs=1e-3)


def test_packets_of_one_size_show_no_slope():
    base = BaseDelay()
    for size, forward in [(100, 0.05), (110, 0.09), (104, 0.02)]:
        base.learn(0.0, size, forward)
    assert base.per_byte is None
    assert base.at(100, 0.0) == 0.02


@pytest.mark.parametrize(("memory", "expected"), [(BASE_MEMORY, 0.3), (8 * BASE_MEMORY, 0.1)])
def test_a_base_delay_is_forgotten_in_time(memory, expected):
    base = BaseDelay()
    base.learn(0.0, 100, 0.1)
    for second in range(1, int(3 * BASE_MEMORY)):
        base.learn(second, 100, 0.3, memory)
    assert base.at(100, 0.0) == base.least == expected


def capacity_after(pairs):
    capacity = Capacity()
    return capacity, [capacity.learn(pair, noise=0.1) for pair in pairs]


def test_odd_pairs_show_as_jitter_and_leave_the_rate():
    capacity, narrowed = capacity_after([1, 30, 0, 1, 90, 1, 1, 1])
    assert (capacity.usual, capacity.in_doubt, any(narrowed)) == (1, False, False)
    assert 10 < capacity.slow < 30


@pytest.mark.parametrize("after", [0.1, 10])
def test_three_pairs_in_a_row_show_a_new_rate(after):
    capacity, narrowed = capacity_after([1] * 16 + [after] * 3)
    assert capacity.usual == pytest.approx(after)
    assert narrowed[-3:] == [False, False, after > 1]


def test_a_narrower_link_shows_although_it_inflates_the_noise():
    capacity, _ = capacity_after([1] * 16)
    assert [capacity.learn(10, noise=9) for _ in range(3)] == [False, False, True]


def test_pairs_that_slots_part_show_no_narrower_link():
    capacity = Capacity()
    for gap in [0.01] * 9 + [20] * 3:
        assert not capacity.learn(gap, noise=6, together=gap < 1)
    assert capacity.bunched
    for _ in range(6):
        capacity.learn(20, noise=6)
    assert not capacity.bunched


def test_pairs_thin_out_until_one_is_odd():
    capacity, paired = Capacity(), []
    for packets in range(1000):
        if capacity.is_due(packets):
            capacity.sent(packets)
            capacity.learn(1.0, 0.1)
            paired.append(packets)
    assert paired[:3] == [0, 1, 3]
    assert paired[-1] - paired[-2] == PAIR_EVERY + 1
    capacity.learn(5.0, 0.1)
    assert (capacity.is_due(1000), capacity.usual, capacity.in_doubt) == (True, 1, True)


def test_a_guess_stands_in_only_until_a_pair_arrives():
    capacity = Capacity()
    capacity.guess(3.0)
    assert capacity.usual == 3
    capacity.learn(1.0, 0.1)
    capacity.guess(3.0)
    assert capacity.usual == 1


def queue_after(waits, lost_at=()):
    queue = QueueEstimator()
    for step, wait in enumerate(waits):
        ack = Ack(step, step / 10, 0.0, int(step in lost_at), 0)
        queue.learn(step / 10 + wait, ack, wait, tolerance=0.01)
    return queue


def test_one_late_packet_is_no_standing_queue():
    assert not queue_after([0, 0, 0.5]).stands
    queue = queue_after([0, 0.5, 0.4])
    assert (queue.stands, queue.standing, queue.streak) == (True, 0.4, 2)


def test_a_queue_is_growing_or_level_or_full():
    growing = queue_after([0.03 * step for step in range(40)])
    assert (growing.slope, growing.level_for) == (pytest.approx(0.3), 0)
    level, full = queue_after([0.2] * 41), queue_after([0.2] * 41, lost_at=(10, 20, 30))
    assert (level.level_for, level.full_for) == (pytest.approx(3.9), 0)
    assert full.full_for == pytest.approx(3)
    assert full.level_loss == pytest.approx(0.07, abs=0.005)


def test_own_delays_give_a_mean_and_a_deviation():
    rng, queue = random.Random(0), QueueEstimator()
    for _ in range(1000):
        queue.learn_own(rng.expovariate(100))
    assert (queue.excess, queue.deviation) == pytest.approx((0.01, 0.01), rel=0.2)


def lose(loss, every, acks=500):
    for step in range(1, acks):
        lost = int(step % every == 0)
        loss.learn(step / 100 + 0.1, Ack(step, step / 100, 0.0, lost, 0), 1 + lost, 10)
    return loss


def test_loss_is_unusual_until_it_has_outlasted_a_fourfold_slowing():
    loss = lose(LossEstimator(), 10**6)
    slowed = 1.0
    while lose(loss, 4).is_unusual(loss.share):
        slowed /= 1 - loss.back_off()
    assert 4 < slowed < 6
    assert loss.is_unusual(0.45)


def test_tcp_is_taken_to_send_less_the_more_is_lost():
    rare, often = lose(LossEstimator(), 100), lose(LossEstimator(), 20)
    assert rare.tcp_rate(0.1) == pytest.approx(1500 * 1.22 * 10 / 0.1, rel=0.05)
    assert often.tcp_rate(0.1) < rare.tcp_rate(0.1) / 2


def rtt_after(failed_every):
    rng, estimator = random.Random(0), RttEstimator(0.1)
    for step in range(1, 500):
        estimator.learn(0.08 + rng.expovariate(50), 0.1, step % failed_every == 0)
    estimator.learn(0.08, 0.1, False)
    return estimator


def test_a_lossy_link_gets_a_tighter_timeout_than_a_slow_one():
    lossy, clean = rtt_after(4), rtt_after(10**6)
    assert lossy.mean == pytest.approx(0.1, rel=0.05)
    assert lossy.mean < lossy.probe_timeout < 0.13 < clean.probe_timeout


def test_round_trips_that_sat_out_an_outage_count_once():
    estimator = rtt_after(10**6)
    before = estimator.probe_timeout
    for rtt in range(12, 0, -1):
        estimator.learn(rtt, 12.0 if rtt == 12 else 0.0, False)
    estimator.learn(0.1, 0.1, False)
    assert estimator.probe_timeout < 1.5 * before


def test_a_calm_link_is_asked_at_least_ten_times_a_second_and_once_in_a_stride():
    frequency = AckFrequency()
    frequency.learn(0.01, -1.0, wanted=5.0, spacing=0.001)
    frequency.sent(0.0, quiet=False)
    assert frequency.may_skip(LONGEST_GAP / 2)
    assert not frequency.may_skip(LONGEST_GAP)
    for _ in range(STRIDE - 1):
        frequency.sent(0.0, quiet=True)
    assert not frequency.may_skip(0.0)


def test_acks_that_queue_are_asked_for_less_often_than_they_come():
    frequency = AckFrequency(may_cruise=False)
    for _ in range(100):
        frequency.learn(0.08, 1.0, wanted=0.05, spacing=0.01)
    frequency.sent(10.0, quiet=False)
    assert 0.08 < frequency.gap < 0.2
    assert frequency.must_skip(10.05)
    assert not frequency.must_skip(10.2)
    assert not frequency.may_skip(10.001)
