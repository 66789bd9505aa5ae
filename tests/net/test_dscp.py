"""Each end marks its packets, as the other end's kernel reads them."""

import asyncio
import contextlib
import socket
import sys

import pytest

from aoi_service import InputError, Receiver, Sender, Subscriber
from aoi_service.net.dscp import parse_dscp

EF = 46 << 2
_PKTOPTIONS = {socket.AF_INET: (socket.IPPROTO_IP, 9), socket.AF_INET6: (socket.IPPROTO_IPV6, 6)}
"""Linux's IP_PKTOPTIONS and IPV6_2292PKTOPTIONS, which tell of a TCP socket's last packet."""


@pytest.mark.parametrize(
    ("given", "dscp"), [("EF", 46), ("af41", 34), (" cs5", 40), ("LE", 1), (0, 0), ("63", 63)]
)
def test_a_dscp_is_a_name_or_a_number(given, dscp):
    assert parse_dscp(given) == dscp


@pytest.mark.parametrize("given", [64, -1, 1.5, True, "", "AF44", "CS8", "0x2e", None])
def test_anything_else_is_refused(given):
    with pytest.raises(InputError, match="0 to 63"):
        parse_dscp(given)


@contextlib.contextmanager
def meter(host, scheme):
    """A socket that is told the traffic class of what comes in."""
    if sys.platform != "linux":
        pytest.skip("reads the marks in Linux's way")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    kind = socket.SOCK_DGRAM if scheme == "udp" else socket.SOCK_STREAM
    with contextlib.ExitStack() as stack:
        try:
            sock = stack.enter_context(socket.socket(family, kind))
            sock.bind((host, 0))
        except OSError:
            pytest.skip(f"this host has no {host}")
        if family == socket.AF_INET:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
        sock.settimeout(30)
        yield sock


def mark_of(sock):
    """Waits for a packet, and gives its traffic class."""
    control = sock.recvmsg(2000, 64)[1]
    if sock.type == socket.SOCK_DGRAM:
        return control[0][2][0]
    options = sock.getsockopt(*_PKTOPTIONS[sock.family], 64)
    return int.from_bytes(options[socket.CMSG_LEN(0) : socket.CMSG_LEN(4)], sys.byteorder)


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
@pytest.mark.parametrize(
    ("host", "dialled"), [("127.0.0.1",) * 2, ("::1", "[::1]"), ("127.0.0.1", "[::ffff:127.0.0.1]")]
)
@pytest.mark.parametrize("dial", [Sender, lambda url, dscp: Subscriber(url, "*", dscp=dscp)])
async def test_one_that_dials_marks_its_packets(scheme, host, dialled, dial):
    with meter("::1" if "[" in dialled else host, scheme), meter(host, scheme) as sock:
        if scheme == "tcp":
            sock.listen()
        async with dial(f"{scheme}://{dialled}:{sock.getsockname()[1]}", dscp="EF"):
            with (await asyncio.to_thread(sock.accept))[0] if scheme == "tcp" else sock as peer:
                assert await asyncio.to_thread(mark_of, peer) == EF


@pytest.mark.parametrize(
    ("listen", "host"), [("127.0.0.1", "127.0.0.1"), ("[::]", "::1"), ("[::]", "127.0.0.1")]
)
async def test_a_receiver_marks_its_datagrams(listen, host):
    with meter("::1" if "[" in listen else host, "udp"), meter(host, "udp") as sock:
        async with Receiver(f"udp://{listen}:0", insecure=True, dscp=46) as receiver:
            sock.sendto(b"\1\3" + bytes(40), (host, int(receiver.urls[0].rpartition(":")[2])))
            assert await asyncio.to_thread(mark_of, sock) == EF


@pytest.mark.parametrize(
    ("listen", "host"), [("127.0.0.1", "127.0.0.1"), ("[::]", "::1"), ("[::]", "127.0.0.1")]
)
async def test_a_receiver_marks_its_segments(listen, host):
    """Linux tells the end that dialled nothing of the marks, so a raw socket reads them."""
    with meter("::1" if "[" in listen else host, "tcp"), meter(host, "tcp") as sock:
        try:
            raw = socket.socket(sock.family, socket.SOCK_RAW, socket.IPPROTO_TCP)
        except PermissionError:
            pytest.skip("a raw socket needs root")
        with raw:
            raw.bind((host, 0))
            raw.settimeout(30)
            if sock.family == socket.AF_INET6:
                raw.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
            async with Receiver(f"tcp://{listen}:0", insecure=True, dscp="EF") as receiver:
                port = int(receiver.urls[0].rpartition(":")[2])
                sock.connect((host, port))
                sock.sendall((42).to_bytes(4) + b"\1\3" + bytes(40))
                reject = await asyncio.to_thread(sock.recv, 100)
                ports = port.to_bytes(2) + sock.getsockname()[1].to_bytes(2)
                segment = b""
                while not (ports in segment[:24] and segment.endswith(reject)):
                    segment, control, *_ = raw.recvmsg(2000, 64)
                assert (control[0][2][0] if control else segment[1]) == EF
