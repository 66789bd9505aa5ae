"""Values in fragments, and links that drop large datagrams in silence."""

import math

import pytest

from aoi_service.limits import MAX_DATAGRAM
from aoi_service.pacing.estimators.mtu import CLOSE, LEAST, RETRY, STRIKES, PathMtu
from aoi_service.protocol.wire.frames import UNIT
from tests.protocol.world import Host, World


def link(world, largest=math.inf, loss=0.0):
    world.forward = lambda p: [(0.01, p)] * (len(p) <= largest and world.rng.random() >= loss)


def bytes_sent(world, since=0.0):
    return sum(len(packet) for time, packet in world.sent if time >= since)


def feed(world, host, seconds, size=900, pose=True):
    """A new value of `size` bytes and a small one, ten times a second. Returns the limits seen."""
    limits = []
    for tick in range(10 * seconds):
        host.publish("big", world.rng.randbytes(size))
        world.run(0.05)
        if pose:
            host.publish("pose", tick)
        world.run(0.05)
        limits.append(host.core.links[0].packet_limit)
    return limits


@pytest.mark.parametrize("loss", [0.0, 0.2])
def test_a_mebibyte_crosses_and_only_lost_fragments_go_again(loss):
    world = World()
    link(world, loss=loss)
    Host(world).publish("map", value := world.rng.randbytes(1 << 20))
    world.run(60)
    assert world.values("map") == [value]
    assert max(len(packet) for _, packet in world.sent) <= MAX_DATAGRAM
    assert bytes_sent(world) < 1.2 * len(value) / (1 - loss)


def test_a_value_in_transit_is_finished_though_newer_ones_come():
    world = World()
    host = Host(world, window=1)
    feed(world, host, 10, size=30_000)
    ages = [each.age for each in world.deliveries if each.stream == "big"]
    assert len(ages) > 10
    assert min(ages) > 0.3
    assert len(world.values("pose")) > 90


@pytest.mark.parametrize("policy", ["online", "paper", "periodic"])
@pytest.mark.parametrize("others", [(), ("pose",)])
def test_a_value_gets_through_a_link_that_drops_its_size(policy, others):
    world = World()
    link(world, largest=548)
    host = Host(world, policy=policy).sample(*others)
    host.publish("big", value := world.rng.randbytes(900))
    world.run(3)
    assert world.values("big") == [value]
    assert sum(len(packet) > 548 for _, packet in world.sent) < 20


@pytest.mark.parametrize("pose", [False, True])
def test_the_size_is_found_and_recovers_with_the_link(pose):
    world = World()
    host = Host(world)
    link(world, largest=548)
    limits = feed(world, host, 20, pose=pose)
    assert max(limits[50:]) <= 548
    assert limits[-1] > 548 - 4 * UNIT  # A fragment leaves up to that much of its packet empty.
    assert len(world.values("big")) > 170
    link(world)
    assert feed(world, host, int(RETRY) + 5, pose=pose)[-1] == MAX_DATAGRAM


@pytest.mark.parametrize("others", [(), ("pose",)])
def test_facing_a_released_receiver_it_backs_off_and_keeps_trying(others):
    world = World(newest_format=1)
    link(world, largest=548)
    host = Host(world).sample(*others)
    host.publish("big", value := world.rng.randbytes(900))
    world.run(30)
    assert sum(len(packet) > 548 for time, packet in world.sent if time > 10) <= 20
    assert host.core.links[0].packet_limit <= 548
    assert host.core.is_live(host.now)
    link(world)
    world.run(3)
    assert world.values("big") == [value]


@pytest.mark.parametrize("size", [900, 5000])
@pytest.mark.parametrize("seed", range(3))
def test_random_loss_and_outages_do_not_shrink_the_size_for_long(seed, size):
    world, limits = World(seed), []
    host = Host(world)
    for _ in range(3):
        link(world, loss=1.0)
        feed(world, host, 3, size)
        link(world, loss=0.2)
        limits += feed(world, host, 15, size)
    assert sum(limit < MAX_DATAGRAM for limit in limits) < 0.1 * len(limits)


def test_a_size_is_condemned_only_by_losses_with_no_arrival_between():
    mtu = PathMtu(1200)
    for _ in range(10):
        for _ in range(STRIKES - 1):
            mtu.acked(0.0, 100, 1000)
        mtu.acked(0.0, 1000, math.inf)
    assert mtu.limit == 1200
    for _ in range(STRIKES):
        mtu.acked(0.0, 100, 1100)
    assert mtu.limit == LEAST


@pytest.mark.parametrize("largest", [200, 333, 548, 1000, 1190])
def test_the_search_ends_just_under_the_links_size(largest):
    mtu, lost = PathMtu(1200), 0
    for tick in range(100):
        size = mtu.size(now := tick / 10)
        mtu.sent(now, size, 0.05)
        lost += size > largest
        mtu.acked(now, *((50, size) if size > largest else (size, math.inf)))
    assert largest - CLOSE <= mtu.limit <= largest
    assert lost <= 10 * STRIKES
