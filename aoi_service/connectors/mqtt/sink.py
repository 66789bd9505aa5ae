"""Streams as topics: which to publish, and when. `ledger.py` explains the stamps."""

import asyncio
from collections.abc import Mapping
from typing import NoReturn

from mqtt5 import PublishPacket

from aoi_service.connectors import Node
from aoi_service.connectors.brokers.holds import Holds
from aoi_service.connectors.brokers.queues import QueueHeads
from aoi_service.connectors.brokers.reconnect import RETRY, lingering, until_one_fails
from aoi_service.connectors.brokers.stamp import Stamp, stamp_among
from aoi_service.connectors.handover import Handover
from aoi_service.connectors.mqtt.echoes import Echoes
from aoi_service.connectors.mqtt.ledger import Item, Ledger, Notice, is_present, version
from aoi_service.connectors.mqtt.meta import (
    PLAIN,
    QUEUED,
    Meta,
    is_retained,
    meta_of,
    properties_of,
)
from aoi_service.connectors.mqtt.queue import QueueWriter
from aoi_service.connectors.mqtt.reconnect import stay_connected
from aoi_service.connectors.mqtt.route import MAX_ROUTE, Route, via_among
from aoi_service.connectors.mqtt.session import Session
from aoi_service.connectors.mqtt.status import Statuses
from aoi_service.connectors.mqtt.sweep import Sweeper
from aoi_service.connectors.mqtt.topics import topic_problem
from aoi_service.connectors.mqtt.url import Broker
from aoi_service.connectors.mqtt.writer import TopicWriter
from aoi_service.limits import MAX_STREAMS
from aoi_service.net.changes import ChangedStreams
from aoi_service.net.clock import now
from aoi_service.net.events import Change
from aoi_service.net.throttle import ThrottledLog
from aoi_service.reasons import Reason

_HOLD_OFF = 3 * RETRY
"""Seconds after connecting in which streams whose sender has left wait, so that the receiver it
went to, which is reconnecting too, goes first."""

_BATCH = 64
"""Topics subscribed to in one round trip, and a tenth of those looked over in one turn."""

_SUBSCRIBING = "#"
"""Stands for all subscriptions among the holds. It is no topic's name."""


class Sink:
    def __init__(self, broker: Broker, node: Node) -> None:
        self._broker = broker
        self._node = node
        self._log = ThrottledLog("aoi_service.mqtt")
        self._ledger = ledger = Ledger(node.held)
        self._holds = Holds(self._retry)
        self._echoes = Echoes(broker, node, ledger)
        handover = Handover(node, broker.url)
        self._writer = TopicWriter(
            broker.url, ledger, self._holds, self._echoes, handover, self._skip, self._settled
        )
        self._heads = QueueHeads(handover)
        self._queue = QueueWriter(broker.url, ledger, self._echoes, self._writer, self._skip)
        self._statuses = Statuses(broker.status, ledger, self._announce) if broker.status else None
        # These last for one connection.
        self._session: Session | None = None
        self._unchecked: ChangedStreams[Item] = ChangedStreams(node.held, empty=True)
        """Due, once the broker has shown what it holds."""
        self._checking: dict[str, None] = {}
        self._subscribed: set[str] = set()
        self._leaving: set[str] = set()
        self._sweeper = Sweeper(node, ledger, self._subscribed, self._delete, self._withdraw)

    async def run(self) -> None:
        for stream in self._node.held.values():
            self._changed(stream)
        jobs = [
            stay_connected(self._broker, self._use, self._failed),
            self._heads.run(self._forward),
        ]
        jobs += [self._statuses.run()] if self._statuses else []
        try:
            with self._node.watch(self._changed), self._heads.taking():
                await lingering(self._is_busy, *jobs)
        finally:
            self._holds.close()

    def _is_busy(self) -> bool:
        return bool(self._unchecked or self._checking or self._heads) or self._writer.is_busy()

    def _failed(self) -> None:
        self._node.count(Reason.SINK_ERROR)

    def _skip(self, kind: str, message: str) -> None:
        self._failed()
        self._log.warning(kind, message)

    def _changed(self, stream: Change) -> None:
        if self._statuses:
            self._statuses.note(stream)
        if not stream.packed:
            meta = meta_of(stream) or PLAIN
            is_topic = meta.retain and not topic_problem(stream.name)
            if is_topic and not self._echoes.is_echo(stream, meta):
                self._delete(stream.name, meta.route)
            return
        if (notice := self._ledger.notices.get(stream.name)) and is_retained(stream):
            if notice.lasting and stream.peer.local:  # It is a status that our source has read.
                return
            del self._ledger.notices[stream.name]
        self._offer(stream)

    async def _forward(self, change: Change, missed: int) -> None:
        """A queued message that is retained is state, once it has had its turn."""
        self._heads.finish(change, await self._queue.forward(change, missed))
        if not change.removed and is_retained(change):
            self._changed(change)
        elif self._statuses:
            self._statuses.note(change)
        topic = self._ledger.topics.get(change.name)
        if change.removed and topic and topic.standing is not None and self._session is not None:
            self._ledger.note_deleted(change.name)
            self._unchecked.note(change)  # To see whether the deletion stands.

    def _delete(self, name: str, route: Route) -> None:
        self._sweeper.replaced(name)
        self._announce(Notice(name, b"", self._ledger.own_stamp(now()), Meta(route=route)))

    def _announce(self, notice: Notice) -> None:
        notices = self._ledger.notices
        if notice.name not in notices and len(notices) >= MAX_STREAMS:
            problem = f"{MAX_STREAMS} deletions wait for {self._broker.url}"
            self._skip("backlog", f"{problem}, so {notice.name!r} may stay retained there")
            return
        notices[notice.name] = notice
        self._offer(notice)

    def _settled(self, notice: Notice) -> None:
        if not notice.lasting and self._ledger.notices.get(notice.name) is notice:
            self._withdraw(notice.name)

    def _withdraw(self, name: str) -> None:
        self._ledger.notices.pop(name, None)
        if (stream := self._ledger.streams.get(name)) is None:
            self._ledger.topics.pop(name, None)
            self._holds.clear(name)
        elif not is_retained(stream):
            self._offer(stream)
        self._leave(name)

    def _retry(self, name: str) -> None:
        if item := self._ledger.get(name):
            self._offer(item)

    def _offer(self, item: Item) -> None:
        if item.name in self._subscribed:
            self._writer.add(item)
            return
        meta = PLAIN if isinstance(item, Notice) else meta_of(item) or PLAIN
        if not isinstance(item, Notice) and self._echoes.is_echo(item, meta):
            return
        if meta.inventory:
            self._sweeper.note(item.name)
        elif self._session is not None and meta.retain:
            self._unchecked.note(item)
        elif self._session is not None:
            self._writer.add(item)
            if item.name not in self._ledger.topics:
                self._unchecked.wake()  # To drop what is kept for forgotten streams.

    async def _use(self, session: Session) -> None:
        session.on_message = self._compare
        try:
            await until_one_fails(
                self._writer.run(session),
                self._check(session),
                self._refill(session),
                self._echoes.run(session, self._changed),
                self._sweeper.run(session, lambda: self._may_subscribe(session)),
            )
        finally:
            self._session = None
            for names in (self._unchecked, self._checking, self._subscribed, self._leaving):
                names.clear()

    async def _refill(self, session: Session) -> None:
        """The broker may be a new one, which has nothing."""
        self._session, ledger = session, self._ledger
        left = []
        tables: list[Mapping[str, Item]] = [ledger.notices, ledger.streams]
        for index, (table, name) in enumerate([(each, name) for each in tables for name in each]):
            if (item := table.get(name)) and is_present(item):
                self._offer(item)
            elif item:
                left.append((table, name, version(item)))
            if not index % (10 * _BATCH):
                await asyncio.sleep(0)
        await asyncio.sleep(_HOLD_OFF)
        for index, (table, name, then) in enumerate(left):
            if (item := table.get(name)) and then == version(item):
                topic = ledger.topic(name)
                # MQTT 3.1.1 has no stamps, so a value that was handed over is not risked again.
                risked = session.v5 or topic.published != then or is_present(item)
                if risked and then != topic.beaten:
                    self._offer(item)
            if not index % (10 * _BATCH):
                await asyncio.sleep(0)

    def _may_subscribe(self, session: Session) -> bool:
        return session.v5 and not self._holds.is_held(_SUBSCRIBING, 0)

    async def _check(self, session: Session) -> NoReturn:
        """Subscribes to new topics, which brings their retained messages to `_compare`."""
        while True:
            if not self._leaving:
                await self._unchecked.wait()
            for name in self._ledger.forgotten():
                self._withdraw(name)
            while self._leaving:
                names = [self._leaving.pop() for _ in range(min(_BATCH, len(self._leaving)))]
                if self._may_subscribe(session):
                    await session.unsubscribe(names)
            while self._unchecked and len(self._checking) < _BATCH:
                name = self._unchecked.pop().name
                if problem := topic_problem(name):
                    self._skip("name", f"stream {name!r} cannot be an MQTT topic: {problem}")
                elif name not in self._subscribed:
                    self._checking[name] = None
            if self._checking and self._may_subscribe(session):
                await self._subscribe(session, list(self._checking))
            for name in self._checking:
                if name not in self._leaving:
                    self._ledger.topic(name)
                    self._subscribed.add(name)
                if item := self._ledger.get(name):
                    self._writer.add(item)
            self._checking.clear()
            await asyncio.sleep(0)

    async def _subscribe(self, session: Session, names: list[str]) -> None:
        """Publishing goes on whatever comes of it, since one receiver needs no subscriptions."""
        answered = False
        try:
            refused = await session.subscribe(names, no_local=True)
            # Nothing marks the last retained message, but a later request is answered after it.
            answered = await session.barrier() and None not in refused.values()
            if refused:
                self._report_blind(next(iter(refused)))
        finally:
            if answered:
                self._holds.clear(_SUBSCRIBING)
            else:
                self._holds.hung_up(_SUBSCRIBING, 0)
            if self._holds.is_held(_SUBSCRIBING, 0):
                self._report_blind(names[0])

    def _report_blind(self, name: str) -> None:
        if not self._echoes.is_blind:
            self._echoes.is_blind = True
            effect = "which matters only if several receivers feed it"
            problem = f"does not let us watch some topics, such as {name!r}"
            self._log.warning("blind", f"{self._broker.url} {problem}, {effect}")

    def _leave(self, name: str) -> None:
        if name in self._subscribed or name in self._checking:
            self._subscribed.discard(name)
            if topic := self._ledger.topics.get(name):
                topic.written_on = topic.standing = None
            self._leaving.add(name)
            self._unchecked.wake()

    def _compare(self, message: PublishPacket) -> None:
        """Takes what another client published to one of our topics, or what was retained there."""
        name, theirs = message.topic, stamp_among(message.user_properties)
        if message.retain:
            self._sweeper.found(name, theirs, QUEUED in message.user_properties)
        else:
            self._sweeper.replaced(name)
        # What the broker sends before our PUBACK, it took before our message.
        if not self._writer.is_writing(name):
            self._echoes.saw(message)
        item = self._ledger.get(name)
        watched = name in self._subscribed or name in self._checking
        if item is None or theirs is None or not watched:
            return
        topic = self._ledger.topic(name)
        if message.retain and topic.written_on is not self._session:
            topic.keep_for(message.message_expiry_interval)
        order = self._ledger.compare(item, theirs)
        if not order and message.retain:
            topic.kept = self._session, version(item)
        # An earlier stamp in a replay is one that ours has replaced already, or is due to.
        if order > 0 and not message.retain and name in self._subscribed:
            topic.kept = None
            self._writer.add(item)
        elif order < 0:
            topic.beaten = version(item)
            if QUEUED in message.user_properties:  # It had its turn, whatever is held here.
                return
            if message.retain and topic.written_on is self._session:
                self._put_back(message, theirs)
                return
            self._leave(name)
            if isinstance(item, Notice):
                self._settled(item)

    def _put_back(self, message: PublishPacket, stamp: Stamp) -> None:
        """EMQX may show what it retained only after we have replaced it with an older value."""
        expiry, route = message.message_expiry_interval, via_among(message.user_properties)[1]
        meta = Meta(expiry=expiry, properties=properties_of(message), route=route[:MAX_ROUTE])
        self._announce(Notice(message.topic, message.payload, stamp, meta, present=False))
