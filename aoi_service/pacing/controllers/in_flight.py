"""How much a pacer has in flight, and when to probe if no ACK opens its window.

It keeps only totals. The connection holds the packets, and hands each one's `Tally` back.
"""

import math

from aoi_service.pacing.estimators.rtt import PROBE_SPACING, RttEstimator
from aoi_service.pacing.pacer import Ack, Sent, Tally

BACKOFF = 1 / 8  # of a silence so far; probes are this far apart, so its end is found as soon
LEAST_RTT = 1 / 4  # of a round trip; the least that is left once a large packet is allowed for


class InFlight:
    """For one connection, whose handshake ended at `now` and took `rtt`."""

    def __init__(self, now: float = 0.0, rtt: float = PROBE_SPACING) -> None:
        self.rtt = RttEstimator(rtt)
        self.tally = self._settled = Tally()
        """All that has been sent, and all that ACKs have accounted for."""
        self.packets = self.size = 0
        """What is in flight."""
        self.last_sent = self.last_asked = -math.inf
        self.last_heard = now
        self.awaited = math.inf
        """About when the oldest packet that asked for an ACK left."""
        self._probed = False

    @property
    def answered(self) -> bool:
        """Whether an ACK has come since the last packet, which was no probe."""
        return self.last_heard >= self.last_sent > -math.inf and not self._probed

    def probe_due(self, timeout: float) -> float:
        last = max(self.last_sent, self.last_heard)
        return last + max(timeout, min(BACKOFF * (last - self.last_heard), PROBE_SPACING))

    def sent(self, now: float, packet: Sent, probe: bool = False) -> Tally:
        was = self.tally
        self.tally = Tally(was.packets + 1, was.size + packet.size, was.asks + (not packet.quiet))
        self.packets += 1
        self.size += packet.size
        self.last_sent = now
        if not packet.quiet:
            self.last_asked, self.awaited = now, min(self.awaited, now)
        self._probed |= probe
        return self.tally

    def settle(self, now: float, ack: Ack, longer: float = 0.0, gap: float = 0.0) -> bool:
        """Frees the window up to an ACK, and says whether that freed anything.

        Its size made its round trip `longer` than most. Packets ask for an ACK every `gap`.
        """
        silence, self.last_heard, self._probed = now - self.last_heard, now, False
        if not ack.leads:
            rtt, unanswered = max(now - ack.sent, 0.0), ack.tally.asks - self._settled.asks > 1
            self.rtt.learn(max(rtt - longer, LEAST_RTT * rtt), silence, unanswered)
        if ack.tally.packets <= self._settled.packets:
            return False
        sent, settled = self.tally, ack.tally
        self.packets, self.size = sent.packets - settled.packets, sent.size - settled.size
        asking = sent.asks > settled.asks
        self.awaited = min(ack.sent + gap, self.last_asked) if asking else math.inf
        self._settled = settled
        return True
