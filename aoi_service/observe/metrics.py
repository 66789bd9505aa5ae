"""The Prometheus metrics, computed when scraped. docs/metrics.md describes each.

prometheus-client renders the daemon's own metrics, and the header of every family. It builds a
whole scrape in one call, with several objects for each line, so the lines that grow with the
number of streams are formatted here, a few streams at a time.
"""

from collections.abc import Callable, Iterator
from importlib.metadata import version
from itertools import accumulate, repeat

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import HistogramMetricFamily, InfoMetricFamily, Metric

from aoi_service.net.clock import now
from aoi_service.observe.links import link_families
from aoi_service.observe.queues import queue_families
from aoi_service.observe.senders import sender_families, survey
from aoi_service.observe.surveys import mean_age
from aoi_service.observe.views import AnyStream, View
from aoi_service.protocol.streams.age import PEAK_BOUNDS
from aoi_service.reasons import Reason

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_DAEMON_FAMILIES: dict[str, tuple[type[Gauge] | type[Counter], str, str]] = {
    "threshold": (Gauge, "aoi_threshold_seconds", "The least spacing between packets in force."),
    "rule_threshold": (Gauge, "aoi_rule_threshold_seconds", "The waiting rule's threshold alone."),
    "rule_steps": (
        Counter,
        "aoi_rule_steps",
        "Round trips that the waiting rule has learned from.",
    ),
    "window": (Gauge, "aoi_window", "How many packets may be unacknowledged."),
    "rtt": (Gauge, "aoi_rtt_seconds", "The smoothed round trip."),
    "connections": (Gauge, "aoi_connections", "Connections from senders, or to a receiver."),
    "subscribers": (Gauge, "aoi_subscribers", "Subscribers that read from this receiver."),
    "subscriptions_refused": (Counter, "aoi_subscriptions_refused", "Subscriptions turned away."),
    "bytes_shared": (
        Counter,
        "aoi_shared_bytes",
        "The part of the bytes sent that fed subscribers.",
    ),
    "skipped": (Counter, "aoi_skipped", "Values that a newer one replaced before they were sent."),
    "bytes_sent": (Counter, "aoi_sent_bytes", "Bytes of packets sent, without IP headers."),
    "bytes_received": (Counter, "aoi_received_bytes", "Bytes of packets received, likewise."),
    "link_rate": (
        Gauge,
        "aoi_link_rate_bytes_per_second",
        "The link's estimated rate. It is a guess while the sender uses little of it.",
    ),
    "budget_left_bytes": (
        Gauge,
        "aoi_budget_left_bytes",
        "One period's budget, less what was spent in the last period.",
    ),
    "budget_left_updates": (Gauge, "aoi_budget_left_updates", "The same for a budget in updates."),
    "weighted_mean_age": (
        Gauge,
        "aoi_weighted_mean_age_seconds",
        "The mean of the moving streams' ages, by their weights.",
    ),
    "moving": (Gauge, "aoi_moving_streams", "Streams updated in their link's last minute."),
}

_Measure = Callable[[AnyStream, float], float | None]


def _brief_families(view: View) -> list[tuple[Metric, _Measure]]:
    """What the alerts and the fleet's dashboard need. The integral is first, so that it is read
    closest to the time that Prometheus stamps on it."""
    integral = "Age integrated over time; its rate() is the exact mean age."
    link_up = "1 while the other end is heard, even if it has nothing new."
    return [
        (Counter("aoi_age_integral", integral), view.integral),
        (Gauge("aoi_age_seconds", "Time since the receiver's newest value was taken."), view.age),
        (
            Counter("aoi_updates", "Updates sent by a sender, or accepted by a receiver."),
            lambda stream, now: stream.meter.updates,
        ),
        (
            Counter("aoi_stream_bytes", "Bytes of a stream's frames, sent or accepted."),
            lambda stream, now: stream.meter.bytes,
        ),
        (Gauge("aoi_link_up", link_up), view.link_up),
        (
            Gauge("aoi_stream_queued", "1 for a queued stream, whose age is no sign of trouble."),
            lambda stream, now: stream.queued or None,
        ),
    ]


def _further_families(view: View) -> list[tuple[Metric, _Measure]]:
    uncertainty = "The most by which clock offset can falsify age."
    return [
        (
            Gauge("aoi_average_age_seconds", "Mean age over about the last minute."),
            lambda stream, now: view.read(stream, now).average_age,
        ),
        (
            Gauge("aoi_average_cost_seconds", "That mean age, plus C times the updates a second."),
            lambda stream, now: view.read(stream, now).average_cost,
        ),
        (Gauge("aoi_clock_uncertainty_seconds", uncertainty), view.uncertainty),
        (
            Counter("aoi_stream_skipped", "A stream's part of aoi_skipped_total, once it has any."),
            lambda stream, now: view.skipped(stream) or None,
        ),
    ]


_BATCH = 40
"""Lines in a piece. They share one reading of the clock."""

_PEAKS = HistogramMetricFamily("aoi_peak_age_seconds", "Age just before each update arrived.")
# Joining these with a stream's label gives a template for all its lines.
_PEAK_PIECES = (
    "".join(f'{_PEAKS.name}_bucket{{stream="@",le="{le}"}} %d\n' for le in (*PEAK_BOUNDS, "+Inf"))
    + f'{_PEAKS.name}_count{{stream="@"}} %d\n{_PEAKS.name}_sum{{stream="@"}} %.12g\n'
).split("@")


class _Collector:
    def __init__(self, families: Callable[[], Iterator[Metric]]) -> None:
        self.collect = families


def _text(family: Metric) -> str:
    return generate_latest(_Collector(lambda: iter([family]))).decode()


def _label(name: str) -> str:
    """For a template, so a % is doubled."""
    return name.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"").replace("%", "%%")


def _lines(streams: list[AnyStream], family: Metric, measure: _Measure) -> Iterator[str]:
    yield _text(family)
    name = family.name + ("_total" if family.type == "counter" else "")
    # With a 15th digit, Python takes twice as long to print a float.
    head, tail = name + '{stream="', '"} %.14g\n'
    for start in range(0, len(streams), _BATCH):
        batch = streams[start : start + _BATCH]
        values = tuple(map(measure, batch, repeat(now())))
        if None in values:
            batch = [each for each, value in zip(batch, values, strict=True) if value is not None]
            values = tuple(value for value in values if value is not None)
        labels = [stream.name for stream in batch]
        if _label(together := "".join(labels)) != together:
            labels = [_label(label) for label in labels]
        yield (head + (tail + head).join(labels) + tail) % values if values else ""


def _peaks(view: View, streams: list[AnyStream]) -> Iterator[str]:
    yield _text(_PEAKS)
    for stream in streams:
        reading = view.read(stream, now())
        counts = tuple(accumulate(reading.peaks))
        template = _label(stream.name).join(_PEAK_PIECES)
        yield template % (*counts, counts[-1], reading.peak_sum)


def _senders(view: View, streams: list[AnyStream]) -> Iterator[str]:
    last = ""
    for piece in sender_families(view, (yield from survey(view, streams))):
        # A family's two lines of header go only before its first piece.
        yield _text(piece).split("\n", 2)[2] if piece.name == last else _text(piece)
        last = piece.name


class Metrics:
    def __init__(self, view: View, *, brief: bool = False) -> None:
        self._view = view
        self._brief = brief
        self._families = _brief_families(view) + ([] if brief else _further_families(view))
        self._info = {"role": view.role, "version": version("aoi-service")}
        self._registry = CollectorRegistry()
        self._registry.register(_Collector(self._daemon_families))
        ProcessCollector(registry=self._registry)

    def _daemon_families(self) -> Iterator[Metric]:
        yield InfoMetricFamily("aoi", "Which end this is, and its version.", self._info)
        # Every reason starts at 0, or increase() would miss the first drop.
        dropped = Counter("aoi_dropped", "What was dropped or refused, and why.", labels=["reason"])
        counts = self._view.dropped
        for reason in Reason:
            dropped.add_metric([reason.value], counts[reason])
        yield dropped
        yield from queue_families(self._view.queues())
        yield from link_families(self._view.links(now()))

    def render(self) -> Iterator[str]:
        """A scrape in short pieces. Streams may come and go between any two."""
        view = self._view
        streams = list(view.streams.values())
        for family, measure in self._families:
            yield from _lines(streams, family, measure)
        if not self._brief:
            yield from _peaks(view, streams)
        yield from _senders(view, streams)
        ages = yield from mean_age(view, streams, now)
        for key, value in (view.figures() | ages).items():
            if value is not None:
                kind, name, meaning = _DAEMON_FAMILIES[key]
                yield _text(kind(name, meaning, value))
        yield generate_latest(self._registry).decode()
