"""One end of the bridge, with no I/O. It has a channel with no prefix, and one for each robot.

Tell it what ROS and the far end say. Call `flush` after values that came together, and `advance`
after anything else and a few times a second.
"""

from collections import Counter
from collections.abc import Collection
from functools import lru_cache
from typing import Any

from aoi_service.connectors.ros2 import names
from aoi_service.connectors.ros2.channel import AWAY, Channel
from aoi_service.connectors.ros2.sides import Graph, Link, Ros, Scope, Value
from aoi_service.connectors.ros2.target import Target

_MOST_ROBOTS = 1000

_parse = lru_cache(maxsize=20_000)(names.parse)


def _root(prefix: str) -> str:
    return prefix.partition("/")[0]


class Router:
    def __init__(
        self, link: Link, ros: Ros, target: Target, end: str, run: str, now: float
    ) -> None:
        self._scope, self._target = Scope(link, ros, "", "", end, run, now), target
        self._graph = Graph({}, {}, {})
        self._channels: dict[str, Channel] = {}
        self._asked: dict[str, Collection[str]] = {}
        self._due: set[Channel] = set()
        self.home = self._open("", now)
        self.is_answered = False
        """Whether a bridge, or a receiver that speaks for its readers, has ever been heard."""
        self.sends_all = False
        """Set it if the far end can say nothing. It holds until that is disproved."""

    def _open(self, prefix: str, now: float) -> Channel:
        namespace = names.namespace_of(prefix)

        @lru_cache(maxsize=20_000)
        def offers(name: str, kind: str) -> bool:
            matches = self._target.offers(namespace + name) or self._target.offers(name)
            if matches and not names.can_cross(name, kind):
                self._scope.link.warn(f"{name} cannot cross: its name or type is too long or odd")
                return False
            return matches

        channel = Channel(self._scope._replace(prefix=prefix, namespace=namespace), offers, now)
        channel.saw(self._graph, now)
        self._channels[prefix] = channel
        return channel

    def saw(self, graph: Graph, now: float) -> None:
        self._graph = graph
        for channel in self._channels.values():
            channel.saw(graph, now)

    def heard(self, report: str, key: tuple[str, str, str], *details: Any, now: float) -> None:
        """Takes the agent's report of a message, a request or a response."""
        prefix, name, _ = key
        if (channel := self._channels.get(prefix)) is None:
            return
        if report == "message":
            born, data, publisher = details
            channel.outbound.heard(name, born, data, publisher, now)
        elif report == "request":
            channel.services.requested(name, *details)
        else:
            channel.services.responded(name, *details)

    def arrived(self, value: Value, now: float) -> None:
        if (name := _parse(value.stream)) is None:
            return
        if name.kind == names.ASKED:
            self.is_answered = True
            self.ask(name.prefix, value.data)
        elif (channel := self._channel(name.prefix, value, now)) is None:
            return
        elif name.kind == names.TOPIC:
            channel.arrived(name.subject, value, now)
            self._due.add(channel)
        elif name.kind in (names.CALL, names.REPLY):
            channel.services.arrived(name.kind, name.subject, value)
        elif name.kind == names.BRIDGE:
            channel.met(value, now)
            self.is_answered |= bool(channel.ends)
            self._advance(channel, now)

    def _channel(self, prefix: str, value: Value, now: float) -> Channel | None:
        if prefix in self._channels or value.data is None:
            return self._channels.get(prefix)
        if len(self._channels) > _MOST_ROBOTS:
            self._scope.link.warn(f"only {_MOST_ROBOTS} robots are bridged")
            if not self._make_room(_root(prefix)):
                return None
        return self._open(prefix, now)

    def _make_room(self, root: str) -> bool:
        """A key's scope is mostly one root, so the root that has most robots gives one up."""
        counts = Counter(map(_root, filter(None, self._channels)))
        largest, most = counts.most_common(1)[0]
        if yields := most > counts[root] + 1:
            last = next(each for each in reversed(self._channels) if _root(each) == largest)
            self._channels.pop(last).close()
        return yields

    def ask(self, prefix: str, topics: object) -> None:
        """Takes the value of a channel's `@asked`."""
        if isinstance(topics, list) and topics:
            self._asked[prefix] = [each for each in topics if isinstance(each, str)]
        else:
            self._asked.pop(prefix, None)

    @property
    def prefixes(self) -> Collection[str]:
        return self._channels.keys()

    def flush(self) -> None:
        while self._due:
            self._due.pop().inbound.flush()

    def advance(self, now: float) -> None:
        for prefix, channel in list(self._channels.items()):
            if prefix and now - channel.heard > AWAY:
                self._channels.pop(prefix).close()
            else:
                self._advance(channel, now)

    def _advance(self, channel: Channel, now: float) -> None:
        asked = self._asked.get(channel.scope.prefix, ())
        channel.advance(None if self.sends_all and not self.is_answered else asked, now)

    def close(self) -> None:
        for channel in self._channels.values():
            channel.close()
