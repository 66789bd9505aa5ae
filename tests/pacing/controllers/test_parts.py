"""The controller and its parts alone, with no protocol around them."""

import math
from dataclasses import replace

import pytest

from aoi_service.pacing.controllers.acks import LONGEST_GAP, STRIDE, AckFrequency
from aoi_service.pacing.controllers.ceilings import Ceilings, Load
from aoi_service.pacing.controllers.in_flight import InFlight
from aoi_service.pacing.estimators.path import Interval, Path
from aoi_service.pacing.pacer import Ack, Sent
from aoi_service.pacing.settings import Pacing, make_pacer

WIDE = Path(rtt=0.06, base_rtt=0.06, per_byte=1e-6, service_deviation=0.0, delivered=10_000)


def ceilings_after(waits, lost=lambda step: 0, path=WIDE):
    """The ceiling after each ACK, for packets of 100 bytes that leave 10 ms apart."""
    ceilings, rates = Ceilings(), []
    for step, wait in enumerate(waits):
        rise, missing = wait - waits[max(step - 1, 0)], lost(step)
        left = 0.01 * (1 + missing)
        now = (rates[-1][0] if rates else 0) + left
        interval = Interval(now, left, max(left + rise, 0), 1 + missing, missing, 100, rise)
        load = Load(pace=700_000, ceiling=ceilings.rate, size=100, backlog=0, allowance=0.005)
        ceilings.learn(now + 0.06, interval, replace(path, wait=wait, mean_wait=wait), load)
        rates.append((now, ceilings.rate))
    return [rate for _, rate in rates]


@pytest.mark.parametrize(
    "waits",
    [
        [0.0] * 50 + [0.3] * 50,
        [0.0] * 50 + [0.1 - 0.01 * step for step in range(10)] + [0.0] * 50,
        [0.02 * (step // 20 % 4) for step in range(400)],
        [0.0001 * step for step in range(1000)],
    ],
    ids=["a longer route", "a stall", "wander", "drift"],
)
def test_a_wait_that_does_not_climb_sets_no_ceiling(waits):
    assert min(ceilings_after(waits)) == math.inf


def test_a_climb_sets_a_ceiling_below_what_arrived_and_it_lifts_again():
    climb = [0.0025 * step for step in range(12)]
    rates = ceilings_after([*climb, *climb[::-1], *[0.0] * 1500])
    assert 0.25 * 10_000 < min(rates) < 10_000
    assert rates[-1] == math.inf


def test_the_ceiling_waits_while_the_queue_empties():
    climb = [0.0025 * step for step in range(12)]
    rates = ceilings_after([*climb, *climb[::-1], 0, 0, 0, 0, 0, 0, 0, 0])
    assert rates[14] == rates[22] < rates[-1] < math.inf


def test_a_climb_is_left_to_the_pace_of_a_sender_that_fills_the_link():
    full = replace(WIDE, per_byte=1e-4)
    assert min(ceilings_after([0.0025 * step for step in range(40)], path=full)) == math.inf


def test_heavy_loss_with_no_wait_sets_a_ceiling_below_what_arrived():
    rates = ceilings_after([0.0] * 60, lost=lambda step: 1)
    assert 0.7 * 5000 < next(rate for rate in rates if rate < math.inf) < 5000


@pytest.mark.parametrize(
    "lost", [lambda step: step % 20 == 0, lambda step: 60 * (step == 50)], ids=["mild", "an outage"]
)
def test_other_loss_sets_none(lost):
    assert min(ceilings_after([0.0] * 2000, lost)) == math.inf


def test_overflows_allow_twice_what_reno_would_get():
    busy = replace(WIDE, rtt=0.2, delivered=150_000)
    rates = ceilings_after([0.14] * 6000, lambda step: step % 99 == 0, busy)
    # One overflow a second is one in a hundred segments.
    assert rates[-50] == pytest.approx(2 * 1.22 * 1500 * 10 / 0.2, rel=0.05)


def test_a_calm_link_is_asked_at_least_ten_times_a_second_and_once_in_a_stride():
    frequency = AckFrequency()
    frequency.plan(WIDE, late=False)
    assert frequency.may_skip(LONGEST_GAP / 2)
    assert not frequency.may_skip(LONGEST_GAP)
    for _ in range(STRIDE - 1):
        frequency.sent(quiet=True)
    assert not frequency.may_skip(0.0)


@pytest.mark.parametrize(
    ("turn", "ownership", "gap"), [(0.05, 0.0, 0.25), (0.5, 0.0, 0.5), (0.05, 1.0, 0.0114)]
)
def test_a_hub_with_a_crowd_asks_less_often_unless_it_must_steer(turn, ownership, gap):
    frequency = AckFrequency()
    frequency.plan(replace(WIDE, ownership=ownership), late=False, turn=turn)
    assert frequency.gap == pytest.approx(gap)


def test_acks_that_queue_are_asked_for_less_often():
    frequency = AckFrequency(may_cruise=False)
    frequency.plan(replace(WIDE, reverse_wait=0.02), late=True)
    assert frequency.must_skip(0.05)
    assert not frequency.must_skip(0.2)
    assert not frequency.may_skip(0.001)


def test_an_ack_settles_the_packets_before_it():
    flight, quiet = InFlight(), [True, True, False, True, False]
    tallies = [flight.sent(n, Sent(n, quiet=each)) for n, each in enumerate(quiet)]
    assert flight.awaited == 2
    assert flight.settle(5.0, Ack(2, 2.0, 0.0, 0, 2, tally=tallies[2]), gap=2)
    assert (flight.packets, flight.size, flight.awaited) == (2, 200, 4)
    assert not flight.settle(5.0, Ack(1, 1.0, 0.0, 0, 0, tally=tallies[1]))
    assert flight.settle(6.0, Ack(4, 4.0, 0.0, 0, 1, tally=tallies[4]))
    assert (flight.packets, flight.size, flight.awaited) == (0, 0, math.inf)


def test_probes_back_off_to_one_a_second():
    flight, spacings = InFlight(), []
    flight.sent(0.0, Sent(0))
    for number in range(1, 60):
        spacings.append(flight.probe_due(0.1) - flight.last_sent)
        flight.sent(flight.probe_due(0.1), Sent(number), probe=True)
    assert spacings[:8] + spacings[-2:] == pytest.approx([0.1] * 8 + [1, 1])


def test_the_timer_neither_drifts_nor_catches_up():
    pacer = make_pacer(Pacing.of(policy="periodic", interval=1))
    pacer.connected(0.0, 0.1)
    deadlines = []
    for number, now in enumerate([0.0, 1.1, 2.2, 7.3]):
        pacer.sent(now, Sent(number))
        deadlines.append(pacer.next_send())
    assert deadlines == pytest.approx([1, 2, 3, 8.3])


def test_the_timer_keeps_two_updates_a_rate_limit_apart_after_a_late_one():
    pacer = make_pacer(Pacing.of(policy="periodic", max_rate=10))
    pacer.connected(0.0, 0.1)
    pacer.sent(0.0, Sent(0))
    pacer.sent(0.14, Sent(1))
    assert pacer.next_send() == pytest.approx(0.24)


def drive(pacer, service, seconds, **sent):
    """Sends as soon as allowed, on a link of 50 ms each way. Returns each packet's wait."""
    pacer.connected(0.1, 0.1)
    now, free, acks, waits, number = 0.1, 0.0, [], [], 0
    while now < seconds:
        if acks and acks[0][0] <= pacer.next_send():
            now, ack = acks.pop(0)
            pacer.acked(now, ack)
            continue
        now = max(now, pacer.next_send())
        paired = pacer.pair_due
        for leads in (True, False) if paired else (False,):
            if leads:
                tally = pacer.led(now, Sent(number, size := 78))
            else:
                size = pacer.packet_size(1150) + 66 if "backlog" in sent else 100
                tally = pacer.sent(now, Sent(number, size, **sent))
                waits.append((now, size, max(free - now, 0.0)))
            free = max(free, now) + service(size)
            ack = Ack(number, now, free, 0, 0, size, tally, 0, leads, paired and not leads)
            acks.append((free + 0.1, ack))
            number += 1
    return [each for each in waits if each[0] > seconds / 2]


def test_one_stream_is_paced_just_under_a_steady_bottleneck():
    waits = drive(make_pacer(Pacing()), lambda _: 0.02, 20, period=0.01, lone=True)
    assert 0.9 < len(waits) * 0.02 / 10 <= 1
    assert sum(wait for *_, wait in waits) / len(waits) < 0.002


@pytest.mark.parametrize(
    ("each", "per_byte", "least", "most"), [(0.0, 1e-4, 200, 550), (0.03, 0.0, 1000, 1216)]
)
def test_many_streams_fill_the_link_in_packets_that_suit_it(each, per_byte, least, most):
    pacer = make_pacer(Pacing())
    waits = drive(pacer, lambda size: each + size * per_byte, 30, backlog=3000)
    assert sum(each + size * per_byte for _, size, _ in waits) / 15 > 0.95
    assert sum(wait for *_, wait in waits) / len(waits) < 0.013
    assert least < sum(size for _, size, _ in waits) / len(waits) <= most
