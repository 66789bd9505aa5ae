"""The round trip, and from it how long to wait for an ACK before sending a probe."""

import math

from aoi_service.pacing.constants import (
    GAIN,
    HASTE,
    MEMORY,
    NOISE,
    OUTLIER,
    PROBE_SPACING,
    RARE,
)


class RttEstimator:
    """Gives up on a packet once loss explains the silence about as well as slowness does.

    If a share p of exchanges fails, that is when only p of the round trips last so long. On an
    exponential tail, it is ln(1/p) deviations out. So a lossy link gets a tight timeout and a
    slow queue a patient one. It starts from one round trip, which may have sat out an outage.
    """

    def __init__(self, rtt: float = PROBE_SPACING) -> None:
        self.restart(rtt)

    def restart(self, rtt: float) -> None:
        self.mean = self._last = min(rtt, PROBE_SPACING)
        self.deviation = self.mean / 2
        self.failure = GAIN
        """The share of ACKs that follow an exchange which got no answer."""
        self.probe_timeout = self._usual = max(OUTLIER * self.mean, NOISE)
        self._count = 1

    def learn(self, rtt: float, silence: float, failed: bool) -> None:
        """An exchange took `rtt`, and ended a `silence`. It `failed` if one before it did."""
        # A late one that comes right behind another sat out the same outage.
        if rtt < 2 * self._usual or silence > self._usual:
            self._count = min(self._count + 1, MEMORY)
            step, error = 1 / self._count, min(rtt, 2 * self._usual) - self.mean
            self.mean += step * error
            self.deviation = math.sqrt((1 - step) * (self.deviation**2 + step * error * error))
            self.failure += step * (failed - self.failure)
            margin = -HASTE * self.deviation * math.log(max(self.failure, RARE))
            self._usual = self.mean + max(margin, GAIN * self.mean / 2, NOISE)
        # Probes must not come faster than the last ACKs did, or they would fill a narrowed link.
        latest, self._last = min(rtt, max(self._last, PROBE_SPACING)), rtt
        self.probe_timeout = max(self._usual, (1 + GAIN) * latest)
