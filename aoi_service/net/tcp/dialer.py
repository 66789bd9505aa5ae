"""The dialling side of TCP. The connection outlives any one TCP path, as it does a UDP port.

A lost segment holds up all that follow it on its path. So while the link loses, updates take
turns on a few paths, and a fresh one passes a stale one as it would over UDP.
"""

import asyncio
import contextlib
import math
import os
import socket
from collections import deque
from collections.abc import Callable

from aiohappyeyeballs import start_connection

from aoi_service.limits import MAX_DATAGRAM, MAX_TCP_FILL
from aoi_service.net.address import Endpoint, Url
from aoi_service.net.clock import now
from aoi_service.net.dialer import RETIRED_LIFE, Dialer, OnPacket
from aoi_service.net.tcp.path import TcpPath
from aoi_service.protocol.wire import packets

_DIAL_SPACING = 0.25
"""Seconds between attempts to connect, and between addresses within one (RFC 8305)."""

_MOST_PATHS = 6
"""As many as a browser opens to one host."""

_FREQUENT = 0.2
"""Seconds, Linux's least timeout. Updates further apart than this gain little from spare paths."""

_BULKY = 600
"""Bytes. Packets this large come from a sender with a lot to send."""

_CALM = 60.0
"""Seconds without a loss after which one path is enough again. The receiver closes idle ones."""

_SAFE_SEGMENT = 1220
"""Bytes in a segment that fits IPv6's least MTU, and so nearly every tunnel."""

_LEAST_SEGMENT = 536
"""Bytes in one that every IPv4 host must take (RFC 9293). It costs 6% more in headers."""

_YOUNG = 15.0
"""Seconds. A path that falls silent sooner than this met the same fault as the one before."""


class TcpDialer(Dialer):
    """In silence it opens a new path beside the old, and keeps whichever answers first.

    The silence may be a tunnel that drops large packets and sends no ICMP, so the new path has
    smaller segments. Its SYN tells the other end, which covers both directions.
    """

    def __init__(self, url: Url, on_packet: OnPacket, on_open: Callable[[], None]) -> None:
        super().__init__(url, on_packet, on_open)
        self._paths: deque[TcpPath] = deque()
        """The first took the last packet."""
        self._retired: dict[TcpPath, asyncio.TimerHandle] = {}
        self._attempts: set[asyncio.Task[None]] = set()
        self._closed = False
        self._dialled = self._sent = -math.inf
        self._lossy_until = self._bulky_until = self._spares_after = -math.inf
        self._run = 0
        """Frequent packets in a row since a loss. A pair or a probe alone does not need spares."""
        self._segment = 0
        """The most bytes in a segment of a new path, or 0 to leave that to the kernel."""

    @property
    def has_path(self) -> bool:
        return bool(self._paths)

    def send(self, packet: bytes) -> bool:
        time = now()
        if not self._paths:
            self._dial_if_idle()
            return False
        if len(packet) > _BULKY:
            # Large values side by side would only slow each other down.
            self._bulky_until = time + _CALM
        lossy = self._bulky_until <= time < self._lossy_until
        self._run = self._run + 1 if lossy and time - self._sent < _FREQUENT else 0
        if lossy:
            if self._run >= _MOST_PATHS and time >= self._spares_after:
                for _ in range(_MOST_PATHS - len(self._paths) - len(self._attempts)):
                    self._attempt([self._paths[0].endpoint], spare=True)
            self._take_turns()
        self._sent = time
        return self._paths[0].write(packet)

    def _dial_if_idle(self) -> None:
        if not self._attempts and now() - self._dialled >= _DIAL_SPACING:
            self.dial()

    def _take_turns(self) -> None:
        """Puts first the next path that no loss holds up, or failing that simply the next."""
        paths = self._paths
        paths.rotate(-1)
        paths.rotate(-next((i for i, path in enumerate(paths) if not path.is_stalled()), 0))

    def _open(self, addresses: list[Endpoint]) -> None:
        if self._paths and self._paths[0].is_moving():
            return
        if self._paths:
            again = self._segment and all(now() - path.opened < _YOUNG for path in self._paths)
            self._segment = _LEAST_SEGMENT if again else _SAFE_SEGMENT
        while self._paths:
            path = self._paths.pop()
            self._retired[path] = self._loop.call_later(RETIRED_LIFE, path.abort)
        self._attempt(addresses)

    def _attempt(self, addresses: list[Endpoint], *, spare: bool = False) -> None:
        self._dialled = now()
        attempt = self._loop.create_task(self._connect(addresses, spare))
        self._attempts.add(attempt)
        attempt.add_done_callback(self._attempts.discard)

    def _segmented_socket(self, family: int, segment: int) -> socket.socket:
        sock = self._socket(family)
        if segment:
            with contextlib.suppress(OSError, AttributeError):  # Not every system lets it be set.
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, segment)
        return sock

    async def _connect(self, addresses: list[Endpoint], spare: bool) -> None:
        segment = self._segment
        infos = [(family, socket.SOCK_STREAM, 0, "", address) for family, address in addresses]
        try:
            async with asyncio.timeout(RETIRED_LIFE):
                sock = await start_connection(
                    infos,
                    happy_eyeballs_delay=_DIAL_SPACING,
                    socket_factory=lambda info: self._segmented_socket(info[0], segment),
                )
            largest = MAX_TCP_FILL if self.subscribes else MAX_DATAGRAM
            path = await TcpPath.adopt(sock, self._received, self._lost, largest)
        except OSError as error:
            self._failed(os.strerror(error.errno) if error.errno else "cannot connect")
            return
        path.segment = segment
        if path.transport.is_closing():
            self._failed("the TCP connection was closed")
        elif not self._paths:
            self._paths.append(path)
            self._cancel_attempts()
            self._on_open()
        elif spare:
            self._paths.insert(1, path)
        else:
            path.abort()

    def _failed(self, problem: str) -> None:
        if self._paths:
            self._spares_after = now() + RETIRED_LIFE
        else:
            self.problem = problem

    def _cancel_attempts(self) -> None:
        for attempt in self._attempts:
            attempt.cancel()

    def _received(self, path: TcpPath, packet: bytes, resent: bool) -> None:
        if path.transport.is_closing():
            return
        if packets.is_reject(packet) and len(self._paths) > 1:
            path.abort()  # A load balancer gave this one to another receiver.
            return
        # Nearly every large value needs a repair, so for those it is part of the link's delay.
        resent = resent and now() >= self._bulky_until
        if resent and not self.subscribes:
            self._lossy_until = now() + _CALM
        if not self._on_packet(packet, resent):
            return
        if path not in self._paths:
            while self._paths:
                self._paths.pop().abort()
            self._paths.append(path)
            self._segment = path.segment  # It was only slow.
            self._retired.pop(path).cancel()
            self._cancel_attempts()
        self._abort_retired()
        self._send_reply()

    def _abort_retired(self) -> None:
        while self._retired:
            path, expiry = self._retired.popitem()
            expiry.cancel()
            path.abort()

    def _lost(self, path: TcpPath) -> None:
        if path in self._paths:
            self._paths.remove(path)
            self._failed("the TCP connection was closed")
            if self.subscribes and not self._closed:  # It may have nothing to send for a while.
                self._dial_if_idle()
        elif path in self._retired:
            self._retired.pop(path).cancel()

    def close(self) -> None:
        super().close()
        self._closed = True
        self._cancel_attempts()
        self._abort_retired()
        for path in self._paths:
            # What the kernel holds, such as the goodbye, still goes.
            path.transport.abort()
