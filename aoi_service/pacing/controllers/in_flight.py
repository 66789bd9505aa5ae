"""The packets that a pacer has in flight, and when to probe if no ACK opens its window."""

import math
from collections import deque
from dataclasses import dataclass

from aoi_service.pacing.constants import FEW, GAIN, MOST_IN_FLIGHT, PROBE_SPACING
from aoi_service.pacing.estimators.rtt import RttEstimator
from aoi_service.pacing.pacer import Ack, Sent


@dataclass(slots=True)
class Record:
    """A packet in flight."""

    number: int
    sent: float
    quiet: bool
    leads: bool
    paired: bool
    """Whether it is the first of a pair, and whether the second."""
    packets: int
    size: int
    """All that had been sent, up to and with it."""


class InFlight(deque[Record]):
    """For one connection, whose handshake ended at `now` and took `rtt`."""

    def __init__(self, now: float = 0.0, rtt: float = PROBE_SPACING) -> None:
        super().__init__(maxlen=MOST_IN_FLIGHT)
        self.rtt = RttEstimator(rtt)
        self.last_sent = -math.inf
        self.last_heard = now
        self.packets = self.size = 0
        """All that has been sent."""
        self.led = False
        """Whether the last packet was the first of a pair."""
        self._probed = False

    @property
    def answered(self) -> bool:
        """Whether an ACK has come since the last packet, which was no probe."""
        return self.last_heard >= self.last_sent > -math.inf and not self._probed

    def waiting_since(self) -> float:
        """When the oldest packet that asked for an ACK left."""
        for record in self:
            if not record.quiet:
                return record.sent
        return math.inf

    def probe_due(self, timeout: float) -> float:
        """Probes spread out, so that the end of an outage is found within an eighth of it."""
        last = max(self.last_sent, self.last_heard)
        return last + max(timeout, min(GAIN * (last - self.last_heard), PROBE_SPACING))

    def sent(self, now: float, packet: Sent, probe: bool = False, leads: bool = False) -> None:
        self.packets += 1
        self.size += packet.size
        role = leads, self.led
        self.append(Record(packet.number, now, packet.quiet, *role, self.packets, self.size))
        self.last_sent, self.led = now, leads
        self._probed |= probe

    def settle(self, now: float, ack: Ack, longer: float = 0.0) -> Record | None:
        """Frees the window up to an ACK. Returns the last packet freed, or None if it is overtaken.

        Its size made its round trip `longer` than most.
        """
        record, quiet = None, 0
        while self and self[0].number <= ack.number:
            record = self.popleft()
            quiet += record.quiet and record.number < ack.number
        silence, self.last_heard, self._probed = now - self.last_heard, now, False
        if record is None or not record.leads:
            rtt = max(now - ack.sent, 0.0)
            self.rtt.learn(max(rtt - longer, rtt / FEW), silence, ack.lost + ack.unheard > quiet)
        return record
