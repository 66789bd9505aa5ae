"""Codes a value once for all the subscribers that hold the same base."""

from typing import Final

from aoi_service.protocol.connection.encoder import Coding, smallest

_MOST_BYTES: Final = 8 << 20
"""Of values, bases and codings. Those of the last moments are all that is asked for again."""

_ENTRY: Final = 400
"""Bytes of memory that one takes besides its data."""


class Codings:
    def __init__(self) -> None:
        self._known: dict[tuple[bytes, bytes], Coding] = {}
        self._size = 0

    def code(self, packed: bytes, base: bytes, expected: float) -> Coding:
        coding = self._known.get((packed, base))
        if coding is None:
            if self._size > _MOST_BYTES:
                self._known, self._size = {}, 0
            coding = self._known[packed, base] = smallest(packed, base, expected)
            self._size += _ENTRY + len(packed) + len(base) + len(coding[1])
        return coding
