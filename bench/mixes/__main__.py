"""Default settings on random pairs of workload and link, in virtual time.

Each is compared with the released commit, and with the best fixed rate and packet size.
"""

import argparse
import multiprocessing
import tempfile
from pathlib import Path

from aoi_service.lab.link.file import parse_link
from aoi_service.lab.simulator.workloads import run_workload
from aoi_service.pacing.settings import Pacing
from aoi_service.units import format_time
from bench.harness.tables import show, show_header, show_summary
from bench.mixes import released
from bench.mixes.draw import draw
from bench.mixes.fixed import best_fixed
from bench.state.needs import extract_released


def compare(seed):
    (link_words, tables, service), (workload_words, messages) = draw(seed)
    link = parse_link(tables)
    ours = run_workload(messages, link, Pacing()).added_age
    best, old = best_fixed(messages, link, service)[0], released.run_released(messages, link)
    return seed, workload_words, link_words, format_time(ours), ours / best, ours / old


def main():
    parser = argparse.ArgumentParser("python -m bench.mixes", description=__doc__)
    parser.add_argument("--first", type=int, default=7000, help="the first pair's seed")
    parser.add_argument("--count", type=int, default=40, help="pairs")
    options = parser.parse_args()
    if options.count < 1:
        parser.error("--count must be at least 1")
    with tempfile.TemporaryDirectory() as folder:
        if (source := extract_released(Path(folder))) is None:
            parser.exit(2, "bench.mixes: the released commit is not in this clone's git history\n")
        released.install(source)
        show_header("Seed", "Workload", "Link", "Added age", "Over best fixed", "Over released")
        ratios = []
        with multiprocessing.get_context("fork").Pool() as pool:
            for row in pool.imap(compare, range(options.first, options.first + options.count)):
                ratios.append(row[-2:])
                show(*row)
    show_summary(ratios, blanks=3)


if __name__ == "__main__":
    main()
