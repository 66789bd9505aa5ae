"""What a hub keeps for its subscribers, in virtual time."""

import pytest

from aoi_service import limits
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.streams.expiry import Expiry
from aoi_service.reasons import Reason
from tests.protocol.session.sharing.scene import Reader, Scene
from tests.protocol.world import KEY, Host, Taker


def subscribe(scene, *patterns, **options):
    reader = Reader(scene, *patterns, **options)
    return reader, Taker(scene, reader)


def publish(host, values, stream="event"):
    for value in values:
        host.publish(stream, value)
        host.world.run(0.1)


def test_a_slow_subscriber_delays_nobody_and_is_told_of_its_gap(monkeypatch):
    monkeypatch.setattr(limits, "MAX_QUEUE_VALUES", 10)
    scene = Scene()
    host = Host(scene, queues=["event"])
    (behind, slow), (_, quick) = subscribe(scene), subscribe(scene, "event")
    scene.run(1)
    slow.paused = True
    publish(host, range(30))
    assert quick.taken == list(range(30))
    slow.resume()
    scene.run(3)
    assert slow.taken == [*range(5), *range(25, 30)]
    assert slow.missed == [0] * 5 + [20] + [0] * 4
    assert scene.receiver.dropped[Reason.QUEUE_FULL] == behind.core.dropped[Reason.GAP] == 20


@pytest.mark.parametrize(("away", "kept"), [(20, True), (40, False)])
def test_an_absent_subscribers_values_are_kept_for_a_stated_time(away, kept, monkeypatch):
    monkeypatch.setattr(limits, "MAX_AWAY", 30)
    scene = Scene()
    host, (reader, taker) = Host(scene, queues=["event"]), subscribe(scene)
    scene.run(1)
    publish(host, [0])
    reader.cut()
    publish(host, [1, 2])
    scene.run(away)
    reader.cut(up=True)
    scene.run(10)
    assert reader.core.dropped[Reason.GAP] == (0 if kept else 2)
    publish(host, [3])
    assert (taker.taken, taker.missed[-1]) == (([0, 1, 2, 3], 0) if kept else ([0, 3], 2))


def test_a_restarted_subscriber_gets_what_it_missed_but_no_command_in_doubt():
    scene = Scene()
    reader, _ = subscribe(scene)
    scene.run(1)
    reader.there.up = False
    scene.enqueue("cmd", "in doubt", Expiry(60))
    scene.run(15)
    reader.alive = False
    scene.enqueue("cmd", "unsent", Expiry(60))
    scene.enqueue("event", "waits")
    _, taker = subscribe(scene)
    scene.run(2)
    assert (taker.taken, taker.missed) == (["unsent", "waits"], [1, 0])
    assert scene.receiver.dropped[Reason.EXPIRED] == 1


def test_a_restarted_hub_keeps_its_first_values_for_each_subscriber_that_returns():
    scene = Scene()
    host = Host(scene, queues=["event"])
    (_, first), (late, second) = subscribe(scene), subscribe(scene)
    scene.run(2)
    late.cut()
    scene.restart()
    scene.enqueue("own", "a")
    publish(host, ["b"])
    scene.run(5)
    scene.enqueue("own", "c")
    late.cut(up=True)
    scene.run(5)
    _, newcomer = subscribe(scene, "own")
    scene.run(1)
    assert sorted(first.taken) == sorted(second.taken) == ["a", "b", "c"]
    assert not newcomer.taken


def test_a_writers_flood_does_not_push_out_another_keys_values(monkeypatch):
    monkeypatch.setattr(limits, "MAX_QUEUED_BYTES", 400_000)
    monkeypatch.setattr("aoi_service.protocol.session.sharing.backlogs._SPARE", 10_000)
    scene = Scene(keys=[KEY, other := Key(bytes(32))])
    hog, modest = Host(scene, queues=["*"]), Host(scene, key=other, queues=["*"])
    reader, taker = subscribe(scene)
    scene.run(1)
    reader.cut()
    publish(modest, ["before"])
    publish(hog, [bytes(20_000)] * 20, "flood")
    publish(modest, ["after"])
    reader.cut(up=True)
    scene.run(10)
    assert scene.receiver.dropped[Reason.QUEUE_FULL] > 10
    assert [each for each in taker.taken if isinstance(each, str)] == ["before", "after"]


def test_a_key_that_loses_its_rights_is_sent_nothing_that_waited():
    scene = Scene()
    reader, taker = subscribe(scene)
    scene.run(1)
    reader.cut()
    scene.enqueue("secret", 1)
    scene.receiver.use_keys([Key(KEY.secret, read=("public",))])
    reader.cut(up=True)
    scene.run(8)
    scene.enqueue("public", 2)
    scene.run(1)
    assert taker.taken == [2]
