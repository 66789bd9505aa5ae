"""Whose turn it is among a receiver's subscribers.

Of those that are due, keys take turns, and within a key the one that has waited longest goes. So
a key gains nothing on the others by subscribing many times.
"""

import math
from collections import OrderedDict
from heapq import heappop, heappush
from itertools import count

from aoi_service.protocol.session.sharing.feed import Feed

_Heap = list[tuple[float, int, Feed]]


class Rota:
    """Only a feed's newest entry counts."""

    def __init__(self) -> None:
        self._later: _Heap = []
        self._due: OrderedDict[bytes, _Heap] = OrderedDict()
        self._tickets = count()

    def push(self, feed: Feed, due: float) -> None:
        feed.due, feed.ticket = due, next(self._tickets)
        heappush(self._later, (due, feed.ticket, feed))

    def again(self, feed: Feed, due: float) -> None:
        """The feed whose turn at `due` has just ended has the next one too."""
        self.push(feed, math.nextafter(due, -math.inf))
        self._due.setdefault(key := feed.subscription.key.id, [])
        self._due.move_to_end(key, last=False)

    def deadline(self) -> float:
        """When a turn is next due. It may be in the past."""
        for heap in self._due.values():
            if (due := _first(heap)) < math.inf:
                return due
        return _first(self._later)

    def pop(self, now: float) -> Feed | None:
        while _first(self._later) <= now:
            entry = heappop(self._later)
            heappush(self._due.setdefault(entry[2].subscription.key.id, []), entry)
        while self._due:
            key, heap = self._due.popitem(last=False)
            if _first(heap) < math.inf:
                feed = heappop(heap)[2]
                if heap:
                    self._due[key] = heap
                return feed
        return None


def _first(heap: _Heap) -> float:
    while heap and heap[0][1] != heap[0][2].ticket:
        heappop(heap)
    return heap[0][0] if heap else math.inf
