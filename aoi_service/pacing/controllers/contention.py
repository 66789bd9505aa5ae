"""Whose queue it is. docs/pacing.md has the state diagram.

Backing off from a queue that TCP keeps buys no freshness, but senders like this one must all back
off from theirs. So each first yields, to a pace at which a queue of theirs must empty. One that
stays is then another flow's.
"""

from enum import Enum

from aoi_service.pacing.constants import (
    BASE_MEMORY,
    CROWD,
    FEW,
    GAIN,
    LINGER,
    STEADY,
    SURGE,
)
from aoi_service.pacing.estimators.queue import QueueEstimator


class State(Enum):
    PACE = "The queue, if any, is ours to drain."
    TEST = "It has outlasted that. Nothing goes until all that we sent has left it."
    YIELD = "It was still there. The pace falls to the floor."
    SHARE = "It has stayed all the same. We take a fair share of the link."


class Contention:
    def __init__(self, queue: QueueEstimator) -> None:
        self.state = State.PACE
        self.depth = 1.0
        """How much deeper and longer it yields. This doubles whenever a share overloads the link,
        so a crowd that has taken its own queue for TCP's empties it all the same."""
        self._queue = queue
        self._credit = 0.0
        """Seconds for which the queue has stayed, less those for which it has been away."""
        self._tested = 0.0
        """When the last test began."""
        self._foreign = 0.0
        """The longest wait while yielding."""

    def suspect(self, now: float, sent: float, rtt: float) -> bool:
        """A packet that left at `sent` met a queue that may not be ours. Says if a test begins."""
        queue = self._queue
        if self.state is State.PACE and queue.streak >= FEW and sent - queue.since > 2 * rtt:
            self.state, self._tested = State.TEST, now
            return True
        return False

    def learn(self, sent: float, apart: float, floor: float, matters: bool) -> None:
        """A packet left at `sent`, and `apart` after the last one acknowledged. A test fails only
        if the queue that it met still `matters` enough to begin one."""
        queue = self._queue
        if self.state is State.YIELD:
            self._yield(apart, floor)
            return
        self.depth = max(self.depth * (1 - apart / BASE_MEMORY), 1.0)
        if self.state is State.TEST:
            if not matters:
                self.state = State.PACE
            elif sent > self._tested:
                self.state, self._credit, self._foreign = State.YIELD, STEADY, 0.0
        elif self.state is State.SHARE:
            stays = queue.stands and queue.standing > GAIN * self._foreign
            self._credit = min(self._credit + (apart if stays else -apart), LINGER)
            if self._credit <= 0:
                self.state = State.PACE

    def _yield(self, apart: float, floor: float) -> None:
        queue = self._queue
        self._foreign = max(self._foreign, queue.standing)
        self._credit += apart if queue.stands else -apart
        if abs(queue.slope) > SURGE or queue.full_for > STEADY + queue.standing:
            self._credit = min(self._credit, STEADY)  # Other senders have yet to settle.
        if self._credit < 0:
            self.state = State.PACE
        elif self._credit > STEADY + max(self.depth * LINGER, floor / GAIN):
            self.state = State.SHARE

    def overloads(self, now: float, rtt: float, heavy_loss: bool) -> bool:
        """Ends a share, unless the queue is like TCP's: it grows slowly, and falls after a loss."""
        queue = self._queue
        rtt += queue.standing
        surges = queue.slope > 1 / 2 and queue.standing - self._foreign > SURGE * rtt
        if heavy_loss or surges or queue.full_for > STEADY + 2 * rtt:
            self.state, self._tested = State.TEST, now
            self.depth = min(2 * self.depth, CROWD)
        return self.state is State.TEST
