"""The demo's three ways to carry a workload: aoi, and two that people write by hand over UDP."""

import asyncio
import contextlib
import itertools
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import NamedTuple

import msgpack

from aoi_service.lab.link.model import Link
from aoi_service.lab.relay.serve import relay
from aoi_service.net.address import Url
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.pacing.settings import Pacing
from aoi_service.values import decode_value

_ANYWHERE = Url("udp", "127.0.0.1", 0)

_TURNS = 10
"""A timer's streams take turns in this many datagrams, since one burst would queue on the link."""

Arrive = Callable[[str, object], None]
"""Takes a stream's name and the value that reached the receiver."""


class Route(NamedTuple):
    """A running sender, link and receiver."""

    publish: Callable[[str, bytes], None]
    offered: Callable[[], int]
    """Bytes so far, both ways, without IP and UDP headers."""
    receiver: ReceiverDriver | None = None


@contextlib.asynccontextmanager
async def _aoi(link: Link, seed: int, arrive: Arrive) -> AsyncIterator[Route]:
    async with (
        ReceiverDriver([_ANYWHERE]) as receiver,
        relay(_ANYWHERE, receiver.urls[0], link, seed) as url,
        SenderDriver(url, Pacing.of()) as sender,
    ):
        receiver.watchers.append(lambda stream: arrive(stream.name, decode_value(stream.packed)))
        yield Route(sender.publish, lambda: sender.bytes_sent + receiver.bytes_sent, receiver)


class _PlainEnd(asyncio.DatagramProtocol):
    """Each datagram is a msgpack map of names to values. Nothing is acknowledged."""

    def __init__(self, arrive: Arrive) -> None:
        self._arrive = arrive

    def datagram_received(self, data: bytes, addr: object) -> None:
        # Any program on this host can write to the port.
        with contextlib.suppress(ValueError, TypeError, AttributeError):
            for stream, value in msgpack.unpackb(data).items():
                self._arrive(stream, value)


@contextlib.asynccontextmanager
async def _plain(period: float, link: Link, seed: int, arrive: Arrive) -> AsyncIterator[Route]:
    """Sends each stream's newest value every `period` if it is new, or with 0, every message."""
    loop, sent = asyncio.get_running_loop(), 0
    turns: list[dict[str, bytes]] = [{} for _ in range(_TURNS)]
    turn_of: dict[str, dict[str, bytes]] = {}

    def send(values: dict[str, bytes]) -> None:
        nonlocal sent
        sent += len(datagram := msgpack.packb(values))
        near.sendto(datagram)

    def publish(stream: str, value: bytes) -> None:
        if period:
            turn_of.setdefault(stream, turns[len(turn_of) % _TURNS])[stream] = value
        else:
            send({stream: value})

    async def tick() -> None:
        started = loop.time()
        for count, values in enumerate(itertools.cycle(turns), 1):
            await asyncio.sleep(started + count * period / _TURNS - loop.time())
            if values:
                send(values)
                values.clear()

    async with contextlib.AsyncExitStack() as stack:
        far, _ = await loop.create_datagram_endpoint(lambda: _PlainEnd(arrive), (_ANYWHERE.host, 0))
        stack.callback(far.close)
        target = _ANYWHERE._replace(port=far.get_extra_info("sockname")[1])
        url = await stack.enter_async_context(relay(_ANYWHERE, target, link, seed))
        near, _ = await loop.create_datagram_endpoint(
            asyncio.DatagramProtocol, remote_addr=(url.host, url.port)
        )
        stack.callback(near.close)
        if period:
            stack.callback(asyncio.create_task(tick()).cancel)
        yield Route(publish, lambda: sent)


RIVALS: dict[str, Callable[[Link, int, Arrive], AbstractAsyncContextManager[Route]]] = {
    "aoi": _aoi,
    "every message": partial(_plain, 0.0),
    "timer 1 Hz": partial(_plain, 1.0),
}
