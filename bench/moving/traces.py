"""Synthetic recordings. Their ranges span those of the public ones in docs/benchmarks.md."""

import math
import random
from collections.abc import Callable, Iterator

from aoi_service.lab.link.model import LOST, Opportunities, Replay

_RATE_STEP = 0.02
"""Seconds for which a cell's rate holds."""
_HANDOVER = 15.0
"""Seconds between Starlink's changes of satellite."""


def between(rng: random.Random, low: float, high: float) -> float:
    """Uniform in its logarithm."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _wander(rng: random.Random, deviation: float, memory: float) -> Iterator[float]:
    """Gaussian noise about 0, which forgets itself over `memory` steps."""
    kept, value = math.exp(-1 / memory), rng.gauss(0, deviation)
    while True:
        yield value
        value = kept * value + rng.gauss(0, deviation * math.sqrt(1 - kept**2))


def _spells(
    rng: random.Random, steps: int, apart: float, length: Callable[[], float]
) -> Iterator[range]:
    """Runs of steps that begin at random, `apart` steps from each other on average."""
    start = 0.0
    while (start := start + rng.expovariate(1 / apart)) < steps:
        yield range(int(start), min(int(start + max(length(), 1)), steps))


def cellular_grants(rng: random.Random, per_second: float, seconds: float) -> Opportunities:
    """An uplink on the move: its rate wanders, fades to a trickle, and stalls.

    At their roughest the ranges give AT&T's trace, and at their calmest Verizon's.
    """
    steps, second, rough = round(seconds / _RATE_STEP), 1 / _RATE_STEP, rng.random()
    slow = _wander(rng, rng.uniform(0.4, 0.6), 6 * second)
    fast = _wander(rng, 0.25 + 0.4 * rough, 0.4 * second)
    rates = [math.exp(next(slow) + next(fast)) for _ in range(steps)]
    fades = _spells(rng, steps, (50 - 35 * rough) * second, lambda: between(rng, 0.5, 3) * second)
    for spell in fades:
        depth = between(rng, 0.04, 0.25)
        for step in spell:
            rates[step] *= depth
    stalls = _spells(rng, steps, (70 - 55 * rough) * second, lambda: between(rng, 0.2, 4) * second)
    for spell in stalls:
        rates[spell.start : spell.stop] = [0.0] * len(spell)

    # Grants come in batches, one for each turn that the cell's scheduler gives.
    batch, times = rng.uniform(1, 2), []
    scale = per_second * seconds / batch / sum(rates)
    owed = rng.expovariate(1)
    for step, rate in enumerate(rates):
        left = turns = rate * scale
        while owed < left:
            left, owed = left - owed, rng.expovariate(1)
            times.append(round((step + 1 - left / turns) * _RATE_STEP, 3))
            while rng.random() > 1 / batch:
                times.append(times[-1])
        owed -= left
    return Opportunities((*times, seconds))


def carrier_delays(rng: random.Random, median: float, seconds: float) -> Replay:
    """One-way delays from a car: a level that drifts, lone spikes, long swells and lost spells."""
    every = 0.2
    steps, second = round(seconds / every), 1 / every
    level = _wander(rng, rng.uniform(0.15, 0.28), 20 * second)
    spiky = between(rng, 0.01, 0.08)
    times = [
        median * math.exp(next(level) + rng.gauss(0, 0.1))
        + median * between(rng, 0.3, 2) * (rng.random() < spiky)
        for _ in range(steps)
    ]
    apart = between(rng, 30, 150) * second
    for spell in _spells(rng, steps, apart, lambda: between(rng, 0.4, 5) * second):
        height = between(rng, 0.05, 0.8)
        for place, step in enumerate(spell):
            times[step] += height * math.sin(math.pi * (place + 0.5) / len(spell))
    for spell in _spells(rng, steps, 60 * second, lambda: between(rng, 0.2, 2) * second):
        times[spell.start : spell.stop] = [LOST] * len(spell)
    return Replay(tuple(times), every)


def starlink_delays(rng: random.Random, median: float, seconds: float) -> Replay:
    """One-way delays that flicker quickly, with a new level and a spike at each handover."""
    every = 0.01
    period, times = round(_HANDOVER / every), []
    flicker, offset = _wander(rng, 0.12, 2), rng.randrange(period)
    while len(times) < offset + seconds / every:
        level, spike = median * math.exp(rng.gauss(0, 0.07)), between(rng, 0.01, 0.06)
        # What was held up during the handover all arrives as it ends.
        times += [
            level * math.exp(next(flicker)) + max(spike - step * every, 0) for step in range(period)
        ]
    return Replay(tuple(times[offset:]), every)


def phone_delays(rng: random.Random, median: float, seconds: float) -> Replay:
    """One-way delays of a phone at rest: a steady level, noise, and now and then a retry."""
    every, noise = 0.1, rng.uniform(0.05, 0.16)
    times = (
        median * (math.exp(rng.gauss(0, noise)) + between(rng, 0.2, 1) * (rng.random() < 0.015))
        for _ in range(round(seconds / every))
    )
    return Replay(tuple(times), every)
