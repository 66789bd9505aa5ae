"""How long packets wait on the way, and whether that is a queue or the link's own variation."""

import math

from aoi_service.pacing.constants import FEW, GAIN, LEVEL, MEMORY, STEADY
from aoi_service.pacing.estimators.base_delay import BaseDelay
from aoi_service.pacing.pacer import Ack


class _Level:
    """A run of waits that are all about the same, from a packet that left at `since`."""

    def __init__(self, since: float, wait: float) -> None:
        self.since = self.clean_until = since
        self.low = self.high = wait
        self.acks = self.packets = self.lost = 0


class QueueEstimator:
    """Times are in seconds."""

    def __init__(self) -> None:
        self.base = BaseDelay()
        self.restart()

    def restart(self) -> None:
        """The link has changed, and the waits so far were no queue."""
        self.excess = self.deviation = 0.0
        """The mean and deviation of a packet's own delay, beyond what its size explains."""
        self._samples = 0
        self.wait = self.rise = 0.0
        """Of the last packet, beyond the base delay for its size; and beyond the wait before."""
        self.mean = 0.0
        """Of the recent waits, whoever caused them. A stall counts as twice the tolerance."""
        self.standing = self.slope = 0.0
        """The lesser of the last two waits, since one alone may be jitter; and its growth."""
        self.stands = False
        """Whether that is over the tolerance."""
        self._mark = (-math.inf, -math.inf, 0.0)
        self._end_streak()

    def _end_streak(self) -> None:
        self.streak, self.since = 0, math.inf
        """Waits in a row over the tolerance, and when the first was heard of."""
        self.level_for = self.full_for = self.level_loss = 0.0
        """How long they have been level; how long that since a loss; the share lost meanwhile."""
        self.level_spread = 0.0
        """How much they differ, as a share of what still counts as level."""
        self._level: _Level | None = None

    def learn(self, now: float, ack: Ack, wait: float, tolerance: float, slack: float = 0) -> None:
        """`slack` is the part of the tolerance that is not the link's own variation."""
        self.standing, self.rise, self.wait = min(wait, self.wait), wait - self.wait, wait
        self.mean += GAIN / FEW * (min(wait, 2 * tolerance) - self.mean)
        self.stands = self.standing > tolerance
        heard, sent, standing = self._mark
        if ack.sent > sent and max(now - heard, ack.sent - sent) > STEADY:
            self.slope = (self.standing - standing) / (ack.sent - sent)
            self._mark = now, ack.sent, self.standing
        if wait > tolerance:
            self.streak, self.since = self.streak + 1, min(self.since, now)
            self._learn_level(ack, tolerance - slack)
        elif self.streak:
            self._end_streak()

    def _learn_level(self, ack: Ack, band: float) -> None:
        level, wait = self._level, self.standing
        if level is not None and level.lost:  # A full buffer varies by a packet.
            band = max(band, LEVEL * wait)
        if level is None or max(level.high, wait) - min(level.low, wait) > band:
            level = self._level = _Level(ack.sent, wait)
        level.low, level.high = min(level.low, wait), max(level.high, wait)
        if not level.lost:
            level.clean_until = ack.sent
        self.level_spread = (level.high - level.low) / band
        level.acks += 1
        level.packets += 1 + ack.unheard + ack.lost
        level.lost += ack.lost
        self.level_for = ack.sent - level.since if level.acks > FEW else 0.0
        self.full_for, self.level_loss = ack.sent - level.clean_until, level.lost / level.packets

    def learn_own(self, delay: float) -> None:
        """A packet took `delay` more than its size explains, behind no other of ours."""
        self._samples = min(self._samples + 1, MEMORY)
        step, error = 1 / (self._samples + 1), delay - self.excess
        self.excess += step * error
        self.deviation = math.sqrt((1 - step) * (self.deviation**2 + step * error * error))
