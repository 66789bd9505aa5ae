"""Every policy on every link, through the daemons' state machines in virtual time.

    python -m bench.links [table] [--plot FILE]   the ten links, beside reference.csv
    python -m bench.links random                  random links, beside a search in hindsight
    python -m bench.links own                     slow ACKs and changing links, likewise
    python -m bench.links shared                  ten senders on one bottleneck
    python -m bench.links budget                  a budget, beside its known optimum

Two of the ten links replay public traces, which are looked for in --data or AOI_DATA.
"""

import argparse
import csv
import math
import random
import re
import sys
from pathlib import Path
from statistics import fmean

from aoi_service.errors import InputError
from aoi_service.lab import plots
from aoi_service.lab.link.file import parse_link
from aoi_service.lab.simulator.runs import mean_result
from aoi_service.lab.simulator.simulation import Simulation
from aoi_service.pacing.settings import Pacing
from aoi_service.units import format_time
from bench.acp import AcpPacer
from bench.harness import batch, data
from bench.harness.tables import show, show_header, show_summary
from bench.links_random import draw_link
from bench.links_search import FixedPacer, Setting, search

FOLDER = Path(__file__).parent / "links_data"
OWN = sorted(path.stem for path in FOLDER.glob("own/*.toml"))
# Each policy's settings, and whether it heeds C. One that does not is run once for every C.
POLICIES = {
    "default": ({}, True),
    "window 1": ({"window": 1}, True),
    "paper": ({"policy": "paper"}, True),
    "zero-wait": ({"policy": "zero-wait"}, False),
    "ACP+": ({}, False),
    "1 Hz": ({"policy": "periodic", "interval": 1}, False),
    "10 Hz": ({"policy": "periodic", "interval": 0.1}, False),
    "100 Hz": ({"policy": "periodic", "interval": 0.01}, False),
}
CHARTED = {"default": "o", "paper": "s", "ACP+": "^", "1 Hz": "x", "10 Hz": "+", "100 Hz": "d"}
COLUMNS = {"zero-wait": "zero_wait", "1 Hz": "periodic_1hz"}  # of reference.csv
ENOUGH = 50_000  # updates, after which more seeds add little
STAGGER = 0.023  # seconds between the starts of a crowd's senders, on average


def measure(link, pacing, duration, seeds, new_pacer=lambda: None, enough=math.inf):
    """The mean result over `seeds` runs, or over as many as it takes to send `enough` updates."""
    results = []
    while len(results) < seeds and sum(r.rate for r in results) * duration < enough:
        simulation = Simulation(*link.start(len(results)), len(results))
        flow = simulation.add(pacing, new_pacer())
        simulation.run(duration)
        results.append(flow.result(duration))
    return mean_result(results)


def load(name, folders=()):
    """The named link, or None if it needs a trace that is in none of the folders."""
    text = (FOLDER / f"{name}.toml").read_text()
    trace = re.search(r'"(?:replay|mahimahi):([^,"]+)', text)
    if (folder := data.holder(trace[1], folders) if trace else FOLDER) is None:
        print(f"{name} is left out: it needs a trace from --data or AOI_DATA", file=sys.stderr)
        return None
    return parse_link(text, folder)


def costs_on(link, costs, options):
    """Each policy's cost, for each C."""
    found = {cost: {} for cost in costs}
    for name in options.policies:
        settings, heeds_cost = POLICIES[name]
        new_pacer = AcpPacer if name == "ACP+" else lambda: None
        enough = math.inf if name == "default" else ENOUGH
        result = None
        for cost in costs:
            if heeds_cost or result is None:
                pacing = Pacing.of(**settings, cost=cost if heeds_cost else None)
                result = measure(link, pacing, options.duration, options.seeds, new_pacer, enough)
            found[cost][name] = result.age + cost * result.rate
    return found


def table(options):
    with (FOLDER / "reference.csv").open() as file:
        reference = {(row["link"], float(row["cost"])): row for row in csv.DictReader(file)}
    links = {name: load(name, options.data) for name in dict.fromkeys(n for n, _ in reference)}
    ratios, agreement = {}, {policy: {} for policy in COLUMNS if policy in options.policies}
    show_header("Link", "C", "Best", *options.policies)

    def run(name):
        return costs_on(links[name], [cost for n, cost in reference if n == name], options)

    names = [name for name in links if links[name]]
    for name, by_cost in zip(names, batch.spread(run, names, options.jobs), strict=True):
        for cost, found in by_cost.items():
            row = reference[name, cost]
            best = float(row["best"])
            ratios[name, cost] = {policy: value / best for policy, value in found.items()}
            for policy in agreement:
                agreement[policy][name, cost] = found[policy] / float(row[COLUMNS[policy]])
            show(name, f"{cost:g}", format_time(best), *ratios[name, cost].values())
    show_summary([list(each.values()) for each in ratios.values()], blanks=2)
    for policy, found in agreement.items():
        each = ", ".join(f"{name} {ratio:.3f}" for (name, cost), ratio in found.items() if not cost)
        print(f"\n{policy} over its column in reference.csv, at C = 0: {each}")
    if options.plot:
        chart({name: found for (name, cost), found in ratios.items() if not cost}, options.plot)


def chart(ratios, path):
    names = sorted(ratios, key=lambda name: ratios[name]["100 Hz"])
    with plots.figure(path, height=4.4) as figure:
        axes = figure.subplots()
        for index, (policy, marker) in enumerate(CHARTED.items()):
            heights = [row + (index - 2.5) / 9 for row in range(len(names))]
            values = [ratios[name][policy] for name in names]
            label, size = ("aoi's default", 7) if policy == "default" else (policy, 4.5)
            axes.plot(values, heights, marker, label=label, markersize=size)
        for row in range(0, len(names), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="#f4f4f4", zorder=0)
        axes.axvline(1, color=plots.GREY, linewidth=0.8, zorder=1)
        axes.set_xscale("log")
        ticks = (1, 2, 5, 10, 20, 50, 100, 200, 500)
        axes.set_xticks(ticks, [f"{tick}×" for tick in ticks])
        axes.set_yticks(range(len(names)), names)
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.grid(axis="y", visible=False)
        axes.set_xlabel("mean age, over that of the best fixed setting for the link (simulated)")
        figure.legend(loc="outside upper center", ncols=len(CHARTED))


def _best_fixed(link, cost, options):
    setting = search(link, cost, options.duration)
    pacing, new_pacer = Pacing.of(cost=cost), lambda: FixedPacer(setting)
    best = measure(link, pacing, options.duration, options.seeds, new_pacer, ENOUGH / 2)
    described = f"window {setting.window:g}, {format_time(setting.spacing)} apart"
    return {"setting": described, "best": best.cost}


def beside_hindsight(title, trials, policies, options):
    """A row for each of `trials`: a name, a link and a C.

    The default's cost is given over the best fixed setting's, and over that of each of `policies`.
    """
    baselines = batch.Baselines(options.baselines)

    def run(trial):
        name, link, cost = trial
        key = f"{title} {name} {batch.fingerprint(link, cost, options.duration, options.seeds)}"
        pacings = (Pacing.of(cost=cost, **POLICIES[p][0]) for p in ("default", *policies))
        costs = [
            measure(link, pacing, options.duration, options.seeds, enough=ENOUGH / 2).cost
            for pacing in pacings
        ]
        return name, cost, costs, key, baselines.get(key) or _best_fixed(link, cost, options)

    overs = (f"Over {policy}" for policy in policies)
    show_header(title, "C", "Best setting", "Best", "Default over best", *overs)
    ratios = []
    for name, cost, (ours, *others), key, known in batch.spread(run, trials, options.jobs):
        baselines.keep(key, known)
        ratios.append([ours / other for other in (known["best"], *others)])
        show(name, f"{cost:g}", known["setting"], format_time(known["best"]), *ratios[-1])
    show_summary(ratios, blanks=3)


def random_links(options):
    drawn = {seed: draw_link(seed) for seed in range(options.first, options.first + options.count)}
    trials = [(seed, parse_link(tables), cost) for seed, (tables, cost) in drawn.items()]
    beside_hindsight("Seed", trials, ["window 1"], options)


def own_links(options):
    trials = [(name, load(f"own/{name}"), 0.0) for name in dict.fromkeys(options.link or OWN)]
    beside_hindsight("Link", trials, [], options)


def share(link, duration, seed, new_pacer, senders=10):
    """Mean age and Jain's index of the senders. Five join late, and then all are measured."""
    simulation = Simulation(*link.start(seed), seed)
    flows, rng = [], random.Random(seed)
    for index in range(senders):
        # On a link with no chance in it, the seed would otherwise change little.
        start = STAGGER * (index + rng.random())
        simulation.run(start + duration / 50 * max(index + 6 - senders, 0))
        flows.append(simulation.add(Pacing(), new_pacer()))
    simulation.run(max(simulation.now, duration / 8))
    starts = [flow.totals(simulation.now) for flow in flows]
    simulation.run(duration)
    results = [flow.result(duration, start) for flow, start in zip(flows, starts, strict=True)]
    rates = [result.rate for result in results]
    return fmean(r.age for r in results), fmean(rates) ** 2 / fmean(r * r for r in rates)


def shared(options):
    link = load("mixed")

    def run(setting, seeds):
        def new_pacer():
            return setting and FixedPacer(setting)

        runs = [share(link, options.duration, seed, new_pacer) for seed in seeds]
        return fmean(age for age, _ in runs), min(fairness for _, fairness in runs)

    spacings = (0.2, 0.22, 0.23, 0.24, 0.26)
    grid = [Setting(w, s, t) for w, t in ((1, 0.4), (1, 0.8), (math.inf, 1)) for s in spacings]
    setting = min(grid, key=lambda setting: run(setting, [1000]))
    (best, _), (age, fairness) = (run(s, range(options.seeds)) for s in (setting, None))
    print(f"Best common setting: {setting}, with a mean age of {format_time(best)}")
    print(f"Default: {format_time(age)}, {age / best:.3f} of that; Jain's index ≥ {fairness:.3f}")


def budget(options):
    # The optimum for exponential delays of mean 1 s at 0.5 updates a second, from its closed form.
    allowed, least_age = 0.5, 2.073009
    link = parse_link({"forward": {"service": "exponential:mean=1s"}})
    for window in (1, "auto"):
        pacing = Pacing.of(window=window, budget=allowed)
        result = measure(link, pacing, 50 * options.duration, options.seeds)
        print(
            f"--window {window}: rate {result.rate / allowed:.4f} of the budget, "
            f"age {result.age / least_age:.4f} of the optimum"
        )


def main(arguments=None):
    parts = {"table": table, "random": random_links, "own": own_links}
    parts |= {"shared": shared, "budget": budget}
    parser = argparse.ArgumentParser(
        "python -m bench.links", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=parts, default="table")
    parser.add_argument("--duration", type=float, default=600, help="seconds in a run")
    parser.add_argument("--seeds", type=int, default=8, help="runs of each policy")
    data.add_option(parser)
    batch.add_jobs(parser)
    parser.add_argument("--baselines", type=Path, metavar="FILE", help="keeps searches' results")
    parser.add_argument("--link", action="append", choices=OWN, help="only this one, for own")
    parser.add_argument("--plot", type=Path, help="where to draw the table's chart")
    parser.add_argument("--first", type=int, default=5000, help="the first random link's seed")
    parser.add_argument("--count", type=int, default=50, help="random links")
    parser.add_argument("--only", action="append", choices=POLICIES, help="a policy for the table")
    options = parser.parse_args(arguments)
    options.data = data.folders(options.data)
    options.policies = list(dict.fromkeys(options.only or POLICIES))
    if options.plot and options.only:
        parser.error("--plot draws every policy, so it cannot go with --only")
    if not (1 <= options.duration < math.inf and options.seeds > 0 and options.count > 0):
        parser.error("--duration, --seeds and --count must be at least 1")
    try:
        if options.plot:
            plots.check(options.plot)
        parts[options.part](options)
    except InputError as error:
        parser.exit(2, f"bench.links: {error}\n")


if __name__ == "__main__":
    main()
