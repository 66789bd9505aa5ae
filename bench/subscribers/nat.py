"""A vehicle and a laptop, each behind the kernel's NAT, exchange values through one receiver.

    vehicle ── NAT ── receiver ── NAT ── laptop

Both run `aoi send --subscribe`. The laptop also runs `aoi subscribe`, which sends no values.
"""

import contextlib
import itertools
import random
import shutil
import socket
import struct
import subprocess
import time
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from pathlib import Path

from bench.harness.daemons import AOI, Daemon, Daemons
from bench.netem.testbed import DIES_WITH_US, BenchError, Side

_RECEIVER = "203.0.113.1"
_RULES = """
table ip router {
    chain out { type nat hook postrouting priority srcnat; oifname wan masquerade fully-random; }
    chain in { type filter hook input priority filter; policy drop; }
    chain through {
        type filter hook forward priority filter; policy drop;
        iifname lan accept; ct state established accept;
    }
}
"""
_NETLINK_NETFILTER = 12
_FLUSH = struct.pack("IHHIIBBH", 20, 0x102, 5, 1, 0, socket.AF_INET, 0, 0)
"""IPCTNL_MSG_CT_DELETE with no attributes, which is what `conntrack -F` sends."""

_BUSY_RATE = 20
"""Values a second, in each direction."""
_TARGET, _NEVER = 2.0, 20.0
"""Seconds."""


def _forget_when_asked(pipe: Connection) -> None:
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER) as netlink:
        while pipe.recv():
            netlink.send(_FLUSH)
            pipe.send(struct.unpack_from("i", netlink.recv(4096), 16)[0])


def _behind_nat(
    cleanup: contextlib.ExitStack, receiver: Side, number: int
) -> tuple[Side, Connection]:
    """A host, and the pipe that makes its NAT forget. Both hosts have the same private address."""
    host, router, public = Side(cleanup), Side(cleanup), f"198.51.{number}"
    router.run(
        "ip -batch -",
        f"link add name lan type veth peer name eth netns {host.pid}\n"
        f"link add name wan type veth peer name site{number} netns {receiver.pid}\n"
        f"address add 192.168.0.1/24 dev lan\naddress add {public}.2/24 dev wan\n"
        f"link set lan up\nlink set wan up\nroute add default via {public}.1\n",
    )
    router.run("tee /proc/sys/net/ipv4/ip_forward", "1")
    router.run("nft -f -", _RULES)
    # A TCP connection that it has forgotten is reset by way of one NAT, and swallowed by the other.
    router.run("tee /proc/sys/net/netfilter/nf_conntrack_tcp_loose", str(number % 2))
    host.run(
        "ip -batch -",
        "address add 192.168.0.2/24 dev eth\nlink set eth up\nroute add default via 192.168.0.1\n",
    )
    receiver.run(
        "ip -batch -", f"address add {public}.1/24 dev site{number}\nlink set site{number} up\n"
    )
    return host, router.fork(_forget_when_asked)


def _on(side: Side) -> tuple[str, ...]:
    return (*DIES_WITH_US, "nsenter", "--target", str(side.pid), "--net", *AOI)


class _Scene:
    def __init__(self, cleanup: contextlib.ExitStack, folder: Path, scheme: str) -> None:
        self._middle, self._scheme, self._values = Side(cleanup), scheme, itertools.count(1)
        self._middle.run("ip -batch -", f"link set lo up\naddress add {_RECEIVER}/32 dev lo\n")
        (vehicle, first), (laptop, second) = (_behind_nat(cleanup, self._middle, n) for n in (1, 2))
        self._nats = first, second
        self._daemons = daemons = cleanup.enter_context(Daemons(folder))
        daemons.run("keygen", f"{scheme}.key")
        self._key, url = ("--key-file", f"{scheme}.key"), f"{scheme}://{_RECEIVER}:7400"
        self._receiver = self._listen()
        self._writers = [
            daemons.send(
                url,
                *("--source", f"{writes}=stdin", "--subscribe", "*", *self._key),
                stdin=subprocess.PIPE,
                prefix=_on(side),
            )
            for side, writes in ((vehicle, "state"), (laptop, "setpoint"))
        ]
        watcher = daemons.start("subscribe", url, "state", *self._key, prefix=_on(laptop))
        self.readers = {"Setpoint": self._writers[0], "State": self._writers[1]}
        self.readers["State, only subscribing"] = watcher
        for reader in self.readers.values():
            reader.wait_for_log("subscribed")

    def _listen(self) -> Daemon:
        flags = "--share", "*", "--sink", "none", *self._key
        url = f"{self._scheme}://0.0.0.0:7400"
        return self._daemons.receive(*flags, url=url, prefix=_on(self._middle))

    def forget(self) -> None:
        for nat in self._nats:
            nat.send(True)
            if error := nat.recv():
                raise BenchError(f"cannot flush the NAT's mappings: error {-error}")

    def restart(self) -> None:
        self._receiver.kill()
        self._receiver = self._listen()

    def write(self) -> int:
        value = next(self._values)
        for writer in self._writers:
            writer.write(f"{value}\n")
        return value

    def recovery(self, fault: Callable[[], None], busy: bool) -> list[float]:
        """Seconds from the fault until each reader has a value from after it."""
        until = time.monotonic() + random.uniform(4, 5.1)
        while time.monotonic() < until:
            time.sleep(1 / _BUSY_RATE)
            if busy:
                self.write()
        fault()
        began, first, times = time.monotonic(), self.write(), {}
        while len(times) < len(self.readers) and time.monotonic() - began < _NEVER:
            time.sleep(1 / _BUSY_RATE)
            if busy:
                self.write()
            for name, reader in self.readers.items():
                if any(update["value"] >= first for update in reader.updates()[-20:]):
                    times.setdefault(name, time.monotonic() - began)
        return [times.get(name, _NEVER) for name in self.readers]

    def check_streams(self) -> None:
        for name, reader in self.readers.items():
            seen = {update["stream"] for update in reader.updates()}
            if seen != {name.partition(",")[0].lower()}:
                raise BenchError(f"the reader of {name!r} was sent {sorted(seen)}")


def report(folder: Path, rounds: int, schemes: Sequence[str]) -> bool:
    """Prints the longest recovery of `rounds`, and says whether all took under 2 s."""
    if missing := [name for name in ("ip", "nft") if not shutil.which(name)]:
        raise BenchError(f"{missing[0]} is missing: apt install iproute2 nftables, and use sudo")
    print("| Transport | Fault | Traffic | Setpoint | State | State, only subscribing |")
    print("| --- | --- | --- | ---: | ---: | ---: |")
    worst = 0.0
    for scheme in schemes:
        with contextlib.ExitStack() as cleanup:
            scene = _Scene(cleanup, folder, scheme)
            faults = {"both NATs forget": scene.forget, "receiver restarts": scene.restart}
            for (name, fault), busy in itertools.product(faults.items(), (True, False)):
                runs = [scene.recovery(fault, busy) for _ in range(rounds)]
                longest = [max(times) for times in zip(*runs, strict=True)]
                cells = " | ".join(f"{seconds:.2f} s" for seconds in longest)
                traffic = f"{_BUSY_RATE} Hz" if busy else "one value"
                print(f"| {scheme} | {name} | {traffic} | {cells} |", flush=True)
                worst = max(worst, *longest)
            scene.check_streams()
    return worst < _TARGET
