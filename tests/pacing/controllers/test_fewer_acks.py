"""Fewer ACKs on a calm link, through the real state machines in virtual time."""

import pytest

from aoi_service.lab.link.file import parse_link
from aoi_service.lab.simulator.simulation import Simulation
from aoi_service.pacing.controllers.auto import PAIR_EVERY
from aoi_service.pacing.settings import Pacing, make_pacer
from aoi_service.reasons import Reason
from tests.protocol.world import Clock, Host, World, dead

DELAYS = [0.001, 0.03, 0.3]


def ack_share(world, host, duration):
    sent, heard = len(world.sent), len(host.events)
    world.run(duration)
    return (len(host.events) - heard) / (len(world.sent) - sent)


def cruising(delay, **settings):
    world = World(delay=delay)
    host = Host(world, **settings).sample("s")
    world.run(8)
    assert ack_share(world, host, 2) == pytest.approx(0.11, abs=0.02)
    return world, host


@pytest.mark.parametrize("delay", DELAYS)
def test_a_calm_link_answers_ten_a_second_and_keeps_its_pace(delay):
    world, host = cruising(delay, clock=Clock(7.0, drift=100e-6))
    delivered, sent = len(world.deliveries), len(world.sent)
    world.run(5)
    assert len(world.deliveries) - delivered == pytest.approx(500, abs=2)
    assert len(world.sent) - sent == pytest.approx(500 + 500 / PAIR_EVERY, abs=2)
    assert host.core.dropped[Reason.LOST] == 0


@pytest.mark.parametrize("settings", [{"window": 1}, {"max_rate": 5}, {"budget": "5/s"}], ids=str)
def test_every_update_is_answered_if_they_are_few_or_wait_for_each_other(settings):
    world = World(delay=0.001)
    host = Host(world, **settings).sample("s")
    world.run(20)
    assert ack_share(world, host, 20) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("delay", DELAYS)
def test_the_sender_still_knows_the_age_however_often_it_is_asked(delay):
    world, host = cruising(delay)
    ours, theirs = host.core.slots["s"], world.receiver.streams["s"].meter
    before = ours.read(host.now).integral, theirs.read(world.now).integral
    for _ in range(3000):
        world.run(0.0037)
        assert ours.read(host.now).age == pytest.approx(delay + 0.005, abs=0.016)
    mean = (ours.read(host.now).integral - before[0]) / 11.1
    assert mean == pytest.approx((theirs.read(world.now).integral - before[1]) / 11.1, rel=0.05)
    world.forward = dead
    world.run(2)
    assert ours.read(host.now).age == pytest.approx(world.age("s"), abs=delay + 0.09)


@pytest.mark.parametrize("phase", range(8))
def test_a_late_update_is_answered_at_once(phase):
    world, host = cruising(0.001)
    world.run(0.01 * phase + 0.005)
    calm, world.forward = world.forward, lambda packet: [(0.05, packet)]
    sent = len(world.sent)
    world.run(0.01)
    _, late = world.sent[sent:][-1]
    world.run(0.055)
    assert late[2:14] in [ack[2:14] for ack, _ in host.events]
    world.forward = calm
    world.run(5)
    assert ack_share(world, host, 2) < 0.15


def test_a_loss_is_counted_within_a_round_trip():
    world, host = cruising(0.03)
    calm, world.forward = world.forward, dead
    world.run(0.01)
    world.forward = calm
    world.run(0.075)
    assert host.core.dropped == {Reason.LOST: 1}


@pytest.mark.parametrize("lost", [False, True])
@pytest.mark.parametrize("phase", range(8))
def test_the_last_pushed_value_is_delivered_and_acknowledged(phase, lost):
    world = World(delay=0.001)
    host = Host(world)
    for n in range(400 + phase):
        host.publish("s", n)
        world.run(0.0101)
    assert len(host.events) < 200
    calm, world.forward = world.forward, dead if lost else world.forward
    host.publish("s", "last")
    world.run(0.005)
    world.forward = calm
    world.run(0.05)
    assert (world.latest("s"), host.core.slots["s"].settled) == ("last", True)


def test_a_sudden_bottleneck_costs_little_more_than_with_every_ack():
    wide = {"forward": {"delay": 0.03}, "reverse": {"delay": 0.03}}
    narrow = {"forward": {"service": 0.12, "delay": 0.02}, "reverse": {"delay": 0.02}}
    link = parse_link({"phase": [{"duration": 10, **wide}, {"duration": 10, **narrow}]})

    def age(cruise):
        simulation = Simulation(*link.start(0))
        flow = simulation.add(Pacing.of(), make_pacer(Pacing.of(), cruise=cruise))
        simulation.run(80)
        return flow.result(80).age

    assert age(cruise=True) < 1.08 * age(cruise=False)
