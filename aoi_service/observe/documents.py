"""The JSON that the HTTP API serves, in short pieces. docs/metrics.md describes the fields."""

import asyncio
import json
import math
from collections.abc import AsyncGenerator, Callable, Collection, Generator, Iterable, Iterator
from itertools import islice

from aoi_service.net.changes import ChangedStreams
from aoi_service.net.clock import now
from aoi_service.observe import senders
from aoi_service.observe.jsonform import packed_json, record_json, to_json
from aoi_service.observe.rates import spread
from aoi_service.observe.surveys import mean_age
from aoi_service.observe.views import AnyStream, Decode, View, undecoded
from aoi_service.reasons import Reason

_KEEPALIVE = 15.0
"""Seconds between comments on an idle feed, which keep proxies from closing it."""

_MOST_SENDERS = 100
"""In a listing of streams. `/v1/senders` has them all."""

_LOSSES = {"expired": Reason.EXPIRED, "overflowed": Reason.QUEUE_FULL, "missed": Reason.GAP}

Choice = Callable[[View, list[AnyStream]], Generator[str, None, list[AnyStream]]]
"""Picks and orders the streams of a listing."""


def _number(value: float | None) -> float | None:
    return None if value is None or math.isinf(value) else round(value, 6)


def stream_json(view: View, stream: AnyStream, *, values: bool, decode: Decode = undecoded) -> str:
    moment = now()
    reading = view.read(stream, moment)
    link_age = min(view.link_age(stream, moment), reading.average_age)
    fields = {
        "stream": stream.name,
        "seq": stream.seq,
        "age": _number(reading.age),
        "average_age": _number(reading.average_age),
        "source_age": _number(reading.average_age - link_age),
        "link_age": _number(link_age),
        "average_cost": _number(reading.average_cost),
        "updates": reading.updates,
        "clock_uncertainty": _number(view.uncertainty(stream, moment)),
        "link_up": view.link_up(stream, moment),
        "bytes": stream.meter.bytes,
        "weight": stream.weight,
    }
    if stream.meter.first is None:
        fields["delivered"] = False
    if rare := spread(stream.meter, moment):
        fields["byte_rate"] = _number(rare.byte_rate)
    if stream.queued:
        fields["queued"] = True
    if skipped := view.skipped(stream):
        fields["skipped"] = skipped
    if moment > view.expires(stream):
        fields["expired"] = True
    elif values and stream.packed:
        decoded = decode(stream.name, stream.packed, stream.meta)
        more = f', "fields": {to_json(decoded)}' if isinstance(decoded, dict) else ""
        return f'{json.dumps(fields)[:-1]}, "value": {packed_json(stream.packed)}{more}}}'
    return json.dumps(fields)


def figures(view: View, ages: dict[str, float | None]) -> dict[str, object]:
    """What belongs to the daemon as a whole. `ages` is the result of `mean_age`."""
    found: dict[str, object] = {"role": view.role}
    found |= {key: _number(value) for key, value in (view.figures() | ages).items()}
    dropped = view.dropped
    found |= {key: dropped[reason] for key, reason in _LOSSES.items()}
    if queues := view.queues():
        found["queues"] = [each._replace(oldest=round(each.oldest, 6))._asdict() for each in queues]
    if links := view.links(now()):
        found["links"] = [link._asdict() for link in links]
    return found


def sender_fields(
    view: View, streams: list[AnyStream], most: int | None = None
) -> Generator[str, None, None]:
    """The members `sender_states` and `senders` of an object, with the `most` worst of those."""
    found = yield from senders.survey(view, streams)
    yield f'"sender_states": {json.dumps(found.states)}, "senders": ['
    for index, sender in enumerate(islice(found, most)):
        yield (",\n" if index else "\n") + json.dumps(senders.entry(view, sender))
    yield "]"


def sender_listing(view: View) -> Iterator[str]:
    yield "{"
    yield from sender_fields(view, list(view.streams.values()))
    yield "}\n"


def listing(
    view: View, *, values: bool, choose: Choice | None, decode: Decode = undecoded
) -> Iterator[str]:
    """Every stream in order of appearance, or the chosen ones."""
    streams: list[AnyStream] = list(view.streams.values())
    ages = yield from mean_age(view, streams, now)
    chosen = streams if choose is None else (yield from choose(view, streams))
    yield json.dumps({**figures(view, ages), "count": len(streams)})[:-1] + ", "
    yield from sender_fields(view, streams, _MOST_SENDERS)
    yield ', "streams": ['
    # A stream may be removed between any two pieces.
    for index, stream in enumerate(stream for stream in chosen if not stream.removed):
        yield (",\n" if index else "\n") + stream_json(view, stream, values=values, decode=decode)
    yield "\n]"
    if view.way_back:
        yield ', "way_back": '
        yield from listing(view.way_back, values=values, choose=choose, decode=decode)
    yield "}\n"


async def events(view: View, only: Collection[str]) -> AsyncGenerator[Iterable[str], None]:
    """Each value now held, then each new one or removal, of the streams in `only` or of all."""
    changed = ChangedStreams(view.streams, empty=True)
    for held in view.streams.values():
        if not held.queued:  # Its last value was an event, which is over.
            changed.note(held)

    def note(stream: AnyStream) -> None:
        if not only or stream.name in only:
            changed.note(stream)

    def fresh() -> Iterator[str]:
        while changed:
            stream = changed.pop()
            yield _event(view, stream) if not only or stream.name in only else ""

    with view.watching(note):
        while True:
            yield fresh()
            try:
                async with asyncio.timeout(_KEEPALIVE):
                    await changed.wait()
            except TimeoutError:
                yield [":\n\n"]


def _event(view: View, stream: AnyStream) -> str:
    if not stream.removed and (stream.packed is None or now() > view.expires(stream)):
        return ""
    age = view.read(stream, now()).age
    return f"data: {record_json(stream.name, stream.seq, age, stream.packed or b'')}\n\n"
