"""A hub with several keys, full subscriptions, and subscribers that were away."""

import random

import msgpack
import pytest

from aoi_service import limits
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.wire import packets, subscriptions
from tests.protocol.session.sharing.scene import Reader, Scene
from tests.protocol.test_keys import Client
from tests.protocol.world import KEY, REMOVED, Host

OTHER = Key(b"t" * 32)


@pytest.fixture
def scene():
    return Scene(keys=(KEY, OTHER))


def write(scene, names, key=KEY, live=True):
    """As a sender would that has no limit of its own. Returns it."""
    peer = Peer(scene.now, packets.Hello(scene.rng.randbytes(8), 0.0, 1e3, 0.0, False), key)
    store, now = scene.receiver.store, scene.now
    scene.fanout.note(now, [store.put(now, peer, n, 1, now, 0.0, b"\1", b"") for n in names])
    if not live:
        store.depart(peer)
    scene.hub.arm()
    return peer


@pytest.mark.parametrize(("streams", "size"), [(30, 500), (1, 30_000)])
def test_weights_count_within_a_key(scene, streams, size):
    rng, ages = random.Random(0), []
    heavy, light = Host(scene, key=OTHER, weight={"*": 1e6}), Host(scene)
    scene.every(0.1, lambda: [heavy.publish(f"h{n}", rng.randbytes(size)) for n in range(streams)])
    scene.every(0.1, lambda: light.publish("pose", rng.randbytes(100)))
    reader = Reader(scene, rate=8000)
    scene.run(5)
    scene.every(0.13, lambda: ages.append(reader.age("pose")))
    scene.run(6)
    assert sum(ages) / len(ages) < 0.6
    assert len([name for name, _ in reader.seen if name != "pose"]) >= streams


def test_a_subscriber_tells_apart_two_keys_that_use_one_id(scene):
    reader = Reader(scene)
    for key, value, seq in ((OTHER, b"\1", 2**63 - 1), (KEY, b"\2", 1)):
        scene.run(0.5)
        Client(scene.receiver, key, b"the same", now=scene.now).put("s", value, seq)
        scene.hub.arm()
    scene.run(0.5)
    assert reader.seen == [("s", 1), ("s", 2)]


@pytest.mark.parametrize(("limit", "most"), [("MAX_SUBSCRIBERS", 4), ("MAX_SUBSCRIBED", 12)])
def test_the_key_with_most_subscriptions_gives_way(scene, monkeypatch, limit, most):
    monkeypatch.setattr(limits, limit, most)
    write(scene, "abc")
    for _ in range(4):
        Reader(scene, key=OTHER)
    scene.run(1)
    reader = Reader(scene)
    scene.run(1)
    assert set(reader.core.streams) == set("abc")


def test_a_revoked_keys_subscription_ends(scene):
    ours, theirs = Reader(scene), Reader(scene, key=OTHER)
    scene.run(1)
    scene.receiver.use_keys([KEY])
    scene.publish("s", 1)
    scene.run(3)
    assert (ours.seen, theirs.seen) == ([("s", 1)], [])


def test_live_streams_come_first_and_the_rest_return_when_there_is_room(scene, monkeypatch):
    monkeypatch.setattr(limits, "MAX_STREAMS_PER_SENDER", 4)
    write(scene, "abcd", live=False)
    reader = Reader(scene)
    scene.run(1)
    scene.publish("live", 1)
    scene.run(1)
    assert set(reader.core.streams) == {"live", *"bcd"}
    scene.publish("live", REMOVED)
    scene.run(1)
    scene.receiver.expire(scene.now)
    scene.hub.arm()
    scene.run(1)
    assert set(reader.core.streams) == set("abcd")
    assert reader.core.streams["a"].seq == 1


def test_one_keys_live_streams_do_not_fill_a_subscription(scene, monkeypatch):
    monkeypatch.setattr(limits, "MAX_STREAMS_PER_SENDER", 4)
    greedy = write(scene, "abcd", OTHER)
    reader = Reader(scene)
    scene.run(1)
    write(scene, "xyz")
    scene.run(1)
    assert set(reader.core.streams) == set("cdxy")
    scene.receiver.store.depart(greedy)
    scene.receiver.expire(scene.now)
    scene.hub.arm()
    scene.run(1)
    assert set(reader.core.streams) > set("xyz")


@pytest.mark.parametrize("restarts", [False, True])
def test_a_subscriber_that_was_away_ends_with_what_the_hub_has(scene, monkeypatch, restarts):
    monkeypatch.setattr(limits, "MAX_REMOVED", 5)
    host, kept = Host(scene), [f"kept/{n}" for n in range(600)]
    for name in kept:
        host.publish(name, 1)
    scene.every(0.05, lambda: host.publish("busy", scene.time))
    scene.publish("gone", 1)
    reader = Reader(scene, rate=4000)
    scene.wait(lambda: len(reader.core.streams) == 602)
    reader.cut()
    scene.run(12)
    scene.receiver.expire(scene.now)
    for name in ["gone", *"abcdefgh"]:
        scene.publish(name, 1)
        scene.publish(name, REMOVED)
    if restarts:
        scene.restart()
    reader.cut(up=True)
    scene.wait(lambda: "gone" not in reader.core.streams)
    assert set(reader.core.streams) == set(scene.receiver.streams) == {"busy", *kept}
    assert [name for name, value in reader.seen if value is REMOVED and len(name) > 1] == ["gone"]
    scene.publish("gone", 2)
    scene.wait(lambda: reader.latest("gone") == 2)


def test_a_request_may_hold_all_the_patterns():
    patterns = [f"p{n}" for n in range(limits.MAX_PATTERNS)]
    request = subscriptions.decode_request(msgpack.packb([bytes(8), 0, len(patterns), patterns]))
    assert request.patterns == patterns


def test_a_crowd_on_a_short_link_answers_few_packets_and_still_gets_the_last():
    scene = Scene(delay=0.001)
    readers = [Reader(scene, rate=10_000) for _ in range(50)]
    for value in range(60):
        scene.publish("pose", value)
        scene.run(0.02)
    scene.run(0.2)
    assert {reader.latest("pose") for reader in readers} == {59}
    assert not scene.fanout.owes("pose")
    answers = sum(len(reader.there.of_kind(packets.ACK)) for reader in readers)
    assert answers < 0.5 * sum(len(reader.data) for reader in readers)
