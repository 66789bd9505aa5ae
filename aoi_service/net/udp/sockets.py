"""UDP for both ends, on plain sockets: the loop's datagram transports queue without limit."""

import asyncio
import contextlib
import ipaddress
import socket
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from itertools import filterfalse
from typing import Any, Final, NamedTuple

from aoi_service.limits import MAX_DATAGRAM
from aoi_service.net import clock
from aoi_service.net.address import Address, Endpoint, Url
from aoi_service.net.dialer import RETIRED_LIFE, Dialer, OnPacket
from aoi_service.net.fork import keep_from_children
from aoi_service.net.owner import Owner
from aoi_service.net.readable import Readable
from aoi_service.net.turns import TurnsDriver
from aoi_service.protocol.connection.receiving import Receipt
from aoi_service.protocol.wire.packets import CONNECTION_ID, is_data
from aoi_service.reasons import Reason

_BATCH: Final = 32
_RESTED_BATCH: Final = 128
"""Datagrams read in one go, before timers and other sockets get a turn; and after a rest."""

_DRAINS: Final = 16
_DRAIN_BATCH: Final = 256
"""Batches, and the datagrams in each, that are read in one go while some are only being queued. One
key's backlog then waits in its own queue, and not in the kernel's ahead of the others."""

_QUEUED: Final = 700
"""Bytes of memory that a queued datagram takes besides its data."""

_BUSY: Final = 4
"""Datagrams in a read. After fewer, the next is read as soon as it comes."""

_LEAST_REST: Final = 0.0005
"""Seconds. The loop's timers count milliseconds, so a shorter rest between reads is not taken."""

_RECEIVE_BUFFER: Final = 4 << 20
"""Bytes asked of the kernel, to ride out a burst from a fleet. net.core.rmem_max caps it."""

_MOST_ADDRESSES: Final = 4
"""Addresses tried at once while none has answered."""

_IP_PKTINFO: Final = 8  # Linux; the socket module has it from Python 3.12
_CONTROL_SIZE: Final = 64

_Datagram = tuple[Any, ...]
"""As `recvfrom` or `recvmsg` gives it, with the packet first and its origin last."""


class UdpRoute(NamedTuple):
    """The way back to a datagram's `address`. `control` chooses the address to answer from."""

    sock: socket.socket
    address: Address
    control: tuple[tuple[int, int, bytes], ...] = ()
    tcp: bool = False

    def send(self, packet: bytes) -> bool:
        try:
            if self.control:
                self.sock.sendmsg((packet,), self.control, 0, self.address)
            else:
                self.sock.sendto(packet, self.address)
        except OSError:
            return False
        return True

    def repaired(self, packet: bytes) -> bool:
        return False


class UdpListener:
    """Passes each datagram to `answer`, and sends the reply back where it came from.

    It reads all that are waiting, answers them, and only then sends. That takes up to a quarter
    less CPU than going between the kernel and Python for each. A sender's data is given no route.
    `spacing` gives the seconds from one read to the next, as a network card spaces its interrupts.
    """

    def __init__(
        self,
        sock: socket.socket,
        answer: Callable[[bytes, Address, UdpRoute | None], Receipt],
        drop: Callable[[Reason, str, Address], None],
        spacing: Callable[[], float],
        owner: Owner,
        turns: TurnsDriver | None = None,
    ) -> None:
        self._turns, self._has_queued = turns, False
        self._loop = asyncio.get_running_loop()
        self._sock, self._readable = sock, Readable()
        self._answer, self._drop, self._spacing, self._owner = answer, drop, spacing, owner
        self._resting: asyncio.Handle | None = None
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        host = ipaddress.ip_address(sock.getsockname()[0])
        self._wildcard = sys.platform == "linux" and host.is_unspecified
        self._receive: Callable[[], _Datagram] = partial(sock.recvfrom, MAX_DATAGRAM + 1)
        if sys.platform == "linux" and self._wildcard:
            # A NAT or firewall drops a reply that leaves from another of this host's addresses.
            if sock.family == socket.AF_INET:
                sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
            else:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
            self._receive = partial(sock.recvmsg, MAX_DATAGRAM + 1, _CONTROL_SIZE)
        self._readable.add(sock.fileno(), self._wake)

    def _wake(self) -> None:
        """A timer does the waking while each read finds several datagrams and leaves none."""
        rested, self._resting, read = self._resting, None, 0
        until, most = clock.now() + self._spacing(), _RESTED_BATCH if rested else _BATCH
        try:
            for _ in range(_DRAINS):
                self._has_queued = False
                if (read := self._read(most)) < most or not self._has_queued:
                    break
                most = _DRAIN_BATCH
        finally:
            if _BUSY <= read < most and (rest := until - clock.now()) > _LEAST_REST:
                self._resting = self._loop.call_later(rest, self._wake)
                if not rested:
                    self._readable.remove(self._sock.fileno())
            elif rested:
                self._readable.add(self._sock.fileno(), self._wake)

    def _read(self, most: int) -> int:
        receive, arrived = self._receive, []
        try:
            for _ in range(most):
                arrived.append(receive())
        except OSError:
            pass  # Nothing more to read.
        if self._owner.is_other():
            return 0
        turns = self._turns
        if turns is not None and turns.is_shared:
            kept = self._sift(turns, arrived) if turns.shut else arrived
            self._answer_all(filterfalse(partial(self._defers, turns), kept))
        else:
            self._answer_all(arrived)
        return len(arrived)

    def _sift(self, turns: TurnsDriver, arrived: list[_Datagram]) -> list[_Datagram]:
        shut = turns.shut
        keys = [shut.get(datagram[0][CONNECTION_ID]) for datagram in arrived]
        for key, count in Counter(keys).items():
            if key is not None:
                turns.overflow(key, count)
                self._has_queued = True
        return [datagram for datagram, key in zip(arrived, keys, strict=True) if key is None]

    def _defers(self, turns: TurnsDriver, datagram: _Datagram) -> bool:
        later = partial(self._answer_all, (datagram,))
        deferred = turns.defers(datagram[0], later, len(datagram[0]) + _QUEUED)
        self._has_queued |= deferred
        return deferred

    def _answer_all(self, arrived: Iterable[_Datagram]) -> None:
        sock, answer, replies = self._sock, self._answer, []
        for datagram in arrived:
            packet, origin = datagram[0], datagram[-1]
            route = None if is_data(packet) else UdpRoute(sock, origin, self._control(datagram))
            if len(packet) > MAX_DATAGRAM:
                self._drop(Reason.OVERSIZE, f"a datagram of over {MAX_DATAGRAM} bytes", origin)
            elif reply := answer(packet, origin, route)[0]:
                replies.append((reply, origin, datagram))
        for reply, origin, datagram in replies:
            try:
                if self._wildcard:
                    sock.sendmsg((reply,), self._control(datagram), 0, origin)
                else:
                    sock.sendto(reply, origin)
            except OSError:
                continue  # A reply that cannot leave is a loss like any.

    def _control(self, datagram: _Datagram) -> tuple[tuple[int, int, bytes], ...]:
        """Its packet info, if it has any, with the interface cleared for routing to choose."""
        if not (self._wildcard and datagram[1]):
            return ()
        level, kind, info = datagram[1][0]
        if level == socket.IPPROTO_IP:
            return ((level, kind, b"\0\0\0\0" + info[4:]),)
        return ((level, kind, info[:16] + b"\0\0\0\0"),)

    def close(self) -> None:
        if self._resting:
            self._resting.cancel()
        self._readable.remove(self._sock.fileno())
        self._sock.close()


class UdpDialer(Dialer):
    """Sends to every address, each from its own socket, until one answers.

    The sockets are unconnected, so they follow this host's address as it changes and take a
    reply from any address of the receiver's.
    """

    def __init__(self, url: Url, on_packet: OnPacket, on_open: Callable[[], None]) -> None:
        super().__init__(url, on_packet, on_open)
        self._readable = Readable()
        self._paths: dict[socket.socket, Address] = {}
        self._retired: dict[socket.socket, asyncio.TimerHandle] = {}

    def send(self, packet: bytes) -> bool:
        sent = False
        for sock, address in self._paths.items():
            try:
                sock.sendto(packet, address)
                sent = True
            except OSError as error:
                self.problem = str(error.strerror)
        return sent

    def _open(self, addresses: list[Endpoint]) -> None:
        paths = {}
        for family, address in addresses[:_MOST_ADDRESSES]:
            try:
                sock = keep_from_children(self._socket(family))
            except OSError as error:
                self.problem = str(error.strerror)
                continue
            sock.setblocking(False)
            self._readable.add(sock.fileno(), partial(self._read, sock, address))
            paths[sock] = address
        if paths:
            first = not self._paths
            self._use(paths)
            if first:
                self._on_open()

    def _use(self, paths: dict[socket.socket, Address]) -> None:
        for sock in self._paths.keys() - paths:
            self._retired[sock] = self._loop.call_later(RETIRED_LIFE, self._close, sock)
        for sock in paths.keys() & self._retired:
            self._retired.pop(sock).cancel()
        self._paths = paths

    def _read(self, sock: socket.socket, address: Address) -> None:
        try:
            packet = sock.recv(MAX_DATAGRAM)
        except OSError:
            return
        if self._on_packet(packet, False) and (len(self._paths) > 1 or sock not in self._paths):
            self._use({sock: address})
        if self.reply is not None:
            self._send_reply()

    def _close(self, sock: socket.socket) -> None:
        self._retired.pop(sock).cancel()
        self._readable.remove(sock.fileno())
        sock.close()

    def close(self) -> None:
        super().close()
        self._use({})
        for sock in list(self._retired):
            self._close(sock)
