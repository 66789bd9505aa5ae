"""A sink's account of the values that are queued or have an expiry."""

import contextlib
from collections.abc import Callable, Iterator
from enum import Enum, auto

from aoi_service.connectors.node import Node
from aoi_service.limits import MAX_STREAMS
from aoi_service.net.events import Change
from aoi_service.net.throttle import ThrottledLog
from aoi_service.reasons import Reason


class Outcome(Enum):
    WRITTEN = auto()
    EXPIRED = auto()
    """It certainly was not written."""
    LOST = auto()
    """It was refused, or is in doubt. The sink has counted and logged that."""


class Handover:
    """A queued value that the sink does not write shows as a gap before its stream's next."""

    def __init__(self, node: Node, place: object) -> None:
        self._node, self._place = node, place
        self._log = ThrottledLog("aoi_service.sink")
        self._missed: dict[str, int] = {}

    @contextlib.contextmanager
    def taking(self, note: Callable[[Change], None], window: int = 1) -> Iterator[None]:
        """Inside it, `note` is given up to `window` values of each queue that are not `done`."""
        with self._node.queued(note, window) as self._reader:
            yield

    def missed(self, change: Change) -> int:
        """How many values are missing right before this one."""
        return change.missed + self._missed.get(change.name, 0)

    def note(self, change: Change, outcome: Outcome) -> None:
        """Call it for each queued value, in order. `done` may follow later."""
        missed = change.missed + self._missed.pop(change.name, 0)
        if outcome is not Outcome.WRITTEN and len(self._missed) < MAX_STREAMS:
            self._missed[change.name] = missed + 1

    def done(self, change: Change, outcome: Outcome) -> None:
        """Tells the sender, which can then forget it."""
        self._reader.done(change, outcome is Outcome.EXPIRED, outcome is Outcome.LOST)

    def expired(self, change: Change) -> None:
        """Counts and logs a value that `done` does not."""
        self._node.count(Reason.EXPIRED)
        problem = f"a value of {change.name!r} expired before {self._place} could take it"
        self._log.warning("expired", problem)
