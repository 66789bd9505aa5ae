"""The servers to try: those of the URL, and those that their cluster tells of."""

import contextlib
import ipaddress
import json
import socket
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from aoi_service.net.address import Url, parse_url

MAX_NODES = 64
"""Nodes in a URL, and likewise those that are remembered of what a cluster tells."""

_GREETING = 64 << 10
"""Bytes in a server's first line. One that lists 64 nodes has about 2,000."""


class Server(NamedTuple):
    host: str
    port: int
    name: str
    """What its certificate must have."""


class Servers:
    def __init__(self, urls: Sequence[Url]) -> None:
        self._given = [Server(url.host, url.port, url.host) for url in urls]
        self._turns = deque(self._given)

    def next(self) -> Server:
        self._turns.rotate(-1)
        return self._turns[-1]

    def learn(
        self, teller: Server, told: Iterable[tuple[str, int]], overheard: Iterable[tuple[str, int]]
    ) -> None:
        """What was `overheard` came before TLS began, so anyone on the path may have written it.

        Such a node must have `teller`'s name, and so must any that is known only by its address.
        """
        names = dict.fromkeys(overheard, teller.name)
        names |= {(host, port): teller.name if _is_address(host) else host for host, port in told}
        found = [Server(*address, name) for address, name in names.items()][:MAX_NODES]
        if not set(found) <= set(self._turns):
            others = [each for each in (*self._given, *found) if each != teller]
            self._turns = deque(dict.fromkeys([*others, teller]))


def overhear(server: Server, timeout: float) -> list[tuple[str, int]]:
    """The nodes in a server's greeting, which the client discards under TLS. It blocks."""
    try:
        with socket.create_connection(server[:2], timeout) as sock, sock.makefile("rb") as lines:
            return nodes_in(lines.readline(_GREETING))
    except (OSError, UnicodeError):
        return []


def nodes_in(greeting: bytes) -> list[tuple[str, int]]:
    """Whatever cannot be read is left out."""
    nodes = []
    with contextlib.suppress(ValueError, TypeError, LookupError, RecursionError):
        for text in json.loads(greeting.removeprefix(b"INFO "))["connect_urls"][:MAX_NODES]:
            url = parse_url("tcp://" + text)
            url.host.encode("idna")  # A lookup would raise.
            nodes.append((url.host, url.port))
    return nodes


def _is_address(host: str) -> bool:
    try:
        return bool(ipaddress.ip_address(host))
    except ValueError:
        return False
