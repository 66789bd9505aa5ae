"""The default policy, through the real state machines in virtual time."""

import math
import random
import statistics
from itertools import pairwise
from pathlib import Path

import pytest

from aoi_service.lab.link.file import load_link, parse_link
from aoi_service.lab.simulator.runs import run_once
from aoi_service.lab.simulator.simulation import Simulation
from aoi_service.pacing.settings import Pacing
from aoi_service.reasons import Reason
from tests.protocol.world import Clock, Host, World, dead

LINKS = Path(__file__).parents[3] / "bench/links_data"


def named(name):
    return load_link(LINKS / f"{name}.toml")


def start(link, **settings):
    simulation = Simulation(*link.start(0))
    return simulation, simulation.add(Pacing.of(**settings))


def run(link, duration, seed=0, **settings):
    return run_once(link, Pacing.of(**settings), duration, seed).result


@pytest.mark.parametrize(
    ("name", "cost", "duration", "best"),
    [
        ("wan", 0, 30, 0.0474),
        ("wan", 0.005, 100, 0.1425),
        ("geo", 0, 60, 0.3127),
        ("lossy", 0, 60, 0.0256),
        ("mixed", 0, 300, 0.0966),
        ("mild-queue", 0, 300, 0.0712),
        ("slow-radio", 0, 300, 0.1777),
        ("slow-radio", 0.005, 300, 0.2181),
    ],
)
def test_it_is_near_the_best_fixed_setting(name, cost, duration, best):
    runs = [run(named(name), duration / 2, seed, cost=cost) for seed in range(2)]
    assert statistics.fmean(each.cost for each in runs) == pytest.approx(best, rel=0.08)


def test_on_a_queue_it_settles_into_the_waiting_rule():
    simulation, flow = start(named("mild-queue"))
    windows = set()
    for second in range(30, 200):
        simulation.run(second)
        windows.add(flow.core.pacer.window)
    plain, other = start(named("mild-queue"), window=1)
    plain.run(199)
    assert windows == {1}
    assert flow.core.pacer.threshold == pytest.approx(other.core.pacer.threshold, rel=0.1)


def test_it_follows_a_handover_both_ways_and_beats_every_fixed_setting():
    simulation, flow = start(named("handover"))
    windows = []
    for time in (95, 120, 195, 220, 400):
        simulation.run(time)
        windows.append(flow.core.pacer.window > 1)
    assert windows == [True, False, False, True, False]
    assert flow.result(400).age < 0.95 * 0.1121


def test_it_follows_a_lossy_path_that_grows_far_longer():
    def phase(delay):
        way = {"delay": delay, "loss": 0.1}
        return {"duration": "20s", "forward": way, "reverse": way}

    simulation, flow = start(parse_link({"phase": [phase("1ms"), phase("100ms")]}))
    simulation.run(26)
    since = flow.totals(26)
    simulation.run(40)
    assert flow.result(40, since).age < 0.118


def test_a_narrow_way_back_gets_fewer_acks_and_the_age_is_still_known():
    link = parse_link({"forward": {"delay": "50ms"}, "reverse": {"service": "80ms", "delay": 0.05}})
    simulation, flow = start(link)
    simulation.run(20)
    since = flow.totals(20)
    simulation.run(100)
    result = flow.result(100, since)
    assert result.age < 0.06
    assert flow.core.links[0].rtt < 0.5
    assert not flow.core.dropped
    reading = flow.core.slots[flow.stream].read(100)
    assert reading.average_age == pytest.approx(result.age, abs=flow.core.links[0].uncertainty(100))
    assert sum(reading.peaks) > 0.95 * flow.totals(100).delivered


@pytest.mark.parametrize("buffer", [1, 2, 1000])
@pytest.mark.parametrize("seed", range(4))
def test_no_buffer_size_hides_a_lossy_bottleneck(buffer, seed):
    forward = {"service": "50ms", "buffer": buffer, "delay": "20ms", "loss": 0.1}
    link = parse_link({"forward": forward, "reverse": {"delay": "60ms", "loss": 0.1}})
    assert run(link, 100, seed).age < 0.125


def test_a_path_that_reorders_is_not_taken_for_a_queue():
    class Reordering:
        def __init__(self, seed):
            self._rng = random.Random(seed)

        def cross(self, now, size):
            return now + 0.02 + min(0.01 * self._rng.paretovariate(2), 0.1)

    def age(**settings):
        simulation = Simulation(Reordering(1), Reordering(2))
        flow = simulation.add(Pacing.of(**settings))
        simulation.run(40)
        return flow.result(40).age

    assert age() < 1.05 * age(policy="periodic", interval="10ms")


def test_a_late_timer_does_not_lower_a_lone_streams_rate():
    class Late(Host):
        def _set_timer(self, due):
            super()._set_timer(due + 0.002)

    world = World(delay=0.02)
    Late(world).sample("s")
    world.run(2)
    before = len(world.deliveries)
    world.run(5)
    assert 495 <= len(world.deliveries) - before <= 501


@pytest.mark.parametrize("seed", range(2))
def test_pairs_that_cross_in_heavy_jitter_do_not_slow_it(seed):
    class Pareto:
        def __init__(self, seed):
            self._rng = random.Random(seed)

        def cross(self, now, size):
            return now + min(0.0267 * self._rng.paretovariate(3), 0.12)

    simulation = Simulation(Pareto(seed), Pareto(seed + 9))
    flow = simulation.add(Pacing())
    simulation.run(15)
    assert flow.result(15).rate > 80
    assert not simulation.receiver.store.dropped[Reason.UNKNOWN_BASE]


class Bursty:
    """Loses runs of packets, as netem's gemodel does: it moves on a packet at a time."""

    def __init__(self, seed, service=0.0):
        self._rng = random.Random(seed)
        self._bad = False
        self._free = 0.0
        self.service = service

    def cross(self, now, size):
        self._bad = self._rng.random() < (0.75 if self._bad else 0.02)
        if self._bad:
            return None
        self._free = max(self._free, now) + self.service
        return self._free + 0.03


@pytest.mark.parametrize("seed", range(3))
def test_a_burst_of_losses_is_not_taken_for_an_outage(seed):
    def age(**settings):
        simulation = Simulation(Bursty(seed), Bursty(seed + 100))
        flow = simulation.add(Pacing.of(**settings))
        simulation.run(60)
        return flow.result(60).age

    assert age() < 1.1 * age(policy="periodic", interval="10ms")


def test_a_burst_is_ridden_out_before_any_has_been_learnt():
    world = World(delay=0.03)
    Host(world).sample("s")
    world.run(0.5)
    working, fates = world.forward, iter([[]] * 20)
    world.forward = lambda packet: next(fates, working(packet))
    world.run(0.3)
    assert world.age("s") < 0.05


def test_riding_out_bursts_does_not_flood_a_link_that_narrows():
    forward = Bursty(1)
    simulation = Simulation(forward, Bursty(2))
    flow = simulation.add(Pacing())
    simulation.run(30)
    forward.service = 0.1
    simulation.run(45)
    since = flow.totals(45)
    simulation.run(90)
    assert flow.result(90, since).age < 0.35


@pytest.mark.parametrize("drift", [-200e-6, 200e-6])
def test_a_drifting_clock_is_not_taken_for_a_queue(drift):
    world = World(delay=0.1)
    Host(world, Clock(100, drift), max_rate=20).sample("s")
    world.run(600)
    assert len(world.deliveries) > 0.98 * 20 * 600


def test_silence_gets_about_a_probe_a_second_and_no_burst_after_it():
    world = World(delay=0.05)
    Host(world).sample("s")
    world.run(10)
    working, world.forward = world.forward, dead
    world.run(60)
    world.forward = working
    world.run(5)
    times = [time for time, _ in world.sent]
    assert 50 <= sum(15 < time < 70 for time in times) <= 60
    arrivals = [each.time for each in world.deliveries]
    assert min(b - a for a, b in pairwise(arrivals) if a > 70) > 0.0099
    assert world.age("s") < 0.07


def test_senders_share_a_bottleneck_fairly():
    simulation = Simulation(*named("mixed").start(0))
    flows = []
    for index in range(5):
        simulation.run(4.1 * index)
        flows.append(simulation.add(Pacing()))
    simulation.run(40)
    starts = [flow.totals(40) for flow in flows]
    simulation.run(140)
    results = [flow.result(140, since) for flow, since in zip(flows, starts, strict=True)]
    rates = [result.rate for result in results]
    assert statistics.fmean(rates) ** 2 / statistics.fmean(r * r for r in rates) > 0.8
    assert max(result.age for result in results) < 0.3


def test_with_no_rate_limit_and_no_delay_everything_stays_finite():
    result = run(parse_link(""), 0.05, max_rate=None)
    assert math.isfinite(result.rate)
    assert 0 < result.age < 0.001


def test_probes_slow_down_at_the_first_sign_that_a_short_link_has_narrowed():
    wide = {"forward": {"delay": 0.001}, "reverse": {"delay": 0.001}}
    narrow = {"forward": {"service": 0.2}}
    link = parse_link({"phase": [{"duration": 10, **wide}, {"duration": 10, **narrow}]})
    simulation, flow = start(link)
    simulation.run(10.21)
    sent = flow.totals(10.21).sent
    simulation.run(11)
    assert flow.totals(11).sent - sent <= 3
