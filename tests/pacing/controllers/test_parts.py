"""The controller and its parts alone, with no protocol around them."""

import pytest

from aoi_service.pacing.controllers.contention import Contention, State
from aoi_service.pacing.controllers.in_flight import InFlight
from aoi_service.pacing.controllers.pace import Pace
from aoi_service.pacing.estimators.queue import QueueEstimator
from aoi_service.pacing.pacer import Ack, Sent
from aoi_service.pacing.settings import Pacing, make_pacer


def test_the_push_doubles_on_a_calm_link_and_starts_again_at_a_queue():
    pace, steps = Pace(1.0), []
    pace.stop(0.0)
    for _ in range(8):
        before = pace.time
        pace.push(0.0, calm=True, least=0.0)
        steps.append(1 - pace.time / before)
    assert steps == pytest.approx([0.01, 0.02, 0.04, 0.08, 0.16, 0.32, 0.5, 0.5])
    pace.push(0.0, calm=True, least=0.1)
    assert (pace.time, pace.step) == (0.1, 0.01)


def test_the_pace_has_a_part_for_each_byte_and_a_share_stretches_it():
    pace = Pace(0.03)
    pace.sent(200, 0.0)
    pace.fit(None, 0.0)
    assert pace.of(400) == pytest.approx(0.06)
    pace.fit(1e-4, 1.5e-4)
    assert pace.of(400) == pytest.approx(0.05)
    pace.set(0.06)
    pace.fit(1e-4, 1.5e-4)
    assert pace.of(400) == pytest.approx(0.1)


def states(waits):
    """Those that a sender goes through whose packets, 0.1 s apart, wait so long."""
    queue = QueueEstimator()
    contention, seen = Contention(queue), [State.PACE]
    for step, wait in enumerate(waits):
        queue.learn(step / 10, Ack(step, step / 10, 0.0, 0, 0), wait, tolerance=0.005)
        contention.learn(step / 10, 0.1, floor=0.1, matters=queue.standing > 0.01)
        if contention.state is State.SHARE:
            contention.overloads(step / 10, 0.05, heavy_loss=False)
        elif queue.stands:
            contention.suspect(step / 10, step / 10, 0.05)
        seen += [contention.state] * (contention.state is not seen[-1])
    return " ".join(state.name for state in seen), contention.depth


SAWTOOTH = [0.18 + 0.003 * (step % 25) for step in range(50)]


@pytest.mark.parametrize(
    ("waits", "expected", "depth"),
    [
        ([0.1] * 3 + [0] * 9, "PACE", 1),
        ([0.1] * 4 + [0.007] + [0] * 9, "PACE TEST PACE", 1),
        ([3 - 0.05 * step for step in range(60)] + [0] * 9, "PACE TEST YIELD PACE", 1),
        (SAWTOOTH + [0] * 20, "PACE TEST YIELD SHARE PACE", 1),
        (
            SAWTOOTH + [0.25 + step / 10 for step in range(20)],
            "PACE TEST YIELD SHARE TEST YIELD",
            2,
        ),
    ],
    ids=[
        "ours",
        "ours, with jitter behind",
        "a crowd's, which drains",
        "an upload's, which ends",
        "a crowd's, which surges",
    ],
)
def test_a_queue_is_told_by_what_it_does_once_we_yield(waits, expected, depth):
    assert states(waits) == (expected, pytest.approx(depth, abs=0.1))


def test_an_ack_settles_the_packets_before_it():
    flight = InFlight()
    for number, quiet in enumerate([True, True, False, True, False]):
        flight.sent(number, Sent(number, quiet=quiet))
    assert flight.waiting_since() == 2
    assert flight.settle(5.0, Ack(2, 2.0, 0.0, 0, 2)).packets == 3
    assert (len(flight), flight.waiting_since()) == (2, 4)
    assert flight.settle(5.0, Ack(1, 1.0, 0.0, 0, 0)) is None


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
        for leads in (True, False) if pacer.pair_due else (False,):
            if leads:
                pacer.led(now, Sent(number, size := 78))
            else:
                size = pacer.packet_size(1150) + 66 if "backlog" in sent else 100
                pacer.sent(now, Sent(number, size, **sent))
                waits.append((now, size, max(free - now, 0.0)))
            free = max(free, now) + service(size)
            acks.append((free + 0.1, Ack(number, now, free - service(190), 0, 0, size)))
            number += 1
    return [each for each in waits if each[0] > seconds / 2]


def test_one_stream_is_paced_just_under_a_steady_bottleneck():
    waits = drive(make_pacer(Pacing()), lambda _: 0.02, 20, period=0.01)
    assert 0.9 < len(waits) * 0.02 / 10 <= 1
    assert sum(wait for *_, wait in waits) / len(waits) < 0.002


@pytest.mark.parametrize(
    ("each", "per_byte", "least", "most"), [(0.0, 1e-4, 200, 450), (0.03, 0.0, 1000, 1216)]
)
def test_many_streams_fill_the_link_in_packets_that_suit_it(each, per_byte, least, most):
    pacer = make_pacer(Pacing())
    waits = drive(pacer, lambda size: each + size * per_byte, 30, backlog=3000)
    assert sum(each + size * per_byte for _, size, _ in waits) / 15 > 0.95
    assert sum(wait for *_, wait in waits) / len(waits) < 0.012
    assert least < sum(size for _, size, _ in waits) / len(waits) <= most
