"""Each sender's verdict and figures, for the HTTP API, the page and the metrics alike."""

from collections import Counter
from collections.abc import Generator, Iterator, Mapping, Sequence
from itertools import chain, islice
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


class Ranking:
    """A view's senders, worst first and then by name.

    Each `Sender` is made only as it is read. To keep thousands of objects through a scrape would
    bring on the garbage collector, which stops a large receiver for tenths of a second.
    """

    def __init__(self, view: View) -> None:
        self._view = view
        self.names: dict[Peer | None, str] = {}
        self.origins: dict[State, list[Peer | None]] = {state: [] for state in State}

    @property
    def states(self) -> dict[str, int]:
        """How many are in each state that occurs."""
        return {state.value: len(origins) for state, origins in self.origins.items() if origins}

    def streams_of(self, origin: Peer | None) -> Mapping[str, AnyStream]:
        return self._view.streams if origin is None else origin.streams

    def __iter__(self) -> Iterator[Sender]:
        for origin in chain.from_iterable(self.origins.values()):
            report, streams = self._view.verdict(origin, now()), self.streams_of(origin)
            yield Sender(self.names[origin], origin, report, list(streams.values()))


def survey(view: View, streams: Sequence[AnyStream]) -> Generator[str, None, Ranking]:
    """Ranks the senders of `streams`. It yields as `surveys` do."""
    ranking = Ranking(view)
    names = ranking.names = {None: ""} if view.role == "sender" else {}
    for start in range(0, len(streams), _BATCH):
        names.update(dict.fromkeys(map(view.origin, streams[start : start + _BATCH]), ""))
        yield ""
    for index, origin in enumerate(names):
        names[origin] = name_of(ranking.streams_of(origin))
        if not index % _SENDERS_BATCH:
            yield ""
    namesakes = Counter(names.values())
    for index, origin in enumerate(sorted(names, key=names.__getitem__)):
        if namesakes[name := names[origin]] > 1:  # A stream has one owner, so it tells them apart.
            first = min(ranking.streams_of(origin), default="")
            names[origin] = f"{name} ({first.removeprefix(name + '/')})"
        ranking.origins[view.verdict(origin, now()).state].append(origin)
        if not index % _SENDERS_BATCH:
            yield ""
    return ranking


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


def sender_families(view: View, ranking: Ranking) -> Iterator[Metric]:
    """Each piece is a few senders' samples of one family, and a family's pieces come together."""
    counts, totals = ranking.states, Gauge("aoi_origins", _COUNTS, labels=["state"])
    for state in State:
        totals.add_metric([state], counts.get(state, 0))
    yield totals
    senders = islice(ranking, _MOST_SCRAPED)
    batches: list[dict[str, tuple[float | None, ...]]] = []
    while batch := list(islice(senders, _SENDERS_BATCH)):
        family = Gauge("aoi_origin_state", _STATE, labels=["sender", "state"])
        batches.append({})
        for sender in batch:
            name, _, report, _ = sender
            family.add_metric([name, report.state], 1)
            batches[-1][name] = (
                *_ages(view, sender, now())[1:],
                report.rtt,
                report.loss,
                report.rate,
            )
        yield family
    for column, (figure, meaning) in enumerate(_FIGURES.items()):
        for rows in batches:
            family = Gauge(f"aoi_origin_{figure}", meaning, labels=["sender"])
            for name, row in rows.items():
                if (value := row[column]) is not None:
                    family.add_metric([name], value)
            yield family
