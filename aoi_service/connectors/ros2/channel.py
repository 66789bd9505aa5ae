"""All that this end exchanges under one prefix: with its base, or with one of its robots.

Each end keeps a manifest in a stream. A far end counts once it has written that during this run,
since a hub also holds those of ends that crashed, and of this end's own earlier run.
"""

import math
from collections.abc import Collection
from dataclasses import replace
from itertools import count, islice
from typing import NamedTuple

from aoi_service.connectors.ros2 import names
from aoi_service.connectors.ros2.inbound import Inbound
from aoi_service.connectors.ros2.outbound import Outbound
from aoi_service.connectors.ros2.records import MOST_NAMES, Manifest, Offer, read, read_tag
from aoi_service.connectors.ros2.services import Services
from aoi_service.connectors.ros2.sides import Graph, Offers, Scope, Terms, Value

RENEWAL = 5.0
"""Seconds between manifests. One that has not changed costs a few bytes."""

LEASE = 30.0
"""Seconds of an end's silence, after which nothing is sent for it but queued topics."""

AWAY = 600.0
"""Seconds of its silence, after which its topics and services go."""

_MOST_ENDS = 100

_WEIGHT = 10.0
"""A topic waits for the manifest that wants it, so that must not wait behind a camera."""


class _End(NamedTuple):
    manifest: Manifest
    heard: float


class Channel:
    def __init__(self, scope: Scope, offers: Offers, now: float) -> None:
        self.scope = scope
        self.stream = scope.prefix + names.stream_of(names.BRIDGE, part=scope.end)
        self.outbound, self.inbound = Outbound(scope, offers), Inbound(scope)
        self.services = Services(scope, offers)
        self.ends: dict[str, _End] = {}
        """By the stream of its manifest."""
        self._graph = Graph({}, {}, {})
        self._told: object = None
        self._renew_at = -math.inf
        self.heard = now
        """When a far end was last heard, or else when the channel opened."""
        self._editions = count(1)

    def saw(self, graph: Graph, now: float) -> None:
        self._graph = graph.under(self.scope.namespace)
        self.outbound.saw(self._graph.publishers, now)
        self.services.saw(self._graph.services)

    def arrived(self, topic: str, value: Value, now: float) -> None:
        if not ((tag := read_tag(value.meta)) and self._is_near(tag.run)):
            self.inbound.arrived(topic, value, now)

    def _is_near(self, run: str) -> bool:
        """Each end would hear what the other published, so a command would go round for ever."""
        if is_near := run in self._graph.bridges:
            self.scope.link.warn(
                "a far bridge is also in this ROS domain, so nothing crosses between the two: "
                "give them different domains"
            )
        return is_near

    def met(self, value: Value, now: float) -> None:
        """Takes a far end's manifest, or its removal."""
        before, manifest = self.ends.pop(value.stream, None), read(Manifest, value.data)
        if manifest is None:
            if value.data is not None:
                self.scope.link.warn(f"{value.stream} is not the manifest of a ROS 2 bridge")
        elif len(self.ends) >= _MOST_ENDS:
            self.scope.link.warn(f"only {_MOST_ENDS} bridges may share a prefix")
        elif not self.scope.is_new(value):
            self._renew_at = now  # If that end lives, it answers with a newer one.
        else:
            self.ends[value.stream] = _End(manifest, min(value.born, now))
            self.heard = now
            if before is None or before.manifest.run != manifest.run:
                self._renew_at = now  # So that it can count this end too.

    def advance(self, asked: Collection[str] | None, now: float) -> None:
        """`asked` has the topics that other readers than bridges want, or is None for all."""
        self.ends = {name: end for name, end in self.ends.items() if now - end.heard < AWAY}
        ends = [end for end in self.ends.values() if not self._is_near(end.manifest.run)]
        # Of two ends that offer one name, the live one counts, and else the same one each time.
        ranked = sorted(ends, key=lambda end: (now - end.heard < LEASE, end.manifest.run))
        far = [end.manifest for end in ranked]
        live = [end.manifest for end in ends if now - end.heard < LEASE]
        topics = _topics(far, live)
        self.inbound.advance(topics, {each.run for each in far}, self._graph.subscribers, now)
        services = {n: (kind, each.run) for each in far for n, kind in each.services.items()}
        self.services.advance(dict(islice(services.items(), MOST_NAMES)))
        wanted = {topic for each in live for topic in each.wants}
        wanted.update(self.outbound.offered if asked is None else asked)
        awaited = {topic for each in far for topic in each.wants}
        self.outbound.advance(wanted, awaited, topics, now)
        self._tell(now)

    def _tell(self, now: float) -> None:
        scope = self.scope
        state = dict(self.outbound.offered), self.services.offered, self.inbound.wanted
        if state == self._told and now < self._renew_at:
            return
        if self._told is None:
            scope.link.begin(self.stream, "", Terms(weight=_WEIGHT))
        self._told, self._renew_at = state, now + RENEWAL
        topics, services, wants = state
        manifest = Manifest.model_construct(
            run=scope.run,
            edition=next(self._editions),
            topics=topics,
            services=services,
            wants=wants,
        )
        scope.link.publish(self.stream, manifest.plain(), now)

    def close(self) -> None:
        self.outbound.close()
        self.services.saw({})
        self.ends.clear()
        self.inbound.advance({}, (), {}, math.inf)
        self.services.advance({})
        if self._told is not None:
            self.scope.link.remove(self.stream)


def _topics(ranked: list[Manifest], live: list[Manifest]) -> dict[str, Offer]:
    """The last offer of each, which is latched only if it is so at every live end."""
    topics = {topic: offer for each in ranked for topic, offer in each.topics.items()}
    for each in live:
        for topic, offer in each.topics.items():
            if topics[topic].latched > offer.latched and topics[topic].type == offer.type:
                topics[topic] = replace(topics[topic], latched=False)
    return dict(islice(topics.items(), MOST_NAMES))
