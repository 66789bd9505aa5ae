"""Publishing from any thread, and sampling, for a sender and a receiver alike."""

import asyncio
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Mapping
from functools import partial

from aoi_service.errors import AoiError, InputError
from aoi_service.net import clock
from aoi_service.net.batch import Batch, Value
from aoi_service.net.fork import Owner
from aoi_service.net.sampler import Samplers, Source
from aoi_service.net.throttle import ThrottledLog
from aoi_service.protocol.streams.latest.outbox import Slot
from aoi_service.protocol.streams.latest.suggestions import Suggestions
from aoi_service.reasons import Reason
from aoi_service.values import encode_value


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
        prefix: str = "",
    ) -> None:
        self.owner, self._suggestions = owner, suggestions
        self._dropped, self._log, self._slots, self._prefix = dropped, log, slots, prefix
        self._sources = Samplers(self._sampled, partial(self.count, Reason.SOURCE_ERROR), log)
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
    def _changed(self) -> None:
        """A stream has just changed, on the loop."""

    @abstractmethod
    def _take_batch(self) -> None:
        """Another thread has begun a batch. This is called on the loop."""

    def _start(self) -> None:
        self._loop, self._thread = asyncio.get_running_loop(), threading.get_ident()
        self._closed = False

    def _named(self, stream: str) -> str:
        return self._prefix + stream if self._prefix and isinstance(stream, str) else stream

    def check(self, stream: str, size: int) -> None:
        """Raises InputError unless `stream` can take a value of `size` bytes."""
        self._check(self._named(stream), size, b"")

    def count(self, reason: Reason) -> None:
        """Adds one to `aoi_dropped_total`."""
        self._dropped[reason] += 1

    def suggest(
        self, stream: str, *, weight: float | None = None, limit: float | str | None = None
    ) -> None:
        """For a stream that is about to begin, from any thread. Raises InputError."""
        self._suggestions.add(self._named(stream), weight, limit)

    def sample(self, stream: str, source: Source) -> None:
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
        self._add_source(self._named(stream), source)
        if self._thread is not None:
            self._changed()

    def publish(
        self,
        stream: str,
        value: object,
        born: float | None = None,
        *,
        meta: bytes = b"",
        once: bool = False,
    ) -> None:
        """Replaces a stream's value, from any thread. Raises InputError if it cannot be sent.

        `meta` travels with the value. A sender never sends a `once` value on a second connection.
        """
        born = clock.now() if born is None else born
        update = self._encode(value), born, meta, once
        if self._prefix:
            stream = self._named(stream)
        self.owner.check()
        slot = self._slots.get(stream) if type(stream) is str else None
        if slot is None or not self._batch.defer(slot, update):
            self._submit(stream, update)

    def remove(self, stream: str, born: float | None = None, *, meta: bytes = b"") -> None:
        """Ends a stream and its source, from any thread. Raises InputError if it cannot."""
        self.owner.check()
        self._check_removal(stream := self._named(stream), meta)
        self._submit(stream, (b"", clock.now() if born is None else born, meta, False))

    def wind_up(self) -> None:  # noqa: B027 - only a sender holds values back
        """It is about to close, so the last values need not wait for their streams' limits."""

    def _encode(self, value: object) -> bytes:
        try:
            return encode_value(value)
        except InputError:
            self.count(Reason.BAD_VALUE)
            raise

    def _submit(self, stream: str, value: Value) -> None:
        if self._closed:
            raise AoiError(f"the {self.owner.role} has closed: use it inside its 'async with'")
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
        if self._batch.closed:
            return
        published, removed = self._batch.take()
        now, put, new = clock.now(), self._put, self._batch.new
        for stream, (packed, born, meta, once) in published.items():
            try:
                if stream in removed:
                    self._remove(stream, removed[stream])
                if packed and stream in new:
                    self._batch.begin(stream, partial(put, now, stream, packed, born, meta, once))
                elif packed:
                    put(now, stream, packed, born, meta, once)
            except InputError as error:
                new.discard(stream)
                self._lost = f"stream {stream!r} was not published: {error}"
                self._log.warning("publish", self._lost)
