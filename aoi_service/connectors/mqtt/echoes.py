"""What a sink does with a value that came from its own broker. `route.py` says how it knows.

Such an echo is dropped, with one exception. When a topic is written at both brokers at once, each
may end on the other's message. Each sink then gets an echo while its own publication still stands,
and one of them publishes it, so that the brokers agree again. Its source then sends that as a new
message. A queue skips nothing, so if both did that, the two messages would change places for ever.
"""

from collections.abc import Callable
from typing import NoReturn

from mqtt5 import PublishPacket

from aoi_service.connectors import Node
from aoi_service.connectors.mqtt.ledger import Ledger, version
from aoi_service.connectors.mqtt.meta import Meta
from aoi_service.connectors.mqtt.route import Route, broker_id, daemon_id, format_via, via_among
from aoi_service.connectors.mqtt.session import Session
from aoi_service.connectors.mqtt.url import Broker
from aoi_service.net.changes import ChangedStreams
from aoi_service.net.events import Change


class Echoes:
    def __init__(self, broker: Broker, node: Node, ledger: Ledger) -> None:
        self.is_blind = False
        """The broker does not show us all that others publish to our topics."""
        self._id, self._daemon = broker_id(broker), daemon_id(node.urls[0])
        self._subscribes = not node.listens
        self._ledger = ledger
        self._doubted: ChangedStreams[Change] = ChangedStreams(ledger.streams, empty=True)

    def via(self, route: Route) -> str:
        return format_via(self._daemon, route)

    def saw(self, message: PublishPacket) -> None:
        """Takes a message from the broker, which may be a replay of our own."""
        topic = self._ledger.topics.get(message.topic)
        if topic and via_among(message.user_properties)[0] != self._daemon:
            topic.standing = None

    def is_echo(self, stream: Change, meta: Meta) -> bool:
        """Whether a value or a removal must stay away from this broker, at least for now."""
        if self._id not in meta.route:
            return False
        if meta.route[-1] == self._id:
            # A sender that reads a broker of our name is more likely on a clone of this host.
            return self._subscribes or stream.peer.local
        if stream.queued or not self.mends(stream, meta):  # A queued one mends in its turn.
            return True
        if self._ledger.topic(stream.name).mending == version(stream):
            return False
        self._doubted.note(stream)
        return True

    def mends(self, stream: Change, meta: Meta) -> bool:
        """Whether an echo is to be published, once the broker has shown all that it has taken."""
        topic = self._ledger.topics.get(stream.name)
        if topic is None or self.is_blind or not meta.retain:
            return False
        if stream.queued:  # More may have followed the message that it echoes, even an equal one.
            return topic.standing is not None and self._id > meta.route[-1]
        if topic.standing in (None, hash(stream.packed)):
            return False
        # Only one sink gets an echo that overwrote, and only one has a value against a deletion.
        return meta.overwrote or stream.removed or self._id > meta.route[-1]

    async def run(self, session: Session, offer: Callable[[Change], None]) -> NoReturn:
        """An echo can outrun the broker's own word of that message. So one is offered again only
        once the broker has answered a later request."""
        while True:
            await self._doubted.wait()
            streams = [self._doubted.pop() for _ in range(len(self._doubted))]
            if not await session.barrier():
                continue
            for stream in streams:
                topic = self._ledger.topics.get(stream.name)
                held = self._ledger.streams.get(stream.name)
                if topic and (held and version(held)) == (
                    None if stream.removed else version(stream)
                ):
                    topic.mending = version(stream)
                    offer(stream)
