"""The receiver's side of TCP. A client is a stranger until it sends an authentic packet."""

import asyncio
import socket
import sys
from collections import Counter, deque
from collections.abc import Callable

from aoi_service import limits
from aoi_service.net.address import BACKLOG, Address
from aoi_service.net.clock import now
from aoi_service.net.tcp.path import TcpWire
from aoi_service.net.turns import TurnsDriver
from aoi_service.protocol.connection.receiving import Receipt
from aoi_service.protocol.session.sharing.subscription import Route
from aoi_service.protocol.shares import Shares
from aoi_service.protocol.wire.framing import Deframer, frame
from aoi_service.reasons import PacketError, Reason

if sys.platform != "win32":
    import resource

_STRANGER_PATIENCE = 15.0
"""Seconds that a stranger may stay silent: a handshake on the longest of links."""

_PACKET = 48
"""Bytes of memory that a waiting packet takes besides its data."""

_SELECTABLE = 384
"""Of the 512 sockets that `select` takes on Windows, those that HTTP clients leave."""


def _file_limit() -> int:
    if sys.platform == "win32":
        return _SELECTABLE
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return soft if soft > 0 else 1 << 20


class TcpListeners:
    """All of a receiver's TCP sockets, which share its limits.

    `answer` gives the reply to a packet, `patience` how long a connection may stay silent, and
    `drop` counts and logs a client that is turned away.
    """

    def __init__(
        self,
        answer: Callable[[bytes, Address, Route], Receipt],
        patience: Callable[[int], float],
        drop: Callable[[Reason, str, Address], None],
        turns: TurnsDriver,
    ) -> None:
        self.turns = turns
        self.answer = answer
        self.patience = patience
        self.drop = drop
        self._servers: list[asyncio.Server] = []
        # Each is in order of arrival. `_bulky` are the strangers in the middle of a large packet.
        self._known: dict[_Client, int] = {}
        self._strangers: dict[_Client, None] = {}
        self._bulky: dict[_Client, None] = {}
        self._by_key: Shares[_Client] = Shares()
        self._buffered: dict[_Client, int] = {}
        self._all_buffered = 0
        self._paths: Counter[int] = Counter()
        """How many known clients carry each connection id."""
        self._spares: dict[_Client, None] = {}
        """The known clients whose connection already had one."""
        # Running out of descriptors would take HTTP and the sinks down too.
        self._most_strangers = min(limits.MAX_TCP_STRANGERS, _file_limit() // 4)
        self._most_known = min(limits.MAX_CONNECTIONS, _file_limit() // 2)

    async def listen(self, sock: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        server = await loop.create_server(lambda: _Client(self), sock=sock, backlog=BACKLOG)
        self._servers.append(server)

    def greet(self, client: "_Client") -> None:
        self._crowd_in(self._strangers, self._most_strangers, client)

    def note_bulky(self, client: "_Client") -> None:
        self._crowd_in(self._bulky, limits.MAX_TCP_BULKY, client)

    def _crowd_in(self, crowd: dict["_Client", None], most: int, client: "_Client") -> None:
        """The oldest makes way, since an honest client does not stay a stranger for long."""
        crowd[client] = None
        if len(crowd) > most:
            next(iter(crowd)).refuse(Reason.HANDSHAKE_LIMIT, f"over {most} unproven TCP clients")

    def admit(self, client: "_Client", connection_id: int, key: bytes) -> None:
        """At the limit, the key that has most clients makes way. Within a key, one sender's spare
        path makes way for another's only one."""
        self.forget(client)
        self._known[client], client.key = connection_id, key
        self._by_key.add(key, client)
        self._paths[connection_id] += 1
        if self._paths[connection_id] > 1:
            self._spares[client] = None
        if len(self._known) > self._most_known:
            detail = f"over {self._most_known} TCP connections (at most half of ulimit -n)"
            largest = self._by_key.yields_to(key)
            spares = (each for each in reversed(self._spares) if largest in (None, each.key))
            leaver = next(spares, self._by_key.oldest(largest) if largest else client)
            leaver.refuse(Reason.CONNECTION_LIMIT, detail)

    def note_buffered(self, client: "_Client", size: int) -> None:
        """Past the limit, the key that has most loses its fullest clients."""
        self._all_buffered += size - self._buffered.pop(client, 0)
        if size:
            self._buffered[client] = size
        while self._all_buffered > limits.MAX_TCP_BUFFERED:
            by_key: Counter[bytes] = Counter()
            for each, held in self._buffered.items():
                by_key[each.key] += held
            largest = max(by_key, key=by_key.__getitem__)
            own = (each for each in self._buffered if each.key == largest)
            detail = f"TCP clients had over {limits.MAX_TCP_BUFFERED} bytes waiting"
            max(own, key=self._buffered.__getitem__).refuse(Reason.MEMORY_LIMIT, detail)

    def revoke(self, key: bytes) -> None:
        for client in list(self._by_key.of(key)):
            client.abort()

    def forget(self, client: "_Client") -> None:
        self._by_key.discard(client.key, client)
        self._all_buffered -= self._buffered.pop(client, 0)
        for crowd in (self._strangers, self._bulky, self._spares):
            crowd.pop(client, None)
        if (connection_id := self._known.pop(client, None)) is not None:
            self._paths[connection_id] -= 1
            if not self._paths[connection_id]:
                del self._paths[connection_id]

    def expire(self, now: float) -> None:
        for client in [c for c in (*self._known, *self._strangers) if now > c.expires]:
            client.abort()

    def close(self) -> None:
        for server in self._servers:
            server.close()
        for client in [*self._known, *self._strangers]:
            client.abort()


class _Client(TcpWire):
    """It is also the `Route` to a subscriber."""

    tcp = True

    def __init__(self, listeners: TcpListeners) -> None:
        super().__init__()
        self._listeners = listeners
        self._deframer = Deframer(limits.MAX_TCP_PACKET)
        self.key = b""
        """The id of the key that it has proved."""
        self._unanswered: deque[bytes] = deque()
        self._unanswered_bytes = 0
        self._is_paused = False
        self._connection_id: int | None = None
        self._patience = _STRANGER_PATIENCE
        self.expires = now() + _STRANGER_PATIENCE

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._origin: Address = transport.get_extra_info("peername") or ("unknown", 0)
        self._listeners.greet(self)

    def send(self, packet: bytes) -> bool:
        return self.write(packet)

    def repaired(self, packet: bytes) -> bool:
        return self.has_resent() or self.was_held_up(packet)

    def data_received(self, data: bytes) -> None:
        try:
            packets = self._deframer.feed(data)
        except PacketError as error:
            self.refuse(error.reason, error.detail)
            return
        self._unanswered += packets
        self._unanswered_bytes += sum(map(len, packets))
        if not self._is_paused:
            self._take_waiting()

    def _take_turn(self) -> None:
        if not self.transport.is_closing():
            self._answer_next()
            self._take_waiting()

    def _take_waiting(self) -> None:
        """While a packet waits for its key's turn, the rest stay in the kernel."""
        turns, waiting = self._listeners.turns, self._unanswered
        while waiting and not self.transport.is_closing():
            if turns.is_shared and turns.defers(waiting[0], self._take_turn, 0):
                break
            self._answer_next()
        if self.transport.is_closing():
            return
        if self._is_paused != bool(waiting):
            self._is_paused = bool(waiting)
            (self.transport.pause_reading if waiting else self.transport.resume_reading)()
        held = self._deframer.buffered + self._unanswered_bytes + _PACKET * len(waiting)
        self._listeners.note_buffered(self, held)
        if self._connection_id is not None:
            self.expires = now() + self._patience
        elif self._deframer.buffered > limits.MAX_DATAGRAM and not self.transport.is_closing():
            self.expires = now() + _STRANGER_PATIENCE
            self._listeners.note_bulky(self)

    def _answer_next(self) -> None:
        packet = self._unanswered.popleft()
        self._unanswered_bytes -= len(packet)
        reply, connection_id, _ = self._listeners.answer(packet, self._origin, self)
        if reply is None and connection_id is None and self._connection_id is None:
            self.abort()
            return
        # A sender that reads no ACKs must not make us keep them.
        if reply and not self.transport.get_write_buffer_size():
            self.transport.write(frame(reply))
        if connection_id is not None and connection_id != self._connection_id:
            self._connection_id = connection_id
            self._patience = self._listeners.patience(connection_id)
            self._listeners.admit(self, connection_id, self._listeners.turns.key_of(packet))

    def refuse(self, reason: Reason, detail: str) -> None:
        self._listeners.drop(reason, detail, self._origin)
        self.abort()

    def abort(self) -> None:
        self.connection_lost(None)
        self.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._listeners.forget(self)
        # A job that waits for its turn still refers to this client.
        self._unanswered.clear()
        self._deframer = Deframer(limits.MAX_TCP_PACKET)
