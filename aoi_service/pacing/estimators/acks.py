"""How often to ask for an ACK, which takes about as many bytes as a small packet.

The receiver also answers a packet that arrives late or after a loss, unless the way back is too
narrow even for that.
"""

import math

from aoi_service.pacing.constants import FEW, GAIN, LONGEST_GAP, LONGEST_STRIDE, STRIDE


class AckFrequency:
    """Unless it `may_cruise`, only a narrow way back makes it ask for fewer than all."""

    def __init__(self, may_cruise: bool = True) -> None:
        self.gap = 0.0
        """The time between packets that ask."""
        self.least_gap = 0.0
        """The same, for the sake of the way back alone."""
        self._may_cruise = may_cruise
        self._asked = -math.inf
        self._run = 0

    def must_skip(self, now: float) -> bool:
        """Whether the way back has no room for an ACK, however late the packet is."""
        return now - self._asked < self.least_gap and self._run + 1 < LONGEST_STRIDE

    def may_skip(self, now: float) -> bool:
        """Whether a packet that arrives on time needs no ACK."""
        return self._may_cruise and now - self._asked < self.gap and self._run + 1 < STRIDE

    def sent(self, now: float, quiet: bool) -> None:
        if quiet:
            self._run += 1
        else:
            self._run, self._asked = 0, now

    def learn(self, silence: float, lateness: float, wanted: float, spacing: float) -> None:
        """An ACK came after `silence`, and `lateness` after it was due by no fault of the way
        there. The pacer wants one every `wanted`, and sends a packet every `spacing`."""
        if lateness > silence:
            # It waited behind the one before, so ACKs come as fast as their way can carry them.
            rise = max(2 * silence - self.least_gap, 0.0) / FEW
            self.least_gap = min(self.least_gap + rise, LONGEST_STRIDE * spacing)
        else:
            self.least_gap *= 1 - GAIN**2
        self.gap = max(self.least_gap, min(wanted, LONGEST_GAP) * self._may_cruise)
