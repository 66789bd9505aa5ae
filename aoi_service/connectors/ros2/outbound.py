"""Local topics: which are offered, and the streams of those that are wanted."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from aoi_service.connectors.ros2 import names, parts
from aoi_service.connectors.ros2.records import MOST_NAMES, Offer, Tag
from aoi_service.connectors.ros2.sides import Endpoint, Offers, Scope, Terms

COMMAND_EXPIRY = 0.5
"""Seconds. It is how long ROS's own drive controllers obey a velocity by default."""

LINGER = 5.0
"""Seconds for which a topic outlasts its publishers, so that their last messages cross."""

QUEUED_LINGER = 30.0
"""Seconds for which a queued topic outlasts its far subscribers, so that they can restart."""

MOST_PARTS = 1000
"""Of one topic. Past that, the one that has been still for longest is dropped."""

_STILL = 60.0
"""Seconds without a message, after which a part that is not latched has gone."""

_COMMANDS = {
    "geometry_msgs/msg/Twist",
    "geometry_msgs/msg/TwistStamped",
    "ackermann_msgs/msg/AckermannDrive",
    "ackermann_msgs/msg/AckermannDriveStamped",
    "control_msgs/msg/JointJog",
    "sensor_msgs/msg/Joy",
}
_EVENTS = {"rcl_interfaces/msg/Log", "rcl_interfaces/msg/ParameterEvent"}


def depth_of(offer: Offer) -> int:
    """The messages that DDS keeps for a slow reader."""
    return 1000 if offer.queued or parts.has_parts(offer.type) else 5


class _Part(NamedTuple):
    publisher: bytes
    heard: float


@dataclass
class _Feed:
    """A subscription, and its streams."""

    offer: Offer
    mark: str
    """It ends each stream's name while another end offers the same topic."""
    meta: bytes
    wanted: float
    parts: dict[str, _Part] = field(default_factory=dict)
    """By stream, with the one that has been still for longest first."""
    numbers: dict[bytes, int] = field(default_factory=dict)
    """Of a latched topic's publishers."""


class Outbound:
    def __init__(self, scope: Scope, offers: Offers) -> None:
        self._scope, self._offers = scope, offers
        self.offered: dict[str, Offer] = {}
        self._publishers: Mapping[str, Sequence[Endpoint]] = {}
        self._orphans: dict[str, float] = {}
        """When each offered topic that has no publisher lost its last."""
        self._feeds: dict[str, _Feed] = {}

    def saw(self, publishers: Mapping[str, Sequence[Endpoint]], now: float) -> None:
        before = self._publishers
        self._publishers = {
            name: each for name, each in publishers.items() if self._offers(name, each[0].type)
        }
        for topic in before.keys() - self._publishers.keys():
            self._orphans[topic] = now
        for topic, endpoints in self._publishers.items():
            self._orphans.pop(topic, None)
            if topic not in self.offered and len(self.offered) >= MOST_NAMES:
                self._scope.link.warn(f"only {MOST_NAMES} topics are offered: narrow the patterns")
            elif topic not in self.offered or endpoints != before.get(topic):
                self.offered[topic] = self._offer(topic, endpoints)

    def _offer(self, topic: str, endpoints: Sequence[Endpoint]) -> Offer:
        """A subscription hears only publishers that promise as much as it asks for."""
        scope, first = self._scope, endpoints[0]
        local, stream = scope.namespace + topic, self._stream(topic)
        if len(kinds := {each.type for each in endpoints}) > 1:
            listed = " and ".join(sorted(kinds))
            scope.link.warn(f"{local} is published as {listed}: only {first.type} crosses")
        alike = [each for each in endpoints if each.type == first.type]
        terms = _terms(topic, first.type)
        # A latched publisher would hand a late joiner a value that has expired.
        expires = terms.expire is not None or scope.link.expires(stream, local)
        return Offer(
            type=first.type,
            hash=first.hash,
            reliable=all(each.reliable for each in alike),
            latched=all(each.latched for each in alike) and not expires,
            queued=terms.queue is not None or scope.link.is_queued(stream, local),
        )

    def advance(
        self, wanted: Collection[str], awaited: Collection[str], shared: Collection[str], now: float
    ) -> None:
        """`awaited` are wanted by ends that may be out of touch. Other ends offer `shared` too."""
        for topic in [topic for topic, since in self._orphans.items() if now - since > LINGER]:
            del self._orphans[topic]
            self.offered.pop(topic, None)
        for topic in self._feeds.keys() - self.offered.keys():
            self._close(topic)
        for topic, offer in self.offered.items():
            is_wanted = topic in wanted or (offer.queued and topic in awaited)
            mark = self._scope.end if topic in shared else ""
            if feed := self._feeds.get(topic):
                feed.wanted = now if is_wanted else feed.wanted
                is_wanted |= offer.queued and now - feed.wanted < QUEUED_LINGER
                if feed.mark != mark and not offer.latched:
                    self._rename(feed, mark)
                if is_wanted and (feed.offer, feed.mark) == (offer, mark):
                    self._prune(topic, feed, now)
                    continue
                self._close(topic)
            if is_wanted:
                self._open(topic, offer, mark, now)

    def _open(self, topic: str, offer: Offer, mark: str, now: float) -> None:
        scope = self._scope
        self._feeds[topic] = _Feed(offer, mark, Tag(run=scope.run, offer=offer).pack(), now)
        depth = MOST_PARTS if offer.latched else depth_of(offer)
        qos = offer.reliable, offer.latched, depth
        scope.ros.send("subscribe", scope.key(topic), scope.namespace + topic, offer.type, *qos)

    def _close(self, topic: str) -> None:
        self._scope.ros.send("unsubscribe", self._scope.key(topic))
        for stream in self._feeds.pop(topic).parts:
            self._scope.link.remove(stream)

    def _rename(self, feed: _Feed, mark: str) -> None:
        """The subscription stays, so nothing is missed. A latched one is made anew instead."""
        feed.mark = mark
        for stream in list(feed.parts):
            self._drop(feed, stream)

    def close(self) -> None:
        for topic in list(self._feeds):
            self._close(topic)

    def _prune(self, topic: str, feed: _Feed, now: float) -> None:
        """A latched part goes with its publisher, and any other when it has long been still."""
        if feed.offer.latched:
            present = {b"", *(each.id for each in self._publishers.get(topic, ()))}
            gone = [
                stream
                for stream, part in feed.parts.items()
                if part.publisher not in present and now - part.heard > LINGER
            ]
        else:
            still = itertools.takewhile(
                lambda each: now - each[1].heard > _STILL, feed.parts.items()
            )
            gone = [stream for stream, _ in still] if parts.has_parts(feed.offer.type) else []
        for stream in gone:
            self._drop(feed, stream)

    def _drop(self, feed: _Feed, stream: str) -> None:
        publisher = feed.parts.pop(stream).publisher
        feed.numbers.pop(publisher, None)
        self._scope.link.remove(stream)

    def heard(self, topic: str, born: float, data: bytes, publisher: bytes, now: float) -> None:
        if (feed := self._feeds.get(topic)) is None:
            return
        link, offer = self._scope.link, feed.offer
        # A queue loses nothing, so its messages can stay as they are.
        pieces = {parts.WHOLE: data} if offer.queued else parts.split(offer.type, data)
        for part, piece in pieces.items():
            if part == parts.WHOLE and offer.latched:
                part = _number(feed.numbers, publisher)
            stream = self._stream(topic, "@".join(filter(None, [part, feed.mark])))
            if feed.parts.pop(stream, None) is None:
                if len(feed.parts) >= MOST_PARTS:
                    self._drop(feed, next(iter(feed.parts)))
                if not link.begin(stream, self._scope.namespace + topic, _terms(topic, offer.type)):
                    continue
            feed.parts[stream] = _Part(publisher, now)
            link.publish(stream, piece, born, feed.meta)

    def _stream(self, topic: str, part: str = "") -> str:
        return self._scope.prefix + names.stream_of(names.TOPIC, topic, part)


def _terms(topic: str, kind: str) -> Terms:
    if kind in _COMMANDS or "cmd_vel" in topic:
        return Terms(expire=COMMAND_EXPIRY)
    return Terms(queue=kind) if kind in _EVENTS else Terms()


def _number(numbers: dict[bytes, int], publisher: bytes) -> str:
    """A publisher's part. Its id would leave a new stream behind at a hub after each crash."""
    if publisher not in numbers:
        taken = set(numbers.values())
        numbers[publisher] = next(each for each in itertools.count(1) if each not in taken)
    return parts.WHOLE if numbers[publisher] == 1 else str(numbers[publisher])
