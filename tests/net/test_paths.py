"""Faults of the path, on real sockets: dead flows, DNS, several addresses and idle clients."""

import asyncio
import contextlib
import random
import socket
import threading
import time

import pytest

from aoi_service import Receiver, Sender, limits
from aoi_service.net import dialer
from aoi_service.net.address import parse_url
from aoi_service.net.keyfile import create_key
from aoi_service.reasons import Reason
from bench.harness.blackhole import Blackhole
from bench.harness.daemons import free_port
from tests.ends import both_ends, deliver, eventually

both = pytest.mark.parametrize("scheme", ["udp", "tcp"])


@pytest.fixture
def dns(monkeypatch):
    """Makes `receiver.test` point wherever `dns.hosts` says, once `dns.awake` is set."""

    class Dns:
        hosts = ()
        awake = threading.Event()

    def resolve(host, port, *, type, flags=0):
        if host != "receiver.test":
            return real(host, port, type=type, flags=flags)
        if flags & socket.AI_NUMERICHOST or not (Dns.awake.wait(30) and Dns.hosts):
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return [real(each, port, type=type)[0] for each in Dns.hosts]

    real = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", resolve)
    monkeypatch.setattr(dialer, "_LOOKUP_SPACING", 0.5)
    Dns.awake.set()
    return Dns


@both
async def test_a_flow_that_dies_in_silence_is_replaced_and_nothing_old_follows(scheme):
    async with Receiver(f"{scheme}://127.0.0.1:0") as receiver:
        with Blackhole(receiver.urls[0]) as path:
            async with Sender(path.url) as sender:
                await deliver(sender, {"s": "before"})
                updates = aiter(receiver)
                assert (await anext(updates)).value == "before"
                with path.outage():
                    for value in range(20):
                        sender.publish("s", value)
                        await asyncio.sleep(0.02)
                assert (await anext(updates)).value == 19


@both
async def test_a_name_that_is_absent_then_moves_is_followed(dns, scheme):
    port = free_port()
    async with Sender(f"{scheme}://receiver.test:{port}") as sender:
        sender.publish("s", 1)
        await asyncio.sleep(0.1)
        for host in ("127.0.0.1", "127.0.0.2"):
            dns.hosts = [host]
            async with Receiver(f"{scheme}://{host}:{port}") as receiver:
                assert (await eventually(lambda: receiver.latest("s"))).value == 1
                await sender.flush()


@both
async def test_dead_addresses_and_a_dead_family_are_passed_over(dns, scheme):
    dns.hosts = ["::1", "127.0.0.2", "127.0.0.3", "127.0.0.4", "127.0.0.5", "127.0.0.1"]
    async with Receiver(f"{scheme}://127.0.0.1:0") as receiver:
        async with Sender(receiver.urls[0].replace("127.0.0.1", "receiver.test")) as sender:
            await deliver(sender, {"s": 1})
        assert receiver.latest("s").value == 1


async def test_a_hung_lookup_holds_up_neither_the_loop_nor_the_exit(dns):
    dns.awake.clear()
    start = time.monotonic()
    async with Sender("udp://receiver.test:7400", source=int):
        await asyncio.sleep(0.05)
    dns.awake.set()
    assert time.monotonic() - start < 20


async def test_a_wildcard_listener_answers_from_the_address_that_was_called(tmp_path):
    create_key(key := tmp_path / "key")
    async with Receiver("udp://0.0.0.0:0", key_file=key) as receiver:
        called = ("127.0.0.9", parse_url(receiver.urls[0]).port)
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto(bytes([1, 3]) + bytes(40), called)
            _, origin = await asyncio.get_running_loop().sock_recvfrom(sock, 100)
    assert origin == called


async def test_tcp_keeps_no_backlog_behind_a_receiver_that_stops_reading():
    async with both_ends("tcp") as (sender, receiver):
        await deliver(sender, {"s": b""})
        (client,) = receiver._tcp._known
        client.transport.pause_reading()
        paths = sender.links[0].dialer._paths
        unread, held, stalled = paths[0], 0, 0
        for value in range(30):
            stalled += unread in paths
            sender.publish("s", random.Random(value).randbytes(499_999) + bytes([value]))
            await asyncio.sleep(0.02)
            for path in paths:
                held = max(held, path.transport.get_write_buffer_size())
        assert held < 501_000
        await sender.flush()
        stream = receiver.core.streams["s"]
        assert stream.packed[-1] == 29
        # Besides the first, the stall leaves only the value that was begun and the newest.
        assert stream.meter.updates <= 3 + (30 - stalled)


async def test_idle_and_junk_clients_make_way_for_an_honest_one(monkeypatch, caplog):
    monkeypatch.setattr(limits, "MAX_TCP_STRANGERS", 8)
    async with both_ends("tcp") as (sender, receiver):
        await deliver(sender, {"s": 1})
        with contextlib.ExitStack() as clients:
            for junk in [b""] * 40 + [b"GET / HTTP/1.1\r\n\r\n"] * 10:
                clients.enter_context(socket.create_connection(receiver.urls[0][1:])).send(junk)
                await asyncio.sleep(0.002)
            dropped = receiver.core.dropped
            await eventually(
                lambda: dropped[Reason.OVERSIZE] + dropped[Reason.HANDSHAKE_LIMIT] > 40
            )
            async with Sender(str(receiver.urls[0])) as newcomer:
                await deliver(newcomer, {"new": 1})
            await deliver(sender, {"s": 2})
        assert receiver.core.streams["s"].seq == 2
    assert caplog.text.count("refused") <= 4
