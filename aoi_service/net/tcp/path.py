"""One TCP connection, and what the kernel knows about it."""

import asyncio
import contextlib
import select
import socket
import struct
import sys
from collections import deque
from collections.abc import Callable
from typing import NamedTuple, Self, cast

from aoi_service.net.address import Endpoint
from aoi_service.net.clock import now
from aoi_service.net.fork import keep_from_children
from aoi_service.protocol.wire.framing import Deframer, frame
from aoi_service.protocol.wire.packets import exchange_of
from aoi_service.reasons import PacketError

if sys.platform == "linux":
    import fcntl

_UNACKNOWLEDGED = 0x5411  # SIOCOUTQ
_UNSENT = 0x894B  # SIOCOUTQNSD
_SO_NWRITE = 0x1024  # macOS: bytes that are unsent or unacknowledged

_TCP_INFO = struct.Struct("xB22xI52xI16xI")
_GAP_STATES = (1, 3, 4)  # TCP_CA_Disorder, TCP_CA_Recovery and TCP_CA_Loss


class _Info(NamedTuple):
    """The fields of linux/tcp.h's tcp_info that `_TCP_INFO` picks."""

    ca_state: int
    unacked: int
    snd_cwnd: int
    total_retrans: int


def _kernel_backlog(sock: socket.socket, request: int) -> int:
    """Bytes. macOS tells only whether there are unsent ones, and Windows tells nothing."""
    size = 0
    if sys.platform == "linux":
        size = int(struct.unpack("i", fcntl.ioctl(sock.fileno(), request, bytes(4)))[0])
    elif sys.platform == "darwin" and request == _UNSENT:
        poll = select.poll()
        poll.register(sock.fileno(), select.POLLOUT)
        size = int(not poll.poll(0))
    elif sys.platform == "darwin":
        size = sock.getsockopt(socket.SOL_SOCKET, _SO_NWRITE)
    return size


class TcpWire(asyncio.Protocol):
    """Either end of a TCP connection. It queues nothing."""

    def __init__(self) -> None:
        self._resent = 0
        """Segments that the kernel had sent again, when last asked."""
        self._held_up: deque[bytes] = deque(maxlen=16)
        """Names the last packets that were written during a stall."""
        self._waiting = 0
        """Bytes not yet across, when last looked at."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._socket = transport.get_extra_info("socket")
        with contextlib.suppress(OSError):  # It may have been reset already.
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if sys.platform == "darwin":  # The socket is then writable only once all has left.
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 1)
        self._resent = self._info().total_retrans
        keep_from_children(self)

    def fileno(self) -> int:
        return -1 if self.transport.is_closing() else int(self._socket.fileno())

    def has_resent(self) -> bool:
        """Whether the kernel has sent a segment again since the last call."""
        before, self._resent = self._resent, self._info().total_retrans
        return self._resent > before

    def was_held_up(self, answer: bytes) -> bool:
        return exchange_of(answer) in self._held_up

    def _backlog(self, request: int) -> int:
        size = self.transport.get_write_buffer_size()
        if not self.transport.is_closing():
            try:
                size += _kernel_backlog(self._socket, request)
            except OSError:
                return size  # An emulator such as qemu-user may lack the ioctl.
        return size

    def write(self, packet: bytes) -> bool:
        """Refuses while anything is unsent, since a packet behind it would only grow stale."""
        if self.transport.is_closing() or self._backlog(_UNSENT):
            return False
        if self.is_stalled():
            self._held_up.append(exchange_of(packet))
        self.transport.write(frame(packet))
        self._waiting = len(packet)
        return True

    def _info(self) -> _Info:
        """Only Linux tells, so elsewhere no loss is ever seen."""
        info = b""
        if sys.platform == "linux" and not self.transport.is_closing():
            with contextlib.suppress(OSError):
                info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        return _Info(*_TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0")))

    def is_stalled(self) -> bool:
        """Whether a packet written now would wait because of a loss."""
        info = self._info()
        if not (info.total_retrans and info.unacked):
            return False
        return info.ca_state in _GAP_STATES or info.unacked >= info.snd_cwnd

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


class TcpPath(TcpWire):
    """The end that dialled. It passes each packet, of at most `largest` bytes, to `on_packet`, with
    whether a loss held it or its cause up."""

    def __init__(
        self,
        endpoint: Endpoint,
        on_packet: Callable[["TcpPath", bytes, bool], None],
        on_lost: Callable[["TcpPath"], None],
        largest: int,
    ) -> None:
        super().__init__()
        self.endpoint, self.opened = endpoint, now()
        self.segment = 0
        """The most bytes in a segment that it was dialled with, or 0 for the kernel's choice."""
        self._on_packet = on_packet
        self._on_lost = on_lost
        self._deframer = Deframer(largest)

    @classmethod
    async def adopt(
        cls,
        sock: socket.socket,
        on_packet: Callable[["TcpPath", bytes, bool], None],
        on_lost: Callable[["TcpPath"], None],
        largest: int,
    ) -> Self:
        """Takes over a connected socket, and closes it if it fails."""
        try:
            path = cls((sock.family, sock.getpeername()), on_packet, on_lost, largest)
        except OSError:
            sock.close()
            raise
        await asyncio.get_running_loop().create_connection(lambda: path, sock=sock)
        return path

    def data_received(self, data: bytes) -> None:
        resent = self.has_resent()
        try:
            for packet in self._deframer.feed(data):
                self._on_packet(self, packet, resent or self.was_held_up(packet))
        except PacketError:
            self.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._on_lost(self)
