"""Both ends of every contender.

All carry the same value, made just before it is sent, and all hand it to the same meter.
"""

import asyncio
import importlib
import json
import socket
import threading
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import msgpack
import uvloop

from aoi_service import Receiver, Sender
from bench.netem.testbed import RECEIVER_IP

PORT = 7400
TOPIC = "pose"
AOI = {
    "online": ("udp", {}),
    "online-tcp": ("tcp", {}),
    "paper": ("udp", {"policy": "paper", "window": 1}),
    "zero-wait": ("udp", {"policy": "zero-wait", "window": 1}),
}
TIMERS = {"mosquitto-1hz": 1, "mosquitto-10hz": 10, "mosquitto-100hz": 100, "zenoh-100hz": 100}
CONTENDERS = (*AOI, *TIMERS)


def sample() -> dict:
    """A pose and its birth time, in 62 bytes of msgpack. Namespaces share the monotonic clock."""
    return {"born": time.monotonic(), "pose": [1.5, -2.25, 0.75, 0.1], "mode": "ok"}


class Meter:
    """Says on `pipe` when it listens and when a value first arrives, and then answers once."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe, self._arrivals = pipe, []
        threading.Thread(target=self._report, daemon=True).start()

    def ready(self, *_: object) -> None:
        self._pipe.send("ready")

    def note(self, value: dict) -> None:
        self._arrivals.append((time.monotonic(), value["born"]))
        if len(self._arrivals) == 1:
            self._pipe.send("first")

    def _report(self) -> None:
        self._pipe.recv()
        self._pipe.send(self._arrivals[:])


def on_a_timer(rate: int, publish: Callable[[bytes], object]) -> None:
    deadline = time.monotonic()
    while True:
        publish(msgpack.packb(sample()))
        deadline = max(deadline + 1 / rate, time.monotonic())
        time.sleep(max(deadline - time.monotonic(), 0))


def aoi(name: str, key: Path, meter: Meter | None) -> None:
    scheme, pacing = AOI[name]
    url = f"{scheme}://{RECEIVER_IP}:{PORT}"

    async def source() -> dict:
        return sample()

    async def send() -> None:
        async with Sender(url, stream=TOPIC, source=source, key_file=key, **pacing):
            await asyncio.Event().wait()

    async def receive() -> None:
        async with Receiver(url, key_file=key) as receiver:
            meter.ready()
            async for update in receiver:
                meter.note(update.value)

    uvloop.run(receive() if meter else send())


def mosquitto(rate: int, meter: Meter | None) -> None:
    """QoS 0 and no Nagle delay. The broker is beside the subscriber, past the link."""
    from paho.mqtt.client import CallbackAPIVersion, Client

    client = Client(CallbackAPIVersion.VERSION2)
    client.on_socket_open = lambda _client, _data, sock: sock.setsockopt(
        socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
    )
    client.reconnect_delay_set(0.1, 1)
    client.connect_async(RECEIVER_IP, PORT)
    if meter:
        client.on_connect = lambda *_: client.subscribe(TOPIC)
        client.on_subscribe = meter.ready
        client.on_message = lambda _client, _data, message: meter.note(
            msgpack.unpackb(message.payload)
        )
        client.loop_forever(retry_first_connection=True)
    connected = threading.Event()
    client.on_connect = lambda *_: connected.set()
    client.loop_start()
    connected.wait()
    on_a_timer(rate, lambda payload: client.publish(TOPIC, payload))


def zenoh(rate: int, meter: Meter | None) -> None:
    """Best effort over UDP, peer to peer, unbatched, at the highest priority, dropping if full."""
    import zenoh

    endpoint = [f"udp/{RECEIVER_IP}:{PORT}"]
    settings = {
        "mode": "peer",
        "scouting": {"multicast": {"enabled": False}, "gossip": {"enabled": False}},
        "listen": {"endpoints": endpoint if meter else []},
        "connect": {"endpoints": [] if meter else endpoint},
        # Its handshake is never retransmitted over UDP, so on a lossy link it must give up soon.
        "transport": {
            "unicast": {"open_timeout": 1500, "accept_timeout": 1500},
            "shared_memory": {"enabled": False},
        },
    }
    with zenoh.open(zenoh.Config.from_json5(json.dumps(settings))) as session:
        if meter:
            session.declare_subscriber(
                TOPIC, lambda it: meter.note(msgpack.unpackb(bytes(it.payload)))
            )
            meter.ready()
            threading.Event().wait()
        publisher = session.declare_publisher(
            TOPIC,
            reliability=zenoh.Reliability.BEST_EFFORT,
            congestion_control=zenoh.CongestionControl.DROP,
            priority=zenoh.Priority.REAL_TIME,
            express=True,
        )
        on_a_timer(rate, publisher.put)


def preload(name: str) -> Callable[[Path, Meter | None], None]:
    """One end of `name`: the receiver if it is given a meter. Its library is imported now."""
    if name in AOI:
        return partial(aoi, name)
    is_zenoh = name.startswith("zenoh")
    importlib.import_module("zenoh" if is_zenoh else "paho.mqtt.client")
    return lambda _key, meter: (zenoh if is_zenoh else mosquitto)(TIMERS[name], meter)
