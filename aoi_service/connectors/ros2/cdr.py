"""Reads and writes ROS messages in CDR, for the types in `definitions`.

A message is a dict. Its texts are bytes, and numbers that are only passed on stay packed.
"""

import struct
from functools import cache
from typing import Any, NamedTuple

from aoi_service.connectors.ros2.definitions import PACKAGES

Message = dict[str, Any]

_START = 4
"""Bytes before the first field, which say the byte order. Alignment counts from after them."""

_ORDERS = {b"\0\0": ">", b"\0\1": "<"}
_SEQUENCE = -1

_FIELDS = {name: text for package in PACKAGES.values() for name, text in package.items()}
_KNOWN = {f"{package}/msg/{name}": name for package, names in PACKAGES.items() for name in names}


class CdrError(Exception):
    """The bytes are not such a message, or it has too many fields to read."""


class Numbers(NamedTuple):
    """An array of numbers, or of messages that are each `width` numbers of one type."""

    order: str
    code: str
    width: int
    data: bytes

    @property
    def size(self) -> int:
        """How many numbers it has in all."""
        return len(self.data) // struct.calcsize(self.code)

    def first(self, most: int) -> tuple[Any, ...]:
        return struct.unpack_from(f"{self.order}{min(most, self.size)}{self.code}", self.data)


class _Field(NamedTuple):
    name: str
    kind: str
    length: int | None
    """None unless it is an array."""


@cache
def _layout(kind: str) -> tuple[_Field, ...]:
    fields = []
    for text in _FIELDS[kind].split(", "):
        written, name = text.split()
        base, bracket, length = written.removesuffix("]").partition("[")
        fields.append(_Field(name, base, int(length or _SEQUENCE) if bracket else None))
    return tuple(fields)


@cache
def _flat(kind: str) -> tuple[str, int] | None:
    """The code and the count of its numbers, if it is nothing but numbers of one type."""
    if kind not in _FIELDS:
        return None if kind == "s" else (kind, 1)
    codes = [each.kind if each.length is None else "s" for each in _layout(kind)]
    return (
        (codes[0], len(codes))
        if len(set(codes)) == 1 and _flat(codes[0]) == (codes[0], 1)
        else None
    )


def is_cdr(data: object) -> bool:
    """Whether it could be a message in any version of CDR."""
    return isinstance(data, bytes) and len(data) > _START and data[0] == 0


def decode(kind: str, data: bytes, most: int) -> Message:
    """`kind` is a whole name. Raises CdrError, also past `most` fields."""
    if kind not in _KNOWN or data[:2] not in _ORDERS:
        raise CdrError
    reader = _Reader(data, most)
    try:
        message: Message = reader.read(_KNOWN[kind])
    except struct.error:
        raise CdrError from None
    if len(data) - reader.at >= _START:  # More than padding is left, so its layout is another.
        raise CdrError
    return message


def encode(kind: str, message: Message) -> bytes:
    """Little-endian, from what `decode` gave."""
    out = bytearray(b"\0\1\0\0")
    _write(out, _KNOWN[kind], message)
    return bytes(out)


class _Reader:
    def __init__(self, data: bytes, most: int) -> None:
        self._data, self._order, self._left = data, _ORDERS[data[:2]], most
        self.at = _START

    def read(self, kind: str) -> Any:
        if (left := self._left - 1) < 0:
            raise CdrError
        self._left = left
        if kind in _FIELDS:
            return {
                name: self.read(each) if length is None else self._array(each, length)
                for name, each, length in _layout(kind)
            }
        if kind == "s":
            return self._take(self.read("I"), 1)[:-1]
        size = struct.calcsize(kind)
        return struct.unpack(self._order + kind, self._take(1, size))[0]

    def _array(self, kind: str, length: int) -> Numbers | list[Any]:
        count = self.read("I") if length == _SEQUENCE else length
        if (flat := _flat(kind)) is None:
            return [self.read(kind) for _ in range(count)]
        code, width = flat
        return Numbers(self._order, code, width, self._take(count * width, struct.calcsize(code)))

    def _take(self, count: int, size: int) -> bytes:
        start = self.at + ((_START - self.at) % size if count else 0)
        self.at = start + count * size
        if self.at > len(self._data):
            raise CdrError
        return self._data[start : self.at]


def _write(out: bytearray, kind: str, value: Any) -> None:
    if kind in _FIELDS:
        for name, each, length in _layout(kind):
            if length is None:
                _write(out, each, value[name])
            else:
                _write_array(out, each, value[name], length == _SEQUENCE)
    elif kind == "s":
        _write(out, "I", len(value) + 1)
        out += value + b"\0"
    else:
        _put(out, struct.calcsize(kind), struct.pack("<" + kind, value))


def _write_array(out: bytearray, kind: str, value: Numbers | list[Any], counted: bool) -> None:
    if counted:
        _write(out, "I", len(value) if isinstance(value, list) else value.size // value.width)
    if isinstance(value, list):
        for each in value:
            _write(out, kind, each)
    elif data := value.data:
        if value.order != "<":
            data = struct.pack(f"<{value.size}{value.code}", *value.first(value.size))
        _put(out, struct.calcsize(value.code), data)


def _put(out: bytearray, alignment: int, data: bytes) -> None:
    out += bytes((_START - len(out)) % alignment) + data
