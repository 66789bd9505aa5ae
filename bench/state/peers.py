"""One end of one contender, as a program: peers.py send|receive PLAN.

Either end prints a line when it is ready. A sender then reads the monotonic time of the
workload's second 0, connects, plays, and prints how late it published on average and its readings
of a counter. A receiver saves what it saw when it reads a line. Namespaces share the monotonic
clock.
"""

import asyncio
import gc
import json
import pickle
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

PORT = 7400
_TICK = 0.001
"""Seconds. An event loop cannot sleep for less, so no contender's player does."""
_PATIENCE = 20
"""Seconds for Zenoh to find its subscriber."""
_READ_EVERY = 0.25
"""Seconds between readings of the counter."""


def _load(plan: dict) -> list[tuple[float, str, bytes]]:
    return pickle.loads(Path(plan["messages"]).read_bytes())


def _streams(messages: list[tuple[float, str, bytes]]) -> list[str]:
    return sorted({stream for _, stream, _ in messages})


class Player:
    def __init__(self, plan: dict) -> None:
        self.messages, self._begin = _load(plan), plan["begin"]
        self.counter: Callable[[], int] | None = None

    def wait_for_start(self) -> None:
        gc.freeze()  # The workload is not the contender's garbage to scan.
        print("ready", flush=True)
        self._zero = float(input())

    def pauses(self, publish: Callable[[str, bytes], object]) -> Iterator[float]:
        """Publishes each message when it is due. The caller sleeps for the seconds yielded."""
        late, counted, readings = 0.0, 0, []
        for due, stream, payload in self.messages:
            while (wait := self._zero + due - time.monotonic()) > 0:
                yield max(wait, _TICK)
            if due >= self._begin:
                late, counted = late - wait, counted + 1
            publish(stream, payload)
            if self.counter and (not readings or due >= readings[-1][0] + _READ_EVERY):
                readings.append((due, self.counter()))
        print(json.dumps([late / max(counted, 1), readings]), flush=True)
        while True:
            yield 60

    def play(self, publish: Callable[[str, bytes], object]) -> None:
        for pause in self.pauses(publish):
            time.sleep(pause)


class Witness:
    def __init__(self, plan: dict) -> None:
        self._path, self._sightings = Path(plan["sightings"]), []
        threading.Thread(target=self._save, daemon=True).start()

    def ready(self, *_: object) -> None:
        print("ready", flush=True)

    def note(self, stream: str, payload: bytes) -> None:
        self._sightings.append((time.monotonic(), stream, payload))

    def _save(self) -> None:
        input()
        self._path.write_bytes(pickle.dumps(self._sightings[:]))
        print("saved", flush=True)


def aoi(plan: dict, end: Player | Witness) -> None:
    """With a key, and otherwise the defaults."""
    import uvloop

    from aoi_service import Receiver, Sender

    links = plan["links"] or {"": plan["host"]}
    urls = {via: f"{plan['scheme']}://{host}:{PORT}" for via, host in links.items()}

    async def send() -> None:
        end.wait_for_start()
        targets = [f"{url}?via={via}" if via else url for via, url in urls.items()]
        async with Sender(*targets, key_file=plan["key"]) as sender:
            # This is aoi_rule_steps_total. Scraping it would add to the CPU that is measured.
            own = sender._driver.core.links
            end.counter = lambda: sum(link.pacer.rule_steps for link in own)
            # The same player as the others', on a thread beside the client's, as paho has it.
            await asyncio.to_thread(end.play, sender.publish)

    async def receive() -> None:
        async with Receiver(*urls.values(), key_file=plan["key"]) as receiver:
            end.ready()
            async for update in receiver:
                end.note(update.stream, update.value)

    uvloop.run(send() if isinstance(end, Player) else receive())


def mosquitto(plan: dict, end: Player | Witness) -> None:
    """QoS 0 and no Nagle delay. The broker is beside the subscriber, past the link."""
    from paho.mqtt.client import CallbackAPIVersion, Client

    client = Client(CallbackAPIVersion.VERSION2)
    client.on_socket_open = lambda _client, _data, sock: sock.setsockopt(
        socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
    )
    client.reconnect_delay_set(0.1, 1)
    client.connect_async(plan["host"], PORT)
    if isinstance(end, Player):
        end.wait_for_start()
        client.loop_start()
        end.play(client.publish)
    else:
        client.on_connect = lambda *_: client.subscribe("#")
        client.on_subscribe = end.ready
        client.on_message = lambda _client, _data, it: end.note(it.topic, it.payload)
        client.loop_forever(retry_first_connection=True)


def zenoh(plan: dict, end: Player | Witness) -> None:
    """Best effort over UDP, peer to peer, with its own batching.

    Over UDP it never repeats a lost handshake or declaration, so both come before it says that
    it is ready, while the link is still perfect.
    """
    import zenoh

    endpoints, sends = [f"udp/{plan['host']}:{PORT}"], isinstance(end, Player)
    settings = {
        "mode": "peer",
        "scouting": {"multicast": {"enabled": False}, "gossip": {"enabled": False}},
        "listen": {"endpoints": [] if sends else endpoints},
        "connect": {"endpoints": endpoints if sends else []},
        "transport": {"shared_memory": {"enabled": False}},
    }
    session = zenoh.open(zenoh.Config.from_json5(json.dumps(settings)))
    if not sends:
        end.ready()
        while not session.info.peers_zid():
            time.sleep(0.05)
        # A topic that the subscriber names crosses as a short id, and any other in full.
        for topic in _streams(_load(plan)) if plan["tuned"] else ["**"]:
            session.declare_subscriber(
                session.declare_keyexpr(topic),
                lambda it: end.note(str(it.key_expr), bytes(it.payload)),
            )
            time.sleep(_TICK)  # Thousands at once would overflow the sender's socket.
        threading.Event().wait()
    publishers = {}
    for stream in _streams(end.messages):
        publishers[stream] = session.declare_publisher(
            stream,
            reliability=zenoh.Reliability.BEST_EFFORT,
            congestion_control=zenoh.CongestionControl.DROP,
        )
    deadline = time.monotonic() + _PATIENCE
    while not all(each.matching_status.matching for each in publishers.values()):
        if time.monotonic() > deadline:
            sys.exit("Zenoh's publishers did not find the subscriber")
        time.sleep(0.05)
    end.wait_for_start()
    end.play(lambda stream, payload: publishers[stream].put(payload))


if __name__ == "__main__":
    role, plan = sys.argv[1], json.loads(sys.argv[2])
    system = {"aoi": aoi, "mosquitto": mosquitto, "zenoh": zenoh}[plan["system"]]
    system(plan, Player(plan) if role == "send" else Witness(plan))
