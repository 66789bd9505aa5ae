"""Queued and expiring values from a sender to a receiver, in virtual time."""

import random

import pytest

from aoi_service import QueueFullError, limits
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.session.bond.options import LinkOptions
from aoi_service.protocol.streams.queued.queue import Ticket
from aoi_service.protocol.wire.segments import Record
from aoi_service.reasons import Reason
from tests.protocol.world import KEY, REMOVED, Host, Taker, World, dead


def connected(world, **settings):
    host = Host(world, **settings)
    world.run(3)
    return host


def test_a_queue_is_full_at_its_values_or_its_bytes_and_loses_none(monkeypatch):
    monkeypatch.setattr(limits, "MAX_QUEUE_VALUES", 20)
    monkeypatch.setattr(limits, "MAX_QUEUE_BYTES", 5000)
    world = World()
    host, taker = Host(world, queues=["a", "b"]), Taker(world)
    for stream, count, value in (("a", 20, 1), ("b", 2, bytes(2000))):
        for _ in range(count):
            host.publish(stream, value)
        with pytest.raises(QueueFullError, match=f"'{stream}' is full"):
            host.publish(stream, value)
    world.run(3)
    assert (len(taker.taken), host.core.dropped[Reason.QUEUE_FULL]) == (22, 2)
    host.publish("a", 1)


def test_a_slow_reader_holds_up_its_own_queue_only():
    world = World()
    host = connected(world, queues=["slow", "quick"])
    slow, quick = Taker(world, wants="slow".__eq__), Taker(world, wants="quick".__eq__)
    slow.paused = True
    waiting = [host.publish("slow", n) for n in range(50)]
    passing = host.publish("quick", 1)
    world.run(5)
    assert (quick.taken, passing.settled) == ([1], True)
    assert not any(ticket.settled for ticket in waiting)
    values, _, oldest = host.core.queues.queues["slow"].read(host.now)[1:]
    assert (values, oldest) == (50, pytest.approx(5))
    slow.resume()
    world.run(2)
    assert slow.taken == list(range(50))
    assert all(ticket.settled and ticket.fate is None for ticket in waiting)


def test_a_removal_keeps_its_place_and_is_no_gap():
    world = World()
    host, taker = Host(world, queues=["*"]), Taker(world)
    host.publish("a", 1)
    host.core.enqueue(host.now, "*", Record("a", 0, host.now, b""), Ticket())
    host.publish("a", 2)
    world.run(1)
    assert (taker.taken, taker.missed) == ([1, REMOVED, 2], [0, 0, 0])


def test_a_backlog_is_compressed_across_its_values():
    world = World()
    host, taker = connected(world, queues=["log"]), Taker(world)
    lines = [f"door {n % 7} opened" for n in range(1200)]
    for line in lines:
        host.publish("log", line)
    world.run(10)
    assert taker.taken == lines
    assert sum(len(packet) for _, packet in world.sent) < 2 * len(lines)


@pytest.mark.parametrize("idle", [0, 3])
def test_a_lone_transfer_fills_the_link_within_a_few_round_trips(idle):
    world, free = World(delay=0.035), 0.0

    def two_mbit(packet):
        nonlocal free
        free = max(free, world.time) + (len(packet) + 28) / 250_000
        return [(free - world.time + 0.035, packet)]

    world.forward = two_mbit
    host, taker = Host(world, queues=["file"]), Taker(world)
    world.run(idle)
    values = [random.Random(n).randbytes(1000) for n in range(200)]
    for value in values:
        host.publish("file", value)
    world.run(3)
    assert taker.taken == values
    assert taker.times[-1] - idle < 1.15  # The link needs 0.85 s.


def test_a_key_whose_reader_has_stalled_leaves_room_for_another(monkeypatch):
    monkeypatch.setattr(limits, "MAX_QUEUED_BYTES", 100_000)
    world = World(keys=[KEY, other := Key(bytes(32))])
    stalled, reading = Taker(world, wants="hog".__eq__), Taker(world, wants="cmd".__eq__)
    stalled.paused = True
    hog, modest = Host(world, queues=["hog"]), Host(world, key=other, queues=["cmd"])
    values = [random.Random(n).randbytes(1000) for n in range(60)]
    for value in values:
        hog.publish("hog", value)
    world.run(4)
    assert world.receiver.dropped[Reason.MEMORY_LIMIT]
    modest.publish("cmd", bytes(2000))
    world.run(1)
    assert len(reading.taken) == 1
    stalled.resume()
    world.run(20)
    assert stalled.taken == values


@pytest.mark.parametrize("queues", [["cmd"], []])
@pytest.mark.parametrize(("expiry", "arrives"), [(2.0, True), (1.2, False)])
def test_copies_go_up_front_when_no_repair_could_be_in_time(queues, expiry, arrives):
    world, logged = World(delay=0.7), []
    host = connected(world, queues=queues, expires={"cmd": expiry})
    host.core.queues.losses.log = lambda reason, detail: logged.append(detail)
    world.run(4)
    way, world.forward = world.forward, dead
    host.publish("cmd", "stop")
    world.run(0.15)
    world.forward = way
    world.run(8)
    assert world.values("cmd") == ["stop"] * arrives
    assert any("under the round trip of 1.4s" in line for line in logged) != arrives


def test_no_copies_go_when_a_repair_would_do():
    world = World(delay=0.05)
    host = connected(world, queues=["cmd"], expires={"cmd": 2})
    host.publish("cmd", random.Random(0).randbytes(60))
    world.sent.clear()
    world.run(0.09)
    assert sum(len(packet) > 90 for _, packet in world.sent) == 1


@pytest.mark.parametrize("queues", [["cmd"], []])
def test_a_value_expires_and_is_counted_with_no_receiver(queues):
    world = World()
    way, world.forward = world.forward, dead
    host = Host(world, queues=queues, expires={"cmd": 0.5})
    host.publish("cmd", 1)
    world.run(3)
    assert host.core.dropped[Reason.EXPIRED] == 1
    assert host.core.slots["cmd"].settled
    world.forward = way
    world.run(3)
    assert not world.deliveries


@pytest.mark.parametrize("queues", [["cmd"], []])
def test_a_sender_whose_clock_stood_still_hands_over_nothing_from_before(queues):
    """Its command was lost, and its virtual machine was then paused for 3 s."""
    world = World()
    host = connected(world, queues=queues, expires={"cmd": 2})
    way, world.forward = world.forward, dead
    host.publish("cmd", 1)
    world.run(0.001)
    host.alive, world.forward = False, way
    world.run(3)
    host.alive, host.clock.offset = True, host.clock.offset - 3
    # Only a small packet gets through at first, so the new offset is learned before the resend.
    host.publish("state", 0)
    world.send(host.core.links[0].sending.heartbeat(host.now), host.receive)
    world.forward = dead
    world.run(0.025)
    world.forward = way
    host.pump()
    world.run(3)
    assert (world.values("cmd"), world.values("state")) == ([], [0])


def test_a_setpoint_that_repeats_is_sent_under_on_change():
    world = World()
    host = connected(world, expires={"speed": 0.3}, on_change=True)
    for _ in range(10):
        host.publish("speed", 1.0)
        world.run(0.1)
        assert world.receiver.streams["speed"].expires > world.now


def test_synced_clocks_still_give_true_ages_beside_an_expiry():
    world = World(synced=True)
    world.forward = lambda packet: [(0.2, packet)]
    host = connected(world, synced=True, expires={"cmd": 1})
    host.publish("cmd", 1)
    world.run(1)
    assert world.deliveries[0].age == pytest.approx(0.2, abs=1e-3)


def test_a_lone_value_goes_on_every_link_that_may_carry_it():
    world, used = World(), set()
    carry = world.carry
    links = [LinkOptions(), LinkOptions(), LinkOptions(only=("other",)), LinkOptions(standby=True)]
    host = connected(world, queues=["cmd"], links=links)
    world.carry = lambda way, packet: (
        (len(packet) > 90 and used.add(way // 2)) or carry(way, packet)
    )
    host.publish("cmd", random.Random(0).randbytes(60))
    world.run(1)
    assert (used, len(world.values("cmd"))) == ({0, 1}, 1)


def test_values_that_a_newer_one_replaces_are_counted():
    world = World()
    host = Host(world)
    for value in range(10):
        host.publish("a", value)
    world.run(1)
    assert host.core.outbox.skipped == host.core.slots["a"].skipped == 9
