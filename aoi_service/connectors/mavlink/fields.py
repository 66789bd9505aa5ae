"""A value of the bridge, for people to read."""

from aoi_service.connectors.mavlink.frames import Frame
from aoi_service.connectors.mavlink.parcels import unpack
from aoi_service.values import decode_value

_LARGEST = 20_000
"""Bytes, which no bridge's value reaches."""


def describe(packed: bytes) -> dict[str, object] | None:
    """The fields of a packed value's last frame, or None if that is no message that we know."""
    if len(packed) > _LARGEST or not (parcel := unpack(decode_value(packed))) or not parcel.frames:
        return None
    frame = parcel.frames[-1]
    if frame.definition is None:
        return None
    return {name: _shown(frame, name) for name in frame.definition.fields}


def _shown(frame: Frame, name: str) -> object:
    if name in ("secret_key", "passkey", "password", "key"):
        return "(hidden)"
    value = frame.get(name)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return list(map(_short, value)) if isinstance(value, tuple) else _short(value)


def _short(number: float) -> float:
    """A 32-bit float has 7 digits, and the rest is noise."""
    return float(f"{number:.7g}") if isinstance(number, float) else number
