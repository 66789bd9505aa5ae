"""A frame does not say when it was sent, and waits in the kernel while the daemon stalls."""

TICK = 0.1
"""Seconds between looks at whether the daemon runs."""

_STALL = 0.4
"""Seconds from which a wait counts. It is under the shortest expiry."""


class Stalls:
    def __init__(self, now: float) -> None:
        self._ticked = self._drained = now
        """All that had arrived by the second of these has been read."""
        self._behind = False

    def tick(self, now: float) -> None:
        if not self._behind:
            self._drained = self._ticked
        self._ticked, self._behind = now, False

    def left_unread(self, now: float) -> None:
        """A read has stopped before the end of what was waiting."""
        self._behind |= self.arrived(now) < now

    def arrived(self, now: float) -> float:
        """When what is read `now` counts as having come: after a stall, before that began."""
        return now if now - self._drained < _STALL else self._drained
