"""Topics on which one message does not replace another, but only its own frame, status or marker.

Each of those is a part, with a stream of its own. Its value is a message of the topic's type.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from aoi_service.connectors.ros2 import cdr

WHOLE = ""
"""The part of a message that is not split."""

_MOST_FIELDS = 50_000
"""In a message that is split. A transform has 19, and a marker 46. A larger one stays whole."""

_DELETE_ALL = 3
"""A marker's action. It makes sense only in its place among the others."""


class _Rule(NamedTuple):
    array: str | None
    """The field that lists the items, or None if the message is one."""
    key: Callable[[cdr.Message], bytes | None]
    """An item's part, or None if its message must stay whole."""


def _of_status(status: cdr.Message) -> bytes:
    return b"/".join(filter(None, [status["name"], status["hardware_id"]]))


def _of_marker(marker: cdr.Message) -> bytes | None:
    return None if marker["action"] == _DELETE_ALL else b"%s/%d" % (marker["ns"], marker["id"])


_RULES = {
    "tf2_msgs/msg/TFMessage": _Rule("transforms", lambda each: each["child_frame_id"]),
    "diagnostic_msgs/msg/DiagnosticArray": _Rule("status", _of_status),
    "visualization_msgs/msg/MarkerArray": _Rule("markers", _of_marker),
    "visualization_msgs/msg/Marker": _Rule(None, _of_marker),
}


def has_parts(kind: str) -> bool:
    return kind in _RULES


def can_join(kind: str) -> bool:
    return kind in _RULES and _RULES[kind].array is not None


def split(kind: str, data: bytes) -> dict[str, bytes]:
    """The message of each part. One that cannot be split is `WHOLE`."""
    if (rule := _RULES.get(kind)) is None:
        return {WHOLE: data}
    try:
        message = cdr.decode(kind, data, _MOST_FIELDS)
    except cdr.CdrError:
        return {WHOLE: data}
    groups: dict[str, list[cdr.Message]] = {}
    for item in message[rule.array] if rule.array else [message]:
        if (key := rule.key(item)) is None:
            return {WHOLE: data}
        groups.setdefault(key.decode(errors="backslashreplace") or " ", []).append(item)
    if len(groups) < 2 or rule.array is None:
        return {next(iter(groups), WHOLE): data}
    return {key: cdr.encode(kind, message | {rule.array: items}) for key, items in groups.items()}


def join(kind: str, messages: Iterable[bytes]) -> list[bytes]:
    """The same items in as few messages as it can. Those with different headers stay apart."""
    return _joined(kind, list(messages), repr)


def union(kind: str, messages: Iterable[bytes]) -> list[bytes]:
    """One message with all the items, and the last header. Any that cannot be read come first."""
    return _joined(kind, list(messages), lambda _: "")


def _joined(kind: str, messages: list[bytes], group: Callable[[object], str]) -> list[bytes]:
    if len(messages) < 2 or not can_join(kind):
        return messages
    array, apart = str(_RULES[kind].array), []
    joined: dict[str, cdr.Message] = {}
    for data in messages:
        try:
            message = cdr.decode(kind, data, _MOST_FIELDS)
        except cdr.CdrError:
            apart.append(data)
            continue
        items = message.pop(array)
        before = joined.get(key := group(message), {array: []})[array]
        before += items
        joined[key] = message | {array: before}
    return apart + [cdr.encode(kind, each) for each in joined.values()]
