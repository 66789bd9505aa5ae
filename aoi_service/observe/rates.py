"""The bytes a second of a stream whose values are too rare for a window of a few seconds.

Such a window holds all of a value or none of it. So its bytes are spread over the time to the next.
"""

from typing import NamedTuple

from aoi_service.protocol.streams.age import AgeMeter

_RARE = 2.5
"""Seconds between values from which a stream is rare: half of the shortest window in use."""

_FIRST_GAP = 30.0
"""Seconds over which a stream's only value so far is spread."""

_OVERDUE = 2
"""Gaps without a value, after which a stream has stopped."""


class Spread(NamedTuple):
    byte_rate: float
    update_rate: float | None
    until: float


def spread(meter: AgeMeter, now: float) -> Spread | None:
    """None unless the stream is rare, and has not stopped."""
    if meter.first is None:
        return None
    if (count := meter.deliveries) == 1:
        gap, until = _FIRST_GAP, meter.last + _FIRST_GAP
    else:
        gap = (meter.last - meter.first) / (count - 1)
        until = meter.last + _OVERDUE * gap
    if gap < _RARE or now >= until:
        return None
    return Spread(meter.bytes / (count * gap), 1 / gap if count > 1 else None, until)
