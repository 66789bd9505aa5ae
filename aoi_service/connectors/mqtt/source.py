"""Topics as streams, whose values are the payloads, as bytes."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, NoReturn

from mqtt5 import PublishPacket

from aoi_service.connectors import Node
from aoi_service.connectors.brokers.reconnect import BrokerError, until_one_fails
from aoi_service.connectors.brokers.stamp import stamp_among
from aoi_service.connectors.mqtt.codec import reason_text
from aoi_service.connectors.mqtt.meta import (
    BESIDE,
    QUEUED,
    Inventory,
    Meta,
    digest_of,
    inventory_name,
    properties_of,
)
from aoi_service.connectors.mqtt.reconnect import stay_connected
from aoi_service.connectors.mqtt.replay import Replay
from aoi_service.connectors.mqtt.route import (
    MAX_ROUTE,
    Route,
    broker_id,
    daemon_id,
    site_id,
    via_among,
)
from aoi_service.connectors.mqtt.session import Session
from aoi_service.connectors.mqtt.topics import has_wildcard, is_shared, matches
from aoi_service.connectors.mqtt.url import Broker
from aoi_service.errors import InputError, QueueFullError
from aoi_service.limits import MAX_NAME, MAX_STREAMS_PER_SENDER
from aoi_service.net.clock import now, wall
from aoi_service.net.throttle import ThrottledLog
from aoi_service.reasons import Reason
from aoi_service.text import printable

TICK = 0.5
"""Seconds between looks for expired messages and for a change in the inventory."""

POLL = 10.0
"""Seconds between replays under MQTT 3.1.1, where only they show what is retained."""

_LONGEST_WAIT = 300.0
"""Seconds between tries for a whole replay, at most. The wait starts at a tick and doubles."""

_ROUNDING = 2.0
"""Seconds by which two readings of one expiry may differ, since brokers count whole seconds."""

_COPIES_WITHIN = 0.1
"""Seconds. A broker may send a message once for each filter that matches, one after the other."""

log = logging.getLogger("aoi_service.mqtt")


class _Retained(NamedTuple):
    digest: int
    expires: float
    route: Route


class Source:
    """A broker replays its retained messages to each subscription. One that was seen before is
    no news, and may be older than a payload that was not retained, so it is passed over."""

    def __init__(self, broker: Broker, node: Node) -> None:
        self._broker = broker
        self._node = node
        self._log = ThrottledLog("aoi_service.mqtt")
        self._said: set[str] = set()
        self._site = site_id(broker) if broker.as_published else None
        self._id, self._daemons = broker_id(broker), {daemon_id(url) for url in node.urls}
        self._sent: dict[str, float] = {}
        """When each retained topic's stream last changed, unless that was by our own sink."""
        self._retained: dict[str, _Retained] = {}
        self._expiring: dict[str, float] = {}
        self._ended: dict[str, None] = {}
        """Topics that were retained and are not, or that our own sink has taken, oldest first."""
        self._removed: set[str] = set()
        """Those of them that a released receiver has not been told of."""
        self._live: dict[str, tuple[int, Session]] = {}
        """Under 3.1.1, each topic's last message that was no replay, and its connection."""
        self._previous: tuple[PublishPacket | None, float] = None, 0.0
        self._repeats = 0
        """Of the previous message."""
        self._replay: Replay | None = None
        self._filters: tuple[str, ...] = ()
        """Those under which `_retained` is known to be whole."""
        self._has_changed = False
        self._listed: str | None = None

    async def run(self) -> None:
        await until_one_fails(stay_connected(self._broker, self._use, self._failed), self._tend())

    def _failed(self) -> None:
        self._node.count(Reason.SOURCE_ERROR)

    def _say_once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            log.warning("%s", printable(message, 600))

    def _skipped(self, topic: str, problem: str) -> None:
        self._log.warning("skipped", f"skipped a message in {topic[:80]!r}: {problem}")

    def _unreadable(self, topic: str, problem: str) -> None:
        self._failed()
        self._skipped(topic, problem)

    async def _use(self, session: Session) -> None:
        session.on_message, session.on_unreadable = partial(self._take, session), self._unreadable
        polls = self._broker.as_published and not session.v5
        if polls:
            late = f"retained messages cross as such up to {POLL:g} s late"
            self._say_once("3.1.1", f"{self._broker.url} speaks only MQTT 3.1.1, so {late}")
        await self._catch_up(session)
        while polls:
            await asyncio.sleep(POLL)
            await self._catch_up(session)

    async def _catch_up(self, session: Session) -> None:
        """Subscribes until the broker has shown all that it retains, and ends what it has not."""
        subscribe = partial(session.subscribe, as_published=True)
        self._replay = replay = Replay(session, subscribe, self._broker.filters)
        filters = await self._subscribe(session, replay)
        unsure, wait = [each for each in filters if not is_shared(each)], TICK
        while unsure := [each for each in unsure if not await replay.confirm(each, self._retained)]:
            if wait > 2 * TICK:
                self._failed()
                advice = "raise its queue limit (max_queued_messages), or use narrower filters"
                problem = f"does not send all its retained messages for {unsure[0]!r}"
                self._say_once("cut", f"{self._broker.url} {problem}: {advice}; still trying")
            await asyncio.sleep(wait)
            wait = min(2 * wait, _LONGEST_WAIT)
        self._replay = None
        if self._broker.as_published:
            # In order, since a removal carries its name and neighbours compress together.
            for topic in sorted(self._retained.keys() - replay.heard.keys()):
                if any(matches(each, topic) for each in filters):
                    self._end(topic)
            self._has_changed |= self._filters != tuple(filters)
            self._filters = tuple(filters)

    async def _subscribe(self, session: Session, replay: Replay) -> Sequence[str]:
        """The filters that the broker did not refuse. Raises BrokerError if there are none."""
        filters, refusals = list(self._broker.filters), {}
        if not session.limits.wildcard_subscription_available:
            refusals = dict.fromkeys(filter(has_wildcard, filters), "it allows no wildcards")
        if not session.limits.shared_subscription_available:
            refusals |= dict.fromkeys(filter(is_shared, filters), "it shares no subscriptions")
        answers = await replay.ask([each for each in filters if each not in refusals])
        refusals |= {each: reason_text(code) for each, code in answers.items() if code}
        for topics, reason in refusals.items():
            problem = f"refuses the subscription to {topics!r} ({reason})"
            if len(refusals) == len(filters):
                raise BrokerError(f"it {problem}")
            self._failed()
            self._say_once(f"filter {topics}", f"{self._broker.url} {problem}")
        return [each for each in filters if each not in refusals]

    def _take(self, session: Session, message: PublishPacket) -> None:
        topic, payload, retain = message.topic, message.payload, message.retain
        replayed = retain and self._replay is not None and self._replay.note(topic)
        if self._is_copy(message):
            return
        properties, expiry = properties_of(message), message.message_expiry_interval
        daemon, route = via_among(message.user_properties)
        queued, expires = promised = self._promised(topic)
        returned = daemon in self._daemons and self._id in route and route[-1] != self._id
        if returned and (payload or queued):
            daemon, route = None, ()  # Our sink has put back a message of this broker's own.
        if len(route := (*route, self._id)) > MAX_ROUTE:
            advice = "give the source and the sink at each broker the same ?name=NAME"
            self._unreadable(topic, f"it has passed {MAX_ROUTE} brokers, so it circles: {advice}")
            return
        meta = Meta(expiry=expiry, properties=properties, route=route)
        if daemon in self._daemons:
            known = topic in self._retained or topic in self._ended
            if retain and (not replayed or known or topic not in self._sent):
                self._give_way(message, meta)
            return
        stored = retain and (replayed or not session.v5)
        if expires:
            if stored:
                self._skipped(topic, "it was retained, so it may be older than its expiry")
                return
            retain = False
        digest = hash((payload, repr(properties)))
        held = _Retained(digest, math.inf if expiry is None else now() + expiry, route)
        if stored and self._is_known(session, topic, held):
            return
        if retain and self._replay is not None:
            self._replay.was_news(topic)
        as_published = self._broker.as_published or queued or bool(expires)
        if not payload and (retain or not (session.v5 or as_published)):
            self._end(topic, route)
            self._sent[topic] = now()  # A value may cross the deletion.
            return
        if not retain and not as_published:
            advice = "add ?retain=as-published to the source's URL to keep the flag as it is"
            problem = f"a far broker will retain every message, such as this in {topic[:80]!r}"
            self._say_once("retain", f"{problem}: {advice}")
        name, once = topic, as_published and not retain
        # The topic's own stream is taken: its retained value or its removal must still arrive.
        if once and (topic in self._retained or topic in self._ended):
            alike = self._promised(topic + BESIDE) == promised
            name += BESIDE if alike and not self._node.peer_is_released else ""
        meta = Meta(self._site, len(name), not once, expiry, None, properties, route)
        if self._publish(name, payload, meta) and not once:
            self._keep(session, topic, held, retain)

    def _promised(self, name: str) -> tuple[bool, float | None]:
        """Whether the stream is queued, and its expiry."""
        try:
            return self._node.is_queued(name), self._node.expiry_of(name)
        except InputError:  # Publishing it will say why.
            return False, None

    def _keep(self, session: Session, topic: str, held: _Retained, retain: bool) -> None:
        self._sent[topic] = now()
        self._ended.pop(topic, None)
        self._removed.discard(topic)
        self._expiring.pop(topic, None)
        if held.expires < math.inf:
            self._expiring[topic] = held.expires
        if retain:
            self._has_changed |= topic not in self._retained
            self._retained[topic] = held
        elif not session.v5:
            self._live[topic] = held.digest, session

    def _give_way(self, message: PublishPacket, meta: Meta) -> None:
        """Takes a retained message from our own sink, which came over the link and stays here.

        If we had sent a value in that topic, it must not be sent again. So this takes its place
        once, with its birth time, which loses to whatever the other end has written since.

        If we had sent a deletion, the far sink has forgotten the topic and heeds no echo. So a
        message that had reached this daemon before the deletion goes as this broker's own.
        """
        topic, won = message.topic, QUEUED not in message.user_properties
        born, was_deleted = self._sent.pop(topic, None), topic in self._ended
        self._forget(topic)
        if born is None:
            return
        if was_deleted and won:
            stamp = stamp_among(message.user_properties)
            if message.payload and stamp and stamp.time < wall(born):
                self._publish(topic, message.payload, meta._replace(route=(self._id,)), born)
        elif message.payload:
            self._publish(topic, message.payload, meta._replace(overwrote=won), born)
        else:
            self._remove(topic, meta._replace(overwrote=won), born)

    def _is_copy(self, message: PublishPacket) -> bool:
        (previous, when), self._previous = self._previous, (message, now())
        if message != previous or now() - when > _COPIES_WITHIN:
            self._repeats = 0
            return False
        self._repeats += 1
        filters = {*self._broker.filters, *(self._replay.asked if self._replay else ())}
        return self._repeats % max(sum(matches(each, message.topic) for each in filters), 1) > 0

    def _is_known(self, session: Session, topic: str, held: _Retained) -> bool:
        digest, connection = self._live.get(topic, (None, None))
        if connection is session or digest == held.digest:
            self._retained[topic] = held
            return True
        known = self._retained.get(topic)
        if known is None or known.digest != held.digest:
            return False
        return known.expires == held.expires or abs(known.expires - held.expires) <= _ROUNDING

    def _publish(self, name: str, value: object, meta: Meta, born: float | None = None) -> bool:
        try:
            self._node.publish(name, value, born, meta=meta.pack(), once=not meta.retain)
        except QueueFullError:  # A broker cannot be made to wait. The core counts and logs it.
            return False
        except InputError as error:
            if len(name.encode()) > MAX_NAME:  # The core counts every other refusal.
                self._failed()
            self._skipped(name, str(error))
            return False
        return True

    def _remove(self, topic: str, meta: Meta, born: float | None = None) -> bool:
        try:
            self._node.remove(topic, born, meta=meta.pack())
        except InputError as error:
            self._skipped(topic, str(error))
            return False
        return True

    def _end(self, topic: str, route: Route = ()) -> None:
        """With no route, the message has only vanished, and its removal has the message's."""
        held = self._retained.get(topic)
        self._forget(topic)
        self._sent.pop(topic, None)
        if self._remove(topic, Meta(route=route or (held.route if held else (self._id,)))):
            self._removed.add(topic)
            self._tell_released()

    def _forget(self, topic: str) -> None:
        self._has_changed |= self._retained.pop(topic, None) is not None
        self._expiring.pop(topic, None)
        self._live.pop(topic, None)
        self._ended[topic] = None
        if len(self._ended) > MAX_STREAMS_PER_SENDER:
            self._removed.discard(oldest := next(iter(self._ended)))
            del self._ended[oldest]
            self._sent.pop(oldest, None)

    def _tell_released(self) -> None:
        """A released receiver knows no removals, but its sink clears a topic for an empty value."""
        while self._removed and self._node.peer_is_released:
            self._publish(self._removed.pop(), b"", Meta())

    async def _tend(self) -> NoReturn:
        while True:
            await asyncio.sleep(TICK)
            moment = now()
            for topic in [topic for topic, when in self._expiring.items() if when <= moment]:
                self._end(topic)
            self._tell_released()
            if self._site is not None and self._filters:
                self._list(self._site)

    def _list(self, site: int) -> None:
        """Keeps the inventory current. A released receiver would take it for a bad topic."""
        name = None if self._node.peer_is_released else inventory_name(self._filters, site)
        if self._listed not in (None, name):
            with contextlib.suppress(InputError):
                self._node.remove(self._listed)
        if name is not None and (self._has_changed or name != self._listed):
            self._has_changed = False
            inventory = Inventory(self._filters, digest_of(self._retained))
            meta = Meta(site, len(name), inventory=inventory, route=(self._id,))
            self._publish(name, len(self._retained), meta)
        self._listed = name
