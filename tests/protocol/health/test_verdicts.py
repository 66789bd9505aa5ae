import re

import pytest

from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.health.report import tag
from aoi_service.protocol.health.verdicts import link_age, name_of, verdict
from aoi_service.protocol.session.bond.options import LinkOptions
from tests.protocol.health import ills
from tests.protocol.health.fleet import Vehicle
from tests.protocol.session.sharing.scene import Reader
from tests.protocol.world import Host


@pytest.mark.parametrize("name", ills.ALL)
def test_the_verdict_is_right_soon_and_steadily_at_hub_and_subscriber(name):
    ill = ills.ALL[name]
    vehicle, took, changed = ills.play(ill, seed=len(name))
    assert took <= ills.WITHIN
    assert not changed
    assert re.fullmatch(ill.words, vehicle.words())
    assert re.fullmatch(ill.words, vehicle.words(relayed=True))
    assert vehicle.host.core.survey.bytes_sent / vehicle.time < 15


@pytest.mark.parametrize("name", ["robot", "stops", "narrows", "35% loss", "budget"])
def test_a_sender_gives_itself_the_same_verdict(name):
    host = ills.play(ills.ALL[name], 1)[0].host
    assert host.core.survey.verdict(host.now).state == ills.ALL[name].state


def test_the_figures_are_the_links():
    vehicle = ills.drone(0, {"rate": "64kbit", "delay": "200ms"})
    vehicle.run(30)
    for report in (vehicle.report(), vehicle.report(relayed=True)):
        assert report.rate == pytest.approx(8000, rel=0.15)
        assert 0.4 < report.rtt < 0.7
        assert (report.loss, report.limit) == (0, "link")


def test_a_link_that_a_large_value_fills_now_and_then_settles_as_full():
    vehicle = ills.robot(0, {"rate": "256kbit"}).produce("picture", 10, 150_000)
    vehicle.run(28)
    assert set(vehicle.states(22)) == {"link_full"}
    vehicle.periods["picture"] = None
    assert vehicle.states(20)[-1] == "ok"


def test_a_full_link_tells_of_its_loss_until_that_is_the_worse_ill():
    vehicle = ills.drone(0, ills.NARROW)
    vehicle.run(10)
    vehicle.relink(loss=0.2, **ills.NARROW)
    assert set(vehicle.states(20)) == {"link_full"}
    assert re.fullmatch(rf"{ills.FULL}, {ills.LOSS}", vehicle.words())
    vehicle.relink(loss=0.6, **ills.NARROW)
    assert vehicle.states(25)[-1] == "loss"


def test_no_stream_is_blamed_for_a_link_that_many_fill():
    vehicle = Vehicle(0, {"rate": "9600bit"})
    for number in range(20):
        vehicle.produce(str(number), 0.2, 50)
    vehicle.run(15)
    assert vehicle.words() == "link full"


@pytest.mark.parametrize(
    ("way", "options", "age"),
    [
        ({"delay": "100ms"}, {}, 0.0),
        ({"rate": "32kbit"}, {}, 0.0),
        ({"loss": 0.35}, {}, 0.0),
        ({}, {"budget": "1kB/s"}, 0.0),
        ({}, {}, 2.0),
    ],
)
def test_the_sources_part_of_the_age_is_half_its_gap_whatever_the_link_adds(way, options, age):
    vehicle = Vehicle(0, way, **options).produce("pose", 0.1, age=age)
    vehicle.produce("battery", 4).produce("camera", 0.2, 3000)
    vehicle.run(64.2)
    for core, now in ((vehicle.receiver, vehicle.now), (vehicle.reader.core, vehicle.reader.now)):
        parts = {
            n: s.meter.read(now).average_age - link_age(s, now) for n, s in core.streams.items()
        }
        expected = {"v/pose": 0.05 + age, "v/battery": 2.0, "v/camera": 0.1}
        assert parts == pytest.approx(expected, rel=0.06, abs=0.015)


def test_values_that_are_an_hour_old_when_published_are_not_blamed_on_the_link():
    vehicle = Vehicle(0).produce("fix", 0.5, age=3600)
    vehicle.run(15)
    assert link_age(vehicle.receiver.streams["v/fix"], vehicle.now) < 3
    assert link_age(vehicle.reader.core.streams["v/fix"], vehicle.reader.now) < 3


def test_a_subscribers_narrow_link_and_a_death_are_not_blamed_on_the_source():
    vehicle = ills.drone(0)
    vehicle.reader.back.rate = 2000
    vehicle.run(30)
    camera = vehicle.reader.core.streams["v/camera"]
    assert link_age(camera, vehicle.reader.now) > 1
    ills.die(vehicle)
    vehicle.run(20)
    for stream, now in (
        (camera, vehicle.reader.now),
        (vehicle.receiver.streams["v/pose"], vehicle.now),
    ):
        assert link_age(stream, now) > 0.9 * stream.meter.read(now).average_age


def test_a_stream_whose_only_link_is_down_is_marked_until_it_is_back():
    links = [LinkOptions(name="wifi"), LinkOptions(name="radio", only=("v/pose", "v/battery"))]
    vehicle = ills.drone(0, {}, {}, options=links)

    def stranded():
        ends = vehicle.receiver, vehicle.reader.core
        return [[n for n, s in end.streams.items() if s.owner.health.strands(n)] for end in ends]

    vehicle.run(5)
    vehicle.relink(loss=1)
    vehicle.run(15)
    assert stranded() == [["v/camera"]] * 2
    survey, now = vehicle.host.core.survey, vehicle.host.now
    assert (survey.carries("v/camera", now), survey.carries("v/pose", now)) == (False, True)
    vehicle.relink()
    vehicle.run(15)
    assert stranded() == [[], []]


def test_an_origin_is_live_at_a_subscriber_only_while_the_hub_hears_it():
    vehicle = ills.robot(0)
    vehicle.run(5)
    origin = vehicle.reader.core.streams["v/pose"].owner
    ills.outage(20)(vehicle)
    vehicle.run(15)
    assert not origin.is_live(vehicle.reader.now)
    assert vehicle.reader.now - origin.heard == pytest.approx(15, abs=0.5)
    seen = len(vehicle.reader.seen)
    vehicle.wait(lambda: len(vehicle.reader.seen) > seen + 3)
    assert origin.is_live(vehicle.reader.now)


def test_a_restarted_hub_is_told_again():
    vehicle = ills.drone(0, ills.NARROW)
    vehicle.run(21)
    vehicle.restart()
    assert vehicle.states(6)[-1] == "link_full"


@pytest.mark.interpreted
def test_a_subscriber_learns_nothing_of_what_it_does_not_read():
    vehicle = ills.drone(0, {"rate": "32kbit"})
    Host(vehicle).sample("other")
    reader, told = Reader(vehicle, "v/pose"), []
    reader.core.mirror.take_health = lambda *report: told.append(report[2:])
    vehicle.run(20)
    assert {origin for origin, _, _ in told} == {vehicle.host.core.id}
    assert told[-1][1].state == "link_full"
    assert {report.culprit for _, report, _ in told} == {0}
    assert {key for _, _, parts in told for key in parts} == {tag("v/pose")}


def test_a_subscriber_of_a_fleet_hears_of_each_death_and_pays_little_meanwhile():
    vehicle = Vehicle(0)
    hosts = [Host(vehicle, key=Key(bytes(range(32)))) for _ in range(60)]
    for number, host in enumerate(hosts):
        host.publish(f"{number}/x", 0)
    vehicle.run(12)
    before = len(vehicle.reader.data)
    vehicle.run(10)
    assert sum(len(packet) - 30 for packet in vehicle.reader.data[before:]) < 10 * 30
    for host in hosts[::2]:
        host.alive = False
    vehicle.run(10)
    streams, now = vehicle.reader.core.streams, vehicle.reader.now
    assert [verdict(streams[f"{n}/x"].owner, now).state for n in range(60)] == ["down", "ok"] * 30


@pytest.mark.parametrize(
    ("streams", "name"),
    [
        (["fleet/a/pose", "fleet/a/cam/left"], "fleet/a"),
        (["a/x", "a-b/x", "a/y"], "a-b/x"),
        (["host"], "host"),
        (["a/b"], "a"),
        ([], ""),
    ],
)
def test_a_sender_is_named_for_the_folder_of_its_streams(streams, name):
    assert name_of(streams) == name
