"""The ends that read: each run of a hub's own program, and of a subscriber."""

import math
from typing import Any

from aoi_service.lab.simulator.network import Clock
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.queued.readers import Delivery
from aoi_service.reasons import Reason
from tests.faults import readers
from tests.faults.queues.ledger import Run


class Reading(Run):
    """A program that reads each queued value, and may take a while over it."""

    def __init__(self, schedule: Any, end: object, core: Any, clock: Clock) -> None:
        super().__init__(end)
        self.schedule, self.core, self.clock = schedule, core, clock
        self.alive, self.busy, self._woken = True, 0, False
        self.arrivals: dict[bytes, tuple[float, int]] = {}
        """At a hub, when each value came and its seq."""
        self._slowness = schedule.rng.choice([0.0, 0.0, 0.02, 0.4])
        self.reader = core.readers.open(lambda *_: True, self._wake, schedule.rng.choice([1, 1, 4]))
        core.losses.log, add = self.log, core.losses.add

        def count(reason: Reason, detail: str, count: int = 1) -> None:
            add(reason, detail, count)
            self.logged[reason, detail] += count - 1  # One line may stand for several.

        core.losses.add = count

    def _wake(self) -> None:
        if not self._woken:
            self._woken = True
            self.schedule.at(self.schedule.time, self._take)

    def _take(self) -> None:
        schedule, ledger, self._woken = self.schedule, self.schedule.ledger, False
        if self.alive and schedule.time < schedule.stalled.get(self.end, 0.0):
            schedule.at(schedule.stalled[self.end], self._wake)
            return
        while self.alive and (found := self.reader.pop(self.clock.read(schedule.time))):
            (delivery, missed), self.busy = found, self.busy + 1
            record, before = delivery.record, self.last.get(delivery.record.name)
            until = self.clock.true(record.deadline) if record.expiry else math.inf
            value = ledger.handed(
                self, record.name, record.packed, record.seq, schedule.time, until
            )
            assert record.meta == schedule.meta_of(value.number), "other metadata"
            via = None if self.end == "hub" else delivery.order
            ledger.queued(self, value, via, missed, before)
            schedule.at(
                schedule.time + self._slowness * schedule.rng.random(), self._done, delivery
            )

    def _done(self, delivery: Delivery) -> None:
        self.busy -= 1
        if self.alive:
            self.reader.done(delivery)

    def changed(self, stream: Stream) -> None:
        if not stream.queued and stream.packed:
            until = self.clock.true(stream.expires) if stream.expiry else math.inf
            now = self.schedule.time
            if self.schedule.ledger.values[stream.packed].expiry is not None:
                self.schedule.ledger.handed(
                    self, stream.name, stream.packed, stream.seq, now, until
                )


class Subscriber(readers.Reader):
    def __init__(self, schedule: Any, number: int) -> None:
        ways = [(a.carry, b.carry) for a, b in schedule.subscribers_ways[number]]
        patterns = ["*"] if schedule.twins else ["*", f"only/{number}"]
        options = {"key": schedule.key, "standbys": [False] * len(ways), "synced": schedule.synced}
        super().__init__(schedule.hub, patterns, ways, schedule.any_clock(), **options)
        self.run = Reading(schedule, number, self.core, self.clock)
        self.hubs: dict[object, float] = {}
        """The runs of the hub that it has had data from, and since when."""

    def receive(self, packet: bytes, link: int = 0, port: int | None = None) -> Any:
        heard = super().receive(packet, link, port)
        if heard.reply and (hub := self.network.feeding(packet)):
            self.hubs.setdefault(hub, self.network.time)
        return heard

    def deliver(self, stream: Stream) -> None:
        self.run.changed(stream)
