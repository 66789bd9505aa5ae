"""One line of a workload, read and written. docs/workloads.md is the specification.

Version 2 holds from a recording's first note to its last. Elsewhere its keys mean nothing, since
version 1 lets a line have any others.
"""

import base64
import json
import sys
from typing import Any, NamedTuple

from aoi_service.errors import InputError
from aoi_service.values import check_name, check_value, decode_value, encode_value

VERSION = 2

NOTE = '{"workload"'
"""How each note that we write begins."""

LATEST = 30 * 86400
"""Seconds. A later time is surely a date, and a replay would wait for ever."""

_LATEST_RECORDED = 10**9
"""Seconds, or 32 years, in a recording's times."""

OLDEST = 5 * 10**9
"""Seconds, or 158 years, in a recording's ages. A source whose clock is unset gives decades."""

EXAMPLE = 'A line looks like {"t": 1.25, "stream": "a/b", "text": "21.5"}'

_FORMS = "text", "base64", "value", "msgpack", "removed"

Row = dict[str, Any]


class Message(NamedTuple):
    time: float
    """Seconds from the workload's start."""
    stream: str
    payload: bytes
    """It is sent as a bytes value, unless it is `Recorded`."""


class Recorded(bytes):
    """A payload with all that a recording knows of it. It equals `payload_of` its value."""

    is_packed = removed = False
    meta = b""
    age = 0.0
    queue: str | None = None
    expire: float | None = None

    @property
    def value(self) -> Any:
        return decode_value(self) if self.is_packed else bytes(self)


def payload_of(value: object) -> bytes:
    """What tells a value from others: bytes as they are, and any other as msgpack."""
    return value if isinstance(value, bytes) else encode_value(value)


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def value_fields(packed: bytes, meta: bytes) -> Row:
    """A value in the most readable form that loses nothing. With no bytes, it is a removal."""
    fields = _form(packed) if packed else {"removed": True}
    return fields | {"meta": _base64(meta)} if meta else fields


def _form(packed: bytes) -> Row:
    value = decode_value(packed)
    if isinstance(value, bytes):
        is_text = (text := value.decode(errors="surrogateescape")).rstrip("\r\n").isprintable()
        return {"text": text} if is_text else {"base64": _base64(value)}
    try:
        if encode_value(json.loads(json.dumps(value, allow_nan=False))) == encode_value(value):
            return {"value": value}
    except (TypeError, ValueError):
        pass
    return {"msgpack": _base64(packed)}


def parse_row(line: str) -> Row | None:
    """None if it is no JSON object."""
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return row if isinstance(row, dict) else None


def parse_message(row: Row, in_recording: bool) -> Message:
    """Raises InputError."""
    for key in ("t", "stream"):
        if key not in row:
            raise InputError(f'"{key}" is missing. {EXAMPLE}')
    time = parse_seconds(row, "t", _LATEST_RECORDED if in_recording else LATEST)
    check_name(row["stream"])
    return Message(time, sys.intern(row["stream"]), _recorded(row) if in_recording else _bytes(row))


def parse_seconds(row: Row, key: str, most: int = _LATEST_RECORDED) -> float:
    if type(seconds := row.get(key, 0)) not in (int, float) or not 0 <= seconds <= most:
        start = " from the start" * (key == "t")
        raise InputError(
            f'"{key}" is {seconds!r:.40}: give a number of seconds{start}, 0 to {most:,}'
        )
    return float(seconds)


def _bytes(row: Row) -> bytes:
    text, coded = row.get("text"), row.get("base64")
    if isinstance(text, str) and coded is None:
        try:
            return text.encode()
        except UnicodeEncodeError:
            raise InputError(
                '"text" is not UTF-8: save the file as UTF-8, or use "base64"'
            ) from None
    if isinstance(coded, str) and text is None:
        return _decoded(row, "base64")
    raise InputError(f'give either "text" or "base64", as a string. {EXAMPLE}')


def _decoded(row: Row, key: str) -> bytes:
    if not isinstance(coded := row[key], str):
        raise InputError(f'"{key}" is {coded!r:.40}: give base64, as a string')
    try:
        return base64.b64decode("".join(coded.split()), validate=True)
    except ValueError as error:
        raise InputError(f'"{key}" cannot be decoded: {error}') from None


def _recorded(row: Row) -> Recorded:
    match [key for key in _FORMS if key in row]:
        case ["text" | "base64"]:
            payload = Recorded(_bytes(row))
        case ["value"]:
            payload = _typed(row["value"])
        case ["msgpack"]:
            check_value(packed := _decoded(row, "msgpack"))
            payload = _typed(decode_value(packed))
        case ["removed"] if row["removed"] is True:
            payload = Recorded()
            payload.removed = True
        case _:
            raise InputError('give one of "text", "base64", "value", "msgpack" or "removed": true')
    payload.age = parse_seconds(row, "age", OLDEST)
    if "meta" in row:
        payload.meta = _decoded(row, "meta")
    if "expire" in row:
        payload.expire = parse_seconds(row, "expire")
    if "queue" in row:
        if not isinstance(queue := row["queue"], str):
            raise InputError(f'"queue" is {queue!r:.40}: give its name, as a string')
        payload.queue = sys.intern(queue)
    return payload


def _typed(value: object) -> Recorded:
    payload = Recorded(payload_of(value))
    payload.is_packed = not isinstance(value, bytes)
    return payload
