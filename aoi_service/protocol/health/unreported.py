"""A receiver's look at the sources of those who send no reports: earlier releases, and itself."""

from collections import deque
from typing import TYPE_CHECKING
from weakref import ref

from aoi_service.protocol.health.sources import MOST_WATCHED, Sighting, SourceWatch

if TYPE_CHECKING:
    from aoi_service.protocol.streams.latest.store import Stream
    from aoi_service.protocol.streams.peer import Peer

_EFFORT = 2000
"""Streams that one review goes through. The senders of any more wait for the next."""


class Unreported:
    def __init__(self) -> None:
        self._watched: deque[tuple[ref[Peer], SourceWatch]] = deque()

    def add(self, peer: "Peer") -> None:
        self._watched.append((ref(peer), SourceWatch()))

    def review(self, now: float) -> None:
        """Call it every few seconds."""
        effort = 0
        for _ in range(len(self._watched)):
            if effort > _EFFORT:
                break
            weak, watch = self._watched.popleft()
            if (peer := weak()) is None:
                continue
            self._watched.append((weak, watch))
            effort += 1 + len(peer.streams)
            moving = [s for s in peer.streams.values() if s.meter.updates > 1 and not s.queued]
            sightings = map(_sighting, moving[:: 1 + len(moving) // MOST_WATCHED])
            # Its sources may have gone on since it was last heard.
            at = now if peer.local else peer.heard
            peer.health.take(at, watch.look(at, sightings), {}, 0)


def _sighting(stream: "Stream") -> Sighting:
    meter = stream.meter
    return Sighting(stream.name, meter.last, stream.seq, meter.first or 0.0, meter.updates - 1)
