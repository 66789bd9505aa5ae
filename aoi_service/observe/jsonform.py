"""Values as JSON: always valid, on one line, and plain ASCII, so harmless in any terminal.

docs/metrics.md lists the form of each kind of value that JSON lacks.
"""

import base64
import contextlib
import json
import math
from datetime import datetime, timedelta
from json.encoder import encode_basestring_ascii as quote

import msgpack

from aoi_service.values import decode_value

_EPOCH = datetime(1970, 1, 1)
_TIMESTAMP_CODE = -1


def _extension(code: int, data: bytes) -> dict[str, object]:
    return {"ext": code, "base64": base64.b64encode(data).decode()}


def _stand_in(value: object) -> object:
    """What JSON can hold in place of bytes or a timestamp."""
    if isinstance(value, bytes):
        form = {"base64": base64.b64encode(value).decode()}
        with contextlib.suppress(UnicodeDecodeError):
            form["text"] = value.decode()
        return form
    if isinstance(value, msgpack.Timestamp):
        try:
            whole = (_EPOCH + timedelta(seconds=value.seconds)).isoformat()
        except OverflowError:
            return _extension(_TIMESTAMP_CODE, value.to_bytes())
        return whole + f".{value.nanoseconds:09d}".rstrip("0").rstrip(".") + "Z"
    raise TypeError(f"msgpack has no form for {type(value).__name__}")


_encode = json.JSONEncoder(allow_nan=False, check_circular=False, default=_stand_in).encode


def to_json(value: object) -> str:
    """Any value that msgpack can carry. `packed_json` gives the same text faster."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_key(k)}: {to_json(v)}" for k, v in value.items()) + "}"
    if isinstance(value, msgpack.ExtType):
        return _encode(_extension(value.code, value.data))
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(to_json, value)) + "]"
    if isinstance(value, float):
        return float.__repr__(value) if math.isfinite(value) else quote(json.dumps(value))
    return _encode(value)


def _key(key: object) -> str:
    text = to_json(key)
    return text if text.startswith('"') else quote(text)


def packed_json(packed: bytes) -> str:
    """The value in bytes that have passed `check_value`."""
    try:
        return _encode(msgpack.unpackb(packed, strict_map_key=False, ext_hook=_extension))
    except (TypeError, ValueError):
        # The C encoder has no hook for NaN or for unusual keys.
        return to_json(decode_value(packed))


def record_json(name: str, seq: int, age: float, packed: bytes) -> str:
    """With no bytes, it says that the stream was removed."""
    value = packed_json(packed) if packed else 'null, "removed": true'
    return f'{{"stream": {quote(name)}, "seq": {seq}, "age": {age:.6f}, "value": {value}}}'
