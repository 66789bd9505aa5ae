"""Far topics: their publishers here, which of them are wanted, and what is published.

Invariants: a value that is not latched is published when it comes or never, and only by the run
during which it was made, unless it waited in a queue. A latched one is held while its sender's run
lasts.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from aoi_service.connectors.ros2 import cdr, parts
from aoi_service.connectors.ros2.latched import Latched, Part
from aoi_service.connectors.ros2.outbound import LINGER, MOST_PARTS, depth_of
from aoi_service.connectors.ros2.records import MOST_NAMES, Offer, Tag, read_tag
from aoi_service.connectors.ros2.sides import Endpoint, Scope, Value

_MATCHING, _DISCOVERY = 0.5, 3.0
"""Seconds for a new publisher to meet a subscriber that we know of, and to find one."""

_MOST_WAITING, _MOST_WAITING_BYTES = 10_000, 8 << 20
"""Queued values that wait for that, and their bytes: one full queue. Past it they go at once."""


@dataclass
class _Outlet:
    """A topic's first publisher. Latched values have others, which come and go with them."""

    offer: Offer
    opened: float
    lasts: float = -math.inf
    """Until then it stays although nobody offers it, since a queue's backlog is still coming."""
    waiting: list[tuple[Value, Tag, bytes]] | None = field(default_factory=list)
    """Queued values, until it has met its subscribers."""


class Inbound:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.wanted: list[str] = []
        self._outlets: dict[str, _Outlet] = {}
        self._runs: Collection[str] = ()
        self._latched: dict[str, Latched] = {}
        self._changed: set[str] = set()
        self._due: defaultdict[str, list[tuple[bytes, float]]] = defaultdict(list)
        self._waiting_values = self._waiting_bytes = 0

    def advance(
        self,
        offers: Mapping[str, Offer],
        runs: Collection[str],
        subscribers: Mapping[str, Sequence[Endpoint]],
        now: float,
    ) -> None:
        """`offers` are those of the ends with these `runs`."""
        if runs != self._runs:
            self._runs = runs
            self._changed.update(self._latched)
        for topic, outlet in list(self._outlets.items()):
            if offers.get(topic, outlet.offer if now < outlet.lasts else None) != outlet.offer:
                self._close(topic)
        for topic in offers.keys() - self._outlets.keys():
            self._open(topic, offers[topic], now)
        self.wanted = sorted(
            topic
            for topic in self._outlets.keys() & subscribers.keys()
            if sum(self._suits(topic, each) for each in subscribers[topic])
        )
        for topic, outlet in self._outlets.items():
            if outlet.waiting is not None:
                patience = _MATCHING if topic in self.wanted else _DISCOVERY
                if now - outlet.opened >= patience:
                    self._release(topic, outlet)
        self.flush()

    def _open(self, topic: str, offer: Offer, now: float) -> None:
        self._outlets[topic] = _Outlet(offer, now)
        self._advertise(topic, "", depth_of(offer))
        self._changed.add(topic)

    def _close(self, topic: str) -> None:
        self._release(topic, self._outlets[topic])
        self.flush()
        del self._outlets[topic]
        latched = self._latched.get(topic) or Latched()
        for slot in ["", *latched.slots]:
            self._scope.ros.send("unadvertise", self._scope.key(topic, slot))
        latched.slots = {}
        self._changed.add(topic)

    def _release(self, topic: str, outlet: _Outlet) -> None:
        waiting, outlet.waiting = outlet.waiting or [], None
        for value, tag, data in waiting:
            self._waiting_values -= 1
            self._waiting_bytes -= len(data)
            self._take(topic, value, tag, data)

    def _advertise(self, topic: str, slot: str, depth: int) -> None:
        scope, offer = self._scope, self._outlets[topic].offer
        details = scope.namespace + topic, offer.type, offer.reliable, offer.latched, depth
        scope.ros.send("advertise", scope.key(topic, slot), *details)

    def _suits(self, topic: str, subscriber: Endpoint) -> bool:
        offer, hashed = self._outlets[topic].offer, subscriber.hash
        if subscriber.type != offer.type:
            why = f"its type is {subscriber.type}, and the far end's is {offer.type}"
        elif hashed and offer.hash and hashed != offer.hash:
            why = f"its {offer.type} is defined otherwise than the far end's: use one version"
        elif subscriber.reliable > offer.reliable:
            why = "it asks for reliable, and the far publisher is best effort"
        elif subscriber.latched > offer.latched:
            why = "it asks for transient local, and the far topic is volatile or expires"
        else:
            return True
        self._scope.link.warn(f"a subscriber to {self._scope.namespace}{topic} gets nothing: {why}")
        return False

    def arrived(self, topic: str, value: Value, now: float) -> None:
        """Call `flush` once all that came together has been given."""
        data, tag = value.data, read_tag(value.meta)
        if not (tag and isinstance(data, bytes) and cdr.is_cdr(data)):
            self._unlatch(topic, value.stream)
        elif not (value.queued and self._holds_back(topic, value, tag, data, now)):
            self._take(topic, value, tag, data)

    def _holds_back(self, topic: str, value: Value, tag: Tag, data: bytes, now: float) -> bool:
        """A backlog can come before the manifest that offers its topic, or outlast it."""
        if topic not in self._outlets and len(self._outlets) < MOST_NAMES:
            self._open(topic, tag.offer, now)
        if (outlet := self._outlets.get(topic)) is None:
            return False
        outlet.lasts = now + LINGER
        if outlet.waiting is None or value.expires < math.inf:
            return False
        if self._waiting_values >= _MOST_WAITING or self._waiting_bytes >= _MOST_WAITING_BYTES:
            self._release(topic, outlet)
            return False
        outlet.waiting.append((value, tag, data))
        self._waiting_values += 1
        self._waiting_bytes += len(data)
        return True

    def _take(self, topic: str, value: Value, tag: Tag, data: bytes) -> None:
        outlet = self._outlets.get(topic)
        if tag.offer.latched and value.expires == math.inf:
            self._latch(topic, value, Part(tag, value.born, data))
            if outlet and outlet.offer.latched:
                return
        else:
            self._unlatch(topic, value.stream)
        if outlet is None or not (value.queued or self._scope.is_new(value)):
            return
        if outlet.offer.type != tag.offer.type or outlet.offer.latched:
            self._scope.link.warn(f"far ends differ on the type or the durability of {topic}")
        else:
            self._due[topic].append((data, value.expires))

    def _latch(self, topic: str, value: Value, part: Part) -> None:
        held = self._latched.setdefault(topic, Latched()).parts
        if value.stream not in held and len(held) >= MOST_PARTS:
            del held[min(held, key=lambda stream: held[stream].born)]
        held[value.stream] = part
        self._changed.add(topic)
        if value.queued:  # The next must not replace it.
            self.flush()

    def _unlatch(self, topic: str, stream: str) -> None:
        if (latched := self._latched.get(topic)) and stream in latched.parts:
            del latched.parts[stream]
            self._changed.add(topic)

    def flush(self) -> None:
        scope = self._scope
        for topic, due in self._due.items():
            offer = self._outlets[topic].offer
            if parts.can_join(offer.type) and not offer.queued:
                deadline = min(expires for _, expires in due)
                due = [(each, deadline) for each in parts.join(offer.type, (d for d, _ in due))]
            for data, deadline in due:
                scope.ros.send("publish", scope.key(topic), deadline, data)
        self._due.clear()
        while self._changed:
            if latched := self._latched.get(topic := self._changed.pop()):
                self._refill(topic, latched)

    def _refill(self, topic: str, latched: Latched) -> None:
        scope, outlet = self._scope, self._outlets.get(topic)
        if outlet and outlet.offer.latched:
            for slot, is_new, data in latched.changes(outlet.offer, self._runs):
                if is_new:
                    self._advertise(
                        topic, slot, depth_of(outlet.offer) if outlet.offer.queued else 1
                    )
                if data is None:
                    scope.ros.send("unadvertise", scope.key(topic, slot))
                else:
                    scope.ros.send("publish", scope.key(topic, slot), math.inf, data)
        if not latched.parts:
            del self._latched[topic]
