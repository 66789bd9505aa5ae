"""What waits in each queue, for the metrics and the HTTP API alike."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric

from aoi_service.protocol.streams.queued.waiting import Waiting

_FAMILIES = {
    "values": ("aoi_queue_values", "Queued values that their readers have yet to take."),
    "bytes": ("aoi_queue_bytes", "The bytes of those values."),
    "oldest": ("aoi_queue_oldest_seconds", "The age of the oldest of them, or 0."),
}


def merged(queues: list[Waiting]) -> list[Waiting]:
    """A user's pattern may be spelt like another queue's name, and a label must not repeat."""
    named: dict[str, Waiting] = {}
    for each in queues:
        if other := named.get(each.queue):
            totals = each.values + other.values, each.bytes + other.bytes
            each = Waiting(each.queue, *totals, max(each.oldest, other.oldest))
        named[each.queue] = each
    return list(named.values())


def queue_families(queues: list[Waiting]) -> Iterator[Metric]:
    for field, (name, meaning) in _FAMILIES.items():
        family = Gauge(name, meaning, labels=["queue"])
        for queue in queues:
            family.add_metric([queue.queue], getattr(queue, field))
        yield family
