"""Services. Each far one has a server here, and each that is offered has a client.

Invariant: a request names the one run of the one bridge that may carry it out, and a queue hands
it to that run once. So no restart, and no second server, makes it run twice.
"""

from collections.abc import Mapping
from itertools import islice

from aoi_service.connectors.ros2 import names
from aoi_service.connectors.ros2.records import MOST_NAMES, Envelope, read
from aoi_service.connectors.ros2.sides import Offers, Scope, Terms, Value

CALL_EXPIRY = 5.0
"""Seconds. ROS does not tell a server that its caller has given up, and few wait longer."""

_REPLY_EXPIRY = 600.0
"""Seconds. A late answer does no harm, but must not wait for ever for a caller that has gone."""


class Services:
    def __init__(self, scope: Scope, offers: Offers) -> None:
        self._scope, self._offers = scope, offers
        self.offered: dict[str, str] = {}
        self._local: Mapping[str, str] = {}
        self._served: dict[str, str] = {}
        self._runs: dict[str, str] = {}
        """Whom each that is served here is sent to."""
        self._begun: set[str] = set()

    def saw(self, services: Mapping[str, str]) -> None:
        matching = ((name, kind) for name, kind in services.items() if self._offers(name, kind))
        offered = dict(islice(matching, MOST_NAMES))
        self._follow(self.offered, offered, "connect", "disconnect")
        self.offered, self._local = offered, services

    def advance(self, far: Mapping[str, tuple[str, str]]) -> None:
        """`far` has the type of each service, and the run that offers it."""
        # With a second server, both would carry out a local call.
        far = {name: each for name, each in far.items() if name not in self._local}
        served = {name: kind for name, (kind, _) in far.items()}
        self._follow(self._served, served, "serve", "unserve")
        self._served, self._runs = served, {name: run for name, (_, run) in far.items()}

    def _follow(self, old: dict[str, str], new: dict[str, str], make: str, destroy: str) -> None:
        scope = self._scope
        for name, _ in old.items() - new.items():
            scope.ros.send(destroy, scope.key(name))
        for name, kind in new.items() - old.items():
            scope.ros.send(make, scope.key(name), scope.namespace + name, kind)

    def requested(self, name: str, born: float, ticket: int, data: bytes) -> None:
        if run := self._runs.get(name):
            envelope = Envelope(to=run, sender=self._scope.run, ticket=ticket, data=data)
            self._send(names.CALL, name, born, envelope)

    def responded(self, name: str, born: float, ticket: tuple[str, int], data: bytes) -> None:
        envelope = Envelope(to=ticket[0], sender=self._scope.run, ticket=ticket[1], data=data)
        self._send(names.REPLY, name, born, envelope)

    def _send(self, kind: str, name: str, born: float, envelope: Envelope) -> None:
        scope = self._scope
        stream = scope.prefix + names.stream_of(kind, name, scope.end)
        if stream not in self._begun:
            expiry = CALL_EXPIRY if kind == names.CALL else _REPLY_EXPIRY
            alias = scope.namespace + name if kind == names.CALL else ""
            if not scope.link.begin(stream, alias, Terms(f"ros2 {name}", expiry)):
                return
            self._begun.add(stream)
        scope.link.publish(stream, envelope.plain(), born)

    def arrived(self, kind: str, name: str, value: Value) -> None:
        scope, envelope = self._scope, read(Envelope, value.data)
        if not (envelope and envelope.to == scope.run and value.queued):
            return
        if kind == names.REPLY:
            scope.ros.send("respond", scope.key(name), envelope.ticket, envelope.data)
        elif name in self.offered:
            ticket = envelope.sender, envelope.ticket
            scope.ros.send("call", scope.key(name), value.expires, ticket, envelope.data)
