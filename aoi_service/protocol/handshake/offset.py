"""The offset of the receiver's clock from ours, with a bound on its error.

A packet that left at `sent`, arrived at `arrived` by their clock and was acknowledged at `acked`
proves that the offset was at most arrived − sent and at least arrived − acked, whatever the
path's asymmetry. Each proof cuts a half-plane from the (offset, drift) pairs that are still
possible, which leaves a small convex polygon. The estimate is the middle of the offsets that the
polygon allows, and the uncertainty is half their range.
"""

import math
from itertools import pairwise
from typing import Final

MAX_DRIFT: Final = 250e-6
"""Seconds a second between the clocks: two crystals 100 ppm off in opposite ways, and a margin."""

_RESOLUTION: Final = 1e-6
"""Seconds that a timestamp on the wire may be rounded by."""

_MEMORY: Final = 120.0
"""Seconds. Drift wanders with temperature, so evidence is kept for one to two of these."""

_REUSE: Final = 0.1
"""Seconds for which an estimate is reused, with its uncertainty widened by the most drift."""

_NO_ESTIMATE = (math.inf, 0.0, 0.0)


class _Polygon:
    """The possible (offset at `origin`, drift) pairs, as corners in order."""

    def __init__(self, sent: float, arrived: float, acked: float) -> None:
        self.origin = sent
        high = arrived - sent + _RESOLUTION
        low = arrived - acked - _RESOLUTION - MAX_DRIFT * (acked - sent)
        self.corners = [
            (low, -MAX_DRIFT),
            (high, -MAX_DRIFT),
            (high, MAX_DRIFT),
            (low, MAX_DRIFT),
        ]

    def learn(self, sent: float, arrived: float, acked: float) -> bool:
        """False if the exchange contradicts the earlier ones."""
        return self._cut(sent, arrived - sent, 1.0) and self._cut(acked, arrived - acked, -1.0)

    def _cut(self, when: float, bound: float, side: float) -> bool:
        """Keeps the pairs whose offset at `when` is below `bound` (side 1) or above it (−1)."""
        elapsed = when - self.origin
        corners = self.corners
        for at, drift in corners:
            if side * (at + drift * elapsed - bound) > _RESOLUTION:
                break
        else:
            return True
        excess = [side * (at + drift * elapsed - bound) - _RESOLUTION for at, drift in corners]
        self.corners = []
        for (a, over_a), (b, over_b) in pairwise(
            zip([*corners, corners[0]], [*excess, excess[0]], strict=True)
        ):
            if over_a <= 0:
                self.corners.append(a)
            if over_a * over_b < 0:
                share = over_a / (over_a - over_b)
                self.corners.append((a[0] + share * (b[0] - a[0]), a[1] + share * (b[1] - a[1])))
        return bool(self.corners)


class ClockOffset:
    """Their time minus ours. It starts from one exchange, the handshake."""

    def __init__(self, sent: float, arrived: float, acked: float) -> None:
        self._older = _Polygon(sent, arrived, acked)
        self._newer: _Polygon | None = None
        self._estimate = _NO_ESTIMATE
        self.jump, self.jumped = 0.0, -math.inf
        """The most that the offset has jumped by lately, and when that was last seen."""

    def learn(self, sent: float, arrived: float, acked: float) -> None:
        self._estimate = _NO_ESTIMATE
        if self._newer is not None and not self._newer.learn(sent, arrived, acked):
            self._newer = None
        corners = self._older.corners
        if not self._older.learn(sent, arrived, acked):
            then = min(at + drift * (sent - self._older.origin) for at, drift in corners)
            earlier = self.jump if acked - self.jumped < _MEMORY else 0.0
            self.jump, self.jumped = earlier + max(arrived - sent - then, 0.0), acked
            # A clock jumped or is being slewed hard, as when a virtual machine resumes.
            self._older, self._newer = _Polygon(sent, arrived, acked), None
        latest = self._newer or self._older
        if sent - latest.origin >= _MEMORY:
            self._older, self._newer = latest, _Polygon(sent, arrived, acked)

    def at(self, when: float) -> tuple[float, float]:
        """The offset at our time `when`, and the most that it can be wrong by."""
        then, offset, uncertainty = self._estimate
        if (apart := abs(when - then)) <= _REUSE:
            return offset, uncertainty + MAX_DRIFT * apart
        elapsed = when - self._older.origin
        offsets = [at + drift * elapsed for at, drift in self._older.corners]
        low, high = min(offsets), max(offsets)
        self._estimate = when, (low + high) / 2, (high - low) / 2
        return self._estimate[1:]
