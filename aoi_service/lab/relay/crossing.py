"""The link model on the real clock: a packet's arrival becomes a call at the right moment."""

import heapq
import math
from collections.abc import Callable
from itertools import count

from aoi_service.lab.link.model import Link
from aoi_service.net.clock import FineTimer, now
from aoi_service.net.throttle import ThrottledLog

FORWARD, REVERSE = 0, 1

MAX_CLIENTS = 1000
"""Clients of one relay. Each takes one descriptor over UDP and two over TCP."""

MAX_CARRIED = 64 << 20
"""Bytes on the link at once. The model bounds its queue, but not a long propagation."""

_BOOKKEEPING = 500
"""Bytes of memory around each packet, so that empty ones are bounded too."""


class LiveLink:
    """Its phases and traces start when it is made. Close it."""

    def __init__(self, link: Link, seed: int | None) -> None:
        self.transit = [0.0, 0.0]
        """Seconds that the last packet took, in each direction."""
        self.policed = (
            any(phase.forward.police for phase in link.phases),
            any(phase.reverse.police for phase in link.phases),
        )
        """Whether each direction ever has a policer."""
        self._directions = link.start(seed)
        self._started = now()
        self._due: list[tuple[float, int, int, Callable[[], None]]] = []
        self._order = count()
        self._carried = 0
        self._timer: FineTimer | None = FineTimer(self._fire)
        self._log = ThrottledLog("aoi_service.link")

    def carry(self, direction: int, size: int, arrive: Callable[[], None]) -> bool:
        """Calls `arrive` when a packet of `size` IP bytes is across. False if it is dropped."""
        memory = size + _BOOKKEEPING
        if self._carried + memory > MAX_CARRIED:
            self._log.warning("full", f"dropping packets: {MAX_CARRIED >> 20} MiB are on the link")
            return False
        entered = now() - self._started
        arrival = self._directions[direction].cross(entered, size)
        if arrival is None:
            return False
        self.transit[direction] = arrival - entered
        if arrival <= entered and not (self._due and self._due[0][0] <= self._started + entered):
            arrive()
        else:
            self._schedule(self._started + arrival, memory, arrive)
        return True

    def after(self, delay: float, call: Callable[[], None]) -> None:
        self._schedule(now() + delay, 0, call)

    def _schedule(self, when: float, size: int, call: Callable[[], None]) -> None:
        if self._timer is not None:
            self._carried += size
            heapq.heappush(self._due, (when, next(self._order), size, call))
            self._timer.set(self._due[0][0])

    def _fire(self) -> None:
        current = now()
        while self._due and self._due[0][0] <= current:
            _, _, size, call = heapq.heappop(self._due)
            self._carried -= size
            call()
        if self._timer is not None:
            self._timer.set(self._due[0][0] if self._due else math.inf)

    def close(self) -> None:
        if self._timer is not None:
            self._timer.close()
        self._timer = None
        self._due.clear()
