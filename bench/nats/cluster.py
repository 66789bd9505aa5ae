"""Three receivers feed a three-node NATS cluster, and the node that leads the bucket is killed.

All the while senders move between the receivers, restart and remove streams, and a receiver that
a sender leaves may be paused with values in hand. The receivers' clocks are an hour apart. Each
value is larger than the last, so a watcher can tell if a key goes back.
"""

import argparse
import asyncio
import contextlib
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from itertools import count
from pathlib import Path

import nats
import nats.errors
import nats.js.errors

from aoi_service.connectors.nats.keys import key_of
from aoi_service.net.address import parse_url
from aoi_service.net.sender import SenderDriver
from aoi_service.pacing.settings import Pacing
from bench.harness.daemons import Daemons
from bench.harness.nats import cluster

_SKEWED = (
    "import runpy, time; real = time.time; time.time = lambda: real() + {};"
    "runpy.run_module('aoi_service', run_name='__main__')"
)
_STEP = 0.02
"""Seconds between a sender's batches, each of which updates about a third of its streams."""
_PAUSE = 0.3
"""Seconds for which a receiver is stopped."""
_PATIENCE = 60.0


class Balancer(asyncio.DatagramProtocol):
    """One sender's address, which leads to the receiver on `port`."""

    def __init__(self, ports: list[int], port: int) -> None:
        self._ports, self.port, self._sender = ports, port, None

    def connection_made(self, transport: asyncio.DatagramTransport) -> None:
        self.transport = transport
        self.url = parse_url(f"udp://127.0.0.1:{transport.get_extra_info('sockname')[1]}")

    def datagram_received(self, packet: bytes, origin: tuple) -> None:
        if origin[1] not in self._ports:
            self._sender = origin
            self.transport.sendto(packet, ("127.0.0.1", self.port))
        elif origin[1] == self.port:
            self.transport.sendto(packet, self._sender)


class Watcher:
    """The official client's own watch. A deleted key has the value None."""

    def __init__(self) -> None:
        self.values: dict[str, int | None] = {}
        self.seen = self.went_back = 0
        self._highest: Counter[str] = Counter()

    async def run(self, watch: nats.js.kv.KeyValue.KeyWatcher) -> None:
        async for entry in watch:
            if entry is None:
                continue
            self.seen += 1
            value = None if entry.operation else int(entry.value)
            if value is not None:
                revived = self.values.get(entry.key, 0) is None
                self.went_back += value < self._highest[entry.key] + revived
                self._highest[entry.key] = max(value, self._highest[entry.key])
            self.values[entry.key] = value


class Fleet:
    def __init__(self, receivers: list, streams: int, stay: float, seed: int) -> None:
        self._receivers = {parse_url(each.url).port: each for each in receivers}
        self._streams, self._stay = streams, stay
        self._random, self._values = random.Random(seed), count(1)
        self.last: dict[str, int | None] = {}
        self.events: Counter[str] = Counter()
        self.stopping = False

    async def robot(self, number: int) -> None:
        ports, loop = list(self._receivers), asyncio.get_running_loop()
        balancer = Balancer(ports, ports[number % len(ports)])
        await loop.create_datagram_endpoint(lambda: balancer, ("127.0.0.1", 0))
        names = [f"robot-{number}/level {index}" for index in range(self._streams)]
        with contextlib.closing(balancer.transport):
            while not self.stopping:
                async with SenderDriver(balancer.url, Pacing.of(max_rate=None)) as sender:
                    await self._publish(sender, names)
                    while not self.stopping and self._random.random() < 0.8:
                        self._move(balancer)
                        await self._publish(sender, names)
                    await sender.flush()
                self.events["restarts"] += not self.stopping
                self._move(balancer)

    def _move(self, balancer: Balancer) -> None:
        if self._random.random() < 0.3:
            left = self._receivers[balancer.port].process
            left.send_signal(signal.SIGSTOP)
            asyncio.get_running_loop().call_later(_PAUSE, left.send_signal, signal.SIGCONT)
            self.events["pauses"] += 1
        balancer.port = self._random.choice([p for p in self._receivers if p != balancer.port])
        self.events["moves"] += 1

    async def _publish(self, sender: SenderDriver, names: list[str]) -> None:
        for _ in range(1 + int(self._random.expovariate(_STEP / self._stay))):
            await asyncio.sleep(_STEP)
            for name in self._random.sample(names, 1 + len(names) // 3):
                if self._random.random() < 0.03:
                    sender.remove(name)
                    self.last[key_of(name)] = None
                    self.events["removals"] += 1
                else:
                    self.last[key_of(name)] = value = next(self._values)
                    sender.publish(name, value)
                    self.events["values"] += 1


async def _until(attempt, what: str):
    """The first true result. A cluster with no leader fails in many ways."""
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        with contextlib.suppress(nats.errors.Error):
            if result := await attempt():
                return result
        await asyncio.sleep(0.1)
    raise AssertionError(f"gave up waiting for {what}")


async def _held(bucket: nats.js.kv.KeyValue, key: str) -> int | None:
    with contextlib.suppress(nats.js.errors.KeyNotFoundError):
        return int((await bucket.get(key)).value)
    return None


async def _ignore(_error: Exception) -> None:
    pass


async def trial(
    daemons: Daemons, nodes: list, senders: int, streams: int, seconds: float, seed: int = 1
) -> dict[str, float]:
    """The fleet runs for `seconds` before the kill, and as long again once writes have resumed."""
    receivers = [
        daemons.receive(
            *("--sink", f"{node.url}/fleet?replicas=3"),
            prefix=(sys.executable, "-c", _SKEWED.format(skew)),
            cwd=None,
        )
        for node, skew in zip(nodes, (-3600, 0, 3600), strict=True)
    ]
    for receiver in receivers:
        receiver.wait_for_log("connected to nats")
    client = await nats.connect([n.url for n in nodes], error_cb=_ignore, reconnect_time_wait=0.2)
    jetstream = client.jetstream(timeout=1)
    fleet, watcher = Fleet(receivers, streams, stay=0.4, seed=seed), Watcher()

    async def has_resumed() -> bool:
        return (
            await jetstream.stream_info("KV_fleet")
        ).state.last_seq > written + senders * streams

    async def is_settled() -> bool:
        return all([await _held(bucket, key) == value for key, value in fleet.last.items()])

    async def has_seen_all() -> bool:
        return watcher.values == fleet.last

    async with client, asyncio.TaskGroup() as tasks:
        bucket = await _until(lambda: jetstream.key_value("fleet"), "the bucket")
        watching = tasks.create_task(watcher.run(await bucket.watchall()))
        robots = [tasks.create_task(fleet.robot(number)) for number in range(senders)]
        await asyncio.sleep(seconds)
        info = await _until(lambda: jetstream.stream_info("KV_fleet"), "the leader's name")
        next(node for node in nodes if node.name == info.cluster.leader).stop()
        killed, written = time.monotonic(), info.state.last_seq + 3 * senders * streams
        await _until(has_resumed, "writes to resume")
        outage = time.monotonic() - killed
        await asyncio.sleep(seconds)
        fleet.stopping = True
        await asyncio.gather(*robots)
        await _until(is_settled, "every key to hold its last value")
        await _until(has_seen_all, "the watcher to see every last value")
        writes = (await jetstream.stream_info("KV_fleet")).state.last_seq
        watching.cancel()
    assert not [each.log for each in receivers if each.process.poll() is not None]
    figures = {"keys": len(fleet.last), **fleet.events, "writes": writes, "seen": watcher.seen}
    return figures | {"seconds until writes resumed": outage, "went back": watcher.went_back}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.nats.cluster", description=__doc__)
    parser.add_argument("--senders", type=int, default=12)
    parser.add_argument("--streams", type=int, default=10, help="of each sender")
    parser.add_argument("--seconds", type=float, default=20, help="before the kill, and after")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    os.environ["PATH"] += os.pathsep + "/usr/sbin"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if not shutil.which("nats-server"):
        sys.exit("bench.nats.cluster: apt install nats-server")
    with (
        tempfile.TemporaryDirectory() as folder,
        cluster(shutil.which, Path(folder)) as nodes,
        Daemons(folder) as daemons,
    ):
        figures = asyncio.run(trial(daemons, nodes, **vars(args)))
    print("Every key ended on its last value.")
    for name, figure in figures.items():
        print(f"{name:30}{round(figure, 1)}")
    sys.exit(1 if figures["went back"] else 0)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
