"""The sender's side of TCP. The connection outlives any one TCP path, as it does a UDP port."""

import asyncio
import contextlib
import os
import socket
import struct
import sys
from collections.abc import Callable
from typing import cast

from aiohappyeyeballs import start_connection

from aoi_service.net.address import Endpoint, Url
from aoi_service.net.clock import now
from aoi_service.net.dialer import RETIRED_LIFE, Dialer
from aoi_service.protocol.framing import Deframer, frame
from aoi_service.protocol.limits import MAX_DATAGRAM
from aoi_service.protocol.reasons import PacketError

if sys.platform == "linux":
    import fcntl

_UNACKNOWLEDGED = 0x5411  # SIOCOUTQ
_UNSENT = 0x894B  # SIOCOUTQNSD

_DIAL_SPACING = 0.25
"""Seconds between attempts to connect, and between addresses within one (RFC 8305)."""


class _Path(asyncio.Protocol):
    def __init__(
        self, on_packet: Callable[["_Path", bytes], None], on_lost: Callable[["_Path"], None]
    ) -> None:
        self._on_packet = on_packet
        self._on_lost = on_lost
        self._deframer = Deframer(MAX_DATAGRAM)
        self._waiting = 0
        """Bytes not yet across, when last looked at."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._socket = transport.get_extra_info("socket")

    def data_received(self, data: bytes) -> None:
        try:
            for packet in self._deframer.feed(data):
                self._on_packet(self, packet)
        except PacketError:
            self.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._on_lost(self)

    def _backlog(self, request: int) -> int:
        size = self.transport.get_write_buffer_size()
        if sys.platform == "linux" and not self.transport.is_closing():
            size += struct.unpack("i", fcntl.ioctl(self._socket.fileno(), request, bytes(4)))[0]
        return size

    def write(self, packet: bytes) -> bool:
        """Refuses while anything is unsent, since a packet behind it would only grow stale."""
        if self.transport.is_closing() or self._backlog(_UNSENT):
            return False
        self.transport.write(frame(packet))
        self._waiting = len(packet)
        return True

    def is_moving(self) -> bool:
        """Whether a large value has made progress, which no ACK can show until it is across."""
        before, self._waiting = self._waiting, self._backlog(_UNACKNOWLEDGED)
        return 0 < self._waiting < before

    def abort(self) -> None:
        """Closes with a reset, so that the kernel delivers nothing stale afterwards."""
        if not self.transport.is_closing():
            with contextlib.suppress(OSError):
                self._socket.setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
        self.transport.abort()


class TcpDialer(Dialer):
    """In silence it opens a new path beside the old, and keeps whichever answers first."""

    def __init__(
        self, url: Url, on_packet: Callable[[bytes], bool], on_open: Callable[[], None]
    ) -> None:
        super().__init__(url, on_packet, on_open)
        self._path: _Path | None = None
        self._retired: dict[_Path, asyncio.TimerHandle] = {}
        self._attempts: set[asyncio.Task[None]] = set()
        self._dialled = -float("inf")

    def send(self, packet: bytes) -> bool:
        if self._path is not None:
            return self._path.write(packet)
        if not self._attempts and now() - self._dialled >= _DIAL_SPACING:
            self.dial()
        return False

    def _open(self, addresses: list[Endpoint]) -> None:
        if self._path is not None:
            if self._path.is_moving():
                return
            self._retired[self._path] = self._loop.call_later(RETIRED_LIFE, self._path.abort)
            self._path = None
        self._dialled = now()
        attempt = self._loop.create_task(self._connect(addresses))
        self._attempts.add(attempt)
        attempt.add_done_callback(self._attempts.discard)

    async def _connect(self, addresses: list[Endpoint]) -> None:
        infos = [(family, socket.SOCK_STREAM, 0, "", address) for family, address in addresses]
        try:
            async with asyncio.timeout(RETIRED_LIFE):
                sock = await start_connection(infos, happy_eyeballs_delay=_DIAL_SPACING)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            _, path = await self._loop.create_connection(
                lambda: _Path(self._received, self._lost), sock=sock
            )
        except OSError as error:
            self.problem = os.strerror(error.errno) if error.errno else "cannot connect"
            return
        if self._path is not None or path.transport.is_closing():
            path.abort()
            return
        self._path = path
        self._cancel_attempts()
        self._on_open()

    def _cancel_attempts(self) -> None:
        for attempt in self._attempts:
            attempt.cancel()

    def _received(self, path: _Path, packet: bytes) -> None:
        if path.transport.is_closing() or not self._on_packet(packet):
            return
        if path is not self._path:
            if self._path is not None:
                self._path.abort()
            self._path = path
            self._retired.pop(path).cancel()
            self._cancel_attempts()
        self._abort_retired()

    def _abort_retired(self) -> None:
        while self._retired:
            path, expiry = self._retired.popitem()
            expiry.cancel()
            path.abort()

    def _lost(self, path: _Path) -> None:
        if path is self._path:
            self._path = None
            self.problem = "the TCP connection was closed"
        elif path in self._retired:
            self._retired.pop(path).cancel()

    def close(self) -> None:
        super().close()
        self._cancel_attempts()
        self._abort_retired()
        if self._path is not None:
            # What the kernel holds, such as the goodbye, still goes.
            self._path.transport.abort()
