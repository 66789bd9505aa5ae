"""Times 200 kB of queued random values against Mosquitto at QoS 1, alone on one link.

The kernel's own UDP and TCP cross the link, which has 2 Mbit/s, 35 ms and 1% loss each way. Both
senders are connected and idle, and then publish everything at once. The clock stops when the far
reader has the last value. The broker is beside its subscriber, past the link. It needs root.
"""

import argparse
import asyncio
import contextlib
import os
import random
import shutil
import socket
import statistics
import sys
import tempfile
import threading
import time
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import uvloop
from paho.mqtt.client import CallbackAPIVersion, Client

from aoi_service import Receiver, Sender
from bench.netem.testbed import BenchError
from bench.state.cases import Link
from bench.state.testbed import Testbed, address

LINK = Link(kbit=2000, delay=0.035, loss=0.01, buffer=0.5)
TOTAL = 200_000
"""Bytes."""

_PORT = 7400
_IDLE = 2.0
"""Seconds between connecting and the transfer."""
_PATIENCE = 60.0
_BROKER = f"""
user root
listener {_PORT}
allow_anonymous true
set_tcp_nodelay true
max_queued_messages 0
log_dest none
"""


def _aoi_send(url: str, key: Path, values: list[bytes], pipe: Connection) -> None:
    async def send() -> None:
        async with Sender(url, key_file=key, queues=["file"]) as sender:
            await sender.deliver("file", b"hello")
            await asyncio.sleep(_IDLE)
            pipe.send(time.monotonic())
            for value in values:
                sender.publish("file", value)
            await asyncio.Event().wait()

    uvloop.run(send())


def _aoi_receive(url: str, key: Path, count: int, pipe: Connection) -> None:
    async def receive() -> None:
        seen = []
        async with Receiver(url, key_file=key) as receiver:
            pipe.send(None)
            async for update in receiver:
                seen.append(update.value)
                if len(seen) == 1 + count:
                    pipe.send((time.monotonic(), seen[1:]))

    uvloop.run(receive())


def _client() -> Client:
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_socket_open = lambda _client, _data, sock: sock.setsockopt(
        socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
    )
    client.reconnect_delay_set(0.1, 1)
    return client


def _mqtt_send(in_flight: int, values: list[bytes], pipe: Connection) -> None:
    client = _client()
    client.max_inflight_messages_set(in_flight)
    client.connect(address(1), _PORT)
    client.loop_start()
    client.publish("file", b"hello", qos=1).wait_for_publish()
    time.sleep(_IDLE)
    pipe.send(time.monotonic())
    for value in values:
        client.publish("file", value, qos=1)
    threading.Event().wait()


def _mqtt_receive(count: int, pipe: Connection) -> None:
    seen = []

    def take(_client, _data, message) -> None:
        seen.append(message.payload)
        if len(seen) == 1 + count:
            pipe.send((time.monotonic(), seen[1:]))

    client = _client()
    client.on_connect = lambda *_: client.subscribe("file", qos=1)
    client.on_subscribe = lambda *_: pipe.send(None)
    client.on_message = take
    client.connect_async(address(1), _PORT)
    client.loop_forever(retry_first_connection=True)


def _hear(pipe: Connection, what: str):
    try:
        if pipe.poll(_PATIENCE):
            return pipe.recv()
    except EOFError:
        pass
    raise BenchError(f"{what} failed, or took over {_PATIENCE:g} s")


CONTENDERS = {
    "aoi": "udp",
    "aoi over TCP": "tcp",
    "Mosquitto": 20,  # messages in flight: paho's default
    "Mosquitto, no limit in flight": 0,
}


def transfer(contender: str, size: int, seed: int) -> float:
    """The seconds that it takes. Raises BenchError unless all values arrive, in order."""
    draw, how = random.Random(seed), CONTENDERS[contender]
    values = [draw.randbytes(size) for _ in range(TOTAL // size)]
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        bed = Testbed(cleanup, [LINK], seed=seed)
        if isinstance(how, str):
            url, key = f"{how}://{address(1)}:{_PORT}", Path(folder, "key")
            bed.far.start(sys.executable, "-m", "aoi_service", "keygen", str(key)).wait()
            send, receive = partial(_aoi_send, url, key), partial(_aoi_receive, url, key)
        else:
            Path(folder, "broker.conf").write_text(_BROKER)
            bed.far.start("mosquitto", "-c", str(Path(folder, "broker.conf")))
            send, receive = partial(_mqtt_send, how), _mqtt_receive
        reader = bed.far.fork(partial(receive, len(values)))
        _hear(reader, f"{contender}: listening")
        bed.shape(time.monotonic())
        began = _hear(bed.near.fork(partial(send, values)), f"{contender}: connecting")
        ended, seen = _hear(reader, f"{contender}: the transfer")
    if seen != values:
        raise BenchError(f"{contender}: the values did not arrive as they were sent")
    return ended - began


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.mqtt.transfer", description=__doc__)
    parser.add_argument("--runs", type=int, default=5, help="seeds for each figure")
    parser.add_argument("--size", type=int, nargs="+", default=[1000], help="bytes in a value")
    parser.add_argument("--only", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    options = parser.parse_args()
    if options.runs < 1 or not all(0 < size <= TOTAL for size in options.size):
        parser.error(f"give at least one run, and sizes from 1 to {TOTAL}")
    os.environ["PATH"] += os.pathsep + "/usr/sbin"
    if not shutil.which("mosquitto"):
        raise BenchError("apt install mosquitto")
    print(f"{TOTAL:,} bytes over {LINK}: the median of {options.runs} runs, and their range")
    for size in options.size:
        times: dict[str, list[float]] = {name: [] for name in options.only}
        for seed in range(options.runs):  # In turn, so that a busy host slows them alike.
            for name, taken in times.items():
                taken.append(transfer(name, size, seed))
        print(f"values of {size:,} bytes")
        for name, taken in times.items():
            median = statistics.median(taken)
            print(f"  {name:30}{median:6.2f} s  ({min(taken):.2f} to {max(taken):.2f})", flush=True)


if __name__ == "__main__":
    try:
        main()
    except BenchError as error:
        sys.exit(f"bench.mqtt.transfer: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
