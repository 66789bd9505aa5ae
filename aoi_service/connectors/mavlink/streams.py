"""The streams that a bridge publishes: their names, their terms and their limits."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, Protocol

from aoi_service.connectors.mavlink.classes import Class
from aoi_service.connectors.mavlink.frames import Address
from aoi_service.connectors.mavlink.parcels import Parcel, pack
from aoi_service.connectors.mavlink.routes import Routes

ROOT = "mavlink/"

MAX_STREAMS, MAX_STREAMS_PER_SYSTEM = 16_000, 2000
"""A vehicle has about 50, and one more for each aircraft or ship that it sees."""

MAX_UNSETTLED = 8192
"""Values of one queue that are on their way."""

_GONE = 60.0
"""Seconds of silence after which an instance, such as another aircraft, is removed."""


class Terms(NamedTuple):
    """As `Node.suggest` takes them."""

    weight: float
    queue: str | None
    expire: float | None
    plus_round_trip: bool


class Link(Protocol):
    """The daemon, as the logic sees it."""

    def begin(self, stream: str, terms: Terms) -> None: ...

    def publish(self, stream: str, value: bytes, born: float, settled: Callable[[], None]) -> None:
        """Calls `settled` later, when a queued value has arrived or never will. For a latest
        value it may do so at once."""

    def remove(self, stream: str) -> None: ...

    def dropped(self, reason: str, why: str) -> None:
        """`why` is one of a few fixed texts."""

    def warn(self, text: str) -> None:
        """Likewise."""


def name_of(source: Address, target: int, *rest: str | None) -> str:
    to = ("to", target) if target else ()
    return ROOT + "/".join(map(str, (*source, *to, *filter(None, rest))))


class Streams:
    def __init__(self, link: Link, routes: Routes) -> None:
        self._link, self._routes = link, routes
        self._terms: dict[int, dict[str, Terms]] = {}
        self._total = 0
        self._instances: dict[tuple[int, str], float] = {}
        self._unsettled: Counter[str] = Counter()

    def backlog(self, source: Address, order: str) -> int:
        return self._unsettled[name_of(source, 0, order)]

    def send(
        self,
        source: Address,
        target: int,
        label: str,
        kind: Class,
        parcel: Parcel,
        born: float,
        instance: str | None = None,
        settled: Callable[[], None] = lambda: None,
    ) -> None:
        """`settled` is called once, also if the parcel is dropped."""
        terms = self._terms_of(source, target, kind)
        name = name_of(source, 0 if kind.order else target, label, instance)
        queue = terms.queue
        if queue and self._unsettled[queue] >= MAX_UNSETTLED:
            self._link.dropped("queue_full", "the link is too slow for the messages that wait")
            return settled()
        if not self._open(source[0], name, terms):
            self._link.dropped("stream_limit", "there are too many kinds of message")
            return settled()
        if instance:
            self._instances[source[0], name] = born

        def settle() -> None:
            if queue:
                self._unsettled[queue] -= 1
            settled()

        if queue:
            self._unsettled[queue] += 1
        return self._link.publish(name, pack(parcel), born, settle)

    def _terms_of(self, source: Address, target: int, kind: Class) -> Terms:
        queue = kind.order and name_of(source, 0, kind.order)
        if kind.expiry(self._routes.round_trip(target)) == kind.least:
            return Terms(kind.weight, queue, kind.least, False)
        return Terms(kind.weight, queue, kind.margin, kind.margin is not None)

    def _open(self, system: int, name: str, terms: Terms) -> bool:
        """An expiry can be changed, but to be rid of one the stream must begin again."""
        known = self._terms.setdefault(system, {})
        if (before := known.get(name)) == terms:
            return True
        if before and before.expire and not terms.expire:
            self._close(system, name)
        if name not in known:
            if len(known) >= MAX_STREAMS_PER_SYSTEM or self._total >= MAX_STREAMS:
                return False
            self._total += 1
        known[name] = terms
        self._link.begin(name, terms)
        return True

    def _close(self, system: int, name: str) -> None:
        del self._terms[system][name]
        self._instances.pop((system, name), None)
        self._total -= 1
        self._link.remove(name)

    def sweep(self, now: float) -> None:
        for key in [key for key, born in self._instances.items() if now - born > _GONE]:
            self._close(*key)
