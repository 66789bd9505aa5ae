"""Each sender's verdict and figures, for the HTTP API, the page and the metrics alike."""

from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric

from aoi_service.net.clock import now
from aoi_service.observe.surveys import MOVING
from aoi_service.observe.views import AnyStream, View
from aoi_service.protocol.health.report import Report, State
from aoi_service.protocol.health.verdicts import describe, name_of
from aoi_service.protocol.streams.peer import Peer

_BATCH, _SENDERS_BATCH = 400, 20
"""Streams, and senders, that are looked at between pauses."""

_MOST_AVERAGED = 32
"""Streams of one sender in its mean ages. Of more, an even sample is taken."""


_MOST_SCRAPED = 1000
"""The worst so many senders have series of their own."""


class Sender(NamedTuple):
    name: str
    """No other in the same survey has it."""
    origin: Peer | None
    report: Report
    streams: list[AnyStream]


def origin_id(origin: Peer | None) -> int:
    """The same across a sender's connections. Python salts the hash, so the id stays secret."""
    return hash(origin.origin) & (1 << 48) - 1 if origin else 0


def survey(view: View, streams: Sequence[AnyStream]) -> Generator[str, None, list[Sender]]:
    """The senders of `streams`, worst first and then by name. It yields as `surveys` do."""
    owned: dict[Peer | None, list[AnyStream]] = {None: []} if view.role == "sender" else {}
    for start in range(0, len(streams), _BATCH):
        for stream in streams[start : start + _BATCH]:
            owned.setdefault(view.origin(stream), []).append(stream)
        yield ""
    found: dict[str, list[Sender]] = {}
    for index, (origin, own) in enumerate(owned.items()):
        name = name_of([stream.name for stream in own])
        found.setdefault(name, []).append(Sender(name, origin, view.verdict(origin, now()), own))
        if not index % _SENDERS_BATCH:
            yield ""
    ranked: dict[State, list[Sender]] = {state: [] for state in State}
    for index, name in enumerate(sorted(found)):
        for sender in found[name]:
            if len(found[name]) > 1:  # A stream has one owner, so it tells namesakes apart.
                first = min(stream.name for stream in sender.streams)
                sender = sender._replace(name=f"{name} ({first.removeprefix(name + '/')})")
            ranked[sender.report.state].append(sender)
        if not index % _BATCH:
            yield ""
    return [sender for senders in ranked.values() for sender in senders]


def states(senders: list[Sender]) -> dict[str, int]:
    return dict(Counter(sender.report.state.value for sender in senders))


def _ages(view: View, sender: Sender, moment: float) -> tuple[float | None, ...]:
    """The mean age of its moving streams, with the source's part and the link's. If all have
    stopped, they are those that moved last."""
    moved = [s for s in sender.streams if s.meter.updates > 1 and not (s.queued or s.removed)]
    since = max((stream.meter.last for stream in moved), default=0.0) - MOVING
    moving = [stream for stream in moved if stream.meter.last > since]
    moving = moving[:: 1 + len(moving) // (_MOST_AVERAGED + 1)]
    if not (weights := sum(stream.weight for stream in moving)):
        return None, None, None
    age = sum(s.weight * view.read(s, moment).average_age for s in moving) / weights
    link = min(sum(s.weight * view.link_age(s, moment) for s in moving) / weights, age)
    return age, age - link, link


def _rounded(value: float | None) -> float | None:
    return None if value is None else round(value, 6)


def entry(view: View, sender: Sender) -> dict[str, object]:
    """As JSON has it."""
    moment, report = now(), sender.report
    ages = zip(("age", "source_age", "link_age"), _ages(view, sender, moment), strict=True)
    silent = view.hearing(sender.origin, moment)[1] if report.state.is_up else report.seconds
    figures = {"rtt": report.rtt, "loss": report.loss, "rate": report.rate}
    return {
        "id": origin_id(sender.origin),
        "name": sender.name,
        "state": report.state,
        "verdict": describe(report, [stream.name for stream in sender.streams]),
        "up": report.state.is_up,
        "silent": round(silent, 1),
        "streams": len(sender.streams),
        **{key: _rounded(value) for key, value in (dict(ages) | figures).items()},
        "limit": report.limit,
        "links": [
            link._replace(rtt=_rounded(link.rtt), loss=round(link.loss, 6))._asdict()
            for link in report.links
        ],
    }


_FIGURES = {
    "source_age_seconds": "The part of a sender's mean age that comes from its sources.",
    "link_age_seconds": "The part of a sender's mean age that its link adds.",
    "rtt_seconds": "A sender's round trip to its receiver.",
    "loss_ratio": "The share of a sender's recent packets that were lost.",
    "rate_bytes_per_second": "The rate that a sender estimates its link to have.",
}
_COUNTS = "The senders whose streams it holds, by their state."
_STATE = "1 for the state that a sender is in."


def sender_families(view: View, senders: list[Sender]) -> Iterator[Metric]:
    """Each piece is a few senders' samples of one family, and a family's pieces come together."""
    counts, totals = states(senders), Gauge("aoi_origins", _COUNTS, labels=["state"])
    for state in State:
        totals.add_metric([state], counts.get(state, 0))
    yield totals
    senders = senders[:_MOST_SCRAPED]
    batches = [senders[n : n + _SENDERS_BATCH] for n in range(0, len(senders), _SENDERS_BATCH)]
    rows: list[list[tuple[float | None, ...]]] = []
    for batch in batches:
        family = Gauge("aoi_origin_state", _STATE, labels=["sender", "state"])
        for name, _, report, _ in batch:
            family.add_metric([name, report.state], 1)
        ages = [_ages(view, each, now())[1:] for each in batch]
        reports = (each.report for each in batch)
        rows.append([(*a, r.rtt, r.loss, r.rate) for a, r in zip(ages, reports, strict=True)])
        yield family
    for column, (name, meaning) in enumerate(_FIGURES.items()):
        for batch, values in zip(batches, rows, strict=True):
            family = Gauge(f"aoi_origin_{name}", meaning, labels=["sender"])
            for sender, row in zip(batch, values, strict=True):
                if (value := row[column]) is not None:
                    family.add_metric([sender.name], value)
            yield family
