"""What one bridge publishes for another: the bytes of a value. docs/mavlink.md lays them out."""

import struct
from enum import IntEnum
from typing import NamedTuple

from aoi_service.connectors.mavlink.frames import SIGNATURE_SIZE, Frame


class Kind(IntEnum):
    """A parcel's first byte. A later format takes new numbers."""

    FRAMES = 0
    REPEAT = 1
    """A request that its client has sent before."""
    ITEMS = 2
    """Part of an upload."""
    READY = 3
    """The vehicle's end has all of an upload but its last item."""
    COMMIT = 4
    """The rest of an upload, which may now begin at the vehicle."""
    FETCH = 5
    FETCHED = 6
    """Part of a download."""
    END = 7
    """A transfer is over, with the vehicle's MISSION_ACK if it gave one."""


class Parcel(NamedTuple):
    kind: Kind
    frames: tuple[Frame, ...]
    number: int = 0
    """A mission's transfer. Otherwise its place among frames that must keep their order, or 0."""
    after: int = 0
    """The place of the last queued frame before it, if that may still be on its way."""


_NUMBERED = 0x80
_NUMBERS = struct.Struct("<II")
_HEAD = struct.Struct("<BBB3sBBB")
_VERSION_1, _SEALED, _VOUCHED = 1, 2, 4
_PARAM_VALUE, _INDEX = 22, slice(6, 8)


def pack(parcel: Parcel) -> bytes:
    """The sequence number and the checksum are left out, since they would change every value."""
    parts = [bytes([parcel.kind | _NUMBERED * bool(parcel.number)])]
    if parcel.number:
        parts.append(_NUMBERS.pack(parcel.number, parcel.after))
    for place, frame in enumerate(parcel.frames):
        flags = _VERSION_1 * (frame.version == 1) | _VOUCHED * frame.vouched
        flags |= _SEALED * bool(frame.signature)
        rest = frame.extra, frame.compatibility, len(frame.payload)
        parts += (
            _HEAD.pack(flags, *frame.source, frame.id.to_bytes(3, "little"), *rest),
            _shifted(frame, -place),
        )
        if frame.signature:
            parts += bytes([frame.seq]), frame.signature
    return b"".join(parts)


def unpack(value: object) -> Parcel | None:
    """None if it is no parcel."""
    if not isinstance(value, bytes):
        return None
    try:
        kind, at, numbers, frames = Kind(value[0] & ~_NUMBERED), 1, (0, 0), list[Frame]()
        if value[0] & _NUMBERED:
            at, numbers = 1 + _NUMBERS.size, _NUMBERS.unpack_from(value, 1)
        while at < len(value):
            frame, at = _frame(value, at)
            frames.append(frame._replace(payload=_shifted(frame, len(frames))))
    except (IndexError, ValueError, struct.error):
        return None
    return Parcel(kind, tuple(frames), *numbers)


def _shifted(frame: Frame, by: int) -> bytes:
    """Less its place in the parcel, each parameter of a list has one index, which deflates well."""
    payload = frame.payload
    if frame.id != _PARAM_VALUE or len(payload) < _INDEX.stop:
        return payload
    index = (int.from_bytes(payload[_INDEX], "little") + by) % 65536
    return payload[: _INDEX.start] + index.to_bytes(2, "little") + payload[_INDEX.stop :]


def _frame(value: bytes, at: int) -> tuple[Frame, int]:
    flags, system, component, message, extra, compatibility, size = _HEAD.unpack_from(value, at)
    number, end = int.from_bytes(message, "little"), at + _HEAD.size + size
    version = 1 if flags == _VERSION_1 and number < 256 else 2
    if version == 2 and flags not in (0, _SEALED, _VOUCHED):
        raise ValueError
    frame = Frame(version, system, component, number, extra, value[end - size : end], compatibility)
    if flags == _SEALED:
        start, end = end, end + 1 + SIGNATURE_SIZE
        frame = frame._replace(seq=value[start], signature=value[start + 1 : end])
    if end > len(value):
        raise ValueError
    return frame._replace(vouched=flags == _VOUCHED), end
