"""What one end knows of a link's round trip and loss. It outlasts each connection on that link."""

import math
from typing import Final

from aoi_service.protocol.health.loss import LossMeter

_SMOOTHING: Final = 8
"""Round trips over which the estimate is averaged, as in TCP (RFC 6298)."""


class Path:
    __slots__ = ("loss", "rtt", "usual_rtt")

    def __init__(self) -> None:
        self.rtt: float | None = None
        """The smoothed round trip, once there has been a handshake."""
        self.loss = LossMeter()
        self.usual_rtt = 0.0
        """The same, but quick to forget the round trips that sat out an outage."""

    def restart(self, rtt: float, longest: float = math.inf) -> None:
        """A handshake took `rtt`. Beyond `longest` it is taken to have sat out an outage."""
        self.rtt, self.usual_rtt = rtt, min(rtt, longest)

    def learn(self, rtt: float) -> None:
        self.rtt = rtt if self.rtt is None else self.rtt + (rtt - self.rtt) / _SMOOTHING
        self.usual_rtt = self.rtt if self.rtt < rtt else rtt
