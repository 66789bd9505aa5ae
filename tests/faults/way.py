"""One direction of a link that misbehaves."""

import math
from random import Random


class Way:
    """It remembers what was really sent on it."""

    def __init__(self, rng: Random) -> None:
        self.rng, self.delay = rng, 10 ** rng.uniform(-3.5, -0.5)
        self.genuine: dict[bytes, None] = {}
        self.largest = math.inf
        """Bytes. Larger packets are dropped in silence."""
        self.heal()

    def heal(self) -> None:
        self.loss = self.duplication = self.reordering = self.corruption = 0.0

    def carry(self, now: float, packet: bytes) -> list[tuple[float, bytes]]:
        rng = self.rng
        self.genuine[packet] = None
        if len(packet) > self.largest or rng.random() < self.loss:
            return []
        if rng.random() < self.corruption:
            packet = _damaged(rng, packet)
        copies = range(1 + (rng.random() < self.duplication))
        return [(now + self.delay + self.reordering * rng.random() ** 4, packet) for _ in copies]

    def stray(self) -> bytes:
        """A replay of any packet ever seen, or a forgery made from one."""
        rng = self.rng
        packet = rng.choice(list(self.genuine))
        return rng.choice([packet, packet, _damaged(rng, packet), packet[:14] + rng.randbytes(60)])


def _damaged(rng: Random, packet: bytes) -> bytes:
    index = rng.randrange(len(packet))
    if rng.random() < 0.2:
        return packet[:index]
    return packet[:index] + bytes([packet[index] ^ 1 << rng.randrange(8)]) + packet[index + 1 :]
