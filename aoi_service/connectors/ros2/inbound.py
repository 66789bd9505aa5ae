"""Far topics: their publishers here, which of them are wanted, and what is published.

Invariants: a value that is not latched is published when it comes or never, and only by the run
during which it was made, unless it waited in a queue. A latched one is published while its
sender's run lasts.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from aoi_service.connectors.ros2 import cdr, parts
from aoi_service.connectors.ros2.outbound import MOST_PARTS, depth_of
from aoi_service.connectors.ros2.records import Offer, Tag, read_tag
from aoi_service.connectors.ros2.sides import Endpoint, Scope, Value

_UNION = "union"
"""The slot of the one publisher that holds all of a topic's parts."""

_MOST_LATCHED = 20_000
"""Parts in one channel, which is as many streams as a sender may have."""

EARLY, _MOST_EARLY = 10.0, 10_000
"""Seconds after the start, and values. A queue's backlog comes before ROS has found its readers."""


class _Latched(NamedTuple):
    tag: Tag
    born: float
    data: bytes


class Inbound:
    """A topic's first publisher has the slot "". Latched values have others, which go with them."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self.wanted: list[str] = []
        self._outlets: dict[str, Offer] = {}
        self._runs: Collection[str] = ()
        self._latched: defaultdict[str, dict[str, _Latched]] = defaultdict(dict)
        """By topic and stream."""
        self._slots: defaultdict[str, dict[str, bytes]] = defaultdict(dict)
        """What each latched publisher holds, by topic and slot."""
        self._changed: set[str] = set()
        self._due: defaultdict[str, list[tuple[bytes, float]]] = defaultdict(list)
        self._early: list[tuple[str, Value]] = []

    def advance(
        self,
        offers: Mapping[str, Offer],
        runs: Collection[str],
        subscribers: Mapping[str, Sequence[Endpoint]],
        now: float,
    ) -> None:
        """`offers` are those of the ends with these `runs`."""
        scope, was_wanted = self._scope, set(self.wanted)
        for topic in [each for each, offer in self._outlets.items() if offers.get(each) != offer]:
            del self._outlets[topic]
            for slot in ["", *self._slots.pop(topic, ())]:
                scope.ros.send("unadvertise", scope.key(topic, slot))
        for topic in offers.keys() - self._outlets.keys():
            self._outlets[topic] = offers[topic]
            self._advertise(topic, "", depth_of(offers[topic]))
            self._changed.add(topic)
        if runs != self._runs:
            self._runs = runs
            self._changed.update(self._latched)
        self.wanted = sorted(
            topic
            for topic in offers.keys() & subscribers.keys()
            if sum(self._suits(topic, each) for each in subscribers[topic])
        )
        early, self._early = self._early, []
        for topic, value in early:
            if topic in was_wanted:  # Its publisher has had a moment to meet the subscriber.
                self.arrived(topic, value, math.inf)
            elif now - scope.started < EARLY:
                self._early.append((topic, value))

    def _advertise(self, topic: str, slot: str, depth: int) -> None:
        scope, offer = self._scope, self._outlets[topic]
        qos = offer.reliable, offer.latched, depth
        scope.ros.send(
            "advertise", scope.key(topic, slot), scope.namespace + topic, offer.type, *qos
        )

    def _suits(self, topic: str, subscriber: Endpoint) -> bool:
        offer, hashed = self._outlets[topic], subscriber.hash[:4].hex()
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
        if value.stream in self._latched.get(topic, ()):
            del self._latched[topic][value.stream]
            self._changed.add(topic)
        if not (tag and isinstance(data, bytes) and cdr.is_cdr(data)):
            return
        starting = now - self._scope.started < EARLY and len(self._early) < _MOST_EARLY
        if value.queued and starting and (topic not in self.wanted or self._is_early(topic)):
            self._early.append((topic, value))
        elif tag.offer.latched and value.expires == math.inf:
            self._latch(topic, value, _Latched(tag, value.born, data))
        elif value.queued or self._scope.is_new(value):
            outlet = self._outlets.get(topic)
            if outlet and not outlet.latched and outlet.type == tag.offer.type:
                self._due[topic].append((data, value.expires))
            elif outlet and outlet.latched:
                self._scope.link.warn(f"{topic} is latched at one far end, and not at another")

    def _is_early(self, topic: str) -> bool:
        return any(topic == each for each, _ in reversed(self._early))

    def _latch(self, topic: str, value: Value, latched: _Latched) -> None:
        total = sum(map(len, self._latched.values()))
        if total >= _MOST_LATCHED or len(self._latched.get(topic, ())) >= MOST_PARTS:
            self._scope.link.warn(f"{topic} has too many latched parts: later ones are dropped")
            return
        self._latched[topic][value.stream] = latched
        self._changed.add(topic)
        if value.queued:  # The next must not replace it.
            self.flush()

    def flush(self) -> None:
        scope = self._scope
        for topic, due in self._due.items():
            if (outlet := self._outlets.get(topic)) is None:
                continue
            if parts.can_join(outlet.type) and not outlet.queued:
                deadline = min(expires for _, expires in due)
                joined = parts.join(outlet.type, (data for data, _ in due))
                due = [(data, deadline) for data in joined]
            for data, deadline in due:
                scope.ros.send("publish", scope.key(topic), deadline, data)
        self._due.clear()
        while self._changed:
            self._refill(self._changed.pop())

    def _refill(self, topic: str) -> None:
        """Makes the topic's latched publishers hold what the far ends' do."""
        scope, outlet = self._scope, self._outlets.get(topic)
        held = self._latched.get(topic) or self._latched.pop(topic, {})
        if outlet is None or not outlet.latched:
            return
        current = {
            stream: each.data
            for stream, each in sorted(held.items(), key=lambda item: item[1].born)
            if each.tag.run in self._runs and each.tag.offer.type == outlet.type
        }
        if is_union := parts.can_join(outlet.type) and not outlet.queued:
            union = parts.union(outlet.type, current.values())
            current = {f"{_UNION}{index}": data for index, data in enumerate(union)}
        slots = self._slots[topic]
        for slot in slots.keys() - current.keys():
            scope.ros.send("unadvertise", scope.key(topic, slot))
        for slot, data in current.items():
            if slot not in slots:
                self._advertise(topic, slot, depth_of(outlet) if outlet.queued else 1)
            # Equal messages of one publisher are each news, but an equal union is not.
            if slots.get(slot) is not data and not (slots.get(slot) == data and is_union):
                scope.ros.send("publish", scope.key(topic, slot), math.inf, data)
        self._slots[topic] = current
