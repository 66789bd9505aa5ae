"""What was published, against which each delivery is judged."""

from collections import Counter, defaultdict
from random import Random
from typing import NamedTuple


class Entry(NamedTuple):
    """One publication. A removal has no bytes."""

    packed: bytes
    meta: bytes = b""
    once: bool = False


class Ledger:
    def __init__(self) -> None:
        self.history: defaultdict[str, list[Entry]] = defaultdict(list)
        self._reached: Counter[str] = Counter()
        """The earliest place in its history that each stream's deliveries can stand for."""
        self._spent: set[tuple[str, int]] = set()

    def delivered(self, stream: str, packed: bytes, meta: bytes | None) -> None:
        """`meta` is None if the connection cannot carry any."""
        places = [
            place
            for place, entry in enumerate(self.history[stream])
            if entry.packed == packed and (meta in (None, entry.meta) or not packed)
        ]
        assert places, f"{stream[:20]} took a value or metadata that was not published"
        places = [place for place in places if place >= self._reached[stream]]
        assert places, f"{stream[:20]} went back, or returned after its removal"
        places = [place for place in places if (stream, place) not in self._spent]
        assert places, f"{stream[:20]} took a `once` value twice"
        self._reached[stream] = places[0]
        if self.history[stream][places[0]].once:
            self._spent.add((stream, places[0]))


def next_value(rng: Random, last: bytes) -> bytes:
    """Between them, these changes call for every coding."""
    choice, at = rng.random(), rng.randrange(len(last) + 1)
    if last and choice < 0.15:
        return last
    if last and choice < 0.45:
        return last[:at] + rng.randbytes(4)[: len(last) - at] + last[at + 4 :]
    if last and choice < 0.55:
        return last[: max(at, len(last) - 9)] + rng.randbytes(rng.randint(4, 12))
    if last and choice < 0.65:
        return last[:at] + rng.randbytes(4) + last[at:]
    size = int(10 ** rng.uniform(0.7, 4.7 if rng.random() < 0.08 else 3.1))
    return rng.randbytes(size) if choice < 0.9 else rng.randbytes(5) * (size // 5)
