"""What the NATS sink's tests share."""

import asyncio
import contextlib
import ssl

import nats
import nats.js.errors

from aoi_service.connectors import Node
from aoi_service.connectors.nats.bridge import drain
from aoi_service.net.clock import now
from aoi_service.protocol.handshake.keys import OPEN_KEY
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.wire.packets import Hello
from aoi_service.values import encode_value
from tests.connectors.mqtt.rig import running
from tests.ends import new_receiver


class Receiver:
    """A sink on a real store, which the test fills as the packets of a sender's run would."""

    def __init__(self):
        self.driver = new_receiver()
        self._store = self.driver.core.store
        self.peers = {}

    def put(self, name, value, seq, run="a", age=0.0, uptime=100.0):
        """A value of None removes the stream."""
        hello = Hello(run.encode() * 8, uptime, 30.0, 0.0, False, 2)
        peer = self.peers.setdefault(run, Peer(now(), hello, OPEN_KEY))
        head = now(), peer, name, seq, now() - age
        if value is None:
            stream = self._store.remove(*head, 0.0, b"")
        else:
            stream = self._store.put(*head, 0.0, encode_value(value), b"")
        self.driver.tell(stream)

    def feeding(self, url):
        return running(drain(url, Node(reading=self.driver)))


@contextlib.asynccontextmanager
async def reading(node, authority=None, **options):
    """JetStream, as another client sees it."""
    if authority:
        options["tls"] = ssl.create_default_context(cafile=authority)
        options["tls"].load_cert_chain(authority, authority.with_name("key.pem"))
    async with await nats.connect(node.url, allow_reconnect=False, **options) as client:
        yield client.jetstream()


async def contents(node, keys, **options):
    found = {}
    async with reading(node, **options) as jetstream:
        for key in keys:
            with contextlib.suppress(nats.js.errors.NotFoundError):
                try:
                    found[key] = (await (await jetstream.key_value("b")).get(key)).value or b""
                except nats.js.errors.KeyNotFoundError as error:
                    found |= {key: None} if error.op == "DEL" else {}
    return found


async def holds(node, expected, **options):
    """A key that was deleted has the value None."""
    deadline = now() + 30
    while (found := await contents(node, expected, **options)) != expected and now() < deadline:  # noqa: ASYNC110
        await asyncio.sleep(0.01)
    assert found == expected


async def writes(node):
    async with reading(node) as jetstream:
        return (await jetstream.stream_info("KV_b")).state.last_seq


class Front:
    """A relay to a node. While `holding`, it keeps back all that follows the next write. While
    `deaf`, it drops the answer to a write, and hangs up."""

    def __init__(self, node):
        self._port = node.port
        self._tasks = set()
        self.holding = self.deaf = False
        self.held = self.answers = 0

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"nats://127.0.0.1:{self._server.sockets[0].getsockname()[1]}/b"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        await asyncio.gather(*self._tasks)

    async def _serve(self, requests, client):
        self._tasks.add(asyncio.current_task())
        replies, server = await asyncio.open_connection("127.0.0.1", self._port)
        await asyncio.gather(self._copy(requests, server), self._copy(replies, client))

    async def _copy(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(1 << 16):
                if self.holding and b"HPUB $KV." in data:
                    self.held += 1
                    while self.holding:  # noqa: ASYNC110
                        await asyncio.sleep(0.005)
                if answers := data.count(b'"stream":"KV_b"'):
                    self.answers += answers
                    if self.deaf:
                        self.deaf = False
                        return
                writer.write(data)
