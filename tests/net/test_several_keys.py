"""A receiver with several keys, on real sockets."""

import asyncio
import contextlib
import socket

import pytest

from aoi_service import limits
from aoi_service.net import clock
from aoi_service.net.address import parse_url
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.observe.http import serve_http
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.session import turns
from aoi_service.protocol.wire import packets
from aoi_service.protocol.wire.framing import frame
from aoi_service.reasons import Reason
from tests.ends import both_ends, deliver, eventually, get

OURS, THEIRS = Key(b"o" * 32), Key(b"t" * 32)


def hub(scheme):
    return ReceiverDriver([parse_url(f"{scheme}://127.0.0.1:0", listen=True)], [OURS, THEIRS])


def sender(receiver, key):
    return SenderDriver(receiver.urls[0], Pacing.of(max_rate=None), key)


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
async def test_packets_that_wait_for_their_turn_all_arrive(scheme, monkeypatch):
    monkeypatch.setattr(turns.Turns, "is_free", lambda *_: False)
    async with asyncio.timeout(30), hub(scheme) as receiver, sender(receiver, OURS) as ours:
        await deliver(ours, {str(n): str(n) * 100 for n in range(500)})
        assert len(receiver.streams) == 500


async def test_a_key_whose_queue_is_full_loses_only_its_own_packets(monkeypatch):
    async with asyncio.timeout(30), hub("udp") as receiver, sender(receiver, OURS) as ours:
        await deliver(ours, {"pose": 1})
        monkeypatch.setattr(limits, "MAX_WAITING_BYTES", 5000)
        receiver._turns._turns.charge(clock.now(), THEIRS.id, 1.0)
        hello = packets.HEADER.pack(1, packets.HELLO, 7, 0) + THEIRS.id + bytes(80)
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            for _ in range(100):
                sock.sendto(hello, ("127.0.0.1", receiver.urls[0].port))
        await deliver(ours, {"pose": 2})
        await eventually(lambda: receiver.core.dropped[Reason.CPU_LIMIT] >= 94)


async def test_the_key_with_most_tcp_clients_gives_way():
    async with asyncio.timeout(30), hub("tcp") as receiver, contextlib.AsyncExitStack() as stack:
        receiver._tcp._most_known = 3
        for name, key in enumerate([THEIRS, THEIRS, THEIRS, OURS]):
            await deliver(await stack.enter_async_context(sender(receiver, key)), {str(name): 1})
        assert OURS.id in [client.key for client in receiver._tcp._known]


async def test_half_sent_tcp_packets_have_a_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_TCP_BUFFERED", 50_000)
    async with hub("tcp") as receiver:
        _, writer = await asyncio.open_connection("127.0.0.1", receiver.urls[0].port)
        writer.write(frame(bytes(100_000))[:60_000])
        await eventually(lambda: receiver.core.dropped[Reason.MEMORY_LIMIT])
        writer.close()
        assert receiver._tcp._all_buffered == 0


async def test_a_foreign_host_header_gets_a_browser_no_names():
    async with both_ends() as (_, receiver), serve_http(receiver, "127.0.0.1:0") as url:
        browser = {"Host": "rebound.example", "User_Agent": "Mozilla/5.0"}
        for path in ("/page/state", "/metrics", "/v1/streams?values=false"):
            assert (await get(f"{url}{path}", **browser)).status == 403
            assert (await get(f"{url}{path}", User_Agent="Mozilla/5.0")).status == 200
        assert (await get(f"{url}/page/state", Host="rebound.example")).status == 403
        assert (await get(f"{url}/metrics", Host="hub.internal")).status == 200
