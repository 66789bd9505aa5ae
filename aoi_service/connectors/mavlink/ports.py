"""The sockets and serial lines of the endpoints. Each local peer on one is a `Port`."""

import asyncio
import contextlib
import math
import socket
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NoReturn, Protocol

from aoi_service.connectors import now
from aoi_service.connectors.mavlink.endpoints import Endpoint
from aoi_service.connectors.mavlink.frames import Frame
from aoi_service.connectors.mavlink.outbox import Outbox
from aoi_service.connectors.mavlink.parser import MAX_FRAME, Parser
from aoi_service.connectors.sources import serial_port
from aoi_service.errors import InputError
from aoi_service.net.address import Url, bind, look_up
from aoi_service.net.race import race
from aoi_service.net.throttle import ThrottledLog
from aoi_service.net.worker import Worker

_LOGGER = "aoi_service.mavlink"

MAX_PEERS = 32
"""Of one endpoint that listens. Past it, the one that has been silent longest is dropped."""

_FORGET = 30.0
"""Seconds of silence after which a UDP peer makes way for a new one."""

_RETRY = 0.5
"""Seconds between attempts to open an endpoint."""

_CONNECT = 5.0
"""Seconds for a TCP connection to be made."""

_READ = 1 << 16
"""Bytes in one read."""

_LARGE_READ = 2048
"""Bytes from which a read may have left more. A serial driver gives 4 kB at a time."""

_BURST = 64
"""Datagrams that are read, or frames that are written, before the link gets a turn."""

_SOCKET_BUFFER = 4 << 20
"""Bytes asked for, since a vehicle may send all its parameters at once."""

_TCP_UNSENT = 4096
"""Bytes that the kernel may hold for a TCP peer, where they can no longer expire."""

_PAUSE, _TCP_PAUSE = 0.1, 0.5
"""Seconds of delay within a frame, beyond its own time on the line, after which its start is taken
for garbage. Until then it holds up the frames behind it."""

_SERIAL_AHEAD = 0.02
"""Seconds of frames that a serial line is given before it needs them."""

_BITS = 10
"""On a serial line, for each byte."""


class Host(Protocol):
    def attach(self, endpoint: Endpoint, wake: Callable[[], None]) -> Outbox:
        """`wake` is called whenever the outbox has something."""

    def detach(self, outbox: Outbox) -> None: ...

    def heard(self, outbox: Outbox, frames: list[Frame], garbage: int) -> None: ...

    def left_unread(self) -> None:
        """A read has stopped before the end of what was waiting."""


class Port:
    """`pause` is the seconds that the rest of a frame may take to come."""

    def __init__(self, host: Host, endpoint: Endpoint, pause: float) -> None:
        self._host, self._pause, self._parser = host, pause, Parser()
        self._has_work = asyncio.Event()
        self._outbox = host.attach(endpoint, self._has_work.set)
        self._timer: asyncio.TimerHandle | None = None
        self.heard = now()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._host.detach(self._outbox)

    def feed(self, data: bytes, last: bool = False) -> None:
        self.heard, before = now(), self._parser.skipped
        frames = self._parser.feed(data, self.heard, last=last)
        self._host.heard(self._outbox, frames, self._parser.skipped - before)
        if len(data) >= _LARGE_READ:
            self._host.left_unread()
        if self._timer:
            self._timer.cancel()
        if (since := self._parser.waiting_since) is not None:
            wait = since + self._pause - now()
            self._timer = asyncio.get_running_loop().call_later(wait, self.feed, b"", True)

    async def write_all(self, write: Callable[[bytes], Awaitable[None]]) -> NoReturn:
        """`write` returns when the peer can take another frame, so that each leaves in time."""
        while True:
            self._has_work.clear()
            for _ in range(_BURST):
                if (data := self._outbox.take(now())) is None:
                    break
                await write(data)
            if (wait := self._outbox.due - now()) < math.inf:
                await asyncio.sleep(max(wait, 0))
            else:
                await self._has_work.wait()


async def run(host: Host, endpoint: Endpoint) -> None:
    """Until cancelled. Raises NetworkError if it cannot listen."""
    address = endpoint.address
    if isinstance(address, serial_port.Address):
        await _keep_trying(endpoint, partial(_serial, host, endpoint, address))
    elif endpoint.kind in ("udpout", "tcp"):
        dial = _udp_out if endpoint.kind == "udpout" else _tcp_out
        await _keep_trying(endpoint, partial(dial, host, endpoint, address))
    else:
        sockets = await bind(address)
        ThrottledLog(_LOGGER).info("up", f"opened {endpoint.text}")
        with contextlib.ExitStack() as stack:
            serve = _udp_in if endpoint.kind == "udpin" else _tcp_in
            await _together(*(serve(host, endpoint, stack.enter_context(s)) for s in sockets))


async def _together(*jobs: Awaitable[None]) -> None:
    await race([asyncio.ensure_future(job) for job in jobs])


async def _keep_trying(
    endpoint: Endpoint, attempt: Callable[[Worker, Callable[[], None]], Awaitable[None]]
) -> NoReturn:
    log, reported = ThrottledLog(_LOGGER), ""

    def opened() -> None:
        nonlocal reported
        log.info("up", f"opened {endpoint.text}")
        reported = ""

    with contextlib.closing(Worker("aoi-mavlink")) as worker:
        while True:
            try:
                await attempt(worker, opened)
                problem = "it hung up"
            except (OSError, InputError) as error:
                problem = getattr(error, "strerror", None) or str(error) or "it does not answer"
            if problem != reported:
                log.warning("down", f"cannot use {endpoint.text}: {problem}; still trying")
                reported = problem
            await asyncio.sleep(_RETRY)


async def _read_datagrams(
    host: Host, sock: socket.socket, take: Callable[[bytes, Any], None]
) -> None:
    def readable() -> None:
        with contextlib.suppress(OSError):  # Such as that there is no more.
            for _ in range(_BURST):
                take(*sock.recvfrom(_READ))
            host.left_unread()

    with contextlib.suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BUFFER)
    loop = asyncio.get_running_loop()
    loop.add_reader(sock.fileno(), readable)
    try:
        await asyncio.Event().wait()
    finally:
        loop.remove_reader(sock.fileno())


async def _send_datagram(sock: socket.socket, address: Any, data: bytes) -> None:
    """As on any UDP link, a frame that nobody takes is lost."""
    with contextlib.suppress(OSError):
        sock.sendto(data, address)


async def _udp_in(host: Host, endpoint: Endpoint, sock: socket.socket) -> None:
    peers: dict[Any, tuple[Port, asyncio.Task[NoReturn]]] = {}

    def drop(address: Any) -> None:
        port, writer = peers.pop(address)
        writer.cancel()
        port.close()

    def take(data: bytes, address: Any) -> None:
        if address not in peers:
            for other in sorted(peers, key=lambda each: peers[each][0].heard):
                if len(peers) >= MAX_PEERS or now() - peers[other][0].heard > _FORGET:
                    drop(other)
            port, send = Port(host, endpoint, _PAUSE), partial(_send_datagram, sock, address)
            peers[address] = port, asyncio.create_task(port.write_all(send))
        peers[address][0].feed(data)

    try:
        await _read_datagrams(host, sock, take)
    finally:
        for address in list(peers):
            drop(address)


async def _udp_out(
    host: Host, endpoint: Endpoint, url: Url, worker: Worker, opened: Callable[[], None]
) -> None:
    # Ground stations listen on IPv4, whatever else `localhost` names.
    found = await worker.call(lambda: look_up(url))
    family, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    address, anyone = _resolve(family, address)

    def take(data: bytes, sender: Any) -> None:
        if anyone or sender[0] == address[0]:  # No other host may give commands.
            port.feed(data)

    # It is not connected, since uvloop stops watching a socket once it has had an ICMP error.
    with socket.socket(family, socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, anyone)
        with contextlib.closing(Port(host, endpoint, _PAUSE)) as port:
            opened()
            send = partial(_send_datagram, sock, address)
            await _together(_read_datagrams(host, sock, take), port.write_all(send))


def _resolve(family: int, address: Any) -> tuple[Any, bool]:
    """Where replies will come from, as 0.0.0.0 stands for this host, and if it is a broadcast."""
    with socket.socket(family, socket.SOCK_DGRAM) as sock:
        try:
            sock.connect(address)
        except PermissionError:
            return address, True
        return sock.getpeername(), False


async def _stream(port: Port, sock: socket.socket) -> None:
    loop = asyncio.get_running_loop()

    async def read() -> None:
        while data := await loop.sock_recv(sock, _READ):
            port.feed(data)
            await asyncio.sleep(0)

    with sock, contextlib.closing(port):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _TCP_UNSENT)
        await _together(read(), port.write_all(partial(loop.sock_sendall, sock)))


async def _tcp_in(host: Host, endpoint: Endpoint, listener: socket.socket) -> None:
    peers: dict[asyncio.Task[None], Port] = {}

    async def serve(port: Port, sock: socket.socket) -> None:
        with contextlib.suppress(OSError):
            await _stream(port, sock)

    try:
        while True:
            try:
                sock, _ = await asyncio.get_running_loop().sock_accept(listener)
            except OSError:  # Such as that no descriptor is free.
                await asyncio.sleep(_RETRY)
                continue
            if len(peers) >= MAX_PEERS:
                min(peers, key=lambda each: peers[each].heard).cancel()
            port = Port(host, endpoint, _TCP_PAUSE)
            peers[task := asyncio.create_task(serve(port, sock))] = port
            task.add_done_callback(peers.pop)
            await asyncio.sleep(0)
    finally:
        for task in peers:
            task.cancel()
        await asyncio.gather(*peers, return_exceptions=True)


async def _tcp_out(
    host: Host, endpoint: Endpoint, url: Url, worker: Worker, opened: Callable[[], None]
) -> None:
    sock = await worker.call(lambda: socket.create_connection((url.host, url.port), _CONNECT))
    sock.setblocking(False)
    opened()
    await _stream(Port(host, endpoint, _TCP_PAUSE), sock)


async def _serial(
    host: Host,
    endpoint: Endpoint,
    address: serial_port.Address,
    reader: Worker,
    opened: Callable[[], None],
) -> None:
    line = await reader.call(lambda: serial_port.Line(address))
    pause, free = _PAUSE + MAX_FRAME * _BITS / address.baud, 0.0

    async def read() -> None:
        while True:
            if data := await reader.call(partial(line.read, _PAUSE)):
                port.feed(data)

    async def write(data: bytes) -> None:
        nonlocal free
        free = max(free, now()) + len(data) * _BITS / address.baud
        await writer.call(partial(line.write, data))
        await asyncio.sleep(max(free - _SERIAL_AHEAD - now(), 0))

    with contextlib.ExitStack() as stack:
        stack.callback(reader.call, line.close)  # After the read that is under way.
        writer = stack.enter_context(contextlib.closing(Worker("aoi-mavlink-out")))
        port = stack.enter_context(contextlib.closing(Port(host, endpoint, pause)))
        opened()
        await _together(read(), port.write_all(write))
