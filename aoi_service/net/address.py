"""URLs, the addresses behind them, and listening sockets."""

import errno
import ipaddress
import os
import socket
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from aoi_service.errors import InputError, NetworkError
from aoi_service.net.dscp import mark
from aoi_service.net.fork import keep_from_children
from aoi_service.net.worker import Worker

Address = tuple[Any, ...]
"""A socket address."""
Endpoint = tuple[socket.AddressFamily, Address]

BACKLOG = 1024
"""TCP connections waiting to be accepted: a fleet reconnects all at once after a restart."""


class Url(NamedTuple):
    scheme: str
    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.scheme}://{format_address((self.host, self.port))}"

    @property
    def kind(self) -> socket.SocketKind:
        return socket.SOCK_DGRAM if self.scheme == "udp" else socket.SOCK_STREAM


def format_address(address: Address) -> str:
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def parse_url(text: str, *, listen: bool = False) -> Url:
    """Reads udp://HOST:PORT or tcp://HOST:PORT. Port 0, for any free one, needs `listen`."""
    try:
        parts = urlsplit(str(text).strip())
        host, port = parts.hostname, parts.port
        if (
            parts.scheme in ("udp", "tcp")
            and host
            and host.encode("idna")
            and port is not None
            and (port or listen)
            and parts.path in ("", "/")
            and not (parts.query or parts.fragment or "@" in parts.netloc or " " in host)
        ):
            return Url(parts.scheme, host, port)
    except ValueError:
        pass
    examples = f"udp://{'0.0.0.0' if listen else 'host'}:7400 or tcp://[::1]:7400"
    raise InputError(f"{text!r} is not udp://HOST:PORT or tcp://HOST:PORT, such as {examples}")


def look_up(url: Url, flags: int = 0) -> list[Endpoint]:
    """Every address of `url`. It blocks, and raises OSError."""
    found = socket.getaddrinfo(url.host, url.port, type=url.kind, flags=flags)
    return list(dict.fromkeys((family, address) for family, *_, address in found))


def is_loopback(sock: socket.socket) -> bool:
    address = ipaddress.ip_address(sock.getsockname()[0].partition("%")[0])
    return bool((getattr(address, "ipv4_mapped", None) or address).is_loopback)


async def bind(url: Url, *, ipv6_only: bool = False, dscp: int = 0) -> list[socket.socket]:
    """A non-blocking socket on each address of `url`, on one port. Raises NetworkError.

    `[::]` takes IPv4 as well, unless `ipv6_only`. A scheme other than udp means TCP.
    """
    worker = Worker("aoi-bind")
    sockets: list[socket.socket] = []
    try:
        addresses = await worker.call(lambda: look_up(url))
        for index, (family, (host, port, *rest)) in enumerate(addresses, 1):
            port = sockets[0].getsockname()[1] if sockets else port
            try:
                sockets.append(_bound(family, url.kind, (host, port, *rest), ipv6_only, dscp))
            except OSError as error:
                # localhost names ::1 also on hosts that have no IPv6.
                absent = error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)
                if not absent or (index == len(addresses) and not sockets):
                    raise
    except OSError as error:
        for sock in sockets:
            sock.close()
        advice = {
            errno.EADDRINUSE: ": stop the program that has it, or choose another port",
            errno.EADDRNOTAVAIL: ": name an address of this host, or 0.0.0.0",
        }.get(error.errno or 0, "")
        raise NetworkError(f"cannot listen on {url}: {error.strerror}{advice}") from None
    finally:
        worker.close()
    return sockets


def _bound(family: int, kind: int, address: Address, ipv6_only: bool, dscp: int) -> socket.socket:
    sock = keep_from_children(socket.socket(family, kind))
    try:
        sock.setblocking(False)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, ipv6_only)
        if kind == socket.SOCK_STREAM and os.name == "posix":
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        mark(sock, dscp)
        sock.bind(address)
        if kind == socket.SOCK_STREAM:
            sock.listen(BACKLOG)
    except OSError:
        sock.close()
        raise
    return sock
