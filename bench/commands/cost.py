"""What a sender with no queued stream costs, against the same in another checkout.

Bytes are the simulator's, both ways, with the same seed. For CPU, a real sender from each checkout
runs at the same time on one core, so that a busy host slows both alike. It needs Linux.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from bench.harness.daemons import Daemons
from bench.harness.tables import show, show_header

_HERE = Path(__file__).parents[2]
_SPAN = 5.0
"""Seconds in one round."""

_BYTES = """
import sys
from aoi_service.lab.simulator.workloads import run_workload
from aoi_service.pacing.settings import Pacing
from bench.state.cases import CASES
case = CASES[sys.argv[1]]
print(run_workload(case.messages(), case.link.model(), Pacing(), 0, 10).bytes_per_second)
"""

_CPU = """
import asyncio, sys, time, uvloop
from aoi_service import Sender

async def main(url, prefix, streams, span):
    names = [f"s/{n}" for n in range(int(streams))]
    async with Sender(url, prefix=prefix, source=None if names else read) as sender:
        await asyncio.to_thread(input, "\\n")
        start, before = time.monotonic(), time.process_time()
        for tick in range(int(20 * float(span))):
            for name in names:
                sender.publish(name, tick)
            await asyncio.sleep(start + (tick + 1) / 20 - time.monotonic())
        print(time.process_time() - before)

async def read():
    return time.time()

uvloop.run(main(*sys.argv[1:]))
"""


def _start(tree: Path, program: str, *arguments: object) -> subprocess.Popen:
    """The working folder comes first in the path, so the package is that of `tree`."""
    command = [sys.executable, "-c", program, *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(command, cwd=tree, text=True, **pipes)


def _results(children: list[subprocess.Popen]) -> list[float]:
    return [float(child.communicate()[0]) for child in children]


def _round(trees: list[Path], urls: list[str], streams: int) -> list[float]:
    pairs = zip(trees, urls, strict=True)
    children = [_start(tree, _CPU, url, "robot/", streams, _SPAN) for tree, url in pairs]
    for child in children:
        os.sched_setaffinity(child.pid, [min(os.sched_getaffinity(0))])
        child.stdout.readline()
    for child in children:
        print(file=child.stdin, flush=True)
    return _results(children)


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench commands.cost", description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("--rounds", type=int, default=6)
    options = parser.parse_args()
    if not (options.other / "bench" / "state").is_dir() or options.rounds < 1:
        parser.error("give a checkout that has bench/state, and at least one round")
    trees = [_HERE, options.other]
    show_header("Figure", "This ÷ the other", "Range")
    for case in ("site-narrow", "rover-weak"):
        here, other = _results([_start(tree, _BYTES, case) for tree in trees])
        show(f"Bytes on {case}", f"{here / other:.4f}", "")
    with tempfile.TemporaryDirectory() as folder, Daemons(folder) as daemons:
        urls = [daemons.receive("--sink", "none").url for _ in trees]
        for what, streams in (("1 sampled stream at 100 Hz", 0), ("100 streams at 20 Hz", 100)):
            ratios = []
            for number in range(options.rounds):
                way = -1 if number % 2 else 1  # Each starts first in turn.
                here, other = _round(trees[::way], urls, streams)[::way]
                ratios.append(here / other)
            show(
                f"CPU for {what}",
                f"{median(ratios):.3f}",
                f"{min(ratios):.3f} to {max(ratios):.3f}",
            )


if __name__ == "__main__":
    main()
