"""The default policy on links that change or are shared, in virtual time.

python -m bench.sharing changes   3 s after an upload ends, or the rate changes tenfold
python -m bench.sharing crowds    30 and 60 senders, beside the best common fixed setting
"""

import argparse
import math
import random
from itertools import islice, product
from statistics import fmean

from aoi_service.lab.link.file import parse_link
from aoi_service.lab.simulator.simulation import Simulation
from aoi_service.lab.simulator.workloads import run_workload
from aoi_service.pacing.settings import Pacing
from aoi_service.units import format_time
from bench.harness import batch
from bench.harness.tables import show, show_header
from bench.links.search import FixedPacer, Setting
from bench.state.workloads import rover, site

CHANGE, GRACE, MEASURED = 16.0, 3.0, 3.0  # seconds of the workload
LEAD = 4.0  # seconds for which a simulated sender is connected before its workload starts
SENDERS = (30, 60)
STAGGER = 0.023  # seconds between the starts of a crowd's senders, on average
SEARCHED = 10  # seconds for which a fixed setting runs, which is steady from the start
CROWDS = [(0.002, 0.03), (0.001, 0.05), (0.005, 0.005)]  # seconds for a packet, and of delay


def link(*kbits, buffer):
    """One that has each rate in turn. Its buffer holds so many seconds of the fastest."""
    phases = []
    for kbit, duration in zip(kbits, (LEAD + CHANGE, 100), strict=True):
        way = {"rate": f"{kbit}kbit", "delay": "35ms", "buffer": f"{max(kbits) * 125 * buffer}B"}
        phases.append({"duration": duration, "forward": way, "reverse": way})
    return parse_link({"phase": phases})


def changes(options):
    end = CHANGE + GRACE + MEASURED
    workloads = {"site": site(0, end + 1), "rover": rover(0, end + 1)}
    cases = [
        ("site", 960, 96, 0.25, False),
        ("site", 96, 960, 0.25, False),
        ("site", 5000, 500, 0.25, False),
        ("site", 500, 5000, 0.25, False),
        ("rover", 6000, 600, 0.25, False),
        ("rover", 600, 6000, 0.25, False),
        *(("site", 5000, 5000, buffer, True) for buffer in (0.05, 0.25, 1)),
        ("rover", 2000, 2000, 0.25, True),
    ]
    show_header("Workload", "Change", "Added age", "Over steady")
    for name, before, after, buffer, upload in cases:
        age, steady = (
            run_workload(
                workloads[name],
                link(first, after, buffer=buffer),
                Pacing(),
                options.seed,
                end,
                upload=(0, CHANGE) if upload and changed else None,
                warm_up=CHANGE + GRACE,
            ).added_age
            for first, changed in ((before, True), (after, False))
        )
        ends = f"An upload ends, on {after:,} kbit/s with {buffer:g} s of buffer"
        change = ends if upload else f"{before:,} to {after:,} kbit/s"
        show(name, change, format_time(age), age / steady)


def crowd(senders, service, delay, duration, seed, setting=None):
    """The mean age and Jain's index of senders that all have `setting`, or else the default.

    Five join late, and then all are measured.
    """
    ways = {"forward": {"service": service, "delay": delay}, "reverse": {"delay": delay}}
    simulation = Simulation(*parse_link(ways).start(seed), seed)
    flows, rng = [], random.Random(seed)
    for index in range(senders):
        # On a link with no chance in it, the seed would otherwise change little.
        start = STAGGER * (index + rng.random())
        simulation.run(start + duration / 50 * max(index + 6 - senders, 0))
        flows.append(simulation.add(Pacing(), setting and FixedPacer(setting)))
    simulation.run(max(simulation.now, duration / 8))
    starts = [flow.totals(simulation.now) for flow in flows]
    simulation.run(duration)
    results = [flow.result(duration, start) for flow, start in zip(flows, starts, strict=True)]
    rates = [result.rate for result in results]
    return fmean(r.age for r in results), fmean(rates) ** 2 / fmean(r * r for r in rates)


def crowds(options):
    cases = [(senders, *link) for senders, link in product(options.senders or SENDERS, CROWDS)]
    seeds, runs = range(options.seed, options.seed + options.seeds), []
    grid = list(product((1, math.inf), (1, 1.03, 1.1)))  # windows, and spacings over a full link's
    for case in cases:
        full = case[0] * case[1]
        runs += [(*case, SEARCHED, 0, Setting(window, k * full, 1.0)) for window, k in grid]
        runs += [(*case, options.duration, seed) for seed in seeds]
    results = batch.spread(lambda run: crowd(*run), runs, options.jobs)
    titles = "Best fixed", "Default", "Over best", "At worst", "Jain's index", "At worst"
    show_header("Senders", "Packets a second", "Delay", *titles)
    for senders, service, delay in cases:
        best = min(age for age, _ in islice(results, len(grid)))
        ages, indices = zip(*islice(results, len(seeds)), strict=True)
        times = map(format_time, (delay, best, fmean(ages)))
        figures = fmean(ages) / best, max(ages) / best, fmean(indices), min(indices)
        show(senders, f"{1 / service:,.0f}", *times, *figures)


def main(arguments=None):
    parts = {"changes": changes, "crowds": crowds}
    parser = argparse.ArgumentParser(
        "python -m bench.sharing",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--duration", type=float, default=60, help="seconds that a crowd runs")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=batch.positive, default=20, help="runs of each crowd")
    parser.add_argument("--senders", action="append", type=int, choices=SENDERS, help="only these")
    batch.add_jobs(parser)
    options = parser.parse_args(arguments)
    if not 10 <= options.duration < math.inf:
        parser.error("--duration must be at least 10")
    parts[options.part](options)


if __name__ == "__main__":
    main()
