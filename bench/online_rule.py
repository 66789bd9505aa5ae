"""What each of OnlineRule's guards costs and buys, and its speed: python -m bench.online_rule

If AOI_DATA names a folder with lists of round trips in ms under rtt/, those are replayed too.
"""

import math
import time

import numpy as np

from aoi_service.lab.paper import frames
from aoi_service.lab.solve.advice import Samples
from aoi_service.pacing.rules.laws import Exponential, Lognormal
from aoi_service.pacing.rules.offline import evaluate, solve
from aoi_service.pacing.rules.online import OnlineRule
from bench.harness.data import folders, holder

RUNS = 40


class NoOutageGuard(OnlineRule):
    def _remember(self, delay):
        self._longest = math.inf


class NoShiftTest(OnlineRule):
    def _link_changed(self, delay):
        return False


class Counting(OnlineRule):
    starts = 0

    def _restart(self):
        self.starts += 1
        super()._restart()


def thresholds(rule, delays):
    seen = []
    for delay in delays.tolist():
        seen.append(rule.threshold)
        rule.wait(delay)
    return np.array(seen)


def cost(delays, gammas):
    costs, lengths = frames.totals(delays, gammas, 0.0)
    return costs[-1].sum() / lengths[-1].sum()


def excess_at_end(kind, runs, law):
    """How far above the optimum for `law` the median run's last threshold is."""
    ends = [evaluate(law, thresholds(kind(), delays)[-1]).cost for delays in runs]
    return np.median(ends) / solve(law).cost - 1


def guards():
    rng = np.random.default_rng(1)
    steady = rng.lognormal(1, 1.5, (10_000, RUNS))
    outage = rng.exponential(0.05, (RUNS, 1500))
    outage[:, 1000] = 10
    shrunk = rng.lognormal(1, 1, (RUNS, 20_500))
    shrunk[:, :20_000] *= 10
    best = cost(steady, solve(Lognormal(1, 1.5)).threshold)
    print(f"{'above the optimum':18}{'steady':>9}{'outage':>9}{'shrink':>9}")
    for kind in (OnlineRule, NoOutageGuard, NoShiftTest):
        learnt = np.array([thresholds(kind(), delays) for delays in steady.T]).T
        shares = (
            cost(steady, learnt) / best - 1,
            excess_at_end(kind, outage, Exponential(0.05)),
            excess_at_end(kind, shrunk, Lognormal(1, 1)),
        )
        print(f"{kind.__name__:18}" + "".join(f"{share:9.1%}" for share in shares))


def speed():
    rng, rule, times = np.random.default_rng(1), Counting(), []
    for _ in range(50):
        delays, start = rng.lognormal(1, 1, 100_000).tolist(), time.process_time()
        for delay in delays:
            rule.wait(delay)
        times.append((time.process_time() - start) * 10)
    first, last = min(times[:5]), min(times[-5:])
    print(f"{first:.1f} µs an update at first, {last / first:.2f} times that after 4.5 million")
    print(f"{rule.starts - 1} needless restarts in 5 million updates")


def replays():
    if not (folder := holder("rtt", folders())):
        print("No recorded round trips were replayed: AOI_DATA names no folder with rtt/ in it.")
        return
    print(f"{'age below zero-wait':24}{'predicted':>10}{'replayed':>10}{'OnlineRule':>11}")
    for path in sorted((folder / "rtt").glob("*.txt")):
        delays = np.loadtxt(path) / 1000
        law = Samples(delays)
        best, plain = solve(law), cost(delays, 0.0)
        gains = (
            1 - best.cost / evaluate(law, 0).cost,
            1 - cost(delays, best.threshold) / plain,
            1 - cost(delays, thresholds(OnlineRule(), delays)) / plain,
        )
        print(f"{path.stem:24}" + "".join(f"{gain:10.1%}" for gain in gains))


if __name__ == "__main__":
    guards()
    speed()
    replays()
