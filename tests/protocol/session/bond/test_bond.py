"""Several links in virtual time. Each has a delay, and a test may cut it."""

from collections import Counter

import pytest

from aoi_service.errors import InputError
from aoi_service.lab.link.model import Link, Phase, Way
from aoi_service.lab.simulator.simulation import Simulation
from aoi_service.net.link_url import parse_links
from aoi_service.pacing.rules.laws import Constant
from aoi_service.pacing.settings import Pacing
from aoi_service.reasons import Reason
from aoi_service.values import decode_value


class Scene(Simulation):
    def __init__(self, *queries, delays=(0.02, 0.06), rate=1e6, newest_format=2, **pacing):
        ways = [Way(delay=Constant(delay), rate=rate) for delay in delays]
        forward, reverse, *more = (d for way in ways for d in Link((Phase(way, way),)).start(0))
        super().__init__(forward, reverse, more=more)
        self.start_receiver(newest_format=newest_format)
        self.cut, self.seen = set(), []
        urls = [f"udp://h:1?{query}" for query in (*queries, "", "")[: len(delays)]]
        options = [link.options for link in parse_links(urls)]
        self.sender = self.host(Pacing.of(**pacing), options=options)
        self.core = self.sender.core
        self.sender.pump()

    def carry(self, direction, packet):
        copies = super().carry(direction, packet)
        return [] if direction // 2 in self.cut else copies

    def deliver(self, stream, packet):
        self.seen.append((stream.name, None if stream.removed else decode_value(stream.packed)))

    def sample(self, *streams):
        for stream in streams:
            self.sender.add_source(stream)
        return self

    def play(self, seconds):
        """Returns each link's bytes a second."""
        before = list(self.offered_by_link)
        self.sender.arm()
        self.run(self.time + seconds)
        return [(b - a) / seconds for a, b in zip(before, self.offered_by_link, strict=True)]

    def worst_age(self, seconds, stream="s"):
        ages = []
        for _ in range(round(seconds / 0.01)):
            self.play(0.01)
            ages.append(self.time - decode_value(self.receiver.streams[stream].packed))
        return max(ages)


@pytest.mark.parametrize("newest_format", [1, 2])
def test_a_dying_link_costs_only_the_difference_in_delay(newest_format):
    scene = Scene(newest_format=newest_format).sample("s")
    scene.play(3)
    assert scene.worst_age(0.5) < 0.035
    assert [round(member.first_share) for member in scene.core.bonded] == [1, 0]
    scene.cut = {0}
    assert scene.worst_age(7) < 0.085
    assert scene.receiver.streams["s"].owner.is_live(scene.now)
    assert not scene.receiver.dropped[Reason.STALE]
    assert scene.core.best(scene.time) is scene.core.links[1]
    assert len(set(scene.seen)) == len(scene.seen)


def test_narrow_links_add_up():
    def updates(links):
        scene = Scene(delays=[0.02] * links, rate=2000).sample(*(f"s{n}" for n in range(60)))
        scene.play(4)
        scene.seen.clear()
        scene.play(4)
        return len(scene.seen)

    assert updates(2) > 1.8 * updates(1)


def test_a_source_is_read_once_for_all_links_and_its_limit_counts_each_value_once():
    scene, reads = Scene(limit={"s": 5}).sample("s"), []
    scene.sender.read = lambda _: reads.append(scene.time) or scene.time
    scene.play(10)
    assert 48 <= len(reads) <= 51
    assert scene.core.slots["s"].meter.updates >= 2 * len(reads) - 3


@pytest.mark.parametrize("limit", [{"max_rate": 10}, {"interval": 0.1}, {"budget": "600/min"}])
def test_the_senders_limit_covers_all_links_and_goes_to_the_best_that_works(limit):
    scene = Scene(**limit).sample("s")
    scene.play(2)
    for scene.cut, worst in ((set(), 0.13), ({0}, 0.2)):
        scene.play(1)
        before = scene.sender.updates()
        assert scene.worst_age(3) < worst
        assert scene.sender.updates() - before <= 31


def test_the_senders_byte_budget_covers_all_links():
    assert 1400 < sum(Scene(budget="2kB/s").sample("s").play(20)) <= 2000


def test_a_links_budget_holds_in_every_period_also_after_it_has_saved():
    scene = Scene("", "budget=10kB/5s")
    scene.play(60)
    scene.sample("s", "t")
    used = [scene.play(1)[1] for _ in range(15)]
    assert 6000 < max(sum(used[n : n + 5]) for n in range(11)) <= 10_000
    assert scene.worst_age(0.5) < 0.035


def test_a_links_budget_may_count_updates():
    scene = Scene("budget=120/min", delays=[0.02]).sample("s")
    scene.play(30)
    assert 55 <= scene.sender.updates() <= 60


def test_a_standby_is_quiet_takes_over_and_is_quiet_again():
    scene = Scene("", "standby", limit={"s": 20}).sample("s")
    scene.play(1)
    assert scene.play(30)[1] < 25
    scene.cut = {0}
    assert scene.worst_age(3) < 1.0
    assert scene.worst_age(1) < 0.12
    scene.cut = set()
    scene.play(1.5)
    assert scene.play(30)[1] < 25
    assert scene.core.links[1].is_live(scene.time)


def test_a_link_that_carries_only_some_streams_does_not_hold_a_standby_back():
    scene = Scene("", "only=status", "standby", delays=[0.02] * 3)
    scene.play(1)
    scene.cut = {0}
    scene.sender.put("s", 1)
    scene.play(1)
    assert scene.seen == [("s", 1)]


def test_a_dead_standby_is_noticed_and_stays_cheap():
    scene = Scene("", "standby")
    scene.play(1)
    scene.cut = {1}
    assert scene.play(60)[1] < 25
    assert not scene.core.links[1].is_live(scene.time)


def test_only_keeps_other_streams_off_a_link():
    scene = Scene("", "only=status/*").sample("status/mode", "camera")
    scene.cut = {0}
    scene.play(2)
    assert {name for name, _ in scene.seen} == {"status/mode"}


def test_a_stream_that_no_link_carries_is_an_error_and_its_removal_ends():
    scene = Scene("only=a", "only=b")
    with pytest.raises(InputError, match="no link carries 'c'"):
        scene.sender.put("c", 1)
    scene.core.remove(0.0, "c")
    assert not scene.core.outbox.ending


def test_a_link_that_joins_late_resends_nothing_but_a_new_receiver_is_refilled():
    scene = Scene()
    scene.cut = {1}
    for number in range(50):
        scene.sender.put(f"s{number}", number)
    scene.play(1)
    scene.cut = set()
    scene.play(3)
    assert scene.core.links[1].connection
    assert scene.sender.updates() == 50
    scene.cut = {0}
    scene.start_receiver()
    scene.play(4)
    assert len(scene.receiver.streams) == 50


def test_a_removal_frees_the_streams_id_on_every_link():
    scene = Scene()
    for step in (lambda: scene.sender.put("s", 1), lambda: scene.core.remove(scene.time, "s")):
        scene.play(1)
        step()
    scene.play(1)
    assert Counter(scene.seen) == {("s", 1): 1, ("s", None): 1}
    assert all(each.decoder._removed for each in scene.receiver._connections.values())
    assert not any(link.scheduler.turns for link in scene.core.links)
