from itertools import pairwise

import pytest

from aoi_service.errors import InputError
from aoi_service.lab.link.file import parse_link
from aoi_service.lab.simulator.runs import run_once
from aoi_service.pacing.budget import Budget, parse_budget
from aoi_service.pacing.settings import Pacing
from tests.protocol.world import Host, World, dead

UDP_HEADERS = 48  # with IPv6


@pytest.mark.parametrize(
    ("text", "budget"),
    [
        ("600/min", Budget(10)),
        ("0.5", Budget(0.5)),
        ("1/10s", Budget(0.1)),
        ("86.4MB/day", Budget(1000, in_bytes=True)),
        (" 2 KiB / s ", Budget(2048, in_bytes=True)),
    ],
)
def test_it_is_read_as_written(text, budget):
    parsed = parse_budget(text)
    assert (parsed.rate, parsed.in_bytes) == (pytest.approx(budget.rate), budget.in_bytes)


@pytest.mark.parametrize("text", ["0/min", "-1", "50MB", "5Mb/s", "1/0s", "nan", "1/moon", ""])
def test_anything_else_is_refused_with_an_example(text):
    with pytest.raises(InputError, match="600/min"):
        parse_budget(text)


def test_it_is_spent_as_well_as_the_closed_form_allows():
    link = parse_link({"forward": {"service": "exponential:mean=1s"}})
    result = run_once(link, Pacing.of(window=1, budget=0.5), 40_000, seed=0).result
    assert result.rate == pytest.approx(0.5, rel=0.01)
    assert result.age == pytest.approx(2.073009, rel=0.02)


def test_bytes_count_both_ways_with_their_headers():
    world, acks = World(delay=0.05), []
    world.reverse = lambda packet: acks.append(packet) or [(0.05, packet)]
    Host(world, budget="1kB/s").sample("s")
    world.run(300)
    packets = [packet for _, packet in world.sent] + acks
    assert 0.95 < sum(len(packet) + UDP_HEADERS for packet in packets) / 300_000 <= 1.01


@pytest.mark.parametrize("window", [1, "auto"])
def test_an_outage_saves_up_no_burst(window):
    world = World(delay=0.05)
    Host(world, budget="300/min", window=window).sample("s")
    world.run(30)
    working, world.forward = world.forward, dead
    world.run(50)
    world.forward = working
    world.run(10)
    after = [each.time for each in world.deliveries if each.time > 80]
    assert 40 <= len(after) <= 53
    assert min(b - a for a, b in pairwise(after)) > 0.15
