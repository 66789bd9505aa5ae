"""What the bridge's tests share, and a front that gives Mosquitto other brokers' habits."""

import asyncio
import contextlib

import mqtt5

from aoi_service.connectors import Node
from aoi_service.connectors.mqtt.bridge import drain, feed
from aoi_service.net.address import parse_url
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.pacing.settings import Pacing
from aoi_service.values import decode_value
from tests.ends import eventually


@contextlib.asynccontextmanager
async def running(coroutine):
    async with asyncio.TaskGroup() as tasks:
        task = tasks.create_task(coroutine)
        await asyncio.sleep(0)
        yield
        task.cancel()


@contextlib.asynccontextmanager
async def receiving(url, *keys, on="udp://127.0.0.1:0"):
    listen = parse_url(str(on), listen=True)
    async with (
        ReceiverDriver([listen], keys) as receiver,
        running(drain(url, Node(reading=receiver))),
    ):
        yield receiver


@contextlib.asynccontextmanager
async def sending(url, target, *key, **options):
    async with (
        SenderDriver(target, Pacing.of(max_rate=None), *key, **options) as sender,
        running(feed(url, Node(sender))),
    ):
        yield sender


async def holds(broker, expected):
    try:
        async with asyncio.timeout(30):
            while (found := await asyncio.to_thread(broker.retained)) != expected:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
    except TimeoutError:
        assert found == expected


def values(receiver):
    return {name: decode_value(stream.packed) for name, stream in receiver.core.streams.items()}


async def arrives(receiver, expected):
    await eventually(lambda: values(receiver) == expected)


async def subscribed(broker, times=1):
    await eventually(lambda: broker.log.read_text().count("Sending SUBACK to aoi") >= times)


async def read_packet(reader):
    data, size = await reader.readexactly(1), 0
    for shift in (0, 7, 14, 21):
        data += await reader.readexactly(1)
        size |= (data[-1] & 0x7F) << shift
        if data[-1] < 0x80:
            break
    return data + await reader.readexactly(size)


class Front:
    """A relay to a broker. A subclass changes what passes, one packet at a time.

    `up` and `down` take an MQTT 5 packet and return whether to pass it on. They may write to
    `self.client` and `self.broker`, and raise ConnectionError to hang up.
    """

    def __init__(self, broker):
        self._port = broker.port
        self._tasks = set()
        self.connections = 0

    def greet(self, connect):
        """Takes the bytes of each CONNECT."""

    def up(self, packet):
        return True

    def down(self, packet):
        return True

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        await eventually(lambda: not self._tasks)

    async def _serve(self, requests, client):
        self._tasks.add(asyncio.current_task())
        with contextlib.closing(client), contextlib.suppress(OSError, EOFError):
            self.client, connect = client, await read_packet(requests)
            self.connections += 1
            self.greet(connect)
            replies, self.broker = await asyncio.open_connection("127.0.0.1", self._port)
            self.broker.write(connect)
            v5 = b"MQTT\x05" in connect
            await asyncio.gather(
                self._copy(requests, self.broker, v5 and self.up),
                self._copy(replies, client, v5 and self.down),
            )
        self._tasks.remove(asyncio.current_task())

    async def _copy(self, reader, writer, passes):
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            while not writer.is_closing():
                data = await read_packet(reader)
                if not passes or passes(mqtt5.read(memoryview(data))[0]):
                    writer.write(data)


class Only311(Front):
    """It refuses version 5 as the specification says."""

    def greet(self, connect):
        if b"MQTT\x05" in connect:
            self.client.write(b"\x20\x02\x00\x01")
            raise ConnectionError
