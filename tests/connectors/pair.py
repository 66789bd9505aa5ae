"""A receiver and a sender on one event loop, for the tests of sources and sinks."""

import asyncio
import contextlib

from aoi_service.net.address import Url
from aoi_service.net.clock import now
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.pacing.settings import Pacing
from aoi_service.values import decode_value


class Pair:
    def __init__(self, receiver, sender):
        self.receiver = receiver
        self.sender = sender

    @property
    def value(self):
        stream = self.receiver.core.streams.get("s")
        return stream and decode_value(stream.packed)

    @property
    def values(self):
        return {name: decode_value(s.packed) for name, s in self.receiver.core.streams.items()}

    @property
    def age(self):
        return now() - self.receiver.core.streams["s"].meter.born


@contextlib.asynccontextmanager
async def pair(scheme="udp"):
    """The receiver is running, and the sender is yet to be entered."""
    async with ReceiverDriver([Url(scheme, "127.0.0.1", 0)]) as receiver:
        yield Pair(receiver, SenderDriver(receiver.urls[0], Pacing.of(max_rate=None)))


@contextlib.asynccontextmanager
async def running(awaitable):
    task = asyncio.ensure_future(awaitable)
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task])


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():  # noqa: ASYNC110 - the conditions are set by threads and files
            await asyncio.sleep(0.005)
