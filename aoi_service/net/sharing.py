"""A receiver's sending side: its own values and sources, and one timer for all its subscribers."""

import asyncio
import math
from collections.abc import Collection
from typing import Final, Self

from aoi_service.net import clock
from aoi_service.net.address import Url
from aoi_service.net.publisher import Publisher
from aoi_service.net.reading import ReadingDriver
from aoi_service.net.sampler import Source
from aoi_service.net.throttle import ThrottledLog
from aoi_service.protocol.events import SampleDue
from aoi_service.protocol.session.link import HEARTBEAT
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sharing.own import OwnStreams
from aoi_service.protocol.session.sharing.subscription import Route
from aoi_service.protocol.streams.guarantees import Guarantees
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.reasons import Reason

_SLICE: Final = 0.002
"""Seconds of sending, after which ACKs, senders and the rest of the program get a turn."""

_LINGER: Final = 0.4
"""Seconds that a receiver which closes waits for ACKs of its own last values."""

_QUEUED_LINGER: Final = 5.0
"""The same for queued values, which no later run will send."""


class SharingDriver(Publisher):
    """It publishes for `receiver`, and sends inside `async with`."""

    peer_is_released = False

    def __init__(
        self, receiver: ReadingDriver, core: ReceiverCore, log: ThrottledLog, guarantees: Guarantees
    ) -> None:
        self._receiver, self._fanout = receiver, core.fanout
        self._own = OwnStreams(
            clock.now(), core.fanout.id, core.store, core.fanout, core.readers, guarantees
        )
        own, self._own.queued = self._own, self._tell
        super().__init__(
            receiver.owner,
            core.dropped,
            log,
            own.suggestions,
            {},
            own.peer.streams,
            own.assignments,
            own,
            core.losses,
        )
        self._due = math.inf

    @property
    def urls(self) -> list[Url]:
        return self._receiver.urls

    async def __aenter__(self) -> Self:
        self._timer, self._due = clock.FineTimer(self._pump), math.inf
        self._start()
        self._take_batch()
        self._reading = asyncio.create_task(self._read_sources())
        return self

    async def __aexit__(self, *_: object) -> None:
        """What was published last gets a moment to reach the subscribers."""
        try:
            self._reading.cancel()
            for name in self._fanout.sampled:
                self._sources.stop(name)
            await self._sources.close()
            self._take_batch()
            until, owes = clock.now() + _LINGER, self._fanout.owes
            while clock.now() < until and any(map(owes, self._own.peer.streams)):  # noqa: ASYNC110
                await asyncio.sleep(_LINGER / 40)
            until, backlogs = until + _QUEUED_LINGER - _LINGER, self._fanout.backlogs
            while clock.now() < until and backlogs.owes(clock.now()):  # noqa: ASYNC110
                await asyncio.sleep(_LINGER / 40)
        finally:
            self._thread, self._closed = None, True
            self._queueing.close("receiver")
            if left := sum(each.values for each in self._fanout.backlogs.read(clock.now())):
                self._log.warning(
                    "left", f"closing with {left} queued values that subscribers lack"
                )
            self._timer.close()
            for route, goodbye in self._fanout.close():
                route.send(goodbye)

    async def _read_sources(self) -> None:
        """Subscribers' pacers ask for values. This keeps each stream going when there are none."""
        while True:
            for name in list(self._fanout.sampled):
                held = self._receiver.streams.get(name)
                if held is None or clock.now() - held.meter.last > HEARTBEAT / 2:
                    self._sources.ask(name)
            await asyncio.sleep(HEARTBEAT)

    async def flush(self, streams: Collection[str] | None = None) -> None:
        """A value has arrived once the receiver holds it."""
        self._take_batch()

    def _check(self, stream: str, size: int, meta: bytes) -> None:
        self._own.check(stream, size, meta)

    def _check_removal(self, stream: str, meta: bytes) -> None:
        self._own.check(stream, 0, meta)

    def _put(
        self, now: float, stream: str, packed: bytes, born: float, meta: bytes, once: bool
    ) -> None:
        """It is `meta` that keeps a value from later subscribers, as with a sender's."""
        self._own.check(stream, len(packed), meta)
        if held := self._own.put(now, stream, packed, born, meta):
            self._tell(held)

    def _tell(self, held: Stream) -> None:
        if held.packed and held.meter.updates == 1 and not self._fanout.is_shared(held.name):
            self._log.warning(
                "unshared", f"no subscriber can read {held.name!r}: add it to --share"
            )
        self._receiver.tell(held)
        self.wake()

    def _skip(self, stream: str, count: int) -> None:
        self._fanout.skipped += count

    def _end(self, now: float, stream: str, born: float, meta: bytes) -> None:
        self._fanout.sampled.discard(stream)
        self._sources.stop(stream)  # Even if the name turns out to be a sender's.
        self._put(now, stream, b"", born, meta, False)

    def _add_source(self, stream: str, source: Source) -> None:
        self._own.check(stream, 0)
        self._fanout.sampled.add(stream)
        self._sources.add(stream, source)
        if self._thread is not None:
            self._sources.ask(stream)

    def _sampled(self, stream: str, value: object, born: float) -> None:
        self.publish(stream, value, born)

    def _changed(self) -> None:
        self.wake()

    def _take_batch(self) -> None:
        if not self._closed:
            self._apply_pending()
            self.wake()

    def wake(self) -> None:
        """Call it after anything that may have given a subscriber a turn."""
        self._queueing.moved.set()
        if (deadline := self._fanout.deadline()) < self._due and self._thread is not None:
            self._due = deadline
            self._timer.set(deadline)

    def _pump(self) -> None:
        if self._receiver.owner.is_other():
            return
        fanout, now = self._fanout, clock.now()
        self._due, until = -math.inf, now + _SLICE
        built: list[tuple[Route, bytes]] = []
        try:
            while fanout.deadline() <= now < until:
                output = fanout.poll(now)
                if isinstance(output, SampleDue):
                    self._sources.ask(output.stream)
                elif output is not None:
                    built.append(output)
                    if not fanout.led:  # A pair leaves as one, once both are built.
                        self._send(built)
                now = clock.now()
        finally:
            self._send(built)
            self._due = math.inf
            self.wake()

    def _send(self, built: list[tuple[Route, bytes]]) -> None:
        for route, packet in built:
            if route.send(packet):
                self._receiver.bytes_sent += len(packet)
            else:
                self.count(Reason.BACKLOG)
        built.clear()
