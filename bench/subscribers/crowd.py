"""The programs of the fan-out run: python -m bench.subscribers.crowd ROLE PLAN.

Each prints a line when it is ready. A publisher then reads the monotonic time of the workload's
second 0. A crowd saves what each of its subscribers saw when it reads a line.
"""

import asyncio
import contextlib
import gc
import json
import pickle
import socket
import sys
import time
from pathlib import Path

import mqtt5
import uvloop

from aoi_service import Sender, Subscriber
from bench.state.peers import Player


async def _play(player: Player, publish) -> None:
    for pause in player.pauses(publish):
        await asyncio.sleep(pause)


async def _save(plan: dict, sightings: list[list]) -> None:
    gc.disable()  # What the meter keeps is not the subscribers' garbage to scan.
    print("ready", flush=True)
    await asyncio.to_thread(input)
    await asyncio.to_thread(Path(plan["sightings"]).write_bytes, pickle.dumps(sightings))
    print("saved", flush=True)


async def aoi_publisher(plan: dict) -> None:
    player = Player(plan)
    player.wait_for_start()
    async with Sender(plan["url"], key_file=plan["key"]) as sender:
        await _play(player, sender.publish)


async def aoi_crowd(plan: dict) -> None:
    async def watch(subscriber: Subscriber, seen: list) -> None:
        async for update in subscriber:
            seen.append((time.monotonic(), update.stream, update.value))

    sightings, tasks = [[] for _ in plan["urls"]], []
    async with contextlib.AsyncExitStack() as stack:
        for url, seen in zip(plan["urls"], sightings, strict=True):
            subscriber = await stack.enter_async_context(Subscriber(url, "*", key_file=plan["key"]))
            tasks.append(asyncio.create_task(watch(subscriber, seen)))
        await _save(plan, sightings)


class _MqttClient(asyncio.Protocol):
    """As little as a subscriber at QoS 0 can do, so that the broker is what is measured."""

    def __init__(self, seen: list) -> None:
        self._seen, self._buffer = seen, b""

    def data_received(self, data: bytes) -> None:
        now, buffer = time.monotonic(), self._buffer + data
        with contextlib.suppress(IndexError):
            while buffer:
                packet, size = mqtt5.read(memoryview(buffer))
                buffer = buffer[size:]
                if isinstance(packet, mqtt5.PublishPacket):
                    self._seen.append((now, packet.topic, packet.payload))
        self._buffer = buffer


async def _connect(url: str, seen: list) -> asyncio.Transport:
    host, port = url.removeprefix("mqtt://").split(":")
    loop = asyncio.get_running_loop()
    transport, _ = await loop.create_connection(lambda: _MqttClient(seen), host, int(port))
    transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    transport.write(mqtt5.ConnectPacket("", clean_start=True).write())
    return transport


async def mosquitto_publisher(plan: dict) -> None:
    player = Player(plan)
    player.wait_for_start()
    transport = await _connect(plan["url"], [])
    await _play(player, lambda *message: transport.write(mqtt5.PublishPacket(*message).write()))


async def mosquitto_crowd(plan: dict) -> None:
    sightings = [[] for _ in plan["urls"]]
    for url, seen in zip(plan["urls"], sightings, strict=True):
        everything = mqtt5.TopicFilter("#", max_qos=mqtt5.QoS.AT_MOST_ONCE)
        (await _connect(url, seen)).write(mqtt5.SubscribePacket(1, [everything]).write())
    await _save(plan, sightings)


if __name__ == "__main__":
    uvloop.run(globals()[sys.argv[1]](json.loads(sys.argv[2])))
