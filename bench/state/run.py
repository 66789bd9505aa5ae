"""One contender on one row, from a new test bed to its figures."""

import contextlib
import json
import pickle
import select
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from aoi_service.connectors.sources.workload import Message
from aoi_service.lab.simulator.added_age import DRAIN, LEAD, Window, measure, played
from bench.harness.cpu_time import cpu_time
from bench.harness.data import Folders
from bench.netem.testbed import BenchError, Side
from bench.state import peers
from bench.state.cases import Case, least_rise
from bench.state.downsample import downsample
from bench.state.testbed import UPLOAD_PORT, Testbed, address

ROOT = Path(__file__).resolve().parents[2]
CONTENDERS = {
    "aoi": "aoi",
    "aoi-tcp": "aoi",
    "mosquitto": "mosquitto",
    "zenoh": "zenoh",
    "zenoh-tuned": "zenoh",
}
"""The system that each runs."""

_PATIENCE = 60
"""Seconds for a process to start or to answer, on a busy machine."""
_BROKER = f"""
user root
listener {peers.PORT}
allow_anonymous true
set_tcp_nodelay true
max_queued_messages 0
log_dest none
"""


@dataclass(frozen=True)
class Run:
    case: Case
    contender: str
    messages: Sequence[Message]
    window: Window
    upload: str | None = None
    """The congestion control of a bulk TCP flow on the same link."""
    data: Folders = ()
    seed: int = 0
    """Of the link's random losses."""

    def schedule(self) -> Sequence[Message]:
        messages = played(self.messages, self.window)
        if not self.is_tuned:
            return messages
        return downsample(messages, self.case.link.rate, self.window.end - self.window.start)

    @property
    def is_tuned(self) -> bool:
        return self.contender == "zenoh-tuned"

    @property
    def scheme(self) -> str:
        return "tcp" if self.contender == "aoi-tcp" else "udp"


def perform(run: Run, folder: Path) -> dict:
    """Raises BenchError if a process fails, and AoiError if a value arrives changed."""
    with contextlib.ExitStack() as cleanup:
        bed = Testbed(cleanup, run.case.links, run.data, run.seed)
        ends = sender, receiver = _start_ends(run, bed, folder)
        running = {"the sender": sender, "the receiver": receiver}
        bed.shape(began := time.monotonic())
        zero = began + LEAD - run.window.start
        if run.upload:
            running["iperf3"] = _start_upload(run, bed)
        print(zero, file=sender.stdin, flush=True)

        readings = []
        for moment in (run.window.begin, run.window.end):
            _wait(zero + moment, running)
            cpu = [cpu_time(end.pid) for end in ends]
            readings.append((time.monotonic(), bed.totals(), cpu))
        _wait(zero + run.window.end + DRAIN, running)
        print(file=receiver.stdin, flush=True)
        _hear(receiver, "the receiver")
        finished = select.select([sender.stdout], [], [], 0)[0]
        player_late, steps = json.loads(_hear(sender, "the sender")) if finished else (None, [])
        overruns = bed.overruns()

    seen = pickle.loads((folder / "sightings").read_bytes())
    ages = measure(run.messages, ((at - zero, *rest) for at, *rest in seen), run.window)
    (began, before, cpu_before), (ended, totals, cpu) = readings
    seconds = ended - began
    totals.subtract(before)
    return {
        "added_age": ages.mean,
        "p99_added_age": ages.p99,
        "bytes_per_second": totals["bytes"] / seconds,
        "filled": ages.filled,
        "wrong": ages.wrong,
        "least_rule_steps": least_rise(steps),
        "sender_cpu": (cpu[0] - cpu_before[0]) / seconds,
        "receiver_cpu": (cpu[1] - cpu_before[1]) / seconds,
        "upload_share": totals["upload"] / seconds / run.case.link.rate if run.upload else None,
        "link_late": totals["late"] / max(totals["packets"], 1),
        "player_late": player_late,
        "overruns": overruns,
    }


def _start_ends(run: Run, bed: Testbed, folder: Path) -> tuple[subprocess.Popen, subprocess.Popen]:
    plan = {name: str(folder / name) for name in ("messages", "sightings", "key")}
    plan |= {"system": CONTENDERS[run.contender], "scheme": run.scheme}
    plan |= {"host": address(1)}
    links = len(run.case.links) if run.case.more else 0
    plan |= {"links": {f"link{number}": address(1, number) for number in range(links)}}
    plan |= {"begin": run.window.begin, "tuned": run.is_tuned}
    (folder / "messages").write_bytes(pickle.dumps(list(map(tuple, run.schedule()))))
    python = ["env", f"PYTHONPATH={ROOT}", sys.executable, "-P"]
    if plan["system"] == "aoi":
        if bed.far.start(*python, "-m", "aoi_service", "keygen", plan["key"]).wait():
            raise BenchError("aoi keygen failed")
    elif plan["system"] == "mosquitto":
        (folder / "broker.conf").write_text(_BROKER)
        bed.far.start("mosquitto", "-c", str(folder / "broker.conf"))

    def start(side: Side, role: str, name: str) -> subprocess.Popen:
        process = side.start(*python, peers.__file__, role, json.dumps(plan))
        _hear(process, name)
        return process

    receiver = start(bed.far, "receive", "the receiver")
    return start(bed.near, "send", "the sender"), receiver


def _start_upload(run: Run, bed: Testbed) -> subprocess.Popen:
    iperf = ["iperf3", "--port", str(UPLOAD_PORT), "--interval", "0"]
    _hear(bed.far.start(*iperf, "--server", "--one-off", "--forceflush"), "iperf3")
    seconds = round(run.window.end - run.window.start) + _PATIENCE
    flow = ["--client", address(1), "--congestion", run.upload, "--time", str(seconds)]
    return bed.near.start(*iperf, *flow)


def _hear(process: subprocess.Popen, name: str) -> str:
    if not select.select([process.stdout], [], [], _PATIENCE)[0]:
        raise BenchError(f"{name} did not answer in {_PATIENCE} s")
    if not (line := process.stdout.readline()):
        raise BenchError(f"{name} stopped")
    return line


def _wait(until: float, running: dict[str, subprocess.Popen]) -> None:
    while (left := until - time.monotonic()) > 0:
        time.sleep(min(left, 0.5))
        for name, process in running.items():
            if process.poll() is not None:
                raise BenchError(f"{name} stopped")
