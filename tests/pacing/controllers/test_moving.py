"""Links whose rate and delay move, and streams that weigh differently, in virtual time."""

import math
import random

import pytest

from aoi_service.connectors.sources.workload import Message
from aoi_service.lab.link.file import parse_link
from aoi_service.lab.simulator.workloads import run_workload
from aoi_service.pacing.settings import Pacing
from bench.moving.hindsight import FixedWindow
from bench.moving.trials import NEEDS, draw_link
from bench.state.workloads import SYNTHETIC

SECONDS = 20


def ages(workload, link, seed, *pacers):
    """The default's added age, and then each pacer's."""
    messages, steps = SYNTHETIC[workload](seed, SECONDS), []
    watch = lambda time, pacer: steps.append(pacer.rule_steps)  # noqa: E731
    runs = [run_workload(messages, link, Pacing(), seed, watch=watch)]
    runs += [run_workload(messages, link, Pacing(), seed, pacer=pacer) for pacer in pacers]
    assert runs[0].wrong_last_values == 0
    assert steps[len(steps) // 2] < steps[-1]
    return [run.added_age for run in runs]


@pytest.mark.parametrize("kind", ["carrier", "starlink", "phone", "cellular"])
@pytest.mark.parametrize("seed", range(3))
def test_it_is_as_fresh_as_a_sender_that_does_not_pace(kind, seed):
    link, _ = draw_link(seed, 10 * NEEDS["vehicle"], kind)
    ours, unpaced = ages("vehicle", link, seed, FixedWindow(math.inf, 1200))
    assert ours < 1.1 * unpaced + 0.003


@pytest.mark.parametrize("kind", ["cellular", "policer", "air", "policer+carrier"])
def test_on_a_narrow_link_it_is_near_the_best_of_several_windows(kind):
    link, _ = draw_link(1, NEEDS["vehicle"], kind)
    ours, *fixed = ages("vehicle", link, 1, *(FixedWindow(w, 200) for w in (150, 400, 1000)))
    assert ours < 1.3 * min(fixed)


def test_the_rate_that_it_reports_is_the_policers():
    way = {"rate": "10Mbit", "delay": "30ms"}
    link = parse_link(
        {"forward": way | {"police": "24kbit", "police_burst": "4kB"}, "reverse": way}
    )
    rates = []
    messages = SYNTHETIC["vehicle"](0, SECONDS)
    run_workload(messages, link, Pacing(), watch=lambda time, pacer: rates.append(pacer.rate))
    assert rates[-1] == pytest.approx(3000, rel=0.3)


def test_packets_are_smaller_while_a_heavy_stream_waits_behind_them():
    rng = random.Random(0)
    messages = [Message(tick / 50, "stick", rng.randbytes(24)) for tick in range(1000)]
    messages += [Message(tick / 10 + 0.003, "scan", rng.randbytes(1440)) for tick in range(200)]
    way = {"rate": "64kbit", "delay": "30ms"}
    link, pacing = parse_link({"forward": way, "reverse": way}), Pacing.of(weight={"stick": 100})
    figures = run_workload(sorted(messages), link, pacing)
    assert figures.streams["stick"].added_age < 0.062
    assert figures.wrong_last_values == 0
