"""How long to wait for an ACK before sending a fresh update in its place."""

import math

MEMORY = 128  # round trips
# Seconds between probes on a silent short link, so that a fresh value follows an outage quickly.
PROBE_SPACING = 1.0
# Seconds. Covers a late timer or a busy peer, which a steady round trip gives no warning of.
LEAST_MARGIN = 0.002
IMPLAUSIBLE = 1e-4  # the chance of a run of losses, below which it is taken for an outage
TM = 0.5
TF = 512


class Timeout:
    """Gives up on an update once loss explains the silence better than slowness does.

    If a share p of exchanges fails, that is when fewer than p of the round trips last so long.
    Cantelli's inequality puts it at most √((1 − p) / p) deviations above the mean, whatever the
    law. So a lossy link gets a tight timeout and a slow queue a patient one.
    """

    def __init__(self) -> None:
        self._heard = -math.inf
        self.restart(PROBE_SPACING)

    def restart(self, rtt: float) -> None:
        """Forgets the path, but for one round trip, which may have sat out an outage."""
        self.mean = min(rtt, PROBE_SPACING)
        self.deviation = self.mean / 2
        self.failure = 0.1
        self.first = max(3 * self.mean, LEAST_MARGIN)
        self._count = 1

    def learn(self, now: float, rtt: float, failed: int) -> None:
        """An exchange that ended `now` took `rtt`, and `failed` others before it got no answer."""
        silence, self._heard = now - self._heard, now
        if rtt > 2 * self.first > 2 * silence:
            return  # It was stuck behind one that has been counted.
        if self._count <= 4 and self.first > PROBE_SPACING and rtt < self.mean / 20:
            self.restart(rtt)
        self._count = min(self._count + 1, MEMORY)
        step = 1 / self._count
        # An outage is not a sample of the link at work, in its length or in its losses.
        error = min(rtt, 2 * self.first) - self.mean
        self.mean += step * error
        self.deviation = math.sqrt((1 - step) * (self.deviation**2 + step * error * error))
        self.failure += step * ((failed > 0) - self.failure)
        failure = max(self.failure, 1 / TF)
        margin = TM * self.deviation * math.sqrt((1 - failure) / failure)
        patient = self.mean + max(margin, self.mean / 16, LEAST_MARGIN)
        self.first = min(patient, max(PROBE_SPACING, 20 * self.mean))

    def after(self, probes: int) -> float:
        """The wait after `probes` unanswered probes. It doubles once loss cannot explain them."""
        if not probes:
            return self.first
        plausible = int(math.log(IMPLAUSIBLE) / math.log(min(max(self.failure, 0.001), 0.7))) - 1
        doublings = min(max(probes - plausible, 0), 32)
        return min(self.first * (1 << doublings), max(self.first, PROBE_SPACING))
