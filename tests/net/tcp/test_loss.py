"""TCP under real loss on loopback: a socket filter drops segments, and the kernel repairs them."""

import asyncio
import contextlib
import ctypes
import random
import socket
import struct
import sys

import pytest

from aoi_service.net.address import Url
from aoi_service.net.tcp import dialer as tcp_dialer
from aoi_service.protocol.wire import frames
from aoi_service.protocol.wire.framing import frame
from aoi_service.reasons import Reason
from tests.ends import both_ends, deliver, eventually, new_receiver, new_sender

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells of its losses")

LARGE = random.Random(0).randbytes(5000)
SO_ATTACH_FILTER, SO_DETACH_FILTER = 26, 27
KEEP_NOTHING = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))  # BPF: ret #0


@contextlib.contextmanager
def deaf(client):
    sock = client.transport.get_extra_info("socket")
    program = struct.pack("HP", 1, ctypes.addressof(KEEP_NOTHING))
    sock.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)
    yield
    sock.setsockopt(socket.SOL_SOCKET, SO_DETACH_FILTER, 0)


async def lose(sender, receiver, value):
    (client,) = receiver._tcp._known
    slot = sender.core.slots["s"]
    with deaf(client):
        seq = slot.seq
        sender.publish("s", value)
        await eventually(lambda: slot.seq > seq)
    await sender.flush()


def keep_paths(sender):
    """A pause on top of the kernel's timeout is a silence, in which they would be replaced."""
    dialer = sender.links[0].dialer
    dialer._open = lambda addresses: None
    return dialer


async def publish_until(sender, condition, spacing=0.005):
    async with asyncio.timeout(30):
        while not condition():
            sender.publish("s", 0)
            await asyncio.sleep(spacing)


async def spread_out(sender, receiver):
    await deliver(sender, {"s": "before"})
    dialer = keep_paths(sender)
    await lose(sender, receiver, "lost once")
    await publish_until(sender, lambda: len(receiver._tcp._known) == len(dialer._paths) == 6)


def updates(receiver):
    return receiver.core.streams["s"].meter.updates


@pytest.mark.parametrize(("packets", "paths"), [(2, 1), (7, 6)])
async def test_after_a_loss_it_takes_more_than_two_packets_close_together_to_open_paths(
    monkeypatch, packets, paths
):
    """The test sends each packet and holds the clock, since a late sender would add probes."""
    monkeypatch.setattr(tcp_dialer, "now", lambda: 0.0)
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = Url("tcp", *server.getsockname())
        with contextlib.closing(tcp_dialer.TcpDialer(url, lambda *_: True, lambda: None)) as dialer:
            dialer.dial()
            await eventually(lambda: dialer.has_path and not dialer._attempts)
            dialer._received(dialer._paths[0], bytes(40), resent=True)
            for _ in range(packets):
                dialer.send(bytes(40))
            await eventually(lambda: not dialer._attempts)
            assert len(dialer._paths) == paths


async def test_after_a_loss_updates_go_around_a_stalled_path():
    async with both_ends("tcp") as (sender, receiver):
        await spread_out(sender, receiver)
        paths = set(sender.links[0].dialer._paths)
        with deaf(next(iter(receiver._tcp._known))):
            await publish_until(sender, lambda: any(path.is_stalled() for path in paths))
            start, lost = updates(receiver), sender.core.dropped[Reason.LOST]
            await publish_until(sender, lambda: updates(receiver) > start + 60)
            assert sender.core.dropped[Reason.LOST] - lost < 5
        assert set(sender.links[0].dialer._paths) == paths


@pytest.mark.parametrize(
    ("loss", "value", "spacing"),
    [(False, 0, 0.005), (True, 0, 0.25), (True, LARGE, 0.005)],
    ids=["clean", "rare", "large"],
)
async def test_one_path_serves_a_clean_link_rare_updates_and_large_values(loss, value, spacing):
    async with both_ends("tcp") as (sender, receiver):
        await deliver(sender, {"s": value})
        keep_paths(sender)
        await asyncio.sleep(spacing)
        await (lose(sender, receiver, value) if loss else deliver(sender, {"s": value}))
        for _ in range(3):
            await asyncio.sleep(spacing)
            await deliver(sender, {"s": value})
        assert len(sender.links[0].dialer._paths) == 1


async def test_spares_that_a_balancer_sends_elsewhere_are_given_up():
    async with both_ends("tcp") as (sender, receiver), new_receiver("tcp") as other:
        await deliver(sender, {"s": 1})
        connection, (path,) = sender.core.sealer, keep_paths(sender)._paths
        path.endpoint = socket.AF_INET, other.urls[0][1:]
        await lose(sender, receiver, "lost once")
        await publish_until(sender, lambda: other.core.dropped[Reason.UNKNOWN_CONNECTION] >= 5)
        start = updates(receiver)
        await publish_until(sender, lambda: updates(receiver) > start + 20)
        assert list(sender.links[0].dialer._paths) == [path]
        assert not sender.links[0].dialer._attempts
        assert sender.core.sealer is connection
        assert not other.core.streams


async def test_a_spare_makes_way_for_another_sender():
    async with both_ends("tcp") as (sender, receiver):
        receiver._tcp._most_known = 6
        await spread_out(sender, receiver)
        async with new_sender(receiver) as newcomer:
            await deliver(newcomer, {"new": 1})
            await eventually(lambda: len(sender.links[0].dialer._paths) == 5)
            assert len(set(receiver._tcp._known.values())) == 2
        await deliver(sender, {"s": "after"})


async def test_a_path_may_begin_with_an_update_that_asks_for_no_ack():
    async with both_ends("tcp") as (sender, receiver):
        await deliver(sender, {"s": 1})
        body = frames.encode_stamp(0.0, 0.0, quiet=60.0) + frames.encode_update(
            frames.WHOLE, 9, frames.encode_name("quiet", 1), 0, 1, 0.0, None, b"\x01"
        )
        with socket.create_connection(receiver.urls[0][1:]) as sock:
            sock.send(frame(sender.core.sealer.seal(body)))
            await eventually(lambda: "quiet" in receiver.core.streams)
            assert len(receiver._tcp._known) == 2
