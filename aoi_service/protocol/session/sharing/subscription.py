"""One subscription at the receiver, and the address that it has proved."""

import hmac
import math
from collections.abc import Callable, Hashable
from typing import Protocol

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.session.link import HEARTBEAT
from aoi_service.protocol.streams.patterns import Matcher, matcher
from aoi_service.protocol.wire import packets, subscriptions
from aoi_service.units import SECONDS_IN

_MOST_CHALLENGES = 4
"""Addresses that may be unproved at once: as many as a subscriber dials."""

_BEAT_BYTES = 1000
"""Of a budget, between heartbeats. They then take about an eighth of it."""

_LONGEST_BEAT = 25.0
"""Seconds. Many NATs keep a UDP port for only 30."""


def heartbeat_within(budget: int | None) -> float:
    """The seconds between an idle subscription's packets, for the `budget` in its hello."""
    spacing = _BEAT_BYTES * SECONDS_IN["h"] / budget if budget else 0.0
    return min(max(spacing, HEARTBEAT), _LONGEST_BEAT)


class Route(Hashable, Protocol):
    """The way back to where a packet came from. Equal routes reach the same place."""

    @property
    def tcp(self) -> bool: ...

    def send(self, packet: bytes) -> bool:
        """False if the packet could not leave now. Only a driver calls it."""

    def repaired(self, packet: bytes) -> bool:
        """Whether TCP had to repair a loss for this ACK to come."""


class Subscription:
    """`inward` opens the subscriber's packets, and `outward` seals ours.

    Invariant: `route` is None, or an address that has shown that it hears us. Any other is sent
    one challenge for each request that it brings, and a challenge is the shorter of the two.
    """

    def __init__(
        self,
        now: float,
        connection_id: int,
        key: Key,
        hello: packets.Hello,
        route: Route,
        inward: ChaCha20Poly1305,
        outward: ChaCha20Poly1305,
    ) -> None:
        self.id, self.key, self.hello = connection_id, key, hello
        self.inward, self.outward = inward, outward
        self.heartbeat = heartbeat_within(hello.budget)
        self.opened = self.heard = now
        self.probed = -math.inf
        self.tcp = route.tcp
        self.route: Route | None = route
        """Only one who got the welcome can make a request. So that proves the address that the
        welcome went to, unless it went to another as well."""
        self.patterns: dict[str, None] = {}
        self.newest = -1
        """The number of the last request that was acted on."""
        self._challenges: dict[Route, bytes] = {}

    @property
    def identity(self) -> tuple[bytes, bytes, int | None]:
        """The same in each subscription that one run of a subscriber makes on one link."""
        return self.key.secret, self.hello.sender, self.hello.subscribe

    @property
    def wants(self) -> Matcher:
        """The names that it has asked for, and may read. One that peeks is served apart."""
        return matcher(self.key.read, () if self.hello.peeks else tuple(self.patterns))

    @property
    def has_backlog(self) -> bool:
        """Whether queued values wait for it while it is away."""
        return self.hello.queues and not self.hello.peeks

    def prove(self, token: bytes) -> bool:
        """Moves to the address that was sent `token`, and says whether there was one."""
        for route, expected in self._challenges.items():
            if hmac.compare_digest(token, expected):
                self.route, self._challenges = route, {}
                return True
        return False

    def challenge(self, number: int, route: Route, random: Callable[[int], bytes]) -> bytes:
        """The answer to request `number`. Each number is answered once at the most."""
        token = self._challenges.pop(route, None) or random(subscriptions.TOKEN_SIZE)
        self._challenges[route] = token
        if len(self._challenges) > _MOST_CHALLENGES:
            del self._challenges[next(iter(self._challenges))]
        return subscriptions.seal(self.outward.encrypt, packets.CHALLENGE, self.id, number, token)
