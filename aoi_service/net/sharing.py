"""A receiver's sending side: its own values and sources, and one timer for all its subscribers."""

import asyncio
import math
import threading
from functools import partial
from typing import Self

from aoi_service.errors import AoiError, InputError
from aoi_service.limits import MAX_STREAMS_PER_SENDER
from aoi_service.net import clock
from aoi_service.net.address import Url
from aoi_service.net.reading import ReadingDriver
from aoi_service.net.sampler import Samplers, Source
from aoi_service.net.throttle import ThrottledLog
from aoi_service.protocol.events import SampleDue
from aoi_service.protocol.session.link import HEARTBEAT
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sharing.own import OwnStreams
from aoi_service.reasons import Reason
from aoi_service.values import encode_value

_SLICE = 0.002
"""Seconds of sending, after which ACKs, senders and the rest of the program get a turn."""

_LINGER = 0.4
"""Seconds that a receiver which closes waits for ACKs of its own last values."""

_Value = tuple[bytes, float, bytes]
"""The packed value, which is empty for a removal, its birth time, and its metadata."""


class SharingDriver:
    """It is the `Outlet` of the receiver `holder`, and sends inside `async with`."""

    peer_is_released = False

    def __init__(self, holder: ReadingDriver, core: ReceiverCore, log: ThrottledLog) -> None:
        self._holder, self._fanout, self._log = holder, core.fanout, log
        self.count = holder.count
        self._own = OwnStreams(clock.now(), core.fanout.id, core.store, core.fanout)
        self._sources = Samplers(self._sampled, partial(self.count, Reason.SOURCE_ERROR), log)
        self._thread: int | None = None
        """The event loop's thread, while running."""
        self._closed = False
        self._due = math.inf
        self._pending: dict[str, _Value] = {}
        """Values from other threads, and from before the start."""
        self._lock = threading.Lock()

    @property
    def url(self) -> Url:
        return self._holder.urls[0]

    @property
    def urls(self) -> list[Url]:
        return self._holder.urls

    async def __aenter__(self) -> Self:
        self._loop, self._timer = asyncio.get_running_loop(), clock.FineTimer(self._pump)
        self._thread, self._closed, self._due = threading.get_ident(), False, math.inf
        self._apply_pending()
        self._reading = asyncio.create_task(self._read_sources())
        return self

    async def __aexit__(self, *_: object) -> None:
        """What was published last gets a moment to reach the subscribers."""
        try:
            self._reading.cancel()
            for name in self._fanout.sampled:
                self._sources.stop(name)
            await self._sources.close()
            self._apply_pending()
            until, owes = clock.now() + _LINGER, self._fanout.owes
            while clock.now() < until and any(map(owes, self._own.peer.streams)):  # noqa: ASYNC110
                await asyncio.sleep(_LINGER / 40)
        finally:
            self._thread, self._closed = None, True
            self._timer.close()
            for route, goodbye in self._fanout.close():
                route.send(goodbye)

    async def _read_sources(self) -> None:
        """Subscribers' pacers ask for values. This keeps each stream going when there are none."""
        while True:
            for name in list(self._fanout.sampled):
                held = self._holder.streams.get(name)
                if held is None or clock.now() - held.meter.last > HEARTBEAT / 2:
                    self._sources.ask(name)
            await asyncio.sleep(HEARTBEAT)

    def check(self, stream: str, size: int) -> None:
        self._own.check(stream, size)

    def sample(self, stream: str, source: Source) -> None:
        """Call it before entering, or on the event loop's thread."""
        self.check(stream, 0)
        self._fanout.sampled.add(stream)
        self._sources.add(stream, source)

    def publish(
        self,
        stream: str,
        value: object,
        born: float | None = None,
        *,
        meta: bytes = b"",
        once: bool = False,
    ) -> None:
        """From any thread. As with a sender's values, it is `meta` that marks one as `once`."""
        self._submit(stream, (self._encode(value), clock.now() if born is None else born, meta))

    def remove(self, stream: str, born: float | None = None, *, meta: bytes = b"") -> None:
        self._submit(stream, (b"", clock.now() if born is None else born, meta))

    async def flush(self) -> None:
        """A value has arrived once the receiver holds it."""
        self._apply_pending()

    def _encode(self, value: object) -> bytes:
        try:
            return encode_value(value)
        except InputError:
            self.count(Reason.BAD_VALUE)
            raise

    def _sampled(self, stream: str, value: object, born: float) -> None:
        self.publish(stream, value, born)

    def _submit(self, stream: str, value: _Value) -> None:
        self._holder.owner.check()
        if self._closed:
            raise AoiError("the receiver has closed: publish inside its 'async with'")
        self._own.check(stream, len(value[0]), value[2])
        if threading.get_ident() == self._thread:
            self._apply_pending()
            self._apply(stream, *value)
            return
        with self._lock:
            first = not self._pending
            if len(self._pending) >= MAX_STREAMS_PER_SENDER and stream not in self._pending:
                raise InputError(f"a receiver may publish at most {MAX_STREAMS_PER_SENDER} streams")
            self._pending[stream] = value
        if first and self._thread is not None:
            self._loop.call_soon_threadsafe(self._apply_pending)

    def _apply_pending(self) -> None:
        if not self._pending or self._closed:
            return
        with self._lock:
            published, self._pending = self._pending, {}
        for stream, value in published.items():
            try:
                self._apply(stream, *value)
            except InputError as error:
                self._log.warning("publish", f"stream {stream!r} was not published: {error}")

    def _apply(self, name: str, packed: bytes, born: float, meta: bytes) -> None:
        if not packed:
            self._fanout.sampled.discard(name)
            self._sources.stop(name)
        if stream := self._own.put(clock.now(), name, packed, born, meta):
            if packed and stream.meter.updates == 1 and not self._fanout.is_shared(name):
                unshared = f"no subscriber can read {name!r}: add it to --share"
                self._log.warning("unshared", unshared)
            self._holder.tell(stream)
            self.wake()

    def wake(self) -> None:
        """Call it after anything that may have given a subscriber a turn."""
        if (deadline := self._fanout.deadline()) < self._due and self._thread is not None:
            self._due = deadline
            self._timer.set(deadline)

    def _pump(self) -> None:
        if self._holder.owner.is_other():
            return
        fanout, now = self._fanout, clock.now()
        self._due, until = -math.inf, now + _SLICE
        try:
            while fanout.deadline() <= now < until:
                output = fanout.poll(now)
                if isinstance(output, SampleDue):
                    self._sources.ask(output.stream)
                elif output is not None:
                    if output[0].send(output[1]):
                        self._holder.bytes_sent += len(output[1])
                    else:
                        self.count(Reason.BACKLOG)
                now = clock.now()
        finally:
            self._due = math.inf
            self.wake()
