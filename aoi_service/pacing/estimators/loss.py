"""How much is lost, how much of that the link loses by itself, and what TCP would make of it."""

import math
from collections import deque

from aoi_service.pacing.constants import (
    CUBIC_BYTES,
    CUBIC_POWER,
    EXTRA_LOSS,
    FEW,
    GAIN,
    HEAVY_LOSS,
    MEMORY,
    RENO_BYTES,
)
from aoi_service.pacing.pacer import Ack


class LossEstimator:
    def __init__(self) -> None:
        self.share = 0.0
        """Of recent packets."""
        self._usual = EXTRA_LOSS
        self._slowed = 1.0
        """By how much the sender has backed off since loss became unusual."""
        self._packets = 0
        self._events: deque[int] = deque([-MEMORY], maxlen=FEW)
        """The count of packets at each loss event, which is the first loss in a round trip."""
        self._last_event = -math.inf

    def learn(self, now: float, ack: Ack, packets: int, in_flight: int) -> None:
        """An ACK settled so many `packets`."""
        self._packets += packets
        # A full buffer drops for a round trip, which must not pass for heavy loss.
        weight = min(packets / max(MEMORY / 2, FEW * in_flight), 1.0)
        self.share += (ack.lost / packets - self.share) * weight
        if self._packets > MEMORY:
            self._usual = min(self._usual, self.share)
        if not self.is_unusual(self.share):
            self._slowed = 1.0
        if ack.lost and ack.sent > self._last_event:
            self._events.append(self._packets)
            self._last_event = now

    def is_unusual(self, share: float) -> bool:
        return share > min(EXTRA_LOSS + 2 * self._usual, HEAVY_LOSS)

    def back_off(self) -> float:
        """The share by which to slow down. Loss that stays all the same becomes the usual."""
        excess = min(self.share - self._usual, 1 / 2)
        self._slowed /= 1 - excess
        stays = self._slowed > FEW
        self._usual = min(self.share, HEAVY_LOSS / 2) if stays else (1 - GAIN) * self._usual
        self.share -= excess / 2  # That much has been answered.
        return excess

    def tcp_rate(self, rtt: float) -> float:
        """The bytes a second that a TCP flow would send, which met the same losses."""
        rate = len(self._events) / (self._packets - self._events[0] + 1)
        cubic = CUBIC_BYTES * math.pow(rtt / rate, CUBIC_POWER)
        return max(RENO_BYTES / math.sqrt(rate), cubic) / rtt
