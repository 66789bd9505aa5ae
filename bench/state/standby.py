"""A standby link, a budget and `only` on real interfaces: python -m bench.state.standby [tcp]

One 100 Hz stream crosses a link of 20 ms that dies for 5 s. A standby of 60 ms waits beside it.
A third link has a budget, and may carry only a second stream.
"""

import asyncio
import contextlib
import os
import sys
import time
from itertools import pairwise
from multiprocessing.connection import Connection

import psutil

from aoi_service import Receiver, Sender
from aoi_service.lab.simulator.added_age import LEAD
from bench.state.cases import Link
from bench.state.testbed import Testbed, address

_IDLE, _OUTAGE, _SETTLE = 30.0, 5.0, 2.0
"""Seconds: before and after the outage, its length, and for links to connect and to come back."""
_BUDGET = 1000
"""Bytes a second."""
_OPTIONS = ("", "&standby", f"&only=status&budget={_BUDGET}B/s")


def _receive(pipe: Connection, scheme: str) -> None:
    """Answers a message with the longest gap in the fast stream."""
    seen = []

    async def run() -> None:
        async with Receiver(f"{scheme}://0.0.0.0:7400", insecure=True) as receiver:
            pipe.send("ready")
            async for update in receiver:
                if update.stream == "fast":
                    seen.append(time.monotonic())
                if pipe.poll():
                    pipe.send(max(b - a for a, b in pairwise(seen)))
                    return

    asyncio.run(run())


def _send(pipe: Connection, scheme: str) -> None:
    """Answers each message with the IP bytes that have crossed each interface."""

    async def run() -> None:
        urls = [f"{scheme}://{address(1, n)}:7400?via=link{n}{o}" for n, o in enumerate(_OPTIONS)]
        async with Sender(*urls) as sender:
            sender.sample("fast", time.monotonic)
            sender.sample("status", time.monotonic)
            while await asyncio.to_thread(pipe.recv):
                counts = psutil.net_io_counters(pernic=True)
                pipe.send([sum(counts[f"link{n}"][:2]) for n in range(len(urls))])

    asyncio.run(run())


def main(scheme: str = "udp") -> None:
    dies = _SETTLE + _IDLE
    links = [Link(2000, 0.02, 0, 0.5, (dies, _OUTAGE, 1e6)), *[Link(2000, 0.06, 0, 0.5)] * 2]
    with contextlib.ExitStack() as cleanup:
        bed = Testbed(cleanup, links)
        receiver = bed.far.fork(lambda pipe: _receive(pipe, scheme))
        receiver.recv()
        zero = time.monotonic()
        bed.shape(zero - LEAD)
        sender = bed.near.fork(lambda pipe: _send(pipe, scheme))
        back, counts = dies + _OUTAGE + _SETTLE, []
        for moment in (_SETTLE, dies, back, back + _IDLE):
            time.sleep(max(zero + moment - time.monotonic(), 0))
            sender.send("count")
            counts.append(sender.recv())
        receiver.send("gap")
        gap = receiver.recv()
    before, after = ((counts[n + 1][1] - counts[n][1]) / _IDLE for n in (0, 2))
    print(f"standby: {before:.1f} B/s before the outage and {after:.1f} B/s after it")
    print(f"longest gap in the stream: {gap:.2f} s")
    print(f"budget of {_BUDGET} B/s: {counts[-1][2] / (back + _IDLE):.0f} B/s used")


if __name__ == "__main__":
    os.environ["PATH"] += os.pathsep + "/usr/sbin" + os.pathsep + "/sbin"
    if sys.argv[1:] not in ([], ["udp"], ["tcp"]):
        sys.exit("usage: python -m bench.state.standby [udp|tcp]")
    main(*sys.argv[1:])
