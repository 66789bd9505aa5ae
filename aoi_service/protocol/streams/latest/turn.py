"""What one link knows of one stream.

Only this folder writes a turn's fields. After any change, `Scheduler.offer` puts it in its place.
"""

import math

from aoi_service.protocol.streams.latest.outbox import Slot


class Turn:
    """A stream's place in the queue for one link."""

    __slots__ = (
        "before",
        "carrying",
        "copies",
        "fresh_from",
        "gain",
        "held",
        "last_number",
        "last_sent",
        "missed",
        "not_before",
        "owed",
        "passed",
        "queued",
        "ratio",
        "seen",
        "slot",
        "ticket",
        "weighed",
        "yielded",
    )

    def __init__(self, slot: Slot) -> None:
        self.slot = slot
        self.owed = False
        """The value in the slot has yet to be sent, or sent again."""
        self.passed = False
        """Its source was read for a packet that left without it."""
        self.missed = True
        """The receiver may lack the last value that was sent."""
        self.held = self.before = -math.inf
        """The birth time of the value that the receiver is taken to hold, and of the one before."""
        self.carrying = 0.0
        """While fragments are waiting to go, the index of the update that they belong to."""
        self.weighed: tuple[bytes, float] | None = None
        """The key and weight by which it counts in a mean, from when it is first sent."""
        self.ratio = 1.0
        """Bytes in its last frames for each byte of value."""
        self.last_sent = self.not_before = -math.inf
        self.last_number = self.ticket = -1
        self.gain = self.queued = 0.0
        """The gain and the bytes that it was last ranked by. `queued` is 0 unless it is ready."""
        self.copies = False
        """What it owes has gone by another link, so it needs no new sample and no wait."""
        self.seen = 0
        """Among several links, the last seq that any has sent."""
        self.fresh_from, self.yielded = -math.inf, 0.0
        """When it may send the value after that, and how much of the wait is for a better link."""

    @property
    def needs_sample(self) -> bool:
        slot = self.slot
        if not slot.wants_sample or self.carrying:
            return False
        return self.passed or not (self.owed and (slot.unsent or self.copies))

    def rest(self, now: float) -> float:
        """Seconds until its limit allows the next update. One that was late shortens them."""
        return min(self.slot.period, self.not_before - now)

    def hold(self, until: float) -> None:
        """It sends no new update before then."""
        self.not_before = until

    def carry(self, index: float) -> None:
        """It has fragments waiting that rank by `index`, or none if that is 0."""
        self.carrying = index

    def accepted(self) -> None:
        """The receiver has taken a stream that it had refused, so only the limit holds it."""
        self.not_before = self.last_sent + self.slot.period

    def settle(self, born: float) -> bool:
        """The receiver has the slot's value. Says whether that was still owed."""
        owed = self.owed
        self.held, self.last_number, self.owed = born, -1, False
        return owed

    def excuse(self) -> None:
        """What it owed need not be sent after all."""
        self.owed = False
