"""Who a stream's values come from."""

import math
from typing import TYPE_CHECKING

from aoi_service import limits
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.health.record import Health
from aoi_service.protocol.wire.packets import Hello

if TYPE_CHECKING:
    from aoi_service.protocol.streams.latest.mirror import Mirror
    from aoi_service.protocol.streams.latest.store import Stream


class Peer:
    """One run of a sender, across its links and reconnections."""

    __slots__ = (
        "__weakref__",
        "bonded",
        "cost",
        "gone",
        "health",
        "heard",
        "heartbeat",
        "key",
        "local",
        "origin",
        "sender",
        "started",
        "streams",
    )

    def __init__(self, now: float, hello: Hello, key: Key) -> None:
        self.sender = self.origin = hello.sender
        """`origin` is its id for subscribers, who know nothing of its key."""
        self.started = now - hello.uptime
        self.heartbeat = min(hello.heartbeat, limits.MAX_HEARTBEAT)
        self.cost = hello.cost
        self.bonded = hello.links > 1
        """It has several links, so a value that comes twice is no fault."""
        self.key = key
        self.local = False
        """It is the receiver itself, which publishes too."""
        self.heard = now
        self.gone = False
        self.health = Health(reports=hello.health and hello.format > 1)
        self.streams: dict[str, Stream] = {}

    def stop(self) -> None:
        self.gone = True

    def is_same(self, other: "Peer") -> bool:
        """Anyone may claim any id, so a sender is a key and an id."""
        return self.sender == other.sender and self.key.id == other.key.id

    @property
    def is_relayed(self) -> bool:
        """Whether it sends to a receiver upstream, and not to this one."""
        return False

    def comes_from(self, run: bytes, key: Key) -> bool:
        """Whether its values come from this subscriber, which must not get them back."""
        return self.sender == run and self.key.secret == key.secret

    def may_write(self, name: str) -> bool:
        return self.key.allows(name)

    def is_live(self, now: float) -> bool:
        patience = limits.SILENT_HEARTBEATS * self.heartbeat
        return self.local or (not self.gone and now - self.heard < patience)


class Origin(Peer):
    """For a subscriber, a sender beyond the receiver. We hear of it for as long as we hear the
    receiver, and that has not said that it is gone."""

    def __init__(self, now: float, sender: bytes, mirror: "Mirror", key: Key) -> None:
        super().__init__(now, Hello(sender, 0.0, mirror.heartbeat, 0.0, False), key)
        self.bonded, self.started = True, -math.inf  # The receiver does not say when it started.
        self._mirror, self.health = mirror, Health(relayed=True)

    @property
    def heard(self) -> float:
        return self.health.at - self.health.report.seconds if self.gone else self._mirror.heard

    @heard.setter
    def heard(self, _: float) -> None:
        pass
