"""Hands topics to a broker as it has room. Only names wait, so a slow broker costs no memory."""

import asyncio
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from aoi_service.connectors.brokers.holds import FIRST_HOLD, Holds
from aoi_service.connectors.brokers.stamp import PROPERTY
from aoi_service.connectors.brokers.streams import payload_of
from aoi_service.connectors.handover import Handover, Outcome
from aoi_service.connectors.mqtt.codec import reason_text
from aoi_service.connectors.mqtt.echoes import Echoes
from aoi_service.connectors.mqtt.ledger import Item, Ledger, Notice, Topic, Version, version
from aoi_service.connectors.mqtt.meta import BESIDE, Meta, meta_of
from aoi_service.connectors.mqtt.route import VIA
from aoi_service.connectors.mqtt.session import Session
from aoi_service.connectors.mqtt.topics import topic_problem
from aoi_service.connectors.mqtt.window import DISCARDED, HUNG_UP, OVER_QUOTA, TooLargeError, Window
from aoi_service.net.address import Url
from aoi_service.net.changes import ChangedStreams
from aoi_service.net.clock import now
from aoi_service.net.events import Change

LONGEST_PAUSE = 2.0
"""Seconds that a broker which is over its quota is left alone."""

_ROUNDING = 1.5
"""Seconds by which the two brokers' ends of one expiry may differ."""

_SLOP = 1
"""Seconds for which a broker may keep a message past its expiry, since it counts whole ones."""

_OVERLOADED = (OVER_QUOTA, DISCARDED)

_EXPIRY, _LONGEST_EXPIRY = "message_expiry_interval", 0xFFFFFFFF

_Message = tuple[str, bytes, dict[str, Any]]
"""A topic, a payload and properties."""

log = logging.getLogger("aoi_service.mqtt")


@dataclass(slots=True)
class _Flight:
    item: Item
    version: Version
    topic: Topic
    size: int
    answer: asyncio.Future[int] | None = None
    """For a queued message, whose writer decides what follows."""


class TopicWriter:
    """`skip` takes a kind of problem and its text. `settled` takes each notice that is done."""

    def __init__(
        self,
        url: Url,
        ledger: Ledger,
        holds: Holds,
        echoes: Echoes,
        handover: Handover,
        skip: Callable[[str, str], None],
        settled: Callable[[Notice], None],
    ) -> None:
        self._url = url
        self._ledger = ledger
        self._holds = holds
        self._echoes = echoes
        self._handover = handover
        self._skip = skip
        self._settled = settled
        self._loop = asyncio.get_running_loop()
        self._due: ChangedStreams[Item] = ChangedStreams(ledger.streams, empty=True)
        self._window: Window[_Flight] | None = None
        self._next: asyncio.Handle | None = None
        self._alone: str | None = None
        """A suspect, which waits for the window to empty and then has it to itself."""
        self._overloads, self._pause = 0, 0.0
        self._retains = True
        self._room: asyncio.Event | None = None
        """While a queued message waits for a place, which it gets first."""
        self._turn = asyncio.Lock()

    def is_busy(self) -> bool:
        return self._window is not None and bool(self._due or self._window.flights)

    def is_writing(self, name: str) -> bool:
        flights = self._window.flights.values() if self._window else ()
        return any(flight.item.name == name for flight in flights)

    async def run(self, session: Session) -> None:
        """Publishes what is added until it is cancelled."""
        if self._retains and not session.limits.retain_available:
            log.warning("%s retains nothing: only current subscribers get each value", self._url)
        self._session, self._retains = session, session.limits.retain_available
        self._due.clear()
        self._window = window = Window(session, self._answered)
        self._soon()
        try:
            await window.run()
        finally:
            self._window = self._alone = None
            flights = window.flights.values()
            for name, size in {f.item.name: f.size for f in flights if not f.answer}.items():
                self._holds.hung_up(name, size)
            for flight in flights:
                if flight.answer and not flight.answer.done():
                    flight.answer.set_result(HUNG_UP)

    async def write(self, item: Item, meta: Meta) -> Outcome | int:
        """Publishes a queued message once, as soon as there is a connection with room.

        Returns the broker's reason code if it did not take the message.
        """
        async with self._turn:
            try:
                while (window := self._window) is None or not self._has_room(window):
                    self._room = asyncio.Event()
                    await self._room.wait()
            finally:
                if self._room is not None:
                    self._room = None
                    self._soon()
        if not isinstance(item, Notice) and item.expired:
            return Outcome.EXPIRED
        topic = self._ledger.topic(item.name) if meta.retain else Topic()
        if (message := self._compose(item, topic, meta)) is None:
            return Outcome.WRITTEN if meta.retain else Outcome.LOST  # The broker has let it go.
        answer: asyncio.Future[int] = self._loop.create_future()
        flight = _Flight(item, version(item), topic, len(message[1]), answer)
        if not self._launch(window, flight, meta, message):
            return Outcome.LOST
        session = self._session
        window.send(awaited=True)
        if (reason := await answer) >= 0x80:
            return reason
        topic.kept = session, flight.version
        return Outcome.WRITTEN

    async def barrier(self) -> bool:
        """As the session's, if there is one."""
        return self._window is not None and await self._session.barrier()

    def _has_room(self, window: Window[_Flight]) -> bool:
        size = 1 if self._alone == "" else window.size
        return self._session.is_open() and len(window.flights) < size

    def add(self, item: Item) -> None:
        self._due.note(item)
        self._soon()

    def _soon(self) -> None:
        """Waiting for the loop's next turn lets the ACK go first, and one write carry many."""
        if self._next is None:
            self._next = self._loop.call_soon(self._fill)

    def _fill(self) -> None:
        self._next = None
        if (window := self._window) is None or not self._session.is_open():
            return
        if self._room is not None:
            self._room.set()
            return
        for _ in range(window.size - len(window.flights)):
            if self._alone is not None:
                if window.flights:
                    break
                name, self._alone = self._alone, None
                if name:
                    self._start(window, name)
                    self._alone = ""
            elif not self._due:
                break
            elif self._holds.is_suspect(name := self._due.pop().name):
                self._alone = name
            else:
                self._start(window, name)
        window.send(awaited=any(flight.answer for flight in window.flights.values()))
        if (self._due or self._alone) and not window.flights:
            self._soon()

    def _start(self, window: Window[_Flight], name: str) -> None:
        if (item := self._ledger.get(name)) is None:
            return
        meta = item.meta if isinstance(item, Notice) else meta_of(item)
        if meta is None:
            self._skip("meta", f"stream {name!r} has metadata that is not for MQTT")
            return
        if not isinstance(item, Notice) and self._echoes.is_echo(item, meta):
            return
        topic, current = self._ledger.topic(name), version(item)
        if current == (topic.beaten if meta.retain else topic.handed):
            return
        if not isinstance(item, Notice):
            if not self._is_due(item, topic, meta):
                return
            if item.expired:
                self._expire(item, topic)
                return
        if (message := self._compose(item, topic, meta)) is None:
            self._done(item)
            return
        flight = _Flight(item, current, topic, len(message[1]))
        if self._holds.records and self._holds.is_held(name, flight.size):
            if self._holds.is_suspect(name):
                self._unfit("ban", flight, "hangs up on it: see the broker's log, ACL and limits")
            return
        if not self._launch(window, flight, meta, message):
            self._done(item)

    def _is_due(self, stream: Change, topic: Topic, meta: Meta) -> bool:
        if stream.queued:  # It has had its turn in the queue, and the broker may have lost it.
            lost = topic.kept != (self._session, version(stream))
            return meta.retain and topic.handed == version(stream) and lost
        # A broker that has stalled would pass on late all that it was sent meanwhile.
        return stream.expires == math.inf or not self.is_writing(stream.name)

    def _expire(self, stream: Change, topic: Topic) -> None:
        self._handover.expired(stream)
        topic.handed = version(stream)

    def _launch(
        self, window: Window[_Flight], flight: _Flight, meta: Meta, message: _Message
    ) -> bool:
        item, topic, (address, payload, properties) = flight.item, flight.topic, message
        retain, stored = meta.retain and self._retains, True
        if not isinstance(item, Notice) and item.expires < math.inf:
            left = min(int(item.expires - now()) - _SLOP, _LONGEST_EXPIRY)
            if stored := left > 0 and self._session.v5:
                properties[_EXPIRY] = min(left, properties.get(_EXPIRY, left))
        try:
            window.add(flight, address, payload, retain, properties, stored=stored)
        except TooLargeError:
            self._unfit("size", flight, f"takes packets of {self._session.largest_packet} bytes")
            return False
        if meta.retain:
            topic.written_on = self._session
            topic.standing = None if isinstance(item, Notice) else hash(item.packed)
            topic.keep_for(properties.get(_EXPIRY))
        else:
            topic.handed = flight.version
        return True

    def _unfit(self, kind: str, flight: _Flight, problem: str) -> None:
        size = f"stream {flight.item.name!r} has {flight.size} bytes"
        self._skip(kind, f"{size}, and {self._url} {problem}")

    def _compose(self, item: Item, topic: Topic, meta: Meta) -> _Message | None:
        """What to publish, if there is anything to say."""
        if isinstance(item, Notice):
            name, payload, born = item.name, item.payload, item.born
        else:
            name, payload, born = item.name, payload_of(item.packed), item.born
        properties, unfit = dict(meta.properties), meta.unfit
        if properties.get("payload_format_indicator") and not _is_utf8(payload):
            del properties["payload_format_indicator"]
            unfit += 1
        if unfit:
            lacking = f"{unfit} of its properties, which MQTT does not allow"
            self._skip("property", f"stream {name!r} goes without {lacking}")
        own = [*properties.get("user_properties", ()), (VIA, self._echoes.via(meta.route))]
        properties["user_properties"] = own
        left = None if meta.expiry is None else meta.expiry - max(int(now() - born), 0)
        expired = left is not None and left <= 0 and (meta.retain or bool(meta.expiry))
        if left is not None and not expired and self._session.v5:
            properties[_EXPIRY] = max(left, 0)
        if not meta.retain:
            name = name.removesuffix(BESIDE) if item.meta else name  # Only a broker's has one.
            if problem := topic_problem(name):
                self._skip("name", f"stream {name!r} cannot be an MQTT topic: {problem}")
            elif expired and not isinstance(item, Notice):
                self._expire(item, topic)
            return None if expired or problem else (name, payload, properties)
        if expired:
            # It replaced whatever was retained before it, which must go too.
            payload, properties, own = b"", {}, own[-1:]
            topic.kept_until = topic.kept_until or now()
        if expired or (not payload and isinstance(item, Notice)):
            # Subscribers at the near broker get no message when one expires.
            gone = topic.kept_until is not None and topic.kept_until <= now() + _ROUNDING
            if gone or (expired and not self._retains):
                return None
        stamp = PROPERTY, str(self._ledger.stamp(item, topic, meta))
        properties["user_properties"] = [*own[:-1], stamp, own[-1]]
        return name, payload, properties

    def _done(self, item: Item) -> None:
        if isinstance(item, Notice):
            self._settled(item)

    def _answered(self, flight: _Flight, reason: int) -> None:
        name = flight.item.name
        if flight.answer is not None:
            self._soon()  # The other topics go before the queue's next.
            if not flight.answer.done():
                flight.answer.set_result(reason)
            return
        if reason < 0x80:
            self._overloads, self._pause = 0, 0.0
            if self._holds.records:
                self._taken(name, flight)
            flight.topic.published = flight.version
            self._done(flight.item)
        else:
            self._refused(name, flight, reason)
        if not isinstance(flight.item, Notice) and flight.item.expires < math.inf:
            self._follow(flight)
        if self._next is None and (self._due or self._alone is not None or self._room):
            self._soon()

    def _taken(self, name: str, flight: _Flight) -> None:
        """A newer value may have been refused, or have waited for the hold that ends here."""
        if name in self._holds.records:
            self._holds.clear(name)
            self._follow(flight)

    def _follow(self, flight: _Flight) -> None:
        if (item := self._ledger.get(flight.item.name)) and version(item) != flight.version:
            self.add(item)

    def _refused(self, name: str, flight: _Flight, reason: int) -> None:
        how = "it sent no PUBACK" if reason == DISCARDED else reason_text(reason)
        problem = f"refuses a message in {name!r} ({how})"
        self._skip("refused", f"{self._url} {problem}: see its ACL and limits")
        # Only a stated refusal proves that no subscriber got it.
        if reason != DISCARDED and flight.topic.handed == flight.version:
            flight.topic.handed = None
        self._holds.refused(name, overloaded=reason in _OVERLOADED)
        self._overloads += reason in _OVERLOADED
        if self._window is not None and self._overloads >= self._window.size:
            self._overloads = 0
            self._pause = min(2 * self._pause or FIRST_HOLD, LONGEST_PAUSE)
            if self._next is not None:
                self._next.cancel()
            self._next = self._loop.call_later(self._pause, self._fill)


def _is_utf8(payload: bytes) -> bool:
    try:
        payload.decode()
    except UnicodeDecodeError:
        return False
    return True
