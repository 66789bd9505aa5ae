"""Both drivers in the test's own event loop, and a plain HTTP client for them."""

import asyncio
import contextlib
import urllib.error
import urllib.request
from typing import NamedTuple

from aoi_service.net.address import parse_url
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.streams.guarantees import Guarantees


def new_receiver(scheme="udp"):
    return ReceiverDriver([parse_url(f"{scheme}://127.0.0.1:0", listen=True)])


def new_sender(receiver, **guarantees):
    pacing = Pacing.of(max_rate=None)
    return SenderDriver(receiver.urls[0], pacing, guarantees=Guarantees.of(**guarantees))


@contextlib.asynccontextmanager
async def both_ends(scheme="udp", **guarantees):
    async with new_receiver(scheme) as receiver, new_sender(receiver, **guarantees) as sender:
        yield sender, receiver


async def deliver(sender, values):
    for name, value in values.items():
        sender.publish(name, value)
    await sender.flush()


def waiting(driver):
    return sum(queue.values for queue in driver.waiting())


async def eventually(condition, seconds=30):
    async with asyncio.timeout(seconds):
        while not (result := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
    return result


class Reply(NamedTuple):
    status: int
    body: bytes
    headers: dict


def fetch(url, method="GET", **headers):
    named = {name.replace("_", "-"): value for name, value in headers.items()}
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        reply = opener.open(urllib.request.Request(url, None, named, method=method), timeout=30)
    except urllib.error.HTTPError as error:
        reply = error
    with reply:
        return Reply(reply.status, reply.read(), dict(reply.headers))


async def get(url, method="GET", **headers):
    return await asyncio.to_thread(fetch, url, method, **headers)
