"""What other nodes publish, subscribe to and serve."""

from contextlib import suppress
from typing import Any

from rclpy.node import NodeNameNonExistentError
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy

NODE = "aoi_bridge_"
"""A bridge's node has this name, and then its run."""

_THOROUGH = 16
"""Looks in which each topic is read afresh once. Otherwise only a change of its counts shows."""

Endpoints = list[tuple[str, str, bool, bool, bytes]]
"""Each has a type, its hash if known, whether it is reliable and latched, and an id."""


class Graph:
    def __init__(self, node: Any) -> None:
        self._node, self._us = node, (node.get_name(), node.get_namespace())
        self._looks = 0
        self._counts: dict[str, tuple[int, int]] = {}
        self.topics: dict[str, tuple[Endpoints, Endpoints]] = {}
        """The publishers and the subscriptions of each."""
        self.services: dict[str, str] = {}
        self.bridges: list[str] = []
        """The runs of the others."""
        self._named: object = None

    def look(self) -> bool:
        """Whether anything has changed."""
        self._looks += 1
        before = self.topics, self.services, self.bridges
        self._look_at_topics()
        nodes = set(self._node.get_node_names_and_namespaces()) - {self._us}
        self.bridges = sorted(name[len(NODE) :] for name, _ in nodes if name.startswith(NODE))
        self._look_at_services(nodes)
        return before != (self.topics, self.services, self.bridges)

    def _look_at_topics(self) -> None:
        node, topics, counts = self._node, {}, {}
        for turn, (name, _) in enumerate(node.get_topic_names_and_types(), self._looks):
            counts[name] = node.count_publishers(name), node.count_subscribers(name)
            if turn % _THOROUGH and counts[name] == self._counts.get(name):
                topics[name] = self.topics[name]
            else:
                publishers = self._others(node.get_publishers_info_by_topic(name))
                topics[name] = publishers, self._others(node.get_subscriptions_info_by_topic(name))
        self.topics, self._counts = topics, counts

    def _others(self, infos: list[Any]) -> Endpoints:
        return sorted(
            (
                each.topic_type,
                _hash_of(each),
                each.qos_profile.reliability == ReliabilityPolicy.RELIABLE,
                each.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL,
                bytes(each.endpoint_gid),
            )
            for each in infos
            if (each.node_name, each.node_namespace) != self._us
        )

    def _look_at_services(self, nodes: set[tuple[str, str]]) -> None:
        """The list of names has those that only a client uses, so each node must be asked."""
        node, services = self._node, {}
        named = nodes, node.get_service_names_and_types()
        if named == self._named and self._looks % _THOROUGH:
            return
        for each in sorted(nodes):
            with suppress(NodeNameNonExistentError, RuntimeError):  # It has just gone.
                for name, types in node.get_service_names_and_types_by_node(*each):
                    services[name] = types[0]
        self.services, self._named = services, named


def _hash_of(info: Any) -> str:
    """Humble has no type hashes."""
    found = getattr(info, "topic_type_hash", None)
    return bytes(found.value)[:4].hex() if found is not None and found.version > 0 else ""
