"""Publishing from any thread, and sampling, for a sender and a receiver alike."""

import asyncio
import math
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

from aoi_service.errors import AoiError, InputError
from aoi_service.net import clock
from aoi_service.net.batch import Batch, Value
from aoi_service.net.events import Settled
from aoi_service.net.owner import Owner
from aoi_service.net.queueing import Queueing, QueueingCore
from aoi_service.net.sampler import Samplers, Source
from aoi_service.net.throttle import ThrottledLog
from aoi_service.pacing.settings import STREAM_RATE
from aoi_service.protocol.streams.guarantees import LATEST, Assignments, Guarantee
from aoi_service.protocol.streams.latest.outbox import Slot
from aoi_service.protocol.streams.latest.suggestions import Suggestions
from aoi_service.protocol.wire.segments import Record
from aoi_service.reasons import Losses, Reason
from aoi_service.values import encode_value, not_a_name

_Name = Any
"""A stream's name as the user gave it. Were it `str`, compiled code would raise TypeError."""

_PACKING = 5
"""Bytes that msgpack puts before bytes or a text, at the most."""

_RETRY = 1.0
"""Seconds between the samples of a queued stream while they are not taken."""


def _not_queued(stream: str) -> InputError:
    return InputError(f"stream {stream!r} is not queued: add it to `queues`, or --queue")


class Publisher(ABC):
    """Hands values to a state machine on the event loop's thread. `prefix` goes before each name.

    Values for the streams in `slots` may wait for as long as the batch allows. `streams`
    names all that it has.
    """

    def __init__(
        self,
        owner: Owner,
        dropped: Counter[Reason],
        log: ThrottledLog,
        suggestions: Suggestions,
        slots: Mapping[str, Slot],
        streams: Collection[str],
        assignments: Assignments,
        queues: QueueingCore,
        losses: Losses,
        prefix: str = "",
    ) -> None:
        self._assignments, self._queueing = assignments, Queueing(queues, losses, self._note_lost)
        self._sampling: dict[str, Source] = {}
        """The sources of queued streams. Each is read again once its last value has settled."""
        self.owner, self._suggestions = owner, suggestions
        self._dropped, self._log, self._slots, self._prefix = dropped, log, slots, prefix
        self._sources = Samplers(self._take_sample, partial(self.count, Reason.SOURCE_ERROR), log)
        self._batch = Batch(streams)
        self._lost: str | None = None
        """Why a value that `publish` had accepted was not taken after all."""
        self._thread: int | None = None
        """The event loop's thread, while running."""
        self._closed = False

    @abstractmethod
    def _check(self, stream: str, size: int, meta: bytes) -> None:
        """Raises InputError unless the stream can take such a value. Any thread may call it."""

    @abstractmethod
    def _check_removal(self, stream: str, meta: bytes) -> None: ...

    @abstractmethod
    def _put(
        self, now: float, stream: str, packed: bytes, born: float, meta: bytes, once: bool
    ) -> None:
        """Raises InputError, having changed nothing, if it cannot. So do the next two."""

    @abstractmethod
    def _end(self, now: float, stream: str, born: float, meta: bytes) -> None: ...

    @abstractmethod
    def _add_source(self, stream: str, source: Source) -> None: ...

    @abstractmethod
    def _sampled(self, stream: str, value: object, born: float) -> None: ...

    @abstractmethod
    def _skip(self, stream: str, count: int) -> None:
        """So many of its values were replaced before the state machine had them."""

    @abstractmethod
    def _changed(self) -> None:
        """A stream has just changed, on the loop."""

    @abstractmethod
    def _take_batch(self) -> None:
        """Another thread has begun a batch. This is called on the loop."""

    def _start(self) -> None:
        self._loop, self._thread = asyncio.get_running_loop(), threading.get_ident()
        self._closed = False
        self._queueing.open()
        for stream in self._sampling:
            self._loop.call_soon(self._sources.ask, stream)

    def _guarantee(self, stream: str) -> Guarantee:
        return self._assignments.of(stream) if self._assignments.in_use else LATEST

    def is_queued(self, stream: _Name, alias: str = "") -> bool:
        """Any thread may call this and the next."""
        queue = self._guarantee(self._named(stream)).queue
        return (queue or self._assignments.of_alias(alias).queue) is not None

    def expiry_of(self, stream: _Name, alias: str = "") -> float | None:
        expiry = self._guarantee(self._named(stream)).expiry
        expiry = expiry or self._assignments.of_alias(alias).expiry
        return expiry.seconds if expiry else None

    def _named(self, stream: object) -> str:
        if not isinstance(stream, str):
            raise not_a_name(stream)
        return self._prefix + stream if self._prefix else stream

    def check(self, stream: _Name, size: int) -> None:
        """Raises InputError unless `stream` can take a value of `size` bytes."""
        self._check(self._named(stream), size, b"")

    def skip(self, stream: _Name, count: int) -> None:
        """Counts values that a newer one replaced in a source. Any thread may call it."""
        self._batch.skip(self._named(stream), count)

    def count(self, reason: Reason) -> None:
        """Adds one to `aoi_dropped_total`."""
        self._dropped[reason] += 1

    def suggest(
        self,
        stream: _Name,
        *,
        weight: float | None = None,
        limit: float | str | None = None,
        queue: str | None = None,
        expire: float | str | None = None,
        plus_round_trip: bool = False,
        alias: str = "",
    ) -> None:
        """For a stream that is about to begin, from any thread. Raises InputError."""
        given = self._assignments.of_alias(alias)
        queue = given.queue or queue
        if given.expiry:
            expire, plus_round_trip = given.expiry
        stream, promises = self._named(stream), queue is not None or expire is not None
        if weight is not None or limit is not None or alias or not promises:
            self._suggestions.add(stream, weight, limit, alias)
        if promises:
            is_first = not self._assignments.in_use
            self._assignments.suggest(stream, queue, expire, plus_round_trip)
            if is_first and self._thread is not None:
                self._loop.call_soon_threadsafe(self._take_batch)

    def sample(self, stream: _Name, source: Source) -> None:
        """Reads `source` whenever it is `stream`'s turn, in place of any that it had.

        Call it before entering, or on the event loop's thread.
        """
        self.owner.check()
        if self._closed or self._thread not in (None, threading.get_ident()):
            raise AoiError(
                f"add a source before the {self.owner.role}'s 'async with', "
                "or inside it on its loop"
            )
        self._apply_pending()
        if self._guarantee(stream := self._named(stream)).queue is None:
            self._add_source(stream, source)
        else:
            self._check(stream, 0, b"")
            self._sources.add(stream, source)
            self._sampling[stream] = source
        if self._thread is not None:
            if stream in self._sampling:
                self._sources.ask(stream)
            self._changed()

    def _take_sample(self, stream: str, value: object, born: float) -> None:
        if (source := self._sampling.get(stream)) is None:
            self._sampled(stream, value, born)
            return

        def ask() -> None:
            if self._sampling.get(stream) is source and not self._closed:
                self._sources.ask(stream)

        def settled(error: AoiError | None) -> None:
            slot = self._slots.get(stream)
            period = max(slot.period if slot else 0.0, _RETRY if error else 1 / STREAM_RATE)
            self._loop.call_later(max(born + period - clock.now(), 0.0), ask)

        self._enqueue(stream, self._encode(value), born, b"", settled)

    def publish(
        self,
        stream: _Name,
        value: object,
        born: float | None = None,
        *,
        meta: bytes = b"",
        once: bool = False,
        settled: Settled | None = None,
    ) -> None:
        """Replaces a stream's value, from any thread. Raises InputError if it cannot be sent.

        `meta` travels with the value. A sender never sends a `once` value on a second connection.
        A queued stream's value is added instead, or raises QueueFullError, and `settled` is told
        its fate.
        """
        now = clock.now()
        born = now if born is None else born
        update = self._encode(value), born, meta, once
        if self._prefix or type(stream) is not str:
            stream = self._named(stream)
        self.owner.check()
        if settled is not None or (self._assignments.in_use and self._guarantee(stream).queue):
            self._enqueue(stream, update[0], born, meta, settled)
            return
        slot = self._slots.get(stream)
        if slot is not None:
            slot.note_value(now, born)
            if self._batch.defer(slot, update):
                return
        self._submit(stream, update)

    def remove(self, stream: _Name, born: float | None = None, *, meta: bytes = b"") -> None:
        """Ends a stream and its source, from any thread. Raises InputError if it cannot."""
        self.owner.check()
        self._check_removal(stream := self._named(stream), meta)
        born = clock.now() if born is None else born
        if self._guarantee(stream).queue is None:
            self._submit(stream, (b"", born, meta, False))
        else:
            self._enqueue(stream, b"", born, meta, None)
            if self._sampling.pop(stream, None) and self._thread is not None:
                self._loop.call_soon_threadsafe(self._stop_sampling, stream)
        self._assignments.end(stream)

    def _stop_sampling(self, stream: str) -> None:
        if stream not in self._sampling:
            self._sources.stop(stream)

    async def room(self, stream: _Name, size: int = 0) -> None:
        """Returns once `stream` can take a value of `size` bytes."""
        if (queue := self._guarantee(stream := self._named(stream)).queue) is not None:
            async with self._queueing.turns[queue]:
                await self._queueing.room(stream, queue, size + _PACKING)

    async def deliver(
        self, stream: _Name, value: object, born: float | None = None, *, meta: bytes = b""
    ) -> None:
        """Waits for room, publishes, and returns once the far readers have taken the value.

        Raises ExpiredError or RefusedError if they never will, and InputError as `publish` does.
        """
        self.owner.check()
        if self._thread != threading.get_ident() or self._closed:
            raise AoiError(f"deliver inside the {self.owner.role}'s 'async with', on its loop")
        born, stream = clock.now() if born is None else born, self._named(stream)
        (queue, expiry), packed = self._guarantee(stream), self._encode(value)
        self._check(stream, len(packed), meta)
        if queue is None:
            await self._deliver_latest(Record(stream, 0, born, packed, meta, expiry))
            return
        fate = asyncio.Queue[AoiError | None]()
        async with self._queueing.turns[queue]:
            until = born + expiry.seconds if expiry else math.inf
            await self._queueing.room(stream, queue, len(packed) + len(meta), until)
            self._enqueue(stream, packed, born, meta, fate.put_nowait)
        if error := await fate.get():
            raise error

    async def _deliver_latest(self, record: Record) -> None:
        """Only a sender can, since it has one far end."""
        raise _not_queued(record.name)

    def _enqueue(
        self, stream: str, packed: bytes, born: float, meta: bytes, settled: Settled | None
    ) -> None:
        self._check_open()
        queue, expiry = self._guarantee(stream)
        if queue is None:
            raise _not_queued(stream)
        record = Record(stream, 0, born, packed, meta, expiry if packed else None)
        if threading.get_ident() == self._thread:
            self._apply_pending()
            self._queueing.put(queue, record, settled)
            self._changed()
            return
        self._check(stream, len(packed), meta)
        if self._queueing.hold(queue, record, settled) and self._thread is not None:
            self._loop.call_soon_threadsafe(self._take_batch)

    def _check_open(self) -> None:
        if self._closed:
            raise AoiError(f"the {self.owner.role} has closed: use it inside its 'async with'")

    def _note_lost(self, why: str) -> None:
        self._lost = why
        self._log.warning("publish", why)

    def wind_up(self) -> None:  # noqa: B027 - only a sender holds values back
        """It is about to close, so the last values need not wait for their streams' limits."""

    def _encode(self, value: object) -> bytes:
        try:
            return encode_value(value)
        except InputError:
            self.count(Reason.BAD_VALUE)
            raise

    def _submit(self, stream: str, value: Value) -> None:
        self._check_open()
        if threading.get_ident() == self._thread:
            self._apply_pending()
            if value[0]:
                self._put(clock.now(), stream, *value)
            else:
                self._remove(stream, value)
            self._changed()
            return
        if value[0]:
            self._check(stream, len(value[0]), value[2])
        try:
            first = self._batch.add(stream, value)
        except InputError:
            self.count(Reason.STREAM_LIMIT)
            raise
        if first and self._thread is not None:
            self._loop.call_soon_threadsafe(self._take_batch)

    def _remove(self, stream: str, removal: Value) -> None:
        self._end(clock.now(), stream, removal[1], removal[2])
        self._sources.stop(stream)

    def _apply_pending(self) -> None:
        if self._queueing.pending and self._thread is not None:
            self._queueing.apply()
        if self._batch.closed:
            return
        published, removed = self._batch.take()
        now, new = clock.now(), self._batch.new
        for stream, (packed, born, meta, once) in published.items():
            try:
                if stream in removed:
                    self._remove(stream, removed[stream])
                if packed and stream in new:
                    put = partial(self._put, now, stream, packed, born, meta, once)
                    self._batch.begin(stream, put)
                elif packed:
                    self._put(now, stream, packed, born, meta, once)
            except InputError as error:
                new.discard(stream)
                self._note_lost(f"stream {stream!r} was not published: {error}")
        for stream, count in self._batch.take_replaced():
            self._skip(stream, count)
