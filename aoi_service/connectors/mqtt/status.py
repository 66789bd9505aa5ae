"""A retained topic for each site, which says whether its sender is still heard."""

import asyncio
from collections.abc import Callable
from typing import NoReturn

from aoi_service.connectors.mqtt.ledger import Ledger, Notice
from aoi_service.connectors.mqtt.meta import Meta
from aoi_service.connectors.mqtt.topics import matches, topic_problem
from aoi_service.net.clock import now
from aoi_service.net.events import Change, Peer

TICK = 0.5
"""Seconds between looks at the senders."""

EXPIRY = 60
"""Seconds that `online` lasts, so that it cannot outlive the receiver. It is renewed at half."""


class Statuses:
    """Each + in `pattern` takes that level of a stream's name. The streams that share a status
    topic are a site, and it is online while the sender of any of them is. The receiver's own
    streams, such as commands for a site, say nothing of that."""

    def __init__(self, pattern: str, ledger: Ledger, announce: Callable[[Notice], None]) -> None:
        head, plus, self._tail = pattern.rpartition("+")
        self._levels = (head + plus).count("/") + 1 if plus else 0
        self._head = head + plus
        self._ledger = ledger
        self._announce = announce
        self._sites: dict[str, set[str]] = {}
        self._senders: dict[str, Peer] = {}
        """Who last sent each stream of a site. The receiver may have written it since."""

    def note(self, stream: Change) -> None:
        if stream.removed or stream.peer.local:
            return
        if (name := stream.name) in self._senders:
            self._senders[name] = stream.peer
            return
        site = "/".join(name.split("/")[: self._levels])
        topic = site + self._tail
        if (not self._levels or matches(self._head, site)) and not topic_problem(topic):
            self._senders[name] = stream.peer
            self._sites.setdefault(topic, set()).add(name)

    async def run(self) -> NoReturn:
        while True:
            await asyncio.sleep(TICK)
            for index, topic in enumerate(list(self._sites), 1):
                self._look(topic)
                if not index % 100:
                    await asyncio.sleep(0)
            if len(self._senders) > 2 * len(streams := self._ledger.streams):
                self._senders = {name: s for name, s in self._senders.items() if name in streams}
                for topic, names in self._sites.items():
                    self._sites[topic] = {name for name in names if name in self._senders}

    def _look(self, topic: str) -> None:
        ledger, moment = self._ledger, now()
        if (stream := ledger.streams.get(topic)) and not stream.peer.local:
            return
        heard = None
        for stream in filter(None, map(ledger.streams.get, self._sites[topic])):
            peer = self._senders[stream.name] if stream.peer.local else stream.peer
            if peer.is_live():
                said = ledger.notices.get(topic)
                if not said or said.payload != b"online" or moment - said.born > EXPIRY / 2:
                    stamp, meta = ledger.own_stamp(moment), Meta(expiry=EXPIRY)
                    self._announce(Notice(topic, b"online", stamp, meta, lasting=True))
                return
            heard = max(heard or peer.heard, peer.heard)
        said = ledger.notices.get(topic)
        if heard is None:
            for name in self._sites.pop(topic):
                del self._senders[name]
            self._announce(Notice(topic, b"", ledger.own_stamp(moment)))
        elif not said or said.payload != b"offline":
            # Dated from the last word, it loses to a receiver that the sender has moved to.
            stamp = ledger.own_stamp(heard)
            self._announce(Notice(topic, b"offline", stamp, lasting=True, present=False))
