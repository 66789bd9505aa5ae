"""What dialling by UDP and by TCP share: finding the receiver, again and again."""

import asyncio
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import chain, zip_longest

from aoi_service.net.address import Endpoint, Url, look_up
from aoi_service.net.clock import now
from aoi_service.net.dscp import mark
from aoi_service.net.link_url import is_address
from aoi_service.net.worker import Worker

RETIRED_LIFE = 15.0
"""Seconds that a doubted path stays open. It may only be slow, and its ACKs still count."""

_LOOKUP_SPACING = 5.0
"""Seconds between lookups of a name whose addresses are known but silent."""

OnPacket = Callable[[bytes, bool], bool]
"""Takes a packet and whether TCP repaired a loss to bring it, and says if it was authentic."""


class Dialer(ABC):
    """A sender's or subscriber's path to the receiver. It queues nothing.

    The path that brings an authentic packet is kept. `on_open` is called when one becomes ready.
    """

    def __init__(self, url: Url, on_packet: OnPacket, on_open: Callable[[], None]) -> None:
        self.problem = ""
        """The last thing that went wrong, for the log."""
        self.via = ""
        """The interface or local address that new paths leave by, if not the default."""
        self.dscp = 0
        self.subscribes = False
        """Whether it is a subscriber's. Data then comes in, and on one path only."""
        self.reply: bytes | None = None
        """`on_packet` may leave an answer here. It goes by the path that the packet came by."""
        self._loop = asyncio.get_running_loop()
        self._url = url
        self._on_packet = on_packet
        self._on_open = on_open
        self._worker = Worker("aoi-dns")
        self._lookup: asyncio.Future[list[Endpoint]] | None = None
        self._looked_up = -float("inf")
        self._turn = 0
        self._addresses: list[Endpoint] = []
        try:
            self._addresses, self._named = look_up(url, socket.AI_NUMERICHOST), False
        except OSError:
            self._named = True

    @abstractmethod
    def send(self, packet: bytes) -> bool:
        """False if the packet could not leave now."""

    @abstractmethod
    def _open(self, addresses: list[Endpoint]) -> None:
        """Starts a new path to any of `addresses`."""

    def _send_reply(self) -> None:
        reply, self.reply = self.reply, None
        if reply is not None:
            self.send(reply)

    def _socket(self, family: int) -> socket.socket:
        """Raises OSError, as it does for as long as `via` is absent."""
        sock = socket.socket(family, self._url.kind)
        try:
            mark(sock, self.dscp)
            if is_address(self.via):
                local = socket.getaddrinfo(self.via, 0, family, flags=socket.AI_NUMERICHOST)
                sock.bind(local[0][4])
            elif self.via:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self.via.encode())
        except OSError:
            sock.close()
            raise
        return sock

    def dial(self) -> None:
        """Opens a new path, from a new port, and asks again where the name points."""
        overdue = not self._addresses or now() - self._looked_up >= _LOOKUP_SPACING
        if self._named and self._lookup is None and overdue:
            self._looked_up = now()
            self._lookup = self._worker.call(lambda: look_up(self._url))
            self._lookup.add_done_callback(self._looked)
        if self._addresses:
            first = self._turn % len(self._addresses)
            self._turn += 1
            self._open(self._addresses[first:] + self._addresses[:first])

    def _looked(self, lookup: asyncio.Future[list[Endpoint]]) -> None:
        self._lookup = None
        if error := lookup.exception():
            self.problem = f"cannot resolve {self._url.host}: {getattr(error, 'strerror', error)}"
        elif set(found := lookup.result()) != set(self._addresses):
            # The families alternate, so that a dead one cannot hide the other.
            preferred = [each for each in found if each[0] == found[0][0]]
            others = [each for each in found if each[0] != found[0][0]]
            self._addresses = [each for each in chain(*zip_longest(preferred, others)) if each]
            self._turn = 0
            self.dial()

    def close(self) -> None:
        if self._lookup is not None:
            self._lookup.remove_done_callback(self._looked)
            self._lookup.cancel()
        self._worker.close()
