"""What a stream's name and value may be. The sender refuses exactly what the receiver would."""

import operator
import threading
from array import array
from collections import deque
from collections.abc import Callable
from typing import Any, Final

import msgpack

from aoi_service.errors import InputError
from aoi_service.limits import MAX_DATAGRAM, MAX_DEPTH, MAX_NAME, MAX_SAME_HASH

UNPACK_ERRORS: Final = (ValueError, TypeError, OverflowError, msgpack.UnpackException)
"""What msgpack raises on bad input; they share no base."""

_CONTAINER_MARKS = {*range(0x80, 0xA0), *range(0xDC, 0xE0)}
_CONTAINERS = {list, dict}
_NUMBERS, _TEXTS = {float, bool}, {bytes, str}
_SCALARS = {int, *_NUMBERS, *_TEXTS}
_IS_MARK = bytes(byte in _CONTAINER_MARKS for byte in range(256))
_BYTES_HEADS = [bytes([0xC4, size]) for size in range(256)]
"""msgpack's "bin 8". Most of a broker's payloads need only this, which is quicker than a packer."""

_HARMLESS = 256
"""Bytes. Whatever lengths so short a value claims, making room for them takes microseconds."""


class _Packer(threading.local):
    """Making a packer takes longer than packing a message, and threads cannot share one."""

    def __init__(self) -> None:
        self.pack: Callable[[object], bytes] = msgpack.Packer().pack


packer = _Packer()


def not_a_name(name: object) -> InputError:
    return InputError(f"a stream's name must be text, not {type(name).__name__}")


def check_name(name: object) -> int:
    """The size of a stream's name in bytes. Raises InputError if it cannot be one."""
    if not isinstance(name, str):
        raise not_a_name(name)
    try:
        size = len(name.encode())
    except UnicodeEncodeError:
        raise InputError(f"the stream name {name[:40]!r} is not valid Unicode") from None
    if not 0 < size <= MAX_NAME:
        raise InputError(f"a stream's name takes 1 to {MAX_NAME} bytes; {name[:40]!r} has {size}")
    return size


def _plain(value: Any) -> Any:
    """Arrays as lists. numpy's are found by their module's name, since a daemon imports none."""
    if isinstance(value, array | deque):
        return list(value)
    if isinstance(value, int):
        raise OverflowError("an integer needs more than 64 bits")
    if type(value).__module__.partition(".")[0] == "numpy" and hasattr(value, "tolist"):
        plain = value.tolist()
        if type(plain) is not type(value):
            return plain
    raise TypeError(f"msgpack has no form for {type(value).__name__}")


def encode_value(value: Any) -> bytes:
    """`value` as msgpack. Raises InputError, with the reason, if a receiver could not read it."""
    if type(value) is bytes and len(value) < len(_BYTES_HEADS):
        return _BYTES_HEADS[len(value)] + value
    try:
        if type(value) in _NUMBERS or (type(value) in _TEXTS and len(value) <= MAX_DATAGRAM):
            return packer.pack(value)  # It is quicker, but keeps a buffer of its largest value.
        packed: bytes = msgpack.packb(value, default=_plain, datetime=True)
    except (*UNPACK_ERRORS, BufferError, RecursionError) as error:
        raise InputError(f"the value cannot be sent: {error}") from None
    if type(value) not in _SCALARS:
        check_value(packed)
    return packed


def decode_value(packed: bytes) -> Any:
    """The value in bytes that have passed `check_value`."""
    return msgpack.unpackb(packed, strict_map_key=False)


def unpack_untrusted(packed: bytes, on_map: Callable[[list[tuple[Any, Any]]], object]) -> Any:
    """Any msgpack, in time proportional to its size. Each map is what `on_map` makes of its
    pairs, since the sender chooses the keys' hashes. Raises one of UNPACK_ERRORS."""
    _prove_lengths(packed)
    return msgpack.unpackb(packed, strict_map_key=False, object_pairs_hook=on_map)


def _prove_lengths(packed: bytes) -> None:
    """unpackb allocates whatever lengths are claimed. Skipping first proves them true."""
    if len(packed) > _HARMLESS:
        unpacker = msgpack.Unpacker(max_buffer_size=len(packed))
        unpacker.feed(packed)
        unpacker.skip()


def _values_of(pairs: list[tuple[Any, Any]]) -> list[Any]:
    """Raises TypeError or InputError if a reader could not make a dict of them, or only slowly."""
    hashes = sorted([hash(key) for key, _ in pairs])
    if len(hashes) > MAX_SAME_HASH < sum(map(operator.eq, hashes, hashes[1:])):
        raise InputError(f"the value cannot be sent: over {MAX_SAME_HASH} keys of a map collide")
    return [value for _, value in pairs]


def check_value(packed: bytes) -> None:
    """Raises InputError unless `packed` is one msgpack value within the limits."""
    try:
        _prove_lengths(packed)
        try:
            value = msgpack.unpackb(packed)  # It takes only texts as keys, whose hashes are salted.
        except ValueError:
            value = unpack_untrusted(packed, _values_of)
    except InputError:
        raise
    except TypeError:
        raise InputError("the value cannot be sent: a map's key is an array or a map") from None
    except UNPACK_ERRORS as error:
        raise InputError(f"the value is not valid msgpack ({type(error).__name__})") from None
    # Each level takes a marker byte, so most values are cleared without a walk.
    if len(packed) > MAX_DEPTH < packed.translate(_IS_MARK).count(1) and _too_deep(value):
        raise InputError(f"the value cannot be sent: it nests more than {MAX_DEPTH} deep")


def _too_deep(value: Any) -> bool:
    level = [value] if type(value) in _CONTAINERS else []
    for _ in range(MAX_DEPTH):
        level = [
            child
            for item in level
            if item
            for child in (item.values() if type(item) is dict else item)
            if type(child) in _CONTAINERS
        ]
        if not level:
            return False
    return True
