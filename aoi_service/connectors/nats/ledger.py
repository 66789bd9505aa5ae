"""What each key is known to hold, and whether a stream's value is newer than that.

Every write names the revision that it replaces. So it replaces only an entry that it was compared
with, however late it arrives, and a write whose answer was lost is found by reading the key again.

Values from one run of a sender compare by sequence number. Others compare by time, on the bucket's
clock, so the receivers' own clocks do not matter.
"""

from dataclasses import dataclass

from aoi_service.connectors.brokers.stamp import Stamp
from aoi_service.connectors.brokers.streams import has_sender
from aoi_service.connectors.nats.bucket import Entry, Reading
from aoi_service.net.clock import now
from aoi_service.net.events import Change

_FUTURE = 1.0
"""Seconds ahead of the bucket's clock at which a stamp shows that the clock was set back."""

Version = tuple[bytes, int, bool]


@dataclass(slots=True)
class Key:
    text: str
    entry: Entry | None = None
    """None until it is read, and whenever another receiver may have written it."""
    sent: Entry | None = None
    """Our last write, with the revision that it was to replace."""
    settled: Version | None = None
    """The value that the bucket has, or has a newer one than."""


def version(stream: Change) -> Version:
    return stream.peer.id, stream.seq, stream.removed


class Clock:
    """The bucket's clock, as an offset from ours."""

    def __init__(self) -> None:
        self.offset: float | None = None

    def learn(self, reading: Reading) -> None:
        """It moves only as far as a reading demands, so a slow answer does no harm."""
        low, high = reading.time - reading.answered, reading.time - reading.asked
        self.offset = (low + high) / 2 if self.offset is None else min(max(self.offset, low), high)

    def at(self, when: float) -> float:
        assert self.offset is not None
        return when + self.offset


def stamp_of(stream: Change, clock: Clock) -> Stamp:
    """A value is dated no later than its birth, and no earlier than its sender's start. So a
    restarted sender's values come after all of its last run's, as they do at one receiver."""
    when = max(stream.born - stream.uncertainty, stream.peer.started)
    return Stamp(stream.peer.id.hex(), stream.seq, clock.at(when))


def replaces(stream: Change, ours: Stamp, key: Key, clock: Clock) -> bool:
    """Whether the stream's value, or its removal, is newer than the key's entry."""
    assert key.entry is not None
    if (theirs := key.entry.stamp) is None:
        return True
    if theirs.sender == ours.sender:
        return (ours.seq, stream.removed) > (theirs.seq, key.entry.deleted)
    if key.sent and key.sent.stamp and key.sent.stamp[:2] == theirs[:2]:
        return True  # This receiver held that value too, and took this one after it.
    return ours.is_after(theirs) or (theirs.time > clock.at(now()) + _FUTURE and has_sender(stream))
