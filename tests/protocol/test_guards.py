"""What a receiver does with strangers, wrong keys and senders past a limit."""

import pytest

from aoi_service import limits
from aoi_service.errors import InputError
from aoi_service.protocol.events import Rejected
from aoi_service.protocol.handshake.keys import OPEN_KEY, Key
from aoi_service.protocol.wire import packets
from aoi_service.reasons import Reason
from tests.protocol.world import KEY, Host, World

OTHER = Key(b"o" * 32)


def brief_sender(world, name, value=0):
    host = Host(world)
    host.publish(name, value)
    world.run(0.1)
    host.stop()
    world.run(0.02)
    return host


def test_nothing_readable_crosses_the_link():
    world = World()
    Host(world).publish("secret-name", "secret-value")
    world.run(1)
    assert world.latest("secret-name") == "secret-value"
    assert not any(b"secret" in packet for _, packet in world.sent)


@pytest.mark.parametrize(("ours", "theirs"), [(KEY, OTHER), (KEY, OPEN_KEY), (OPEN_KEY, KEY)])
def test_a_wrong_key_is_named_at_both_ends(ours, theirs):
    world = World(keys=[ours])
    host = Host(world, key=theirs).sample("s")
    world.run(3)
    assert not world.deliveries
    assert {event for _, event in host.events} == {Rejected(Reason.UNKNOWN_KEY)}
    assert "--key-file" in world.receiver.receive(world.now, world.sent[0][1])[2][0].detail


def test_keys_rotate_and_each_keeps_to_its_streams():
    world = World(keys=[KEY, Key(OTHER.secret, ("robot-7/*",))])
    Host(world).publish("robot-8/pose", "own")
    world.run(1)
    limited = Host(world, key=OTHER)
    limited.publish("robot-8/pose", "foreign")
    limited.publish("robot-7/pose", "own")
    world.run(1)
    assert world.latest("robot-7/pose") == world.latest("robot-8/pose") == "own"
    assert limited.core.slots["robot-8/pose"].refusal == Reason.FORBIDDEN


@pytest.mark.parametrize("after", ["nothing", "a goodbye", "a restart"])
def test_a_replayed_conversation_changes_nothing(after):
    world = World()
    old = Host(world).sample("s")
    world.run(1)
    recorded = [packet for _, packet in world.sent[:50]]
    if after == "a goodbye":
        old.stop()
    old.alive = False
    world.run(1)
    if after == "a restart":
        world.start_receiver()
    live = Host(world)
    live.publish("s", "live")
    world.run(1)
    connection, count = live.core.sealer, len(world.deliveries)
    for packet in recorded:
        assert len(world.arrive(packet) or b"") <= len(packet)
    live.publish("s", "still live")
    world.run(1)
    assert world.values("s")[count:] == ["still live"]
    assert live.core.sealer is connection


def test_a_welcome_with_an_epoch_is_no_larger_than_the_least_hello():
    world = World(synced=True)
    Host(world, synced=True)
    world.run(0.001)
    hello = world.sent[0][1]
    least = len(hello) - len(packets.encode_hello(packets.Hello(bytes(8), 0.0, 1.1, 0.0, True)))
    least += len(b"\x83\xa6sender\xc4\x08........\xa6uptime\x00\xa9heartbeat\x00")
    assert len(world.arrive(hello)) <= least


def test_forged_rejections_displace_no_connection():
    world = World()
    host = Host(world).sample("s")
    world.run(1)
    healthy = world.forward

    def spy(packet):
        world.at(world.time, host.receive, packets.reject(packet, Reason.UNKNOWN_CONNECTION))
        return healthy(packet)

    world.forward, world.deliveries = spy, []
    world.run(5)
    assert len(world.deliveries) > 200
    assert sum(packet[1] == packets.HELLO for _, packet in world.sent) < 25


def test_another_version_is_told_so():
    world = World()
    world.forward = lambda packet: [(0.01, b"\x02" + packet[1:])]
    host = Host(world)
    world.run(0.1)
    assert host.events[0][1] == Rejected(Reason.VERSION)


def test_past_the_connection_limit_others_carry_on(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CONNECTIONS", 1)
    world = World()
    first = Host(world).sample("first")
    world.run(1)
    second = Host(world).sample("second")
    world.run(1)
    assert second.events[0][1] == Rejected(Reason.CONNECTION_LIMIT)
    assert world.age("first") < 0.1
    first.stop()
    world.run(2)
    assert world.age("second") < 0.1


@pytest.mark.parametrize("limit", ["MAX_HALF_OPEN", "MAX_HANDSHAKE_RATE"])
def test_a_crowd_of_handshakes_is_bounded_and_all_get_in(monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 10)
    world = World()
    for name in range(30):
        Host(world).publish(str(name), 0)
    world.run(0.035)
    assert len(world.deliveries) <= 11
    assert world.receiver.dropped[Reason.HANDSHAKE_LIMIT] >= 19
    world.run(10)
    assert len(world.deliveries) == 30


@pytest.mark.parametrize(("limit", "most"), [("MAX_STREAMS", 2), ("MAX_STORED", 250)])
def test_a_full_receiver_refuses_new_streams_and_keeps_the_old(monkeypatch, limit, most):
    monkeypatch.setattr(limits, limit, most)
    world = World()
    host = Host(world)
    for name in "abc":
        host.publish(name, bytes(100))
    world.run(1)
    host.publish("a", b"a" * 100)
    world.run(1)
    assert list(world.receiver.streams) == ["a", "b"]
    assert world.latest("a") == b"a" * 100
    assert host.core.slots["c"].refusal == Reason.STREAM_LIMIT


def test_short_lived_senders_are_forgotten_and_a_dead_stream_is_not(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BRIEF_SENDERS", 5)
    world = World()
    real = Host(world, interval=1).sample("real")
    world.run(100)
    real.alive = False
    world.run(100)
    world.receiver.expire(world.now)
    for name in range(50):
        brief_sender(world, str(name))
    assert world.receiver.connections == 0
    assert list(world.receiver.streams) == ["real", "45", "46", "47", "48", "49"]
    assert world.age("real") > 100


def test_senders_that_vanish_without_a_goodbye_are_bounded_too(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BRIEF_SENDERS", 5)
    world = World()
    for name in range(20):
        host = Host(world)
        host.publish(str(name), 0)
        world.run(0.1)
        host.alive = False
    world.run(70)
    world.receiver.expire(world.now)
    assert (world.receiver.connections, len(world.receiver.streams)) == (0, 5)


@pytest.mark.parametrize("name", ["", "n" * 256, "é" * 128, "\ud800"])
def test_a_bad_name_is_refused_at_the_sender(name):
    with pytest.raises(InputError, match="name"):
        Host(World()).publish(name, 0)


def test_tcp_takes_a_mebibyte_and_no_more():
    world = World()
    host = Host(world, tcp=True)
    host.publish("n" * 255, bytes(1 << 20))
    with pytest.raises(InputError, match="fit"):
        host.publish("s", bytes((1 << 20) + 1200))
    world.run(0.1)
    assert world.latest("n" * 255) == bytes(1 << 20)
