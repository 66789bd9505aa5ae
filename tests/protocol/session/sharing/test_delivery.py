"""What reaches a subscriber, how soon, and how old it says that it is."""

import math
from itertools import cycle
from statistics import fmean

import msgpack
import pytest

from aoi_service import limits
from aoi_service.errors import InputError
from aoi_service.lab.simulator.network import Clock
from aoi_service.protocol.wire import packets
from aoi_service.reasons import Reason
from tests.faults.readers import Hub
from tests.protocol.session.sharing.scene import Reader, Scene
from tests.protocol.world import REMOVED, Host


@pytest.mark.parametrize(("there", "back"), [(0.15, 0.15), (0.28, 0.02), (0.02, 0.28)])
def test_age_crosses_two_hops_within_its_uncertainty(there, back):
    scene = Scene(delay=0.15)
    scene.forward, scene.reverse = lambda p: [(there, p)], lambda p: [(back, p)]
    Host(scene, Clock(9e5, -1e-4, 3600.0)).sample("s")
    reader = Reader(scene)
    reader.back.delay, reader.there.delay = there, back
    scene.run(3)
    for _ in range(20):
        scene.run(0.137)
        true, uncertainty = scene.time - reader.latest("s"), reader.core.streams["s"].uncertainty
        assert abs(reader.age("s") - true) <= (uncertainty if there != back else 0.01 * true)
        assert 0.3 <= uncertainty < 0.32


def test_with_synced_clocks_no_hop_adds_uncertainty():
    scene = Scene(delay=0.15, synced=True)
    scene.forward = lambda packet: [(0.01, packet)]
    Host(scene).sample("s")
    reader = Reader(scene)
    scene.run(3)
    assert reader.core.streams["s"].uncertainty == 0
    assert reader.age("s") == pytest.approx(scene.time - reader.latest("s"), abs=1e-3)


def test_a_value_that_waited_at_the_receiver_keeps_its_age_origin_seq_and_weight():
    scene = Scene()
    host = Host(scene, weight={"s": 8})
    for value in range(3):
        host.publish("s", value, age=100)
        scene.run(10)
    reader = Reader(scene)
    scene.run(1)
    held = reader.core.streams["s"]
    assert reader.age("s") == pytest.approx(111, abs=held.uncertainty)
    assert (held.owner.sender, held.seq, held.weight) == (host.core.id, 3, 8)


def test_the_largest_value_and_metadata_and_a_removal_cross_both_hops():
    scene = Scene()
    host, reader = Host(scene), Reader(scene)
    value, meta = scene.rng.randbytes(1 << 20), scene.rng.randbytes(limits.MAX_META)
    host.core.publish(host.now, "s", msgpack.packb(value), host.now, meta)
    scene.wait(lambda: reader.seen)
    assert (reader.seen, reader.core.streams["s"].meta) == ([("s", value)], meta)
    host.core.remove(host.now, "s")
    host.arm()
    scene.run(1)
    assert (reader.seen[1:], reader.core.streams) == ([("s", REMOVED)], {})


@pytest.mark.parametrize("fault", ["rebind", "restart"])
@pytest.mark.parametrize("period", [0.05, None])
def test_a_subscriber_that_only_receives_recovers_within_two_seconds(fault, period):
    for phase in range(12):
        scene = Scene(delay=0.1)
        reader = Reader(scene)
        if period:
            scene.every(period, lambda scene=scene: scene.publish("s", scene.time))
        scene.run(2 + phase / 10)
        reader.rebind() if fault == "rebind" else scene.restart()
        scene.publish("s", then := scene.time)
        assert scene.wait(lambda r=reader, then=then: (r.latest("s") or 0) >= then) < 2


def test_the_loss_of_a_busy_stream_is_noticed_sooner():
    scene = Scene()
    reader = Reader(scene)
    scene.every(0.05, lambda: scene.publish("s", scene.time))
    scene.run(20)
    assert len(reader.there.of_kind(packets.REQUEST)) == 1
    reader.rebind()
    then = scene.time
    assert scene.wait(lambda: reader.latest("s") > then) < 0.35
    assert len(reader.there.of_kind(packets.HELLO)) == 1


def test_an_idle_subscription_costs_a_heartbeat_and_its_ack():
    scene = Scene()
    reader = Reader(scene)
    scene.run(110)
    assert len(reader.there.packets) == len(reader.back.packets) + 1 < 106


def test_after_an_outage_come_only_the_changes_and_removals_that_were_missed():
    scene = Scene()
    host = Host(scene)
    scene.publish("before its time", REMOVED)
    scene.run(1)
    reader = Reader(scene)
    for name in ("same", "changed", "removed"):
        host.publish(name, 1)
    scene.run(1)
    reader.cut()
    scene.wait(lambda: not scene.fanout.subscribers)
    host.core.remove(host.now, "removed")
    host.publish("changed", 2)
    scene.run(100)
    reader.cut(up=True)
    scene.run(1.5)
    assert dict(reader.seen[3:]) == {"changed": 2, "removed": REMOVED}
    scene.restart()
    scene.run(5)
    assert (len(reader.seen), scene.fanout.subscribers) == (5, 1)


def test_an_event_goes_only_to_those_that_were_subscribed_when_it_came():
    scene, once = Scene(), msgpack.packb({0: 7, 2: True})
    early = Reader(scene)
    scene.run(1)
    scene.publish("gate", "first", meta=once)
    late = Reader(scene)
    scene.run(1)
    scene.publish("gate", "second", meta=once)
    scene.run(1)
    assert early.seen == [("gate", "first"), ("gate", "second")]
    assert late.seen == [("gate", "second")]


def test_writers_that_read_a_name_take_turns_and_none_gets_its_own_value_back():
    scene = Scene()
    hosts = [Host(scene), Host(scene, Clock(7e4))]
    readers = [Reader(scene, beside=host) for host in hosts]
    scene.run(1)
    for value, writer in enumerate([hosts[0], hosts[1], scene, hosts[0], scene, hosts[1]] * 2):
        writer.publish("s", value)
        scene.run(0.1)
        assert scene.latest("s") == value
    assert [value for _, value in readers[0].seen] == [1, 2, 4, 5, 7, 8, 10, 11]
    assert [value for _, value in readers[1].seen] == [0, 2, 3, 4, 6, 8, 9, 10]
    assert not readers[1].core.streams, "what its own value replaced must not be passed on later"
    hosts[1].core.remove(hosts[1].now, "s")
    hosts[1].arm()
    scene.run(1)
    assert (readers[0].seen[-1], readers[1].seen[-1]) == (("s", REMOVED), ("s", 10))
    assert not scene.receiver.dropped[Reason.CONFLICT]


def test_a_restarted_receiver_that_hears_the_older_writer_first_takes_no_subscriber_back():
    scene = Scene()
    older, newer, reader = Host(scene), Host(scene), Reader(scene)
    for host, value in ((older, "old"), (newer, "new")):
        Reader(scene, beside=host)
        scene.run(1)
        host.publish("s", value)
    scene.run(1)
    newer.alive = False
    scene.restart()
    scene.run(3)
    assert scene.latest("s") == "old"
    older.publish("s", "newest")
    scene.run(1)
    assert [value for _, value in reader.seen] == ["old", "new", "newest"]


def test_a_restarted_writer_takes_its_name_back_however_old_its_value():
    scene = Scene()
    for value, age in (("first run", 0), ("second run", 3600)):
        reader = Reader(scene, beside=(host := Host(scene)))
        scene.run(1)
        host.publish("s", value, age)
        scene.run(1)
        assert scene.latest("s") == value
        host.alive = reader.alive = False
        scene.run(1)


def test_of_two_values_that_cross_the_later_stands_at_both_ends():
    scene = Scene(delay=0.1)
    host = Host(scene)
    reader = Reader(scene, beside=host)
    scene.run(2)
    for name, first, second in (("a", scene, host), ("b", host, scene)):
        first.publish(name, "first")
        scene.run(0.03)
        second.publish(name, "second")
        scene.run(1)
        assert scene.latest(name) == "second"
    assert reader.seen == [("b", "second")]


def test_writers_that_do_not_read_a_name_still_never_alternate():
    scene = Scene()
    scene.run(1)
    host = Host(scene)
    Reader(scene, "other", beside=host)
    host.publish("s", "theirs")
    scene.run(1)
    with pytest.raises(InputError, match="owns 's'"):
        scene.publish("s", "ours")


def test_a_stream_that_the_receiver_forgets_is_let_go_and_no_sink_is_told(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BRIEF_SENDERS", 0)
    scene = Scene()
    host, reader = Host(scene), Reader(scene)
    host.publish("s", 1)
    scene.run(1)
    host.stop()
    scene.run(3)
    assert (reader.seen, reader.core.streams) == ([("s", 1)], {})


def crowd(slow):
    scene = Scene(delay=0.001)
    readers = [Reader(scene) for _ in range(5)] + [Reader(scene, rate=2400)] * slow
    names, ages = [f"s{number}" for number in range(20)], [[] for _ in readers]
    scene.every(0.05, lambda: [scene.publish(name, scene.rng.randbytes(20)) for name in names])
    scene.run(3)
    for _ in range(100):
        scene.run(0.0137)
        for reader, mine in zip(readers, ages, strict=True):
            mine.append(fmean(map(reader.age, names)))
    return [fmean(mine) for mine in ages]


def test_a_slow_subscriber_skips_values_and_delays_nobody():
    alone, (*beside, slow) = crowd(slow=0), crowd(slow=1)
    assert max(beside) < min(alone) + 0.001 < 0.03
    assert slow < 0.6


class BusyHub(Hub):
    """Each turn takes it 0.3 ms."""

    free = -math.inf

    def arm(self):
        due = max(self.network.fanout.deadline(), self.free)
        self._timer.set(self.network.clock, due)

    def _pump(self):
        if output := self.network.fanout.poll(self.network.now):
            output[0].send(output[1])
        self.free = self.network.now + 0.0003
        self.arm()


def test_a_busy_host_sends_a_crowd_fuller_packets_and_still_measures_each_link():
    scene = Scene(delay=0.001)
    scene.hub = BusyHub(scene)
    many = [Reader(scene, "s*") for _ in range(50)]
    names = cycle(f"s{index}" for index in range(10))
    scene.every(0.002, lambda: scene.publish(next(names), scene.time))
    scene.run(1)
    assert max(len(reader.data) for reader in many) < 100
    assert max(fmean(reader.age(f"s{index}") for index in range(10)) for reader in many) < 0.03
    assert all(feed.link.pacer.rate for feed in scene.fanout.feeds.values())


def test_a_receivers_source_is_read_when_a_subscriber_may_be_sent_it():
    scene = Scene()
    scene.fanout.sampled.add("s")
    scene.publish("s", 0)
    scene.run(1)
    assert not scene.hub.asked
    reader = Reader(scene)
    scene.every(0.001, lambda: scene.hub.asked and scene.publish(scene.hub.asked.pop(), scene.time))
    scene.run(2)
    assert 100 < len(reader.seen) <= 200
    assert reader.age("s") < 0.025


def test_over_two_links_each_value_comes_once_and_either_may_die():
    scene = Scene()
    reader, values = Reader(scene, delays=[0.01, 0.2]), iter(range(1000))
    scene.every(0.05, lambda: scene.publish("s", next(values)))
    scene.run(2)
    assert reader.age("s") < 0.07
    reader.cut(0)
    scene.run(2)
    assert reader.age("s") < 0.3
    seen = [value for _, value in reader.seen]
    assert seen == sorted(set(seen))


def test_a_standby_carries_nothing_while_another_link_answers():
    scene = Scene()
    reader = Reader(scene, delays=[0.01, 0.01], standbys=[False, True])
    scene.every(0.05, lambda: scene.publish("s", scene.time))
    scene.run(5)
    assert not reader.ways[1][0].packets
    reader.cut(0)
    scene.run(2.5)
    assert reader.age("s") < 0.1
    reader.cut(0, up=True)
    scene.run(2)
    before = len(reader.ways[1][1].packets)
    scene.run(2)
    assert (len(reader.ways[1][1].packets), scene.fanout.subscribers) == (before, 1)
