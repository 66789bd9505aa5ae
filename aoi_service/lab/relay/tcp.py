"""The relay over TCP. Each frame crosses the link as one packet, or a policer as segments.

A stream cannot lose a frame, so a lost one is sent again, as TCP would, and those behind it
wait. That is one round trip late if a later frame arrives to show the gap, and otherwise after
a timeout. There is no congestion window.
"""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from aoi_service.lab.link.model import TCP_SEGMENT, tcp_size
from aoi_service.lab.relay.crossing import FORWARD, MAX_CLIENTS, REVERSE, LiveLink
from aoi_service.lab.relay.target import Target
from aoi_service.limits import MAX_TCP_PACKET
from aoi_service.net.address import BACKLOG
from aoi_service.net.throttle import ThrottledLog
from aoi_service.protocol.wire.framing import Deframer, frame
from aoi_service.reasons import PacketError

_LEAST_TIMEOUT = 0.2
"""Seconds added to the round trip for a retransmission timeout: Linux's TCP_RTO_MIN."""

_MOST_TIMEOUTS = 8
"""Timeouts in a row, each twice the last, that end a connection: over 50 s."""

_MOST_FRAMES = 1000
_MOST_BYTES = 256 << 10
"""What one direction of a connection holds before it stops reading, like a TCP window."""

_CONNECT_WITHIN = 5.0
"""Seconds."""


@dataclass(slots=True)
class _Frame:
    data: bytes
    tries: int = 0
    timeouts: int = 0
    progress: int = 0
    """How many frames had arrived, in any order, when it was last sent."""
    lost: bool = False
    arrived: bool = False


class _Half:
    """One direction of one connection."""

    def __init__(self, link: LiveLink, direction: int, writer: asyncio.StreamWriter) -> None:
        self._link = link
        self._direction = direction
        self._writer = writer
        self._frames: deque[_Frame] = deque()
        self._size = 0
        self._progress = 0
        self._moved = asyncio.Event()

    async def run(self, reader: asyncio.StreamReader) -> bool:
        """True once the near end has closed and its last frame is across.

        False if the far end closed first. What that end had sent may still be on its way here.
        """
        deframer = Deframer(MAX_TCP_PACKET)
        try:
            while data := await _read(reader):
                for piece in self._pieces(deframer.feed(data)):
                    await self._hold_at_most(_MOST_FRAMES - 1)
                    self._frames.append(_Frame(piece))
                    self._size += len(piece)
                    self._send(self._frames[-1], 0)
                await self._writer.drain()
            await self._hold_at_most(0)
        except OSError:
            return False
        return True

    def _pieces(self, packets: Iterable[bytes]) -> Iterator[bytes]:
        for data in map(frame, packets):
            # Whole, a frame that is larger than a policer's bucket would never cross.
            most = TCP_SEGMENT if self._link.policed[self._direction] else len(data)
            yield from (data[at : at + most] for at in range(0, len(data), most))

    async def _hold_at_most(self, frames: int) -> None:
        while len(self._frames) > frames or self._size > _MOST_BYTES:
            if self._writer.is_closing():
                raise ConnectionResetError
            self._moved.clear()
            await self._moved.wait()

    def _send(self, sent: _Frame, tries: int, timed_out: bool = False) -> None:
        if sent.tries != tries:
            return
        sent.tries += 1
        # As in TCP, progress ends the backing off. A backlog at a policer is not a dead link.
        sent.timeouts = sent.timeouts + timed_out if sent.progress == self._progress else 0
        sent.progress = self._progress
        if sent.timeouts >= _MOST_TIMEOUTS:
            _close(self._writer)
        if self._writer.is_closing():
            self._moved.set()
            return
        sent.lost = False
        size = tcp_size(len(sent.data))
        if not self._link.carry(self._direction, size, partial(self._arrive, sent)):
            sent.lost = True
            timeout = (_LEAST_TIMEOUT + sum(self._link.transit)) * 2**sent.timeouts
            self._link.after(timeout, partial(self._send, sent, sent.tries, True))

    def _arrive(self, arrived: _Frame) -> None:
        arrived.arrived = True
        self._progress += 1
        frames = self._frames
        if frames[0] is not arrived:
            self._report_gaps(arrived)
        while frames and frames[0].arrived:
            data = frames.popleft().data
            self._size -= len(data)
            if not self._writer.is_closing():
                self._writer.write(data)
        self._moved.set()

    def _report_gaps(self, arrived: _Frame) -> None:
        """News of the frames missing before this one goes back, and they are sent again."""
        back = self._link.transit[1 - self._direction]
        for earlier in self._frames:
            if earlier is arrived:
                return
            if earlier.lost:
                earlier.lost = False
                self._link.after(back, partial(self._send, earlier, earlier.tries))


class TcpRelay:
    def __init__(self, link: LiveLink, target: Target) -> None:
        self._link = link
        self._target = target
        self._servers: list[asyncio.Server] = []
        self._clients: set[asyncio.Task[None]] = set()
        self._log = ThrottledLog("aoi_service.link")

    async def listen(self, sock: socket.socket) -> None:
        self._servers.append(await asyncio.start_server(self._accept, sock=sock, backlog=BACKLOG))

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._clients) >= MAX_CLIENTS:
            self._log.warning("clients", f"refused a client: the relay has {MAX_CLIENTS}")
            writer.close()
            return
        client = asyncio.create_task(self._serve(reader, writer))
        self._clients.add(client)
        client.add_done_callback(self._clients.discard)
        client.add_done_callback(lambda _: _close(writer))

    async def _connect(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter] | None:
        for endpoint in list(self._target.addresses):
            try:
                async with asyncio.timeout(_CONNECT_WITHIN):
                    return await asyncio.open_connection(*endpoint[1][:2])
            except OSError as error:
                self._target.failed(endpoint, error)
        return None

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if (far := await self._connect()) is None:
            return
        far_reader, far_writer = far
        halves = [
            asyncio.create_task(_Half(self._link, FORWARD, far_writer).run(reader)),
            asyncio.create_task(_Half(self._link, REVERSE, writer).run(far_reader)),
        ]
        try:
            running = set(halves)
            while running:
                done, running = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
                if any(half.result() for half in done):
                    break
        except PacketError as error:
            self._log.warning("frame", f"closed a connection: {error.detail}")
        finally:
            for half in halves:
                half.cancel()
            _close(far_writer)

    def close(self) -> None:
        for server in self._servers:
            server.close()
        for client in self._clients:
            client.cancel()


async def _read(reader: asyncio.StreamReader) -> bytes:
    """A reset is an end like any other."""
    with contextlib.suppress(OSError):
        return await reader.read(1 << 16)
    return b""


def _close(writer: asyncio.StreamWriter) -> None:
    """Unlike `close`, this never waits on a peer that does not read. The kernel's part goes."""
    writer.transport.abort()
