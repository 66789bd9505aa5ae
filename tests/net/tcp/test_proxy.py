"""TCP where the kernel's own view of the link misleads, or is missing."""

import asyncio
import contextlib
import errno
import random
import sys

import pytest

from aoi_service.net.sender import SenderDriver
from aoi_service.net.tcp import path
from aoi_service.pacing.settings import Pacing
from aoi_service.values import decode_value
from tests.ends import both_ends, deliver, new_receiver


class BufferingProxy:
    """Takes all that it is given at once, as `ssh -L` does, and passes it on over one slow hop."""

    def __init__(self, target, rate):
        self.target, self.rate = target, rate
        self.connections = self.taken = 0
        self._hop = asyncio.Lock()

    async def serve(self, near_reader, near_writer):
        self.connections += 1
        far_reader, far_writer = await asyncio.open_connection(*self.target)
        buffer = asyncio.Queue()

        async def take():
            while data := await near_reader.read(1024):
                self.taken += len(data)
                buffer.put_nowait(data)
            buffer.put_nowait(b"")

        async def pass_on():
            while data := await buffer.get():
                async with self._hop:
                    await asyncio.sleep(len(data) / self.rate)
                far_writer.write(data)
            far_writer.close()

        async def answer():
            while data := await far_reader.read(1024):
                near_writer.write(data)
            near_writer.close()

        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.gather(take(), pass_on(), answer(), return_exceptions=True)


@pytest.mark.parametrize("newest_format", [1, 2])
async def test_a_large_value_crosses_a_proxy_that_buffers_once(newest_format):
    value = random.Random(0).randbytes(100_000)
    async with new_receiver("tcp") as receiver:
        receiver.core._accepting._format = newest_format
        proxy = BufferingProxy(receiver.urls[0][1:], 32_000)
        server = await asyncio.start_server(proxy.serve, "127.0.0.1", 0)
        url = receiver.urls[0]._replace(port=server.sockets[0].getsockname()[1])
        async with SenderDriver(url, Pacing()) as sender:
            await asyncio.wait_for(deliver(sender, {"map": value}), 30)
            assert sender.peer_is_released == (newest_format == 1)
        server.close()
        assert decode_value(receiver.streams["map"].packed) == value
    assert proxy.taken < 1.5 * len(value)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux is asked")
async def test_it_works_where_the_kernel_will_not_say_what_is_unsent(monkeypatch):
    def missing(*_):
        raise OSError(errno.ENOTTY, "Inappropriate ioctl for device")

    monkeypatch.setattr(path.fcntl, "ioctl", missing)
    async with both_ends("tcp") as (sender, receiver):
        await asyncio.wait_for(deliver(sender, {"s": 1}), 10)
        assert "s" in receiver.streams
