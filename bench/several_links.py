"""Several links at once, in virtual time: python -m bench.several_links [PART...]

The parts are carriers, pairs and equal. docs/benchmarks.md describes each.
"""

import argparse
import dataclasses
import math
import random
from collections.abc import Sequence
from statistics import fmean, quantiles

from aoi_service.connectors.sources.workload import Message
from aoi_service.lab.link.file import load_link
from aoi_service.lab.simulator.simulation import Simulation
from aoi_service.lab.simulator.workloads import run_workload
from aoi_service.pacing.settings import Pacing
from bench.harness.data import Folders, add_option, folders, holder
from bench.state.cases import CASES
from bench.state.cases import Link as Shape

_RECORDED = 1200.0
"""Seconds in the carriers' recordings."""
_LOOK = 0.0037
"""Seconds between looks at the age. It shares no short period with the updates."""
_TOLERANCE = 1.05


def added_age(messages: Sequence[Message], shapes: Sequence[Shape], seed: int = 0) -> float:
    figures = run_workload(messages, [shape.model() for shape in shapes], Pacing(), seed)
    assert figures.added_age is not None
    return figures.added_age


def carriers(data: Folders) -> None:
    a, b = (load_link(holder("carriers", data) / "carriers" / f"{name}.toml") for name in "ab")
    for name, links in {"a": [a], "b": [b], "both": [a, b]}.items():
        simulation = Simulation.over(links, 0)
        flow, ages = simulation.add(Pacing()), []
        for step in range(round(1 / _LOOK), round(_RECORDED / _LOOK)):
            simulation.run(step * _LOOK)
            ages.append(flow.age(simulation.time) * 1000)
        print(f"carrier {name}: mean {fmean(ages):.1f} ms, p99 {quantiles(ages, n=100)[-1]:.0f} ms")


def pairs(data: Folders, seeds: range = range(30)) -> None:
    workloads = {name: _messages(name, data) for name in ("rov-lte", "site-lte", "rover-wifi")}
    ratios = []
    for seed in seeds:
        rng, name = random.Random(seed), list(workloads)[seed % len(workloads)]
        least = {"rov-lte": 15, "site-lte": 50, "rover-wifi": 300}[name]
        shapes = [_any_shape(rng, least), _any_shape(rng, least)]
        alone = [added_age(workloads[name], [shape], seed) for shape in shapes]
        both = added_age(workloads[name], shapes, seed)
        ratios.append(both / min(alone))
        links = "; ".join(
            f"{s.kbit:.0f} kbit/s, {s.delay * 1000:.0f} ms, {s.loss:.1%}: {age * 1000:.0f} ms"
            for s, age in zip(shapes, alone, strict=True)
        )
        print(f"{seed:2} {CASES[name].workload[:8]:8} {ratios[-1]:.3f}  {links}", flush=True)
    worse = sum(ratio > _TOLERANCE for ratio in ratios)
    print(
        f"both ÷ the better: mean {fmean(ratios):.2f}, worst {max(ratios):.3f}, {worse} over 1.05"
    )


def _any_shape(rng: random.Random, least_kbit: float) -> Shape:
    def between(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    rate, delay = between(least_kbit, 30 * least_kbit), between(0.005, 0.3)
    return Shape(rate, delay, rng.choice([0, 0.005, 0.02, 0.1]), between(0.2, 2))


def equal(data: Folders) -> None:
    for name in ("rov-radio", "site-narrow"):
        messages, shape = _messages(name, data), CASES[name].link
        double = dataclasses.replace(shape, kbit=2 * shape.kbit)
        one, two, wide = (added_age(messages, s) * 1000 for s in ([shape], [shape] * 2, [double]))
        print(f"{name}: one {one:.0f} ms, two {two:.0f} ms, one of twice the rate {wide:.0f} ms")


def _messages(case: str, data: Folders) -> list[Message]:
    if reason := CASES[case].lacks(data):
        raise SystemExit(reason)
    return CASES[case].messages(data)


def main() -> None:
    parts = {part.__name__: part for part in (carriers, pairs, equal)}
    parser = argparse.ArgumentParser(prog="python -m bench.several_links", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all")
    add_option(parser)
    args = parser.parse_args()
    data = folders(args.data)
    if unknown := set(args.parts) - parts.keys():
        parser.error(f"{min(unknown)!r} is not one of {', '.join(parts)}")
    if "carriers" in (args.parts or parts) and not holder("carriers", data):
        parser.error("there is no folder carriers in --data")
    for name in args.parts or parts:
        parts[name](data)


if __name__ == "__main__":
    main()
