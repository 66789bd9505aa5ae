"""The figures of each of a sender's links, for the metrics and the HTTP API alike."""

from collections.abc import Iterator
from typing import NamedTuple

from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric

from aoi_service.net.sender import SenderDriver


class LinkReading(NamedTuple):
    """None is not known, or does not apply."""

    link: str
    up: bool
    idle: bool
    rtt: float | None
    loss: float
    bytes_sent: int
    bytes_received: int
    budget: str | None
    budget_left_bytes: float | None
    budget_left_updates: float | None
    first: float | None


_FAMILIES: dict[str, tuple[type[Gauge] | type[Counter], str, str]] = {
    "up": (Gauge, "up", "1 while the receiver answers on this link."),
    "idle": (Gauge, "idle", "1 for a standby that is not needed."),
    "rtt": (Gauge, "rtt_seconds", "The link's smoothed round trip."),
    "loss": (Gauge, "loss_ratio", "The share of its recent packets that were reported lost."),
    "bytes_sent": (Counter, "sent_bytes", "Bytes of its packets sent, without IP headers."),
    "bytes_received": (Counter, "received_bytes", "Bytes of its packets received, likewise."),
    "budget_left_bytes": (Gauge, "budget_left_bytes", "What its budget lets it use at once."),
    "budget_left_updates": (Gauge, "budget_left_updates", "The same for a budget in updates."),
    "first": (Gauge, "first_ratio", "The share of recent updates that it delivered first."),
}


def read_links(driver: SenderDriver, now: float) -> list[LinkReading]:
    """There are none for one link with no options, whose figures are the sender's own."""
    readings = []
    for bonded, sockets in zip(driver.core.bonded, driver.links, strict=False):
        quota = bonded.options.quota
        left = max(bonded.account.left(now), 0.0) if bonded.account else None
        in_bytes = quota is not None and quota.budget.in_bytes
        reading = LinkReading(
            link=bonded.options.name,
            up=bonded.link.is_live(now),
            idle=bonded.is_idle(now),
            rtt=bonded.link.rtt,
            loss=bonded.loss,
            bytes_sent=sockets.bytes_sent,
            bytes_received=sockets.bytes_received,
            budget=quota.text if quota else None,
            budget_left_bytes=left if in_bytes else None,
            budget_left_updates=None if in_bytes else left,
            first=bonded.first_share,
        )
        readings.append(reading)
    return readings


def link_families(readings: list[LinkReading]) -> Iterator[Metric]:
    for field, (kind, name, meaning) in _FAMILIES.items():
        family = kind(f"aoi_sender_link_{name}", meaning, labels=["link"])
        for reading in readings:
            if (value := getattr(reading, field)) is not None:
                family.add_metric([reading.link], value)
        if family.samples:
            yield family
