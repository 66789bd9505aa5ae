"""A value of the bridge, for people to read."""

from typing import Any

import msgpack

from aoi_service.connectors.ros2 import cdr
from aoi_service.connectors.ros2.records import read_tag

_MOST_FIELDS = 2000
"""Reading more would hold up packets at each update."""

_MOST_NUMBERS = 36
"""Of one array. A covariance has as many."""

_BYTES = b"\xc4\xc5\xc6"
"""The first bytes of msgpack's bytes."""

_PICTURE = "sensor_msgs/msg/CompressedImage"


def describe(packed: bytes, meta: bytes) -> dict[str, object] | bytes | None:
    """A packed value's fields or its picture, or None if it is no message that we know."""
    if packed[0] not in _BYTES or (tag := read_tag(meta)) is None:
        return None
    try:
        message = cdr.decode(tag.offer.type, msgpack.unpackb(packed), _MOST_FIELDS)
    except cdr.CdrError:
        return None
    if tag.offer.type == _PICTURE:
        return bytes(message["data"].data)
    return dict(_shown(message))


def _shown(value: Any) -> Any:
    match value:
        case dict():
            return {name: _shown(each) for name, each in value.items()}
        case cdr.Numbers():
            more = value.size - _MOST_NUMBERS
            first = value.first(_MOST_NUMBERS)
            return [*map(_shown, first), *[f"and {more} more"] * (more > 0)]
        case list():
            return list(map(_shown, value))
        case bytes():
            return value.decode(errors="replace")
        case float():
            return float(f"{value:.10g}")  # A latitude keeps its centimetres.
    return value
