"""Twenty senders run into one hub. Six ills begin, and the hub's verdicts are timed.

    python -m bench verdicts [--seconds 60] [--tcp] [--prometheus] [--hold 600 --http HOST:PORT]

The hub, its subscriber and the sender that dies are `aoi` processes. The other senders and their
links share this one. The budget is there from the start, and the other ills begin after `ONSET`.
"""

import argparse
import asyncio
import contextlib
import json
import os
import shutil
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from aoi_service.lab.link.file import parse_link
from aoi_service.lab.relay.serve import relay
from aoi_service.net.address import parse_url
from aoi_service.net.link_url import parse_links
from aoi_service.net.sender import SenderDriver
from aoi_service.observe.http import serve_http
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.streams.guarantees import Guarantees
from bench.harness.daemons import Daemons, free_port
from bench.harness.tables import show, show_header

ONSET = 10.0
WITHIN, MOST_BYTES = 15.0, 15.0
"""The targets: seconds until a verdict is right, and bytes a second of a sender's reports."""
LOOK = 0.25
"""Seconds between looks at the verdicts."""

STREAMS = {"pose": (0.1, 24), "battery": (1.0, 4)}
"""Seconds between values, and their bytes."""
CAMERA = {"camera": (0.25, 2500)}


class Case(NamedTuple):
    name: str
    ill: str = "none"
    state: str = "ok"
    way: dict | None = None
    """What becomes of the link. Loss is in both directions."""
    streams: dict = STREAMS
    then: float | None = 0.0
    """The least seconds between values once it is ill. With None there are no more."""
    budget: str | None = None


FLEET = [
    Case("buoy-1", "A value every 5 s", "source_slow", then=5.0),
    Case("rover-2", "The source stops", "source_silent", then=None),
    Case("drone-3", "48 kbit/s", "link_full", {"rate": "48kbit"}, STREAMS | CAMERA),
    Case("truck-4", "35% loss", "loss", {"loss": 0.35}),
    Case("truck-5", "60% loss", "loss", {"loss": 0.6}),
    Case("boat-6", "20 MB a day", "budget", budget="20MB/day"),
    Case("drone-8", streams=STREAMS | CAMERA),
    Case("meter-9", streams={"model": (None, 8), "serial": (None, 8)}),
    Case("meter-10", streams={"power": (1.0, 4)}),
    Case("boat-11", way={"delay": "300ms"}),
    Case("truck-12", way={"loss": 0.01}),
    *(Case(f"robot-{number}") for number in range(13, 21)),
]
DYING = Case("robot-7", "SIGKILL", "down")
SHOWN = FLEET[-1]
"""It also has a second link, a budget and a queue, and is scraped, so each panel has data."""


def link_of(case):
    well = {"delay": "25ms"}
    ill = well | (case.way or {})
    back = {key: value for key, value in ill.items() if key != "rate"}
    first = {"duration": f"{ONSET}s", "forward": well, "reverse": well}
    return parse_link({"phase": [first, {"duration": "24h", "forward": ill, "reverse": back}]})


async def produce(sender, case, name, ill_from):
    period, size = case.streams[name]
    while not (ill := time.monotonic() >= ill_from) or case.then is not None:
        for _ in range(2 if case is SHOWN else 1):  # The first is skipped.
            sender.publish(f"{case.name}/{name}", os.urandom(size))
        if period is None:
            return
        await asyncio.sleep(max(period, case.then or 0.0) if ill else period)


async def start(case, hub, stack, ill_from, scraped):
    target, url = parse_url(hub), hub.rpartition(":")[0] + ":0"
    near = await stack.enter_async_context(
        relay(parse_url(url, listen=True), target, link_of(case), seed=FLEET.index(case))
    )
    urls = [f"{near}?name=lte&budget=1GB/h", f"{hub}?name=wifi"] if case is SHOWN else [str(near)]
    guarantees = Guarantees.of([f"{case.name}/battery"] if case is SHOWN else [])
    sender = SenderDriver(parse_links(urls), Pacing.of(budget=case.budget), guarantees=guarantees)
    await stack.enter_async_context(sender)
    if case is SHOWN:
        scraped.append(str(await stack.enter_async_context(serve_http(sender, "127.0.0.1:0"))))
    for name in case.streams:
        stack.callback(asyncio.create_task(produce(sender, case, name, ill_from)).cancel)
    return sender


async def verdicts(daemon):
    found = json.loads(await asyncio.to_thread(daemon.get, "/v1/senders"))["senders"]
    return {each["name"]: each for each in found}


def settling(case, looks):
    """The seconds from the onset until it is right for good, and how often it stopped being so."""
    right = [(at, seen.get(case.name, {}).get("state") == case.state) for at, seen in looks]
    flickers = sum(was and not now for (_, was), (_, now) in pairwise(right))
    return next((at for at, is_right in right if is_right), float("inf")), flickers


def report(cases, looks, relayed, costs):
    """Says whether the targets were met."""
    show_header("Sender", "Ill", "Verdict", "Right after", "At a subscriber", "Flickers", "Reports")
    met = True
    for case in sorted(cases, key=lambda case: int(case.name.partition("-")[2])):
        (took, flickers), (later, more) = settling(case, looks), settling(case, relayed)
        cost = costs.get(case.name)
        words = looks[-1][1].get(case.name, {}).get("verdict", "")
        spent = "" if cost is None else f"{cost:.1f} B/s"
        show(case.name, case.ill, words, f"{took:.1f} s", f"{later:.1f} s", flickers + more, spent)
        met = met and took <= WITHIN and not flickers and (cost or 0.0) < MOST_BYTES
    return met


def check_dashboards(urls, folder):
    """Says whether every query had data."""
    from bench.harness.prometheus import dashboard_queries, prometheus_for  # It needs PyYAML.

    names = {"stream": f"{SHOWN.name}/pose", "match": ".*", "rows": "50", "__rate_interval": "4s"}
    queries, empty = list(dashboard_queries(names)), []
    with prometheus_for(urls, shutil.which("prometheus"), folder) as prometheus:
        for query in queries:
            try:
                prometheus.wait_for(query)
            except AssertionError:
                empty.append(query)
    print(f"\n{len(queries) - len(empty)} of {len(queries)} queries had data", *empty, sep="\n")
    return not empty


async def run(args, daemons):
    url = f"{'tcp' if args.tcp else 'udp'}://127.0.0.1:{free_port()}"
    hub = daemons.receive("--sink", "none", "--share", "*", url=url, http=args.http or True)
    subscriber = daemons.start("subscribe", url, "*", "--sink", "none", http=True)
    dying = daemons.send(url, "--stream", f"{DYING.name}/system", "--max-rate", "10")
    hub.wait_for_log(DYING.name)
    async with contextlib.AsyncExitStack() as stack:
        began, scraped = time.monotonic(), [hub.http]
        onset = began + ONSET
        # Over TCP the relay repairs its own losses, so neither end can see them.
        cases = [case for case in FLEET if not (args.tcp and case.state == "loss")]
        senders = {case.name: await start(case, url, stack, onset, scraped) for case in cases}
        await asyncio.sleep(onset - time.monotonic())
        dying.kill()
        looks, relayed = [], []
        while (at := time.monotonic() - onset) < args.seconds:
            looks.append((at, await verdicts(hub)))
            relayed.append((at, await verdicts(subscriber)))
            await asyncio.sleep(LOOK)
        elapsed = time.monotonic() - began
        costs = {name: each.core.survey.bytes_sent / elapsed for name, each in senders.items()}
        met = report([DYING, *cases], looks, relayed, costs)
        if args.prometheus:
            met &= await asyncio.to_thread(check_dashboards, scraped, daemons.folder)
        if args.hold:
            print(f"\nThe hub: {hub.http}, and its subscriber: {subscriber.http}", flush=True)
            await asyncio.sleep(args.hold)
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seconds", type=float, default=60, help="to watch after the onset")
    parser.add_argument("--tcp", action="store_true", help="without the two lossy senders")
    parser.add_argument("--prometheus", action="store_true", help="run every dashboard query")
    parser.add_argument("--hold", type=float, default=0, help="seconds to keep the fleet up after")
    parser.add_argument("--http", help="HOST:PORT for the hub's page")
    args = parser.parse_args()
    if args.prometheus and not shutil.which("prometheus"):
        parser.error("--prometheus needs the program prometheus")
    with tempfile.TemporaryDirectory() as folder, Daemons(Path(folder)) as daemons:
        sys.exit(0 if asyncio.run(run(args, daemons)) else 1)


if __name__ == "__main__":
    main()
