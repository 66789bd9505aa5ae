"""Valid-looking bytes that are costly to decode carelessly."""

import msgpack

_WORD = 1 << 64
_P1, _P2, _P5 = 11400714785074694791, 14029467366897019727, 2870177450012600261
"""The primes of xxHash, by which CPython hashes a tuple."""


def colliding_map(count: int) -> bytes:
    """A map of timestamps that all have one hash, which is that of (seconds, nanoseconds)."""
    pairs, nanoseconds = [], 0
    while len(pairs) < count:
        nanoseconds += 1
        # Undo the first round of the hash, from the state that the second turns into 0.
        state = -nanoseconds * _P2 * pow(_P1, -1, _WORD) % _WORD
        state = (state >> 31 | state << 33) % _WORD
        seconds = (state - _P5) * pow(_P2, -1, _WORD) % _WORD
        if hash(seconds) == seconds:
            pairs.append((msgpack.Timestamp(seconds, nanoseconds), None))
    return msgpack.Packer().pack_map_pairs(pairs)


def long_claims(size: int) -> bytes:
    """Arrays inside one another, each of which claims nearly `size` items."""
    return ((b"\xdc" + (size - 1).to_bytes(2)) * 1000).ljust(size, b"\xc1")
