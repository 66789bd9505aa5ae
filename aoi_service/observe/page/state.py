"""`/page/state`: the daemon's figures, its links, and the streams that changed. It has no values.

The page asks twice a second, so the daemon keeps nothing for it, and a stream that does not move
costs one comparison. Times are seconds on the daemon's clock, from the server's start.
"""

import json
import math
import secrets
import time
from collections.abc import Iterator
from json.encoder import encode_basestring_ascii as quote

from aoi_service.net.clock import now
from aoi_service.observe import surveys
from aoi_service.observe.documents import figures
from aoi_service.observe.views import AnyStream, View
from aoi_service.protocol.streams.latest.store import Peer

_BATCH = 50
"""Streams that are looked at between pauses."""


class State:
    def __init__(self, view: View) -> None:
        self._view = view
        self._start = now()
        self._run = secrets.token_hex(4)
        """Tells the page of a restart."""

    def render(self, since: float) -> Iterator[str]:
        """`since` is the `now` of the page's last answer.

        It ends with the CPU time that it `took`, by which the page sets its pace. Time on the wall
        would count a busy host's pauses too.
        """
        took, resumed = 0.0, time.thread_time()
        for piece in self._pieces(since):
            took += time.thread_time() - resumed
            yield piece
            resumed = time.thread_time()
        yield f', "took": {took:.4f}}}\n'

    def _pieces(self, since: float) -> Iterator[str]:
        view, began = self._view, now()
        streams = list(view.streams.values())
        since += self._start
        origins: set[Peer | None] = {None} if view.role == "sender" else set()
        yield f'{{"run": "{self._run}", "now": {began - self._start:.6f}, "streams": ['
        comma = ""
        for start in range(0, len(streams), _BATCH):
            moment, batch = now(), streams[start : start + _BATCH]
            origins.update(map(view.origin, batch))
            changed = [each for each in batch if view.changed(each, since) and not each.removed]
            if changed:
                yield comma + ",".join([self._row(stream, moment) for stream in changed])
                comma = ","
            yield ""
        yield '], "origins": ['
        for index, origin in enumerate(origins):
            live, silent = view.hearing(origin, now())
            yield f"{',' * bool(index)}[{_id(origin)},{live:d},{silent:.1f}]"
        ages = yield from surveys.mean_age(view, streams, now)
        rest = {"count": len(streams), **figures(view, ages)}
        yield f"], {json.dumps(rest)[1:-1]}"

    def _row(self, stream: AnyStream, moment: float) -> str:
        """streams.js names the columns."""
        meter, reading = stream.meter, self._view.read(stream, moment)
        deliveries = 0 if meter.first is None else 1 + sum(reading.peaks)
        return (
            f"[{quote(stream.name)},{_id(self._view.origin(stream))},{moment - self._start:.4f},"
            f"{reading.age:.4f},{meter.last - self._start:.4f},{meter.born - self._start:.4f},"
            f"{deliveries},{reading.peak_sum:.4f},{meter.updates},{meter.bytes},"
            f"{stream.queued:d},{self._view.skipped(stream) or 0},{self._expires(stream)}]"
        )

    def _expires(self, stream: AnyStream) -> str:
        when = self._view.expires(stream)
        return "null" if when == math.inf else f"{when - self._start:.4f}"


def _id(origin: Peer | None) -> int:
    """The same across a sender's connections. Python salts the hash, so the id stays secret."""
    return hash(origin.sender) & (1 << 48) - 1 if origin else 0
