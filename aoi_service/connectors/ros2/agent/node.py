"""The node's publishers, subscriptions, servers and clients. One thread uses it.

It takes from their handles itself, as rclpy's executor does. The executor would hide a request's
timestamp, and in Humble a message's, and it cannot leave a request unanswered.
"""

import itertools
import time
from collections.abc import Callable, Hashable
from typing import Any

from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message, serialize_message

from . import interfaces
from .echoes import Echoes
from .pipe import clock

_MOST_WAITING = 1000
"""Calls that wait for their answers, in each direction. Past that, the oldest gets none."""

_SERVICE_QOS = QoSProfile(depth=_MOST_WAITING)
"""The default holds 10, and a burst of calls would push one another out."""

_BURST = 64
"""Messages of one subscription in a row."""


class Node:
    """Its methods down to `call` are commands. A `key` is the daemon's name for an entity."""

    def __init__(self, node: Any, tell: Callable[..., None]) -> None:
        self._node, self._tell = node, tell
        self.guard = node.create_guard_condition(lambda: None)
        """Triggering it ends a wait."""
        self._publishers: dict[Hashable, tuple[Any, str]] = {}
        self._echoes: dict[str, Echoes] = {}
        self._subscriptions: dict[Hashable, tuple[Any, str]] = {}
        self._servers: dict[Hashable, Any] = {}
        self._clients: dict[Hashable, Any] = {}
        self._tickets = itertools.count()
        self._requests: dict[int, tuple[Hashable, Any]] = {}
        """Those of local clients, by ticket, which the far end has yet to answer."""
        self._unsent: dict[int, tuple[Hashable, Any, float, object, Any]] = {}
        self._calls: dict[tuple[Hashable, int], object] = {}
        """The far end's tickets for those that a local server has yet to answer."""

    def advertise(self, key: Hashable, topic: str, kind: str, *qos: Any) -> None:
        publisher = self._node.create_publisher(interfaces.find(kind), topic, _profile(*qos))
        self._publishers[key] = publisher, topic
        self._echoes.setdefault(topic, Echoes())

    def unadvertise(self, key: Hashable) -> None:
        if key in self._publishers:
            publisher, topic = self._publishers.pop(key)
            self._node.destroy_publisher(publisher)
            self._echoes[topic].forget(key)
            self._tidy(topic)

    def publish(self, key: Hashable, deadline: float, data: bytes) -> None:
        if key not in self._publishers:
            return
        (publisher, topic), began = self._publishers[key], time.time_ns()
        if clock() > deadline:
            self._tell("late", topic)
            return
        publisher.publish(data)
        self._echoes[topic].note(key, began, time.time_ns(), data)

    def subscribe(self, key: Hashable, topic: str, kind: str, *qos: Any) -> None:
        subscription = self._node.create_subscription(
            interfaces.find(kind), topic, lambda _: None, _profile(*qos), raw=True
        )
        self._subscriptions[key] = subscription, topic

    def unsubscribe(self, key: Hashable) -> None:
        if key in self._subscriptions:
            subscription, topic = self._subscriptions.pop(key)
            self._node.destroy_subscription(subscription)
            self._tidy(topic)

    def serve(self, key: Hashable, name: str, kind: str) -> None:
        self._servers[key] = self._node.create_service(
            interfaces.find(kind), name, lambda *_: None, qos_profile=_SERVICE_QOS
        )

    def unserve(self, key: Hashable) -> None:
        if key in self._servers:
            self._node.destroy_service(self._servers.pop(key))

    def respond(self, key: Hashable, ticket: int, data: bytes) -> None:
        asked, header = self._requests.get(ticket, (None, None))
        if asked == key and (server := self._servers.get(key)) is not None:
            del self._requests[ticket]
            server.send_response(deserialize_message(data, server.srv_type.Response), header)

    def connect(self, key: Hashable, name: str, kind: str) -> None:
        self._clients[key] = self._node.create_client(
            interfaces.find(kind), name, qos_profile=_SERVICE_QOS
        )

    def disconnect(self, key: Hashable) -> None:
        if key in self._clients:
            self._node.destroy_client(self._clients.pop(key))
            self._calls = {call: each for call, each in self._calls.items() if call[0] != key}

    def call(self, key: Hashable, deadline: float, ticket: object, data: bytes) -> None:
        if (client := self._clients.get(key)) is None:
            return
        request = deserialize_message(data, client.srv_type.Request)
        _keep(self._unsent, next(self._tickets), (key, client, deadline, ticket, request))
        self.send_calls()

    def send_calls(self) -> None:
        """A request that left before its client had met the server would be lost."""
        ready = {key for key, client, *_ in self._unsent.values() if self._is_ready(key, client)}
        for number, (key, client, deadline, ticket, request) in list(self._unsent.items()):
            if clock() > deadline:
                self._tell("late", client.srv_name)
                del self._unsent[number]
            elif key in ready:
                del self._unsent[number]
                _keep(self._calls, (key, client.handle.send_request(request)), ticket)

    def _tidy(self, topic: str) -> None:
        """A subscription may still hold the messages of a publisher of ours that has gone."""
        users = itertools.chain(self._publishers.values(), self._subscriptions.values())
        if all(topic != other for _, other in users):
            self._echoes.pop(topic, None)

    def _is_ready(self, key: Hashable, client: Any) -> bool:
        return client == self._clients.get(key) and bool(client.service_is_ready())

    def wait(self, seconds: float) -> None:
        """Until something comes, which it tells the daemon of."""
        counts = len(self._subscriptions), 1, 0, len(self._clients), len(self._servers), 0
        waiting = rclpy_implementation.WaitSet(*counts, self._node.context.handle)
        waiting.clear_entities()
        waiting.add_guard_condition(self.guard.handle)
        for subscription, _ in self._subscriptions.values():
            waiting.add_subscription(subscription.handle)
        for client in self._clients.values():
            waiting.add_client(client.handle)
        for server in self._servers.values():
            waiting.add_service(server.handle)
        waiting.wait(max(round(seconds * 1e9), 0))

        ready = waiting.get_ready_entities("subscription")
        for key, (subscription, topic) in self._subscriptions.items() if ready else ():
            if subscription.handle.pointer in ready:
                self._take_messages(key, subscription, topic)
        for kind, entities, take in (
            ("service", self._servers, self._take_request),
            ("client", self._clients, self._take_response),
        ):
            ready = waiting.get_ready_entities(kind) if entities else ()
            for key, entity in entities.items() if ready else ():
                if entity.handle.pointer in ready:
                    take(key, entity)

    def _take_messages(self, key: Hashable, subscription: Any, topic: str) -> None:
        echoes = self._echoes.get(topic)
        for _ in range(_BURST):
            if (taken := subscription.handle.take_message(subscription.msg_type, True)) is None:
                return
            data, info = taken
            stamp, publisher = info["source_timestamp"], info.get("publisher_gid")
            if not (echoes and echoes.has(stamp, data)):
                born = _birth(stamp, info["received_timestamp"])
                self._tell("message", key, born, data, publisher["data"] if publisher else b"")

    def _take_request(self, key: Hashable, server: Any) -> None:
        request, header = server.handle.service_take_request(server.srv_type.Request)
        if header is not None:
            _keep(self._requests, ticket := next(self._tickets), (key, header))
            born = _birth(header.source_timestamp, header.received_timestamp)
            self._tell("request", key, born, ticket, serialize_message(request))

    def _take_response(self, key: Hashable, client: Any) -> None:
        header, response = client.handle.take_response(client.srv_type.Response)
        if header is not None:
            ticket = self._calls.pop((key, header.request_id.sequence_number), None)
            if ticket is not None:
                self._tell("response", key, clock(), ticket, serialize_message(response))


def _profile(reliable: bool, latched: bool, depth: int) -> Any:
    return QoSProfile(
        depth=depth,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )


def _birth(*stamps: int) -> float:
    """The earliest, since a publisher's clock may be ahead. Some middleware leaves one at 0."""
    wall = time.time_ns()
    return clock() - (wall - min(stamp for stamp in (wall, *stamps) if stamp > 0)) / 1e9


def _keep(table: dict[Any, Any], key: Hashable, value: object) -> None:
    table[key] = value
    if len(table) > _MOST_WAITING:
        del table[next(iter(table))]
