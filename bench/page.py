"""What the live page costs, with a workload of many streams such as the boat's.

Two pairs of daemons replay it side by side, with one stream of 100 updates a second added. Chromium
has the page of both ends of one pair open, and someone searches, ranks and scrolls all the while.
"""

import argparse
import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from bench.capacity.__main__ import show
from bench.harness.cpu_time import cpu_time
from bench.harness.daemons import Daemon, Daemons

_FAST = "fast"
_MOST_RISE = 1.05
"""The ratio of ages beyond which they count as having risen."""
_RESPONSIVE = 0.2
"""Seconds from a key to the next frame, which the web's usual measure, INP, calls good."""

_TIME_KEYS = """() => {
    window.delays = [];
    addEventListener("keydown", ({ timeStamp }) => requestAnimationFrame(
        () => setTimeout(() => delays.push((performance.now() - timeStamp) / 1000))), true);
}"""


def _pair(daemons: Daemons, workload: Path) -> tuple[Daemon, Daemon]:
    receiver = daemons.receive("--sink", "none", "--metrics", "brief", http=True)
    sources = ("--source", f"replay:{workload}", "--source", f"{_FAST}=python:time:time")
    return daemons.send(receiver.url, *sources, http=True), receiver


def _read(pair: tuple[Daemon, Daemon]) -> tuple[float, str, list[float]]:
    """The time, the receiver's series, and each end's CPU."""
    when, text = time.monotonic(), pair[1].get("/metrics")
    return when, text, [cpu_time(daemon.process.pid) for daemon in pair]


def _read_both(pairs: tuple, lag: float) -> list[tuple]:
    """At the same moment of each replay. The second began `lag` seconds after the first."""
    first = _read(pairs[0])
    time.sleep(max(first[0] + lag - time.monotonic(), 0))
    return [first, _read(pairs[1])]


def _series(text: str, name: str) -> dict[str, float]:
    families = text_string_to_metric_families(text)
    return {s.labels["stream"]: s.value for f in families for s in f.samples if s.name == name}


def _moved(before: tuple, after: tuple) -> set[str]:
    then, now = (_series(each[1], "aoi_updates_total") for each in (before, after))
    return {name for name in then if now[name] > then[name]}


def _figures(before: tuple, after: tuple, moving: set[str]) -> dict[str, float]:
    span = after[0] - before[0]
    then, now = (_series(each[1], "aoi_age_integral_total") for each in (before, after))
    ages = {name: (now[name] - then[name]) / span for name in moving}
    return {
        "fast_age_seconds": ages.pop(_FAST),
        "moving_age_seconds": np.mean(list(ages.values())),
        "sender_share_of_a_core": (after[2][0] - before[2][0]) / span,
        "receiver_share_of_a_core": (after[2][1] - before[2][1]) / span,
    }


def _use(page: Page, word: str) -> None:
    """One round of searching, paging and ranking, at a quick typist's pace."""
    typed = ["/", *word, "ArrowDown", *["PageDown"] * 3, "ArrowDown", "Enter", "/", "Backspace"]
    for key in [*typed, "Tab", "ArrowRight", "Tab", "End", "Home"]:
        page.keyboard.press(key)
        page.wait_for_timeout(200)


def measure(daemons: Daemons, chromium: str, workload: Path, seconds: float) -> dict[str, float]:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        pages = [browser.new_page(viewport={"width": 1360, "height": 820}) for _ in range(2)]
        watched, started = _pair(daemons, workload), time.monotonic()
        pairs, lag = (watched, _pair(daemons, workload)), time.monotonic() - started
        time.sleep(3)  # for the first values
        for page, daemon in zip(pages, watched, strict=True):
            began = time.monotonic()
            page.goto(daemon.http)
            page.wait_for_selector(".row")
            loaded = time.monotonic() - began
        page.evaluate(_TIME_KEYS)
        before, end = _read_both(pairs, lag), time.monotonic() + seconds
        while time.monotonic() < end:
            _use(page, "voltage")
        after = _read_both(pairs, lag)
        delays = page.evaluate("delays")
    # One rare stream that moved for only one pair would shift its mean by more than any page could.
    moving = set.intersection(*map(_moved, before, after))
    seen, unseen = (_figures(*ends, moving) for ends in zip(before, after, strict=True))
    return {
        "streams": json.loads(watched[1].get("/v1/streams?stalest=1"))["count"],
        "first_rows_seconds": loaded,
        "key_to_frame_median_seconds": np.median(delays),
        "key_to_frame_p98_seconds": np.quantile(delays, 0.98),
        **{f"watched_{name}": each for name, each in seen.items()},
        **{f"unwatched_{name}": each for name, each in unseen.items()},
        "fast_age_ratio": seen["fast_age_seconds"] / unseen["fast_age_seconds"],
        "moving_age_ratio": seen["moving_age_seconds"] / unseen["moving_age_seconds"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.page", description=__doc__)
    parser.add_argument("workload", type=Path, help="a workload file: see docs/workloads.md")
    parser.add_argument("--seconds", type=float, default=40.0)
    args = parser.parse_args()
    if not (chromium := shutil.which("chromium")):
        sys.exit("bench.page: chromium is missing: apt install chromium")
    if not args.workload.is_file():
        sys.exit(f"bench.page: there is no file {args.workload}")
    with tempfile.TemporaryDirectory() as folder, Daemons(folder) as daemons:
        figures = measure(daemons, chromium, args.workload.resolve(), args.seconds)
    print(*(show(*figure) for figure in figures.items()), sep="\n")
    if max(figures["fast_age_ratio"], figures["moving_age_ratio"]) > _MOST_RISE:
        sys.exit("bench.page: the ages rose")
    if figures["key_to_frame_p98_seconds"] > _RESPONSIVE:
        sys.exit("bench.page: the page was slow")


if __name__ == "__main__":
    main()
