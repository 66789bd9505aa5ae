"""The link's own rate, from pairs: a heartbeat with a packet right behind it.

No other flow comes between the two, so the gap between their arrivals is the second's service time.
That holds however little of the link the sender uses. It fails where packets are handed over in
batches, as by a radio with slots: each gap is then nothing, or a whole slot.
"""

import math
from collections import deque

from aoi_service.pacing.constants import FEW, PAIR_EVERY, PAIRS


class Capacity:
    """Its figures are seconds for each byte, and 0 until a pair has arrived."""

    def __init__(self) -> None:
        self.usual = 0.0
        """The mean of the middle half of the pairs."""
        self.slow = 0.0
        """The mean of the slowest quarter, but for one, which a stalled host may explain."""
        self.bunched = False
        """Whether most pairs came too close together to time. The link may then be much slower."""
        self._pairs: deque[tuple[float, bool]] = deque(maxlen=PAIRS)
        self._bytes = self._span = 0.0
        """What has arrived since the last pair, and the time that it took."""
        self._noise = 0.0
        """As it was before any far slower pair, since a link that narrows inflates it."""
        self._odd = 0
        """Pairs in a row that were far slower than usual, or below 0 far faster."""
        self._next = 0.0

    def is_due(self, packets: int) -> bool:
        """Whether to send a pair, after so many packets."""
        return packets >= self._next

    def sent(self, packets: int) -> None:
        """A pair has left. A new link gets them more often."""
        self._next = packets + 1 + min(packets / 2, PAIR_EVERY)

    def check(self) -> None:
        """The link may have changed, so the next packet is paired."""
        self._next = -math.inf

    @property
    def guessed(self) -> bool:
        return not self._pairs

    @property
    def in_doubt(self) -> bool:
        """Whether the last pair may show a narrower link."""
        return self._odd > 0

    def guess(self, per_byte: float) -> None:
        """A link with no buffer drops every pair. The pace that loss last forced must then do."""
        if self.guessed:
            self.usual = self.slow = per_byte

    def delivered(self, size: float, span: float) -> None:
        """So many more bytes arrived, over `span` seconds."""
        self._bytes, self._span = self._bytes + size, self._span + span

    def learn(self, per_byte: float, noise: float, together: bool = False) -> bool:
        """Takes a pair, which chance moves by `noise`, or by a few times that if a slot parts it.
        Says whether the link has narrowed."""
        pairs, usual = self._pairs, self.usual
        if self.in_doubt and self._span > 0 and self._bytes > 0:
            per_byte = min(per_byte, self._span / self._bytes)  # It is no slower than it has been.
        self._bytes = self._span = 0.0
        alike = usual / 2 < per_byte < 2 * usual or -noise < per_byte - usual < FEW * self._noise
        odd = 0 if alike or not pairs else 1 if per_byte > usual else -1
        self._odd = self._odd + odd if odd * self._odd > 0 else odd
        pairs.append((per_byte, together))
        if odd <= 0:
            self._noise = noise
        if changed := abs(self._odd) == FEW - 1:
            self._odd = 0
            while len(pairs) >= FEW:
                pairs.popleft()
        elif odd:
            self.check()
        self.bunched = 2 * sum(close for _, close in pairs) > len(pairs)
        ranked, quarter = sorted(each for each, _ in pairs), (len(pairs) + 1) // FEW
        middle = ranked[quarter : len(ranked) - quarter]
        slowest = ranked[-quarter - 1 : -1] or ranked[-1:]
        self.usual, self.slow = sum(middle) / len(middle), sum(slowest) / len(slowest)
        return changed and odd > 0
