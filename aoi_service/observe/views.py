"""One read-only view of either daemon, so that the metrics and the HTTP API are written once."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, TypeVar

from aoi_service.net import clock
from aoi_service.net.reading import ReadingDriver
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.observe.links import LinkReading, read_links
from aoi_service.observe.queues import merged
from aoi_service.protocol.events import Acknowledged
from aoi_service.protocol.health.report import Report
from aoi_service.protocol.health.verdicts import is_up, link_age, verdict
from aoi_service.protocol.streams.age import AgeReading
from aoi_service.protocol.streams.latest.outbox import Slot
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.streams.queued.waiting import Waiting
from aoi_service.reasons import Reason

AnyStream = Stream | Slot
Event = TypeVar("Event")

Decode = Callable[[str, bytes, bytes], dict[str, object] | bytes | None]
"""Gives the fields or the picture in a stream's packed value and its metadata, if a connector can
read them."""


def undecoded(name: str, packed: bytes, meta: bytes) -> None:
    return None


class View(Protocol):
    """Each method's `stream` is one of the view's own `streams`."""

    role: str
    way_back: "View | None"
    """What a sender receives by subscription."""

    @property
    def dropped(self) -> Counter[Reason]: ...

    @property
    def streams(self) -> Mapping[str, AnyStream]: ...

    def read(self, stream: Any, now: float) -> AgeReading: ...

    def age(self, stream: Any, now: float) -> float:
        """The same as in `read`, and quicker where it can be."""

    def integral(self, stream: Any, now: float) -> float:
        """Likewise."""

    def uncertainty(self, stream: Any, now: float) -> float | None: ...

    def link_age(self, stream: Any, now: float) -> float:
        """The part of its mean age that does not come from its source."""

    def link_up(self, stream: Any, now: float) -> bool:
        """Whether its sender is heard, on a link that may carry it."""

    def verdict(self, origin: Any, now: float) -> Report: ...

    def changed(self, stream: Any, since: float) -> bool:
        """Whether its value or its counts may have changed since then."""

    def origin(self, stream: Any) -> Peer | None:
        """The sender that it comes from, if that is not this daemon."""

    def hearing(self, origin: Any, now: float) -> tuple[bool, float]:
        """Whether the link of an `origin` is up, and for how long a sender has been silent."""

    def last_heard(self, now: float) -> Callable[[Any], float]:
        """Gives, for a stream, about when its other end was last heard."""

    def figures(self) -> dict[str, float | None]:
        """What belongs to the daemon as a whole. None is not known yet."""

    def links(self, now: float) -> list[LinkReading]: ...

    def queues(self) -> list[Waiting]: ...

    def skipped(self, stream: Any) -> int | None:
        """Its values that a newer one replaced before they were sent. Only a sender knows."""

    def expires(self, stream: Any) -> float:
        """When its value may no longer be handed over."""

    def watching(
        self, note: Callable[[AnyStream], None]
    ) -> contextlib.AbstractContextManager[None]:
        """Inside it, `note` is called with each stream that changes."""


class ReceiverView:
    """Of a receiver or a subscriber."""

    way_back: View | None = None

    def __init__(self, driver: ReadingDriver) -> None:
        self.role = "receiver" if isinstance(driver, ReceiverDriver) else "subscriber"
        self._driver = driver
        self.dropped = driver.core.dropped
        self.streams = driver.core.streams

    def read(self, stream: Stream, now: float) -> AgeReading:
        return stream.meter.read(now)

    def age(self, stream: Stream, now: float) -> float:
        return now - stream.meter.born

    def integral(self, stream: Stream, now: float) -> float:
        return stream.meter.integral(now)

    def uncertainty(self, stream: Stream, now: float) -> float | None:
        return stream.uncertainty

    def link_up(self, stream: Stream, now: float) -> bool:
        owner = stream.owner
        return is_up(owner, now) and not owner.health.strands(stream.name)

    def link_age(self, stream: Stream, now: float) -> float:
        return link_age(stream, now)

    def verdict(self, origin: Peer, now: float) -> Report:
        return verdict(origin, now)

    def changed(self, stream: Stream, since: float) -> bool:
        return stream.meter.last >= since

    def origin(self, stream: Stream) -> Peer:
        return stream.owner

    def hearing(self, origin: Peer, now: float) -> tuple[bool, float]:
        return is_up(origin, now), now - origin.heard

    def last_heard(self, now: float) -> Callable[[Stream], float]:
        return lambda stream: stream.owner.heard

    def figures(self) -> dict[str, float | None]:
        driver = self._driver
        own = {"connections": driver.core.connections, "skipped": driver.skipped}
        return {**own, **_bytes(driver), **_sharing(driver)}

    def links(self, now: float) -> list[LinkReading]:
        return []

    def queues(self) -> list[Waiting]:
        return merged(self._driver.waiting())

    def skipped(self, stream: Stream) -> None:
        return None

    def expires(self, stream: Stream) -> float:
        return stream.expires

    def watching(
        self, note: Callable[[AnyStream], None]
    ) -> contextlib.AbstractContextManager[None]:
        return _among(self._driver.watchers, note)


class SenderView:
    role = "sender"

    def __init__(self, driver: SenderDriver, way_back: ReadingDriver | None = None) -> None:
        self._driver, self._way_back = driver, way_back
        self.way_back: View | None = ReceiverView(way_back) if way_back else None
        self._core = driver.core
        self.streams = driver.core.slots

    @property
    def dropped(self) -> Counter[Reason]:
        return self._core.dropped + (self._way_back.core.dropped if self._way_back else Counter())

    def read(self, stream: Slot, now: float) -> AgeReading:
        return stream.read(now)

    def age(self, stream: Slot, now: float) -> float:
        return stream.read(now).age

    def integral(self, stream: Slot, now: float) -> float:
        return stream.read(now).integral

    def uncertainty(self, stream: Slot, now: float) -> float | None:
        return self._core.best(now).uncertainty(now)

    def link_up(self, stream: Slot, now: float) -> bool:
        return self._core.survey.carries(stream.name, now)

    def link_age(self, stream: Slot, now: float) -> float:
        survey, age = self._core.survey, stream.read(now).average_age
        silent = 0.0 if survey.carries(stream.name, now) else now - stream.meter.last
        return survey.health.link_age(stream.name, stream.meter, now, age, silent)

    def verdict(self, origin: None, now: float) -> Report:
        return self._core.survey.verdict(now)

    def changed(self, stream: Slot, since: float) -> bool:
        return stream.meter.last + stream.lag >= since or not stream.settled

    def origin(self, stream: Slot) -> None:
        return None

    def hearing(self, origin: None, now: float) -> tuple[bool, float]:
        return self.verdict(None, now).state.is_up, 0.0

    def last_heard(self, now: float) -> Callable[[Slot], float]:
        if not self._core.is_live(now):
            meters = (slot.meter for slot in self.streams.values())
            now = max((meter.last for meter in meters if meter.first is not None), default=now)
        return lambda _: now

    def figures(self) -> dict[str, float | None]:
        link = self._core.best(clock.now())
        pacer = link.pacer
        return {
            "threshold": pacer.threshold,
            "rule_threshold": pacer.rule_threshold,
            # Of all links, since the quickest changes and a counter must not fall.
            "rule_steps": sum(each.pacer.rule_steps for each in self._core.links),
            "window": pacer.window,
            "rtt": link.rtt,
            "link_rate": pacer.rate,
            "skipped": self._driver.skipped,
            **_budget_left(self._driver),
            **_bytes(self._driver),
        }

    def links(self, now: float) -> list[LinkReading]:
        return read_links(self._driver, now)

    def queues(self) -> list[Waiting]:
        return merged(self._driver.waiting() + (self._way_back.waiting() if self._way_back else []))

    def skipped(self, stream: Slot) -> int:
        return stream.skipped

    def expires(self, stream: Slot) -> float:
        """A sender shows what it published, and hands nothing over."""
        return math.inf

    def watching(
        self, note: Callable[[AnyStream], None]
    ) -> contextlib.AbstractContextManager[None]:
        known = list(self.streams.values())

        def note_each(ack: Acknowledged) -> None:
            for slot in ack.delivered:
                if not slot.removed:
                    note(slot)
            # An ACK names no removals. New streams go last, so the count or the last one changes.
            slots = self.streams.values()
            if len(slots) != len(known) or (known and next(reversed(slots)) is not known[-1]):
                for slot in known:
                    if slot.removed:
                        note(slot)
                known[:] = slots

        return _among(self._driver.watchers, note_each)


def _bytes(driver: SenderDriver | ReadingDriver) -> dict[str, int]:
    return {"bytes_sent": driver.bytes_sent, "bytes_received": driver.bytes_received}


def _budget_left(driver: SenderDriver) -> dict[str, float]:
    if (ledger := driver.ledger) is None:
        return {}
    unit = "bytes" if ledger.budget.in_bytes else "updates"
    return {f"budget_left_{unit}": ledger.left(clock.now())}


def _sharing(driver: ReadingDriver) -> dict[str, int]:
    if not (isinstance(driver, ReceiverDriver) and (fanout := driver.core.fanout).shares):
        return {}
    return {
        "subscribers": fanout.subscribers,
        "subscriptions_refused": fanout.refused,
        "bytes_shared": fanout.bytes_sent,
    }


@contextlib.contextmanager
def _among(
    watchers: list[Callable[[Event], None]], watcher: Callable[[Event], None]
) -> Iterator[None]:
    watchers.append(watcher)
    try:
        yield
    finally:
        watchers.remove(watcher)


def view_of(driver: SenderDriver | ReadingDriver, way_back: ReadingDriver | None = None) -> View:
    return (
        SenderView(driver, way_back) if isinstance(driver, SenderDriver) else ReceiverView(driver)
    )
