"""The default policy on random links. A seed always gives the same link."""

import math
import random

import pytest

from aoi_service.lab.link.file import parse_link
from aoi_service.pacing.settings import Pacing
from bench.links.__main__ import measure


def _log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _law(rng, mean, kinds):
    kind = rng.choice(kinds)
    if kind == "constant":
        return f"{mean:.3g}"
    if kind == "exponential":
        return f"exponential:mean={mean:.3g}"
    if kind == "uniform":
        half = mean * rng.uniform(0.2, 1)
        return f"uniform:low={mean - half:.3g},high={mean + half:.3g}"
    sigma = rng.uniform(0.2, 1.5)
    return f"lognormal:median={mean / math.exp(sigma**2 / 2):.3g},sigma={sigma:.2f}"


def draw_link(seed):
    """A link's tables, and a cost C to run it with.

    The round trip is from 1 ms to 2 s. Half the links spend a large share of it in service.
    """
    rng = random.Random(seed)
    noisy = ("exponential", "uniform", "lognormal", "lognormal")
    rtt = _log_uniform(rng, 0.001, 2.0)
    service = rtt * (rng.uniform(0.1, 1) if rng.random() < 0.5 else _log_uniform(rng, 0.002, 0.2))
    # Slow ACKs: on a quarter of the links, nearly all the delay is on the way back.
    back = rng.uniform(0.8, 0.98) if rng.random() < 0.25 else 0.5
    forward = {
        "service": _law(rng, service, ("constant", "constant", *noisy)),
        "buffer": rng.choice((1, 2, 4, 16, 100, 1000, 1000)),
    }
    reverse = {}
    for way, share in ((forward, 1 - back), (reverse, back)):
        delay = (rtt - service) * share
        if rng.random() < 0.5:
            jitter = delay * _log_uniform(rng, 0.02, 0.5)
            way["jitter"], delay = _law(rng, jitter, noisy), delay - jitter
        if way is reverse and rng.random() < 0.2:  # ACKs meet a queue of their own
            wait = delay * _log_uniform(rng, 0.02, 0.5)
            way["service"], delay = _law(rng, wait, ("constant", *noisy)), delay - wait
            way["buffer"] = rng.choice((4, 100, 1000))
        way["delay"] = f"{delay:.3g}"
        if rng.random() < 0.5:
            way["loss"] = round(rng.uniform(0, 0.3) if rng.random() < 0.6 else 0.01, 3)
    spacing = 0.0 if rng.random() < 0.7 else max(rtt, 0.02) * _log_uniform(rng, 0.1, 3)
    return {"forward": forward, "reverse": reverse}, float(f"{spacing**2 / 2:.3g}")


@pytest.mark.parametrize("seed", range(40))
def test_the_default_runs_on_any_random_link(seed):
    tables, cost = draw_link(seed)
    result = measure(parse_link(tables), Pacing.of(cost=cost), 15, 1)
    assert math.isfinite(result.cost)
    assert result.delivered > 0
