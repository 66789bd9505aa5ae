"""Each estimator alone, on made-up measurements."""

import random

import pytest

from aoi_service.pacing.estimators.base_delay import MEMORY, BaseDelay
from aoi_service.pacing.estimators.capacity import Capacity
from aoi_service.pacing.estimators.path import HEADERS, PathModel
from aoi_service.pacing.estimators.rtt import RttEstimator
from aoi_service.pacing.pacer import Ack, Tally


def test_the_base_delay_is_found_although_most_packets_queue():
    rng, base = random.Random(0), BaseDelay(0.0)
    for _ in range(2000):
        size = rng.choice((100, 300, 1200))
        base.learn(0.0, size, -7 + size * 1e-4 + rng.expovariate(20) * (rng.random() < 0.8), 1e-4)
    for size in (100, 300, 1200):
        assert base.at(size, 1e-4) == pytest.approx(-7 + size * 1e-4)


def test_a_size_that_only_ever_queued_is_bounded_by_the_others():
    base = BaseDelay(0.0)
    for size, delay in [(100, 0.05), (200, 0.9), (1000, 0.14)]:
        base.learn(0.0, size, delay, 1e-4)
    assert 0.06 <= base.at(200, 1e-4) <= 0.07


@pytest.mark.parametrize(
    ("times", "expected"),
    [([MEMORY + 1], 0.1), ([MEMORY + 1, 2 * MEMORY + 2], 0.3), ([3600], 0.3)],
    ids=["kept", "faded", "after an idle hour"],
)
def test_a_base_delay_is_forgotten_in_time(times, expected):
    base = BaseDelay(0.0)
    base.learn(0.0, 100, 0.1)
    for time in times:
        base.learn(time, 100, 0.3)
    assert base.at(100, 0.0) == expected


def test_a_base_delay_from_a_far_wider_link_is_raised():
    base = BaseDelay(0.0)
    base.learn(0.0, 1000, 0.031, 1e-6)
    assert base.at(1000, 1.5e-6) == 0.031
    assert base.at(1000, 1e-4) == pytest.approx(0.13, abs=0.002)


def capacity_after(gaps):
    capacity = Capacity(100, 1.0)
    for gap in gaps:
        capacity.check()
        capacity.pair(100, 0.0, gap)
    return capacity


def test_the_first_pair_replaces_the_guess():
    assert capacity_after([0.01]).per_byte == pytest.approx(1e-4)


@pytest.mark.parametrize("after", [0.001, 0.1])
def test_a_new_rate_is_a_surprise_and_is_then_followed(after):
    assert not capacity_after([0.01] * 16).surprised
    assert capacity_after([0.01] * 16 + [after]).surprised
    assert capacity_after([0.01] * 16 + [after] * 30).per_byte == pytest.approx(
        after / 100, rel=0.1
    )


def test_a_pair_that_a_slow_host_parted_shows_no_narrower_link():
    capacity = capacity_after([0.001] * 4)
    capacity.pair(100, 0.05, 0.05)
    assert capacity.per_byte == pytest.approx(1e-5)


def test_only_packets_that_left_faster_than_the_link_measure_it():
    capacity = capacity_after([0.01, 0.005, 0.015] * 9)
    before = capacity.per_byte
    capacity.train(1, 100, left=0.05, arrived=0.2)
    assert capacity.per_byte == before
    capacity.train(1, 100, left=0.001, arrived=0.2)
    assert capacity.per_byte > 2 * before


def test_the_guess_keeps_ahead_of_what_arrives_until_a_pair_does():
    guessed, measured = Capacity(100, 1.0), capacity_after([1.0])
    for capacity in (guessed, measured):
        capacity.delivered(100.0)
    assert (guessed.per_byte, measured.per_byte) == pytest.approx((0.005, 0.01))


def path_after(spacing, service, delay=lambda now: 0.03):
    """Of packets of 400 bytes for 10 s. Every twentieth has a leader."""
    model, tally, free, arrived = PathModel(0.0, 0.06, Capacity(100, 0.01)), Tally(), 0.0, 0.0
    for step in range(int(10 / spacing)):
        now, paired = step * spacing, step % 20 == 0
        for size in (HEADERS, 400) if paired else (400,):
            tally = Tally(tally.packets + 1, tally.size + size, tally.asks + 1)
            free = max(free, now) + service(size)
            arrived = max(arrived, free + delay(free))
            role = size == HEADERS, paired and size > HEADERS
            ack = Ack(tally.packets, now, arrived, 0, 0, size, tally, 0, *role)
            model.learn(arrived + 0.03, ack, now, lone=False)
    return model.path


def test_a_wandering_delay_is_not_a_light_senders_queue():
    path = path_after(0.02, lambda size: size * 1e-6, lambda now: 0.03 + 0.05 * (now // 0.21 % 3))
    assert path.mean_wait > 0.01
    assert path.ownership < 0.05
    assert 1 / path.per_byte > 500_000
    assert path.delivered == pytest.approx(20_000, rel=0.2)


def test_a_full_links_queue_is_the_senders_own():
    path = path_after(0.02, lambda size: size * 5e-5)
    assert (path.ownership, path.per_byte, path.overhead) == pytest.approx((1, 5e-5, HEADERS))
    assert path.base_rtt == pytest.approx(0.08, abs=0.005)


def test_a_link_that_charges_by_the_packet_has_a_large_overhead():
    assert path_after(0.05, lambda size: 0.02).overhead > 1200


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
