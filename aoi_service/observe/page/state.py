"""`/page/state`: the daemon's figures, its senders, and the streams that changed, but no values.

The page asks twice a second, so the daemon keeps nothing for it, and a stream that does not move
costs one comparison. Times are seconds on the daemon's clock, from the server's start.
"""

import json
import math
import secrets
import time
from collections.abc import Iterable, Iterator
from itertools import chain
from json.encoder import encode_basestring_ascii as quote

from aoi_service.net.clock import now
from aoi_service.observe import senders, surveys
from aoi_service.observe.documents import figures
from aoi_service.observe.rates import spread
from aoi_service.observe.views import AnyStream, View
from aoi_service.protocol.health.report import LinkState

_BATCH = 50
"""Streams that are looked at between pauses."""


class State:
    def __init__(self, view: View) -> None:
        self._view = view
        self._start = now()
        self._run = secrets.token_hex(4)
        """Tells the page of a restart."""

    def render(self, since: float, chosen: tuple[View, str] | None = None) -> Iterator[str]:
        """`since` is the `now` of the page's last answer. The parts of the `chosen` stream's age
        are given even if it has not changed.

        It ends with the CPU time that it `took`, by which the page sets its pace. Time on the wall
        would count a busy host's pauses too.
        """
        took, resumed = 0.0, time.thread_time()
        for piece in self._pieces(since, chosen):
            took += time.thread_time() - resumed
            yield piece
            resumed = time.thread_time()
        yield f', "took": {took:.4f}}}\n'

    def _pieces(self, since: float, chosen: tuple[View, str] | None) -> Iterator[str]:
        views = [self._view, *filter(None, [self._view.way_back])]
        listed = [(view, list(view.streams.values())) for view in views]
        yield f'{{"run": "{self._run}", "now": {now() - self._start:.6f}, "streams": ['
        yield from _joined(self._rows(*each, since + self._start) for each in listed)
        own, found = [], []
        for view, streams in listed:
            own.append(figures(view, (yield from surveys.mean_age(view, streams, now))))
            found.append((view, (yield from senders.survey(view, streams))))
        yield '], "stranded": ['
        yield from _joined(
            self._stranded(view, each) for view, ranking in found for each in ranking
        )
        yield '], "senders": ['
        yield from _joined(
            [json.dumps(senders.entry(view, each))] for view, ranking in found for each in ranking
        )
        yield "], "
        if chosen and (stream := chosen[0].streams.get(chosen[1])):
            yield f'"chosen": [{self._key(chosen[0], stream)},{_parts(chosen[0], stream, now())}], '
        rest = own[0] | {"count": sum(len(streams) for _, streams in listed)}
        yield f"{json.dumps(rest | {'way_back': own[1]} if own[1:] else rest)[1:-1]}"

    def _rows(self, view: View, streams: list[AnyStream], since: float) -> Iterator[str]:
        for batch in _batches(streams):
            moment = now()
            changed = [each for each in batch if view.changed(each, since) and not each.removed]
            yield ",".join([self._row(view, stream, moment) for stream in changed])

    def _row(self, view: View, stream: AnyStream, moment: float) -> str:
        """streams.js names the columns."""
        meter, reading, start = stream.meter, view.read(stream, moment), self._start
        # A sender's `updates` has every copy and repair, and its `seq` has each value once.
        updates = stream.seq if view.role == "sender" else meter.updates
        origin, traits = senders.origin_id(view.origin(stream)), ['"queued":true'] * stream.queued
        if skipped := view.skipped(stream):
            traits.append(f'"skipped":{skipped}')
        if (expires := view.expires(stream)) < math.inf:
            traits.append(f'"expires":{expires - start:.4f}')
        if rare := spread(meter, moment):
            rates = f"{rare.byte_rate:.2f},{rare.update_rate or 'null'}"
            traits.append(f'"spread":[{rates},{rare.until - start:.1f}]')
        if meter.first != meter.last:
            traits.append(f'"parts":{_parts(view, stream, moment)}')
        return (
            f"[{self._key(view, stream)},{origin},{moment - start:.4f},"
            f"{reading.age:.4f},{meter.last - start:.4f},{meter.born - start:.4f},"
            f"{meter.deliveries},{reading.peak_sum:.4f},{updates},{meter.bytes},"
            f"{{{','.join(traits)}}}]"
        )

    def _stranded(self, view: View, sender: senders.Sender) -> Iterator[str]:
        """Its streams that no live link carries, if it is still heard on another."""
        report = sender.report
        if report.state.is_up and any(link.state is LinkState.DOWN for link in report.links):
            for batch in _batches(sender.streams):
                lost = [stream for stream in batch if not view.link_up(stream, now())]
                yield ",".join(f"[{self._key(view, stream)}]" for stream in lost)
        yield ""

    def _key(self, view: View, stream: AnyStream) -> str:
        """Its name, and whether it comes by the way back."""
        return f"{quote(stream.name)},{view is not self._view:d}"


def _parts(view: View, stream: AnyStream, moment: float) -> str:
    """The source's part of its mean age, and the link's."""
    if stream.meter.first is None:
        return "null"
    link = view.link_age(stream, moment)
    return f"[{view.read(stream, moment).average_age - link:.4f},{link:.4f}]"


def _batches(streams: list[AnyStream]) -> Iterator[list[AnyStream]]:
    return (streams[start : start + _BATCH] for start in range(0, len(streams), _BATCH))


def _joined(lots: Iterable[Iterable[str]]) -> Iterator[str]:
    """The items of a JSON list. An empty piece is only a pause."""
    comma = ""
    for piece in chain.from_iterable(lots):
        yield piece and comma + piece
        comma = "," if piece else comma
