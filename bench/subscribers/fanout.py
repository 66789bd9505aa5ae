"""One receiver feeds a workload to many subscribers on loopback, and Mosquitto does the same."""

import contextlib
import json
import pickle
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import psutil

from aoi_service.connectors.sources.workload import Message
from aoi_service.lab.simulator.added_age import choose_window, measure, played
from bench.harness.brokers import Mosquitto
from bench.harness.cpu_time import cpu_time
from bench.harness.daemons import Daemons

ROOT = Path(__file__).resolve().parents[2]
SLOW_LINK = "".join(
    f"[{way}]\nrate = '19.2kbit'\nbuffer = '2400B'\ndelay = '20ms'\n"
    for way in ("forward", "reverse")
)
_LEAD, _DRAIN = 1.5, 2.0
"""Seconds before the first message, to connect in, and after the last."""


class Result(NamedTuple):
    ages: list[float]
    """The added age at each subscriber. A slow one is last."""
    wrong: int
    """Streams, at any subscriber, that were left without their last value."""
    cpu: float
    """Of the receiver or the broker, in cores."""
    memory: int
    waited: float
    """The share of the time for which other programs kept it from its core."""


def _start(daemons: Daemons, role: str, plan: dict):
    program = (sys.executable, "-m", "bench.subscribers.crowd")
    options = {"prefix": program, "stdin": subprocess.PIPE, "cwd": ROOT}
    peer = daemons.start(role, json.dumps(plan), **options)
    peer.wait_for(lambda: "ready" in peer.output, "its start")
    return peer


def run(
    folder: Path, system: str, messages: Sequence[Message], seconds: float, count: int, slow: bool
) -> Result:
    """`system` is udp, tcp or mosquitto. With `slow`, a further subscriber has a slow link."""
    window = choose_window(messages, seconds)
    plan = {"messages": str(folder / "messages"), "sightings": str(folder / "sightings")}
    plan |= {"key": str(folder / "key"), "begin": window.begin}
    Path(plan["messages"]).write_bytes(pickle.dumps([*map(tuple, played(messages, window))]))
    with Daemons(folder) as daemons, contextlib.ExitStack() as stack:
        if system == "mosquitto":
            settings = {"log_type": "information"}
            hub = stack.enter_context(
                Mosquitto(_program, folder, "set_tcp_nodelay true", **settings)
            )
        else:
            daemons.run("keygen", plan["key"])
            flags = "--share", "*", "--sink", "none", "--key-file", plan["key"]
            hub = daemons.receive(*flags, url=f"{system}://127.0.0.1:0")
        urls = [hub.url] * count + ([daemons.link(hub.url, SLOW_LINK).url] if slow else [])
        kind = "mosquitto" if system == "mosquitto" else "aoi"
        crowd = _start(daemons, f"{kind}_crowd", plan | {"urls": urls})
        publisher = _start(daemons, f"{kind}_publisher", plan | {"url": hub.url})
        zero = time.monotonic() + _LEAD - window.start
        publisher.write(f"{zero}\n")
        process, used = psutil.Process(hub.process.pid), []
        # Linux likes to wake a reader on its writer's core, which would leave the two only one.
        cores = process.cpu_affinity()
        process.cpu_affinity(cores[-1:])
        psutil.Process(crowd.process.pid).cpu_affinity(cores[:1])
        for moment in (window.begin, window.end):
            time.sleep(max(zero + moment - time.monotonic(), 0))
            waiting = int(Path(f"/proc/{process.pid}/schedstat").read_text().split()[1]) / 1e9
            used.append((cpu_time(process.pid), waiting))
        time.sleep(_DRAIN)
        memory = process.memory_info().rss
        crowd.write("\n")
        crowd.wait_for(lambda: "saved" in crowd.output, "what it saw")
    results = [
        measure(messages, [(at - zero, stream, value) for at, stream, value in seen], window)
        for seen in pickle.loads(Path(plan["sightings"]).read_bytes())
    ]
    cpu, waited = ((b - a) / (window.end - window.begin) for a, b in zip(*used, strict=True))
    wrong = sum(each.wrong for each in results)
    return Result([each.mean for each in results], wrong, cpu, memory, waited)


def _program(name: str) -> str:
    return shutil.which(name) or shutil.which(name, path="/usr/sbin") or name


def report(folder: Path, messages: Sequence[Message], seconds: float, count: int, systems) -> bool:
    """Prints a table, and says whether each of our subscribers was within 50 ms."""
    print("| System | Mean added age | Worst | The slow one | CPU | Memory | Wrong | Waited |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: | ---: |")
    passed = True
    for number, name in enumerate(systems):
        system, _, slow = name.partition("+")
        (own := folder / str(number)).mkdir()
        ages, wrong, cpu, memory, waited = run(own, system, messages, seconds, count, bool(slow))
        straggler = f"{1000 * ages.pop():.0f} ms" if slow else ""
        print(
            f"| {name} | {1000 * fmean(ages):.1f} ms | {1000 * max(ages):.1f} ms | {straggler} | "
            f"{cpu:.0%} | {memory / 1e6:.0f} MB | {wrong} | {waited:.0%} |",
            flush=True,
        )
        passed &= system == "mosquitto" or (max(ages) < 0.05 and not wrong)
    return passed
