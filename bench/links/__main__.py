"""Every policy on every link, through the daemons' state machines in virtual time.

    python -m bench.links [table] [--plot FILE]   the ten links, beside reference.csv
    python -m bench.links own                     slow ACKs and changing links, beside a search

Two of the ten links replay public traces, which are looked for in --data or AOI_DATA.
"""

import argparse
import csv
import math
import re
import sys
from pathlib import Path

from aoi_service.errors import InputError
from aoi_service.lab import plots
from aoi_service.lab.link.file import parse_link
from aoi_service.lab.simulator.runs import mean_result
from aoi_service.lab.simulator.simulation import Simulation
from aoi_service.pacing.settings import Pacing
from aoi_service.units import format_time
from bench.harness import batch, data
from bench.harness.tables import show, show_header, show_summary
from bench.links.acp import AcpPacer
from bench.links.search import FixedPacer, search

FOLDER = Path(__file__).parents[1] / "links_data"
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


def _best_fixed(link, options):
    setting = search(link, 0.0, options.duration)
    best = measure(
        link, Pacing(), options.duration, options.seeds, lambda: FixedPacer(setting), ENOUGH / 2
    )
    described = f"window {setting.window:g}, {format_time(setting.spacing)} apart"
    return {"setting": described, "best": best.cost}


def own_links(options):
    baselines = batch.Baselines(options.baselines)

    def run(name):
        link = load(f"own/{name}")
        key = f"Link {name} {batch.fingerprint(link, 0.0, options.duration, options.seeds)}"
        ours = measure(link, Pacing(), options.duration, options.seeds, enough=ENOUGH / 2).cost
        return name, ours, key, baselines.get(key) or _best_fixed(link, options)

    show_header("Link", "Best setting", "Best", "Default over best")
    names, ratios = dict.fromkeys(options.link or OWN), []
    for name, ours, key, known in batch.spread(run, names, options.jobs):
        baselines.keep(key, known)
        ratios.append([ours / known["best"]])
        show(name, known["setting"], format_time(known["best"]), *ratios[-1])
    show_summary(ratios, blanks=2)


def main(arguments=None):
    parts = {"table": table, "own": own_links}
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
    parser.add_argument("--only", action="append", choices=POLICIES, help="a policy for the table")
    options = parser.parse_args(arguments)
    options.data = data.folders(options.data)
    options.policies = list(dict.fromkeys(options.only or POLICIES))
    if options.plot and options.only:
        parser.error("--plot draws every policy, so it cannot go with --only")
    if not (1 <= options.duration < math.inf and options.seeds > 0):
        parser.error("--duration and --seeds must be at least 1")
    try:
        if options.plot:
            plots.check(options.plot)
        parts[options.part](options)
    except InputError as error:
        parser.exit(2, f"bench.links: {error}\n")


if __name__ == "__main__":
    main()
