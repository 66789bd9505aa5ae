"""Many streams on links that change, stall or are shared, in virtual time."""

import math
import random
import statistics
from types import SimpleNamespace

import pytest

from aoi_service.connectors.sources.workload import Message
from aoi_service.lab.link.file import parse_link
from aoi_service.lab.simulator.simulation import Simulation
from aoi_service.lab.simulator.upload import Upload
from aoi_service.lab.simulator.workloads import run_workload
from aoi_service.pacing.settings import Pacing
from bench.state.workloads import site


def workload(streams, hertz, size, seconds=20):
    rng = random.Random(0)
    return [
        Message(tick / hertz, f"s{n}", rng.randbytes(size))
        for tick in range(seconds * hertz)
        for n in range(streams)
    ]


def way(kbit, buffer=1.0, **more):
    return {"rate": f"{kbit}kbit", "delay": "35ms", "buffer": f"{kbit * 125 * buffer}B", **more}


def link(*phases):
    return parse_link({"phase": [{"duration": t, "forward": w, "reverse": w} for t, w in phases]})


def age(messages, phases, **options):
    return run_workload(messages, link(*phases), Pacing(), **options).added_age


@pytest.mark.parametrize("buffer", [0.25, 1.0])
def test_a_small_flow_does_not_yield_to_an_uploads_queue(buffer):
    assert (
        age(workload(20, 5, 20), [(99, way(1000, buffer))], upload=(0, 99)) < 0.035 + 1.1 * buffer
    )


def test_a_flow_that_could_fill_the_link_leaves_an_upload_its_share():
    figures = run_workload(
        workload(4, 10, 4000), link((99, way(1000, 0.25))), Pacing(), upload=(0, 99)
    )
    assert 0.4 < figures.upload_bytes_per_second / 125_000 < 0.85


def test_a_short_queue_is_not_worth_giving_up_the_link_for():
    shared = link((99, way(600, 0.05)))
    figures = run_workload(workload(4, 10, 4000), shared, Pacing(), upload=(0, 99))
    assert 0.4 < figures.upload_bytes_per_second / 75_000 < 0.8


def test_a_light_sender_gets_all_that_it_needs_beside_a_short_queue():
    shared = link((99, way(5000, 0.05)))
    assert run_workload(site(0, 20), shared, Pacing(), upload=(0, 99)).added_age < 0.1


def test_a_delay_that_wanders_is_not_taken_for_a_full_link():
    rng, messages = random.Random(0), workload(4, 10, 4000)
    wandering = [(0.4, way(600, delay=f"{rng.uniform(25, 45)}ms")) for _ in range(60)]
    assert age(messages, wandering) < 1.8 * age(messages, [(99, way(600))])


@pytest.mark.parametrize(("before", "after"), [(1000, 100), (50, 500)])
def test_it_follows_a_tenfold_change_of_rate(before, after):
    messages, settled = workload(40, 10, 40), {"warm_up": 12}
    steady = age(messages, [(99, way(after))], **settled)
    assert age(messages, [(13, way(before)), (99, way(after))], **settled) < 1.25 * steady


def test_it_resumes_at_once_after_a_stall():
    stalled = {"service": "3s", "delay": "35ms"}
    phases = [(12, way(500)), (0.1, stalled), (99, way(500))]
    assert age(workload(40, 10, 40), phases, warm_up=12.5) < 0.1


def held(steady, leave, arrive):
    """`steady`, on which a packet is held until `leave(now)`, and again until `arrive(arrival)`."""

    def wrap(direction):
        def cross(now, size):
            arrival = direction.cross(leave(now), size)
            return arrival and arrive(arrival)

        return SimpleNamespace(cross=cross)

    return [SimpleNamespace(start=lambda seed: [*map(wrap, steady.start(seed))])]


def test_a_camera_regains_its_pace_between_stalls():
    def resumed(now):
        """The host stops for the first 100 ms of every 370."""
        return max(now, now - now % 0.37 + 0.1)

    stalling = held(link((99, way(8000, delay="10ms"))), resumed, resumed)
    assert run_workload(workload(1, 15, 16_000, 8), stalling, Pacing(), warm_up=3).added_age < 0.063


@pytest.mark.parametrize("slot", [0.01, 0.02, 0.04])
def test_slots_cost_little_more_than_the_wait_for_one(slot):
    messages, steady = workload(20, 20, 400), link((99, way(600, loss=0.01)))
    slotted = held(steady, float, lambda arrival: math.ceil(arrival / slot) * slot)
    plain = run_workload(messages, steady, Pacing()).added_age
    assert run_workload(messages, slotted, Pacing()).added_age < 1.2 * plain + slot


def test_jitter_does_not_slow_the_start():
    messages, jitter = workload(60, 10, 60, 10), "uniform:low=0ms,high=20ms"

    def worst(**more):
        radio = link((99, way(96, **more)))
        runs = (run_workload(messages, radio, Pacing(), seed, warm_up=4) for seed in range(6))
        return max(run.added_age for run in runs)

    assert worst(jitter=jitter) < 1.25 * worst() + 0.02


def test_a_link_with_no_buffer_is_not_flooded():
    figures = run_workload(workload(40, 10, 40), link((99, way(50, 0.02))), Pacing())
    assert figures.result.delivered > 0.7


def test_two_small_streams_on_a_queue_are_as_fresh_as_one():
    def run(more):
        queue = parse_link({"forward": {"service": "lognormal:median=20ms,sigma=1"}})
        simulation = Simulation(*queue.start(0))
        flow = simulation.add(Pacing())
        for stream in more:
            flow.core.add_source(0.0, stream)
        simulation.run(200)
        return flow.result(200).age

    assert run(["second"]) < 1.1 * run([])


def crowd(senders, service, stagger=0.023):
    way = {"delay": 0.03}
    link = parse_link({"forward": {"service": service, "buffer": 100, **way}, "reverse": way})
    simulation, flows = Simulation(*link.start(0)), []
    for index in range(senders):
        simulation.run(stagger * index)
        flows.append(simulation.add(Pacing()))
    return simulation, flows


def results(simulation, flows, begin, end):
    simulation.run(begin)
    starts = [flow.totals(begin) for flow in flows]
    simulation.run(end)
    return [flow.result(end, since) for flow, since in zip(flows, starts, strict=True)]


def test_thirty_senders_share_a_link_fairly_and_keep_its_queue_short():
    found = results(*crowd(30, "2ms"), 15, 25)
    rates = [result.rate for result in found]
    assert statistics.fmean(result.age for result in found) < 1.5 * 0.062
    assert statistics.fmean(rates) ** 2 / statistics.fmean(r * r for r in rates) > 0.9


STAGGERS = (0.021, 0.022, 0.023)
"""A crowd is chaotic, so its tests take the median of several starts."""


def test_forty_five_senders_do_not_take_their_own_queue_for_an_uploads():
    def age(stagger):
        return statistics.fmean(each.age for each in results(*crowd(45, "3ms", stagger), 15, 20))

    assert statistics.median(map(age, STAGGERS)) < 0.2


def test_a_crowd_empties_the_queue_that_an_upload_has_left_it():
    def age(stagger):
        simulation, flows = crowd(8, "4ms", stagger)
        Upload(simulation, *simulation.directions, 3, 12)
        return statistics.fmean(each.age for each in results(simulation, flows, 22, 25))

    assert statistics.median(map(age, STAGGERS)) < 0.08


def test_one_stream_beside_an_upload_is_as_fresh_as_a_timer():
    def run(**settings):
        simulation = Simulation(*link((99, way(2000, 0.25))).start(0))
        flow = simulation.add(Pacing.of(**settings))
        Upload(simulation, *simulation.directions, 0.5)
        return results(simulation, [flow], 5, 15)[0].age

    assert run() < 1.1 * run(policy="periodic", interval="10ms")


def test_it_backs_off_hard_under_heavy_loss():
    def rate(loss):
        figures = run_workload(workload(40, 10, 40), link((99, way(100, loss=loss))), Pacing())
        return figures.bytes_per_second

    assert rate(0.6) < rate(0.1) / 4
