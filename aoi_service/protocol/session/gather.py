"""How long a packet that is not full waits for more values.

A waiting value adds age at the rate of its gain: its weight, times how much younger it is than the
value before. So a packet goes once it holds about the gain that one period usually brings. A rare
change then goes sooner than it would on a fixed period, and a busy stream's value later. The mean
age is the same, with up to 30% fewer packets.
"""

import math
from typing import Final

from aoi_service.pacing.settings import STREAM_RATE
from aoi_service.protocol.streams.latest.outbox import Outbox

_PERIOD = 1 / 7
"""Of the round trip. Gathering adds about half as much to the age."""

_LONGEST_PERIOD: Final = 1 / STREAM_RATE
"""Seconds. A longer one would hold a stream under its own limit."""

_SOONEST: Final = 0.125
_LATEST: Final = 2.25
"""Periods between packets."""

_ENOUGH: Final = 1.25
"""Periods' worth of gain. It is over 1 because the value that reaches it does not wait at all."""

_SMOOTHING: Final = 32
"""Packets over which the usual gain is averaged."""

_OUTLIER: Final = 4
"""Times the usual gain. A packet with more counts as this, so that it does not delay the next."""

_STEADY: Final = 0.1
"""Seconds for which packets keep a fixed period after a stream has changed quickly, since a longer
wait would skip that stream's values."""


class Gather:
    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._soonest = self._latest = self._steady_until = -math.inf
        self._enough = 0.0
        """What `Outbox.gain` must reach."""
        self._usual = 0.0
        """The gain that a period brings."""
        self._last = -math.inf, outbox.gain, outbox.quick_changes

    @property
    def until(self) -> float:
        """Before then, only a full packet goes."""
        return self._latest if self._outbox.gain < self._enough else self._soonest

    @property
    def lacking(self) -> float:
        """The gain that would bring `until` forward, if it is above 0."""
        return self._enough - self._outbox.gain

    def sent(self, now: float, rtt: float, sampled: bool) -> None:
        """A packet with frames left. A `sampled` stream's gain is not known until it is read."""
        total, quick = self._outbox.gain, self._outbox.quick_changes
        (then, total_then, quick_then), self._last = self._last, (now, total, quick)
        period = min(_PERIOD * rtt, _LONGEST_PERIOD)
        if quick > quick_then:
            self._steady_until = now + _STEADY
        if sampled or now < self._steady_until or period <= 0:
            self._soonest = self._latest = now + period
            self._enough = math.inf
            return
        gain = min(total - total_then, _OUTLIER * (self._usual + period))
        self._usual += (gain - self._usual * min((now - then) / period, _LATEST)) / _SMOOTHING
        self._enough = total + _ENOUGH * self._usual
        self._soonest, self._latest = now + _SOONEST * period, now + _LATEST * period
