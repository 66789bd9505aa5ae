"""What travels beside an MQTT payload, as a stream's meta. docs/mqtt.md lists the keys."""

import math
import zlib
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import msgpack
from mqtt5 import PublishPacket

from aoi_service.connectors.brokers.stamp import PROPERTY
from aoi_service.connectors.mqtt.route import MAX_ROUTE, VIA, Route
from aoi_service.connectors.mqtt.topics import (
    UNSENDABLE,
    filter_problem,
    has_wildcard,
    text_problem,
)
from aoi_service.connectors.mqtt.url import MAX_FILTERS
from aoi_service.net.events import Change
from aoi_service.values import check_value

_SITE, _LENGTH, _UNRETAINED, _EXPIRY, _INVENTORY = 0, 1, 2, 3, 4
_ROUTE, _OVERWROTE = 10, 11
_PROPERTIES = {
    5: "payload_format_indicator",
    6: "content_type",
    7: "response_topic",
    8: "correlation_data",
    9: "user_properties",
}
"""By their names in the codec."""

QUEUED = "aoi-queued", "1"
"""The user property of a retained message that a sink published in its turn, although a later one
may have stood in its topic."""

_OURS = PROPERTY, VIA, QUEUED[0]

BESIDE = "#"
"""Ends the name of the stream for unretained messages in a topic that also has a retained one."""


class Inventory(NamedTuple):
    """Which topics the near broker retains under `filters`, without listing them."""

    filters: tuple[str, ...]
    digest: int


class Meta(NamedTuple):
    site: int | None = None
    """Names the near broker. Only `?retain=as-published` sends it."""
    length: int = 0
    """Characters in the stream's name as the source gave it. The rest is a prefix."""
    retain: bool = True
    expiry: int | None = None
    inventory: Inventory | None = None
    properties: dict[str, Any] = {}  # noqa: RUF012 - never changed
    route: Route = ()
    overwrote: bool = False
    """The daemon's own sink put this in place of a message that its source had sent."""
    unfit: int = 0
    """How many properties were left out when it was read, since a broker would hang up on them."""

    def pack(self) -> bytes:
        fields: dict[int, object] = {
            _SITE: self.site,
            _LENGTH: None if self.site is None else self.length,
            _UNRETAINED: not self.retain or None,
            _EXPIRY: self.expiry,
            _INVENTORY: self.inventory,
            _ROUTE: self.route or None,
            _OVERWROTE: self.overwrote or None,
        }
        if self.properties:
            fields |= {key: self.properties.get(name) for key, name in _PROPERTIES.items()}
        given = {key: value for key, value in fields.items() if value is not None}
        return msgpack.packb(given) if given else b""

    def prefix(self, stream: str) -> str:
        return stream[: max(0, len(stream) - self.length)]

    def origin(self, stream: str) -> str:
        """The same for all topics that come from one broker under one prefix, in every run."""
        if self.site is None:
            return ""
        return f"{self.site:08x}{zlib.crc32(self.prefix(stream).encode()):08x}"


PLAIN = Meta()


def properties_of(message: PublishPacket) -> dict[str, Any]:
    """Those that a broker passes on unchanged, less what an earlier bridge added."""
    found = {name: getattr(message, name) for name in _PROPERTIES.values()}
    found["user_properties"] = [p for p in message.user_properties if p[0] not in _OURS]
    return {name: value for name, value in found.items() if value not in (None, 0, [])}


def read_meta(packed: bytes) -> Meta | None:
    """None if it is not valid. Unknown keys are ignored."""
    if not packed:
        return PLAIN
    return _read_short(packed) if len(packed) <= 256 else _read(packed)


def meta_of(stream: Change) -> Meta | None:
    """A value with an expiry is never retained, and a queued one only if it was at a broker."""
    meta = read_meta(stream.meta)
    if meta and meta.retain and (stream.expires < math.inf or (stream.queued and not meta.route)):
        return meta._replace(retain=False)
    return meta


def is_retained(stream: Change) -> bool:
    return (meta_of(stream) or PLAIN).retain


def _read(packed: bytes) -> Meta | None:
    try:
        check_value(packed)  # Its sender may have made it slow to unpack.
        fields = msgpack.unpackb(packed, strict_map_key=False, use_list=False)
        properties = {name: fields[key] for key, name in _PROPERTIES.items() if key in fields}
        properties, unfit = _sendable(properties)
        site, length, expiry = fields.get(_SITE), fields.get(_LENGTH, 0), fields.get(_EXPIRY)
        PublishPacket("any", b"", message_expiry_interval=expiry, **properties)
        inventory = Inventory(*fields[_INVENTORY]) if _INVENTORY in fields else None
        if inventory and not _are_filters(inventory.filters):
            return None
        route = tuple(fields.get(_ROUTE, ()))
        if len(route) > MAX_ROUTE or not all(type(n) is int and 0 <= n < 1 << 32 for n in route):
            return None
    except (ValueError, TypeError, AttributeError, LookupError, OverflowError):
        return None
    if type(length) is not int or not (site is None or (type(site) is int and site >= 0)):
        return None
    retain, overwrote = not fields.get(_UNRETAINED), bool(fields.get(_OVERWROTE))
    return Meta(site, length, retain, expiry, inventory, properties, route, overwrote, unfit)


_read_short = lru_cache(maxsize=4096)(_read)


def _sendable(given: dict[str, Any]) -> tuple[dict[str, Any], int]:
    """The properties that MQTT allows, and the number of others. Raises TypeError or ValueError."""
    pairs = given.pop("user_properties", ())
    fit = {name: value for name, value in given.items() if _is_allowed(name, value)}
    # A sender must not forge the two that the sink adds.
    kept = [(k, v) for k, v in pairs if not (UNSENDABLE.search(k + v) or k in _OURS)]
    unfit = len(given) - len(fit) + len(pairs) - len(kept)
    return fit | ({"user_properties": kept} if kept else {}), unfit


def _is_allowed(name: str, value: Any) -> bool:
    match name:
        case "payload_format_indicator":
            return value in (0, 1)
        case "content_type":
            return not UNSENDABLE.search(value)
        case "response_topic":
            return bool(value) and not (has_wildcard(value) or text_problem(value))
    return True


def _are_filters(filters: object) -> bool:
    return (
        isinstance(filters, tuple)
        and len(filters) <= MAX_FILTERS
        and all(isinstance(each, str) and not filter_problem(each) for each in filters)
    )


def digest_of(topics: Iterable[str]) -> int:
    """The same in any order."""
    return sum(zlib.crc32(topic.encode()) for topic in topics) & 0xFFFFFFFF


def inventory_name(filters: tuple[str, ...], site: int) -> str:
    """The first filter, with a tag after its first wildcard.

    A wildcard keeps it from being any topic's name, and a key that may write all of the filter's
    topics may write this too.
    """
    first = filters[0] if has_wildcard(filters[0]) else filters[0] + "#"
    at = 1 + min(index for index, char in enumerate(first) if char in "+#")
    return f"{first[:at]}{zlib.crc32(' '.join(filters).encode(), site):08x}{first[at:]}"
