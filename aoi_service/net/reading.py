"""What a receiver and a subscriber have in common: streams, and those who read them."""

import asyncio
import contextlib
import math
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence
from typing import Protocol

from aoi_service.net import clock
from aoi_service.net.address import Url
from aoi_service.net.changes import ChangedStreams
from aoi_service.net.events import Change, Peer, Removed, Updated
from aoi_service.net.held import Held, freeze, freeze_queued
from aoi_service.net.interest import Interest
from aoi_service.net.owner import Owner
from aoi_service.net.throttle import ThrottledLog
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.queued.inbox import Intake
from aoi_service.protocol.streams.queued.queues import explain
from aoi_service.protocol.streams.queued.readers import Delivery, Reader, Readers
from aoi_service.protocol.streams.queued.waiting import Waiting
from aoi_service.reasons import Losses, Reason

Wants = Callable[[str, Peer], object]
"""Takes a stream's name and its sender."""

_BURST = 256
"""Queued values in a row, after which the link gets a turn although the reader never waits."""

_REPORT_LINGER, _REPORT_LOOK = 3.0, 0.005
"""Seconds that an end which closes waits to be asked for its last reports, and between looks."""


class ReadingCore(Protocol):
    streams: dict[str, Stream]
    dropped: Counter[Reason]
    readers: Readers
    losses: Losses
    intake: Intake

    @property
    def connections(self) -> int: ...

    def discard(self, now: float, name: str) -> Stream | None: ...


class QueueReader:
    """Takes queued values. Each waits at its sender until this says that it is done with it."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader

    def __bool__(self) -> bool:
        """Whether `pop` may have something."""
        return bool(self._reader)

    def pop(self) -> Updated | Removed | None:
        if (found := self._reader.pop(clock.now())) is None:
            return None
        return freeze_queued(*found)._replace(handle=found[0])

    def take(self) -> Updated | Removed | None:
        """The next value, which counts as taken at once."""
        if (found := self._reader.pop(clock.now())) is None:
            return None
        self._reader.done(found[0])
        return freeze_queued(*found)

    def done(self, change: Change, expired: bool = False, failed: bool = False) -> None:
        """It has been taken, unless it `expired` first or the sink `failed` and has logged why."""
        assert isinstance(change.handle, Delivery)
        fate = Reason.SINK_ERROR if failed else None
        self._reader.done(change.handle, Reason.EXPIRED if expired else fate)


class ReadingDriver:
    """It is all that sinks and the HTTP API need of either. `role` says which it is."""

    listens = False

    def __init__(self, core: ReadingCore, urls: Sequence[Url], role: str) -> None:
        self.core, self.streams = core, core.streams
        self.held = Held(core.streams)
        self.urls = list(urls)
        """Once a receiver listens, these have the real port in place of 0."""
        self.watchers: list[Callable[[Stream], None]] = []
        """Called with each stream that changes or is removed. The ACK waits, so they only note."""
        self.bytes_sent = self.bytes_received = 0
        """In packets, without the IP, UDP or TCP headers around them."""
        self.interest = Interest()
        self.owner = Owner(role)
        self._closed = False
        self._readers: set[ChangedStreams[Stream]] = set()
        self._loss_log, core.losses.log = ThrottledLog(f"aoi_service.{role}"), self._log_loss

    def _log_loss(self, reason: Reason, detail: str) -> None:
        """That a receiver has restarted is hardly news to a subscriber that reads only state."""
        matters = reason is not Reason.FORGOTTEN or self.core.readers.in_use
        (self._loss_log.warning if matters else self._loss_log.info)(reason, detail)

    @property
    def skipped(self) -> int:
        """Values that a newer one replaced before they were sent on."""
        return 0

    def waiting(self) -> list[Waiting]:
        return self.core.readers.read(clock.now())

    @contextlib.contextmanager
    def queued(
        self, wants: Wants, wake: Callable[[], None], window: int = 1
    ) -> Iterator[QueueReader]:
        """A connector's reader of queued values. `wake` is called when it has some, and must only
        take note. Values that it has not taken by the end wait, untaken, for the next."""
        reader = self.core.readers.open(lambda name, peer: wants(name, Peer(peer)), wake, window)
        try:
            yield QueueReader(reader)
        finally:
            self.core.readers.leave(reader)

    def tell(self, stream: Stream) -> None:
        for watcher in self.watchers:
            watcher(stream)

    @contextlib.contextmanager
    def watch(self, note: Callable[[Updated | Removed], None]) -> Iterator[None]:
        """Inside it, `note` is given each change of a stream that is not queued. The ACK waits,
        so it must only take note."""

        def watcher(stream: Stream) -> None:
            if not stream.queued:
                note(freeze(stream))

        self.watchers.append(watcher)
        try:
            yield
        finally:
            self.watchers.remove(watcher)

    def peers(self) -> set[Peer]:
        """The senders of the streams that are held."""
        return set(map(Peer, {stream.owner for stream in self.streams.values()}))

    def discard(self, name: str) -> None:
        """Ends a stream here, if it is held. Its sender's next update starts it again."""
        if stream := self.core.discard(clock.now(), name):
            self.tell(stream)

    def count(self, reason: Reason) -> None:
        """Adds one to `aoi_dropped_total`."""
        self.core.dropped[reason] += 1

    async def changes(self) -> AsyncGenerator[Updated, None]:
        """The values of others that are held, then each new one, until this closes.

        A slow reader skips to the newest value and delays nobody, except on a queued stream.
        """
        self.owner.check()
        changed, readers = ChangedStreams(self.streams), self.core.readers
        reader = readers.open(lambda name, peer: not peer.local, changed.wake)
        queued, burst = QueueReader(reader), 0
        self.watchers.append(changed.note)
        self._readers.add(changed)
        try:
            while changed or queued or not self._closed:
                if not (changed or queued):
                    await changed.wait()
                if queued:
                    if (burst := burst + 1) % _BURST == 0:
                        await asyncio.sleep(0)
                    if isinstance(change := queued.take(), Updated):
                        yield change
                if changed and (stream := changed.pop()).packed:
                    is_news = not (stream.owner.local or stream.queued)
                    if is_news and self.is_in_time(update := freeze(stream)):
                        yield update
        finally:
            self.watchers.remove(changed.note)
            self._readers.discard(changed)
            readers.close(reader)

    def is_in_time(self, change: Updated | Removed) -> bool:
        """Whether it may be handed over now. If not, it is counted."""
        if late := change.expires < math.inf and change.expired:
            self.core.losses.add(Reason.EXPIRED, explain(change.name, Reason.EXPIRED))
        return not late

    async def _stop_taking(self) -> None:
        """Lets senders hear what was taken, or they would send it to the next run too."""
        self.core.readers.is_closing, until = True, clock.now() + _REPORT_LINGER
        while (now := clock.now()) < until and self.core.intake.owes_reports(now):  # noqa: ASYNC110
            await asyncio.sleep(_REPORT_LOOK)

    def _end_readers(self) -> None:
        self._closed = True
        for reader in self._readers:
            reader.wake()
