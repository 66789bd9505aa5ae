"""Two network namespaces and the veth pair between them.

The namespaces have no names. Only processes hold them, and each of those dies with this one, so
the kernel removes everything even after a SIGKILL.
"""

import contextlib
import ctypes
import json
import multiprocessing
import os
import re
import signal
import subprocess
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection

RECEIVER_IP = "192.0.2.2"
DIES_WITH_US = ("setpriv", "--pdeathsig", "KILL")
_DEVICE = "bench0"
_PR_SET_PDEATHSIG = 1


class BenchError(Exception):
    """The run cannot go on, for the reason given."""


def has_netem() -> bool:
    probe = ["unshare", "--net", "tc", "qdisc", "add", "dev", "lo", "root", "netem"]
    return subprocess.run(probe, capture_output=True).returncode == 0


class Side:
    """One namespace. `cleanup` ends every process that it starts."""

    def __init__(self, cleanup: contextlib.ExitStack) -> None:
        self._cleanup = cleanup
        self._enter = ["unshare", "--net"]
        holder = self.start("sh", "-c", "echo; exec cat")
        if not holder.stdout.readline():
            raise BenchError("cannot make a network namespace: run as root")
        self.pid = holder.pid
        self._enter = ["nsenter", "--target", str(self.pid), "--net"]

    def start(self, *command: str) -> subprocess.Popen[str]:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        process = subprocess.Popen([*DIES_WITH_US, *self._enter, *command], text=True, **pipes)
        self._cleanup.enter_context(process)
        self._cleanup.callback(process.kill)
        return process

    def fork(self, function: Callable[[Connection], None]) -> Connection:
        """Runs `function` here, with one end of a pipe. Python starts far too slowly under UML."""

        def enter_and_run() -> None:
            libc = ctypes.CDLL(None)
            libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            if libc.setns(os.open(f"/proc/{self.pid}/ns/net", os.O_RDONLY), 0):
                raise BenchError("cannot enter the network namespace")
            function(theirs)

        ours, theirs = multiprocessing.Pipe()
        process = multiprocessing.get_context("fork").Process(target=enter_and_run)
        process.start()
        theirs.close()
        for step in (ours.close, process.join, process.kill):
            self._cleanup.callback(step)
        return ours

    def run(self, command: str, stdin: str = "") -> str:
        line = [*DIES_WITH_US, *self._enter, *command.split()]
        done = subprocess.run(line, input=stdin, capture_output=True, text=True)
        if done.returncode:
            raise BenchError(f"'{command}' failed: {done.stderr.strip()}")
        return done.stdout

    def qdisc(self) -> str:
        return self.run(f"tc qdisc show dev {_DEVICE}").strip()

    def bytes_sent(self) -> int:
        return json.loads(self.run(f"tc -s -j qdisc show dev {_DEVICE}"))[0]["bytes"]


class Testbed:
    def __init__(self, cleanup: contextlib.ExitStack) -> None:
        self.sender, self.receiver = self._sides = Side(cleanup), Side(cleanup)
        self.sender.run(
            f"ip link add {_DEVICE} address 02:00:00:00:00:01 type veth "
            f"peer name {_DEVICE} address 02:00:00:00:00:02 netns {self.receiver.pid}"
        )
        # No ARP and no IPv6 chatter, so that only the contender's packets meet the qdisc.
        quiet = "addrgenmode none" if os.path.exists("/proc/sys/net/ipv6") else ""
        for side, ours, theirs in [(self.sender, 1, 2), (self.receiver, 2, 1)]:
            side.run(
                "ip -batch -",
                f"link set lo up\n"
                f"link set {_DEVICE} {quiet} gso_max_segs 1\n"
                f"address add 192.0.2.{ours}/30 dev {_DEVICE}\n"
                f"link set {_DEVICE} up\n"
                f"neighbour add 192.0.2.{theirs} lladdr 02:00:00:00:00:0{theirs} dev {_DEVICE}\n",
            )

    def shape(self, netem: str) -> None:
        """Applies `netem` to both directions. Settings that it leaves out stay as they were."""
        for side in self._sides:
            side.run(f"tc qdisc replace dev {_DEVICE} root netem limit 1000 {netem}")

    def bytes_sent(self) -> int:
        return sum(side.bytes_sent() for side in self._sides)

    def ping(self, count: int) -> dict[str, float]:
        """The idle link's round trip and round-trip loss."""
        report = self.sender.run(f"ping -n -q -i 0.03 -s 16 -c {count} {RECEIVER_IP}")
        received = int(re.search(r"(\d+) received", report)[1])
        least, mean = map(float, re.search(r"= ([\d.]+)/([\d.]+)", report).groups())
        return {"least_rtt": least / 1e3, "mean_rtt": mean / 1e3, "loss": 1 - received / count}


@contextlib.contextmanager
def testbed(netem: str) -> Iterator[Testbed]:
    """A new one for each run, so that no queue, setting or TCP metric carries over."""
    with contextlib.ExitStack() as cleanup:
        bed = Testbed(cleanup)
        bed.shape(netem)
        yield bed
