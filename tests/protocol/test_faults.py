"""One test for each kind of fault that users of similar tools have met, in virtual time."""

import math
from itertools import pairwise

import pytest

from aoi_service import limits
from aoi_service.errors import InputError
from aoi_service.protocol.wire import format1, packets
from aoi_service.reasons import Reason
from tests.protocol.world import Clock, Host, World, dead


def updates(world, since):
    return [time for time, packet in world.sent if time >= since and packet[1] == packets.DATA]


@pytest.mark.parametrize("outage", [0.3, 3, 50, 4000])
@pytest.mark.parametrize("pacing", [{}, {"window": 1}, {"window": 16}], ids=str)
def test_a_fresh_sample_follows_an_outage_within_two_seconds(outage, pacing):
    world = World()
    Host(world, **pacing).sample("s")
    world.run(5)
    healthy, world.forward = world.forward, dead
    world.run(outage)
    world.receiver.expire(world.now)
    world.forward, world.deliveries = healthy, []
    ended = world.time
    world.run(2)
    assert world.deliveries
    assert all(each.value >= ended for each in world.deliveries[1:])
    assert world.deliveries[0].age < 1


@pytest.mark.parametrize("connected", [False, True])
def test_round_trips_that_sat_out_an_outage_slow_no_later_recovery(connected):
    world = World()
    host = Host(world)
    host.publish("s", 1)
    world.run(5 * connected)
    ends = world.time + 12
    world.forward = lambda packet: [(max(ends - world.time, 0.01), packet)]
    host.publish("s", 2)
    world.run(12.5)
    world.start_receiver()
    world.run(2)
    assert world.latest("s") == 2


def test_after_an_outage_the_newest_value_comes_and_no_old_one():
    world = World()
    host = Host(world)
    world.run(1)
    healthy, world.forward = world.forward, dead
    for value in range(100):
        host.publish("s", value)
        world.run(0.1)
    world.forward = healthy
    world.run(10)
    assert world.values("s") == [99]


def test_silence_asks_for_a_new_path_and_a_working_one_does_not():
    world = World()
    host = Host(world).sample("s")
    world.run(10)
    assert host.redials == 0
    world.forward = dead
    world.run(2.1)
    assert host.redials >= 1


def test_a_new_path_is_tried_about_every_second_however_long_the_silence():
    world = World(delay=0.001)
    host = Host(world).sample("s")
    world.run(3)
    world.forward = dead
    for _ in range(20):
        redials, since = host.redials, world.time
        while host.redials == redials:
            world.run(0.05)
        assert world.time - since < 1.11


def test_a_stream_carries_on_from_a_new_address_without_a_handshake():
    world = World()
    host = Host(world).sample("s")
    world.run(2)
    connection = host.core.sealer
    host.address += 1
    world.run(1)
    assert host.core.sealer is connection
    assert world.age("s") < 0.1


def test_a_restarted_sender_takes_over_at_once_and_its_old_packets_do_not():
    world = World()
    old = Host(world, Clock(1e6))
    old.publish("s", "old")
    world.run(5)
    held, healthy = [], world.forward
    world.forward = lambda packet: held.append(packet) or []
    old.publish("s", "late")
    world.run(0.05)
    old.alive, world.forward = False, healthy
    Host(world, Clock(0.0)).publish("s", "new")
    world.run(0.05)
    assert world.values("s") == ["old", "new"]
    assert held
    for packet in held:
        world.arrive(packet)
    assert world.values("s") == ["old", "new"]


def test_a_restarted_receiver_is_refilled_by_an_idle_sender_within_two_seconds():
    world = World()
    Host(world).publish("s", 1)
    world.run(30)
    world.start_receiver(Clock(0.0))
    world.run(2)
    assert world.latest("s") == 1
    assert world.age("s") == pytest.approx(32, abs=0.02)


def test_either_end_may_start_first():
    world = World()
    world.receiver = None
    Host(world).publish("s", 1)
    world.run(600)
    assert len(world.sent) < 610
    world.start_receiver()
    world.run(1.1)
    assert world.latest("s") == 1


@pytest.mark.parametrize("synced", [False, True])
def test_a_wall_clock_that_steps_changes_no_age_and_no_wait(synced):
    world = World()
    host = Host(world, synced=synced, interval=0.1).sample("s")
    for clock, step in [(host.clock, 3600), (world.clock, -86400 * 3), (host.clock, -7200)]:
        world.run(3)
        clock.wall_error += step
    world.run(3)
    assert all(each.age == pytest.approx(0.01, abs=0.002) for each in world.deliveries)
    gaps = [b.time - a.time for a, b in pairwise(world.deliveries)]
    assert gaps == pytest.approx([0.1] * len(gaps), abs=0.002)


def test_a_value_too_large_for_format_1_is_reported_and_blocks_nothing():
    world = World(newest_format=1)
    host = Host(world)
    host.publish("s", "small")
    world.run(0.1)
    with pytest.raises(InputError, match="tcp://"):
        host.publish("s", bytes(1200))
    host.publish("n" * 255, bytes(limits.MAX_DATAGRAM - format1.UPDATE_OVERHEAD - 255 - 3))
    world.run(1)
    assert len(world.deliveries) == 2
    assert world.latest("s") == "small"
    assert max(len(packet) for _, packet in world.sent) <= 1200
    assert host.core.dropped[Reason.OVERSIZE] == 1


def test_a_path_that_drops_large_packets_starves_no_other_stream():
    world = World(newest_format=1)
    world.forward = lambda packet: [(0.01, packet)] * (len(packet) < 500)
    host = Host(world).sample("small")
    host.publish("large", bytes(1000))
    world.run(20)
    assert len(world.values("small")) > 100
    assert host.core.dropped[Reason.LOST] > 0


def test_when_only_acks_are_lost_updates_go_on_and_each_end_says_what_it_knows():
    world = World()
    host = Host(world).sample("s")
    world.run(5)
    world.reverse = dead
    world.run(60)
    assert 30 <= len(updates(world, since=35)) + 1 <= 300
    assert world.age("s") < 1.1
    assert host.core.slots["s"].read(host.now).age > 59
    assert world.receiver.streams["s"].owner.is_live(world.now)
    assert not host.core.is_live(host.now)


def test_a_frozen_producer_ages_although_the_link_is_alive():
    world = World()
    host = Host(world).sample("s")
    world.run(1)
    host.frozen = True
    world.run(100)
    assert world.age("s") == pytest.approx(100, abs=0.1)
    assert host.core.slots["s"].read(host.now).age == pytest.approx(100, abs=0.1)
    assert world.receiver.streams["s"].owner.is_live(world.now)
    assert host.core.is_live(host.now)


def test_a_resend_keeps_its_birth_time():
    world = World()
    host = Host(world)
    world.run(1)
    healthy, world.forward = world.forward, dead
    host.publish("s", 1, age=2.0)
    world.run(7)
    world.forward = healthy
    world.run(3)
    assert world.age("s") == pytest.approx(12, abs=0.02)


def test_two_live_senders_of_one_name_do_not_flap():
    world = World()
    first = Host(world).sample("s")
    world.run(2)
    second = Host(world)
    for _ in range(30):
        second.publish("s", "second")
        world.run(1)
    values = world.values("s")
    assert set(values[values.index("second") :]) == {"second"}
    assert world.receiver.dropped[Reason.CONFLICT] == pytest.approx(30, abs=10)
    assert first.core.slots["s"].refusal == Reason.CONFLICT

    second.alive = False
    world.run(8)
    assert world.age("s") < 0.1


def test_zero_round_trips_and_repeated_acks_cause_no_storm():
    world = World(delay=0.0)
    world.reverse = lambda packet: [(0.0, packet), (0.0, packet), (3.0, packet)]
    host = Host(world).sample("s")
    world.run(10)
    assert 900 < len(world.deliveries) <= 1001
    assert len(world.sent) < 1.03 * len(world.deliveries)
    pacer = host.core.pacer
    assert all(
        map(math.isfinite, (host.core.links[0].rtt, pacer.threshold, pacer.window, pacer.timeout))
    )


@pytest.mark.parametrize("round_trip", [2, 10, 50])
def test_a_very_long_round_trip_connects(round_trip):
    world = World(delay=round_trip / 2)
    Host(world, max_rate=5).sample("s")
    world.run(20 * round_trip)
    assert world.age("s") < 2 * round_trip


def test_a_connection_renews_itself_before_its_numbers_run_out():
    world = World()
    host = Host(world).sample("s")
    world.run(1)
    old = host.core.sealer
    old.next_number = packets.MAX_NUMBER - 5
    world.run(2)
    assert host.core.sealer not in (old, None)
    assert world.age("s") < 0.1


@pytest.mark.parametrize("overtaken", [False, True])
def test_an_update_that_tcp_repaired_is_a_loss_to_the_pacer_and_not_a_delay(overtaken):
    world = World(delay=0.02)
    host = Host(world, tcp=True, policy="periodic", interval=0.1)
    acks, receive, quick = [], host.core.receive, world.forward
    host.core.pacer.acked = lambda now, ack: acks.append((round(now - ack.sent, 3), ack.lost))
    host.sample("s")
    world.run(0.52)
    world.forward = lambda packet: [(0.25 if overtaken else 0.05, packet)]
    host.core.receive = lambda now, packet: receive(now, packet, not overtaken)
    world.run(0.1)
    world.forward, host.core.receive = quick, receive
    world.run(1)
    assert {rtt for rtt, _ in acks} == {0.04}
    assert sum(lost for _, lost in acks) == 1


@pytest.mark.parametrize(("later", "within"), [(1, 0.1), (60, 0.041)])
def test_one_very_late_packet_does_not_slow_later_repairs(later, within):
    world = World()
    host, usual = Host(world, policy="zero-wait", window=8), world.forward

    def send_two(first_way, value):
        world.forward = first_way
        host.publish("a", value)
        world.run(0.005)
        world.forward = usual
        host.publish("b", value)

    send_two(usual, 0)
    world.run(1)
    send_two(lambda packet: [(3.0, packet)], 1)
    world.run(3 + later)
    began = world.time
    send_two(dead, 2)
    world.run(5)
    assert [d.time - began for d in world.deliveries if d.stream == "a"][-1] < within


@pytest.mark.parametrize("pacing", [{}, {"window": 1}, {"window": 4}, {"policy": "paper"}], ids=str)
@pytest.mark.parametrize("goes_on", [True, False])
def test_probes_on_abandoned_tcp_paths_hold_nothing_up(pacing, goes_on):
    """The first path answers after 5 s, so the others are closed with the probes that they hold."""
    world = World()
    host, usual = Host(world, tcp=True, **pacing), world.forward

    def stalled(packet):
        if host.redials:
            host.core.links[0].path_abandoned()
        return [] if host.redials else [(7.01 - world.time, packet)]

    for tick in range(35):
        world.forward = stalled if tick >= 10 else usual
        host.publish("s", tick)
        world.run(0.2)
    world.forward = usual
    world.run(0.06)
    assert world.latest("s") == 34
    for tick in range(10 * goes_on):
        host.publish("s", tick)
        world.run(0.2)
        assert world.latest("s") == tick
