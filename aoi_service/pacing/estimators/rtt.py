"""The round trip, and from it how long to wait for an ACK before sending a probe."""

import math

PROBE_SPACING = 1.0  # seconds between probes in a long silence, so fresh values follow an outage
MEMORY = 128  # round trips in each mean; enough to tell a share of failures to a few percent
FIRST_TIMEOUT = 3.0  # times the first round trip, as in TCP (RFC 6298)
FIRST_FAILURE = 1 / 8  # the share of exchanges taken to fail, until some have been seen
RAREST_FAILURE = 1e-4  # the least such share, which bounds a timeout at six deviations
HASTE = 0.65  # of the margin at which loss and slowness are as likely: a missed loss costs more
LEAST_MARGIN = 1 / 16  # of the mean round trip, by which a timeout is longer
TIMER_NOISE = 0.002  # seconds by which it is longer on any link, for the hosts' timers
OUTAGE = 2.0  # timeouts; a longer round trip says little about the link at work
LATEST_MARGIN = 1 / 8  # of the last round trip, by which a timeout is longer than that too


class RttEstimator:
    """Gives up on a packet once loss explains the silence about as well as slowness does.

    If a share p of exchanges fails, that is when only p of the round trips last so long. On an
    exponential tail, it is ln(1/p) deviations out. So a lossy link gets a tight timeout and a
    slow queue a patient one. It starts from one round trip, which may have sat out an outage.
    """

    def __init__(self, rtt: float = PROBE_SPACING) -> None:
        self.mean = self._last = min(rtt, PROBE_SPACING)
        self.deviation = self.mean / 2
        self.failure = FIRST_FAILURE
        """The share of ACKs that follow an exchange which got no answer."""
        self.probe_timeout = self._usual = max(FIRST_TIMEOUT * self.mean, TIMER_NOISE)
        self._count = 1

    def learn(self, rtt: float, silence: float, failed: bool) -> None:
        """An exchange took `rtt`, and ended a `silence`. It `failed` if one before it did."""
        # A late one that comes right behind another sat out the same outage.
        if rtt < OUTAGE * self._usual or silence > self._usual:
            self._count = min(self._count + 1, MEMORY)
            step, error = 1 / self._count, min(rtt, OUTAGE * self._usual) - self.mean
            self.mean += step * error
            self.deviation = math.sqrt((1 - step) * (self.deviation**2 + step * error * error))
            self.failure += step * (failed - self.failure)
            margin = -HASTE * self.deviation * math.log(max(self.failure, RAREST_FAILURE))
            self._usual = self.mean + max(margin, LEAST_MARGIN * self.mean, TIMER_NOISE)
        # Probes must not come faster than the last ACKs did, or they would fill a narrowed link.
        latest, self._last = min(rtt, max(self._last, PROBE_SPACING)), rtt
        self.probe_timeout = max(self._usual, (1 + LATEST_MARGIN) * latest)
