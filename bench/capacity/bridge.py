"""One receiver that feeds Mosquitto 1,000 streams, beside the bare echo under the same load."""

import shutil
import socket
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from itertools import count

import mqtt5
import msgpack
import psutil

from aoi_service.net.keyfile import load_key
from bench.capacity import load
from bench.capacity.servers import FLOOR_CIPHER
from bench.harness.brokers import Mosquitto
from bench.harness.cpu_time import cpu_time
from bench.harness.daemons import Daemons, free_port

_STREAMS = 1000
_ROUNDS = 12
"""Each round updates every stream once and waits for the broker, so no update is skipped."""
_PACE = 0.001
"""Seconds between updates when each finds the receiver idle."""


def _paced(sock: socket.socket, packets: list[load.Packet]) -> None:
    for packet, _ in packets:
        sock.send(packet)
        sock.recv(1200)
        time.sleep(_PACE)


class _Subscriber:
    """Proves that each update was published. Its socket holds a round, so it reads afterwards."""

    def __init__(self, broker: Mosquitto) -> None:
        sock = socket.create_connection(("127.0.0.1", broker.port), timeout=30)
        everything = mqtt5.TopicFilter("#", max_qos=mqtt5.QoS.AT_MOST_ONCE)
        sock.sendall(mqtt5.ConnectPacket("", clean_start=True).write())
        sock.sendall(mqtt5.SubscribePacket(1, [everything]).write())
        self._sock, self._buffer = sock, b""
        self.take(2)

    def take(self, packets: int) -> None:
        while packets:
            try:
                self._buffer = self._buffer[mqtt5.read(memoryview(self._buffer))[1] :]
                packets -= 1
            except IndexError:
                self._buffer += self._sock.recv(4096)


def measure(daemons: Daemons) -> dict[str, float]:
    prefix, port = (sys.executable, "-m", "bench.capacity.servers"), free_port()
    floor = daemons.start("floor", port, prefix=prefix, cwd=None, stdout=subprocess.PIPE)
    floor.process.stdout.readline()
    body = msgpack.packb(["pose", 1, msgpack.unpackb(load.VALUE)])
    echoes = [(bytes(12) + FLOOR_CIPHER.encrypt(bytes(12), body, b""), True)] * _STREAMS
    with Mosquitto(shutil.which, daemons.folder, log_type="information") as broker:
        receiver = daemons.receive("--key-file", "key", "--sink", broker.url)
        receiver.wait_for_log("connected to mqtt")
        to_floor, to_sink = load.dial(port), load.dial(load.port_of(receiver.url))
        connection = load.connect(to_sink, load_key(daemons.folder / "key"))
        subscriber, seqs = _Subscriber(broker), count(1)

        def feed(send: Callable[[socket.socket, list[load.Packet]], None]) -> None:
            names, seq = (f"robot/sensor-{index}" for index in range(_STREAMS)), next(seqs)
            send(to_sink, [(load.update(connection, name, seq), True) for name in names])
            subscriber.take(_STREAMS)

        feed(load.exchange)
        cpu = Counter()
        for _ in range(_ROUNDS):
            for pace, send in (("busy", load.exchange), ("idle", _paced)):
                before = [cpu_time(each.process.pid) for each in (floor, receiver)]
                send(to_floor, echoes)
                feed(send)
                cpu[f"{pace}_floor"] += cpu_time(floor.process.pid) - before[0]
                cpu[f"{pace}_sink"] += cpu_time(receiver.process.pid) - before[1]
        return {
            **{f"{name}_seconds": each / (_ROUNDS * _STREAMS) for name, each in cpu.items()},
            "busy_sink_over_floor": cpu["busy_sink"] / cpu["busy_floor"],
            "idle_sink_over_floor": cpu["idle_sink"] / cpu["idle_floor"],
            "topics_retained": len(broker.retained()),
            "resident_bytes": psutil.Process(receiver.process.pid).memory_info().rss,
        }
