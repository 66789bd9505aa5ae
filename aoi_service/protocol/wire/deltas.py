"""How a value is coded against a base, an earlier value of its stream that both ends hold.

Decoders raise PacketError and nothing else, and never produce more than they are allowed.
"""

import zlib
from functools import lru_cache
from typing import Final

from aoi_service.reasons import PacketError, Reason

_PLAIN_MASK: Final = 4
"""Bytes. A longer mask is mostly zeros, and is itself coded as a mask and bytes."""

_SHORT: Final = 64 * _PLAIN_MASK
"""Bytes. Such a value has two masks at most. What they mean is remembered, since a stream mostly
changes in the same places."""

_MISMATCH: Final = "a delta that does not match its mask"

_WINDOW: Final = 1 << 15
"""Bytes that deflate can look back over."""

_number: Final = int.from_bytes  # Looking up a class method takes as long as calling this one.

_BITS: Final = b"0" + b"1" * 255
_PLACES = [b"".join(b"%c" if bit == "1" else b"\0" for bit in f"{n:08b}") for n in range(256)]
"""For each byte of a mask, a format that puts bytes in their places with no loop in Python."""


def _xor(value: bytes, base: bytes) -> bytes:
    """The base is cut, or padded with zeros, to the value's length."""
    size = len(value)
    return (_number(value, "little") ^ _number(base[:size], "little")).to_bytes(size, "little")


def encode_sparse(value: bytes, base: bytes) -> bytes:
    """The bytes that differ from the base, after a mask of where they are."""
    data, coded = _xor(value, base), b""
    while True:
        coded = data.translate(None, b"\0") + coded
        data = int(data.translate(_BITS), 2).to_bytes((len(data) + 7) // 8)
        if len(data) <= _PLAIN_MASK:
            return data + coded


def decode_sparse(coded: bytes, base: bytes, size: int) -> bytes:
    """The value of `size` bytes, which is at least 1."""
    at = (size + 7) // 8
    if size > _SHORT:
        places, at, end = _places(coded, size)
    else:
        if at > _PLAIN_MASK:
            at = (at + 7) // 8
            at += _number(coded[:at]).bit_count()
        places, at, end = _short_places(coded[:at], size)
    if end != len(coded):
        raise PacketError(Reason.MALFORMED, _MISMATCH)
    return _xor(places % tuple(coded[at:]), base)


def _places(coded: bytes, size: int) -> tuple[bytes, int, int]:
    """Reads the mask at the start of `coded`. Returns a format that puts bytes where it says,
    among `size`, and where those bytes begin and end."""
    length = (size + 7) // 8
    places, at, end = _places(coded, length) if length > _PLAIN_MASK else (None, 0, length)
    if end > len(coded):
        raise PacketError(Reason.MALFORMED, _MISMATCH)
    mask = coded[:end] if places is None else places % tuple(coded[at:end])
    spare = 8 * length - size
    if mask[0] >> 8 - spare:
        raise PacketError(Reason.MALFORMED, _MISMATCH)
    places = b"".join([_PLACES[byte] for byte in mask])[spare:]
    return places, end, end + len(places) - size


_short_places = lru_cache(maxsize=4096)(_places)


def deflate(data: bytes, base: bytes = b"") -> bytes:
    """Raw deflate, with the start of the base as its dictionary."""
    # Clearing the tables takes most of a small value's time, so they are no larger than needed.
    bits = min(max((len(data) + len(base) + 262).bit_length(), 9), 15)
    level = 6 if len(data) <= _WINDOW else 1
    coder = zlib.compressobj(level, zlib.DEFLATED, -bits, bits - 7, zdict=base[:_WINDOW])
    return coder.compress(data) + coder.flush()


def inflate(coded: bytes, base: bytes, most: int) -> bytes:
    decoder = zlib.decompressobj(-15, base[:_WINDOW])
    try:
        data = decoder.decompress(coded, max(most, 0) + 1)
    except zlib.error:
        raise PacketError(Reason.MALFORMED, "bytes that are not deflate") from None
    if len(data) > most:
        raise PacketError(Reason.OVERSIZE, f"a frame that expands to over {most} bytes")
    if not decoder.eof or decoder.unused_data:
        raise PacketError(Reason.MALFORMED, "deflate that does not end with its frame")
    return data
