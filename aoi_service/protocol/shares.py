"""What each key holds of something that is limited, so that the one with most gives way.

A key is known here by its id. Nothing is set aside for anyone: a lone key may have it all.
"""

from collections import OrderedDict
from collections.abc import Collection
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Shares(Generic[Item]):
    def __init__(self) -> None:
        self._held: dict[bytes, OrderedDict[Item, None]] = {}
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def add(self, key: bytes, item: Item) -> None:
        if (held := self._held.get(key)) is None:
            held = self._held[key] = OrderedDict()
        self._count += item not in held
        held[item] = None

    def discard(self, key: bytes, item: Item) -> None:
        if item in self.of(key):
            self._count -= 1
            del self._held[key][item]
            if not self._held[key]:
                del self._held[key]

    def of(self, key: bytes) -> Collection[Item]:
        """Oldest first."""
        return self._held.get(key, ())

    def oldest(self, key: bytes) -> Item:
        return next(iter(self._held[key]))

    def largest(self) -> bytes:
        """The key that holds most. Something must be held."""
        return max(self._held, key=lambda key: len(self._held[key]))

    def yields_to(self, key: bytes) -> bytes | None:
        """The key that holds most, if it would still have no fewer after giving `key` one."""
        largest = self.largest() if self._held else key
        return largest if len(self.of(largest)) > len(self.of(key)) + 1 else None
