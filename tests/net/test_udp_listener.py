"""How a receiver reads its UDP socket."""

import asyncio
import contextlib
import socket

import pytest

from aoi_service.net.owner import Owner
from aoi_service.net.udp.sockets import UdpListener
from tests.ends import eventually


@contextlib.contextmanager
def listening(host, spacing, answer):
    with socket.socket(type=socket.SOCK_DGRAM) as sock, socket.socket(type=sock.type) as client:
        sock.bind((host, 0))
        sock.setblocking(False)
        client.connect(("127.0.0.1", sock.getsockname()[1]))
        client.settimeout(5)
        listener = UdpListener(
            sock, lambda p, *_: (answer(p), None, []), print, lambda: spacing, Owner("receiver")
        )
        with contextlib.closing(listener):
            yield client


@pytest.mark.parametrize("host", ["127.0.0.1", "0.0.0.0"])
@pytest.mark.parametrize("spacing", [0, 0.004])
async def test_bursts_are_answered_in_order_past_a_reply_that_cannot_leave(host, spacing):
    seen = []

    def answer(packet):
        seen.append(packet)
        return bytes(70_000) if packet == b"\3" else packet

    burst = [bytes([number]) for number in range(50)]
    with listening(host, spacing, answer) as client:
        for _ in range(3):
            seen.clear()
            for packet in burst:
                client.send(packet)
            await eventually(lambda: seen == burst)
            assert [client.recv(9) for _ in burst[1:]] == burst[:3] + burst[4:]


async def test_reads_are_spaced_unless_packets_are_waiting():
    seen = []
    with listening("127.0.0.1", 200, seen.append) as client:
        for _ in range(100):
            client.send(b"a")
        await eventually(lambda: len(seen) == 100)
        client.send(b"b")
        await asyncio.sleep(0.05)
        assert b"b" not in seen


async def test_packets_that_come_singly_are_read_at_once():
    seen = []
    with listening("127.0.0.1", 200, seen.append) as client:
        for count in range(1, 6):
            client.send(b"a")
            await eventually(lambda count=count: len(seen) == count)


async def test_a_listener_that_has_rested_wakes_for_the_next_packet():
    seen = []
    with listening("127.0.0.1", 0.01, seen.append) as client:
        for count in range(10, 40, 10):
            for _ in range(10):
                client.send(b"a")
            await eventually(lambda count=count: len(seen) == count)
            await asyncio.sleep(0.05)
