"""The CPU of a receiver that keeps 1,000 streams in a NATS bucket, for each update.

In alternating rounds, the same load goes to the bare echo and to a receiver with no sink.
"""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable

import msgpack
import psutil

from aoi_service.net.keyfile import create_key, load_key
from bench.capacity import load
from bench.capacity.servers import FLOOR_CIPHER
from bench.harness.cpu_time import cpu_time
from bench.harness.daemons import Daemons, free_port, wait_until
from bench.harness.nats import Nats

_NAMES = [f"robot/sensor-{index}" for index in range(1000)]
_ROUNDS = 12
"""Each round updates every stream once and waits for the bucket, so no update is skipped."""
_AHEAD = 100
"""Packets sent before their answers are read. More can overflow a stalled process's socket."""


def _at(rate: float) -> Callable[[socket.socket, list[load.Packet]], None]:
    def send(sock: socket.socket, packets: list[load.Packet]) -> None:
        for start in range(0, len(packets), _AHEAD):
            load.trickle([sock], [packets[start : start + _AHEAD]], rate)

    return send


_PACES = {"flat out": load.exchange, "5,000 a second": _at(5000), "1,000 a second": _at(1000)}


def _writes(node: Nats) -> int:
    with socket.create_connection(("127.0.0.1", node.port), timeout=30) as sock:
        sock.sendall(b"CONNECT {}\r\nSUB i 1\r\nPUB $JS.API.STREAM.INFO.KV_fleet i 0\r\n\r\n")
        answer = next(line for line in sock.makefile("rb") if line.startswith(b"{"))
    return json.loads(answer)["state"]["last_seq"]


def measure(daemons: Daemons, node: Nats) -> None:
    prefix, port = (sys.executable, "-m", "bench.capacity.servers"), free_port()
    floor = daemons.start("floor", port, prefix=prefix, cwd=None, stdout=subprocess.PIPE)
    floor.process.stdout.readline()
    body = msgpack.packb(["pose", 1, msgpack.unpackb(load.VALUE)])
    echoes = [(bytes(12) + FLOOR_CIPHER.encrypt(bytes(12), body, b""), True)] * len(_NAMES)
    bare, sink = (
        daemons.receive("--key-file", "key", "--sink", s) for s in ("none", f"{node.url}/fleet")
    )
    sink.wait_for_log("connected to nats")
    to_floor, socks = load.dial(port), [load.dial(load.port_of(each.url)) for each in (bare, sink)]
    connections = [load.connect(sock, load_key(daemons.folder / "key")) for sock in socks]
    pids = {"floor": floor.process.pid, "no sink": bare.process.pid, "sink": sink.process.pid}
    pids["nats-server"] = node.process.pid
    cpu = Counter()
    for seq, pace in enumerate(["flat out", *list(_PACES) * _ROUNDS], 1):
        before = {name: cpu_time(pid) for name, pid in pids.items()}
        _PACES[pace](to_floor, echoes)
        for sock, connection in zip(socks, connections, strict=True):
            _PACES[pace](sock, [(load.update(connection, name, seq), True) for name in _NAMES])
        wait_until(lambda seq=seq: time.sleep(0.02) or _writes(node) == seq * len(_NAMES), "writes")
        for name, pid in pids.items() if seq > 1 else ():
            cpu[pace, name] += (cpu_time(pid) - before[name]) / (_ROUNDS * len(_NAMES))
    print(f"{'':16}" + "".join(f"{name:>14}" for name in pids) + "  sink over floor")
    for pace in _PACES:
        times = "".join(f"{1e6 * cpu[pace, name]:11.0f} µs" for name in pids)
        print(f"{pace:16}{times}{cpu[pace, 'sink'] / cpu[pace, 'floor']:17.1f}")
    for name in ("no sink", "sink"):
        print(f"memory with {name}: {psutil.Process(pids[name]).memory_info().rss / 1e6:.0f} MB")


if __name__ == "__main__":
    os.environ["PATH"] += os.pathsep + "/usr/sbin"
    if not shutil.which("nats-server"):
        sys.exit("bench.nats.cost: apt install nats-server")
    with (
        tempfile.TemporaryDirectory() as folder,
        Daemons(folder) as daemons,
        Nats(shutil.which, daemons.folder) as node,
    ):
        create_key(daemons.folder / "key")
        measure(daemons, node)
