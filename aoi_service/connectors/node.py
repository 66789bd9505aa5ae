"""The daemon as a connector sees it: a half that publishes, a half that reads, or both."""

import asyncio
import contextlib
import math
from collections.abc import AsyncGenerator, Callable, Collection, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import partial
from typing import Protocol

from aoi_service.connectors.stripping import Stripped
from aoi_service.errors import AoiError, InputError
from aoi_service.net.address import Url
from aoi_service.net.changes import ChangedStreams
from aoi_service.net.clock import now
from aoi_service.net.events import (
    Change,
    Event,
    Peer,
    PeerJoined,
    PeerLeft,
    Removed,
    Settled,
    Updated,
)
from aoi_service.net.sampler import Source
from aoi_service.reasons import Reason

_LOOK = 0.5
"""Seconds between looks at which peers are still heard."""

_BURST = 256
"""Events in a row, after which the link gets a turn although the reader never waits."""

_EARLIEST = -1e10
"""Seconds on our clock. It is centuries ago, and an age from then still fits in a frame."""


class Publishing(Protocol):
    """A sender, or a receiver's sending side. `net/publisher.py` describes each method."""

    @property
    def urls(self) -> list[Url]: ...

    @property
    def peer_is_released(self) -> bool: ...

    def check(self, stream: str, size: int) -> None: ...

    def publish(
        self,
        stream: str,
        value: object,
        born: float | None = None,
        *,
        meta: bytes = b"",
        once: bool = False,
        settled: Settled | None = None,
    ) -> None: ...

    async def room(self, stream: str, size: int = 0) -> None: ...

    async def deliver(
        self, stream: str, value: object, born: float | None = None, *, meta: bytes = b""
    ) -> None: ...

    def is_queued(self, stream: str, alias: str = "") -> bool: ...

    def expiry_of(self, stream: str, alias: str = "") -> float | None: ...

    def skip(self, stream: str, count: int) -> None: ...

    def suggest(
        self,
        stream: str,
        *,
        weight: float | None = None,
        limit: float | str | None = None,
        queue: str | None = None,
        expire: float | str | None = None,
        plus_round_trip: bool = False,
        alias: str = "",
    ) -> None: ...

    def sample(self, stream: str, source: Source) -> None: ...

    def remove(self, stream: str, born: float | None = None, *, meta: bytes = b"") -> None: ...

    def count(self, reason: Reason) -> None: ...

    def wind_up(self) -> None: ...

    async def flush(self, streams: Collection[str] | None = None) -> None: ...


class Taking(Protocol):
    """A reader of queued values. `QueueReader` in `net/reading.py` describes each method."""

    def __bool__(self) -> bool: ...

    def pop(self) -> Updated | Removed | None: ...

    def done(self, change: Change, expired: bool = False, failed: bool = False) -> None: ...


class Reading(Protocol):
    """A receiver or a subscriber. `net/reading.py` describes each method."""

    urls: list[Url]
    listens: bool

    @property
    def held(self) -> Mapping[str, Updated]: ...

    def watch(
        self, note: Callable[[Updated | Removed], None]
    ) -> contextlib.AbstractContextManager[None]: ...

    def queued(
        self, wants: Callable[[str, Peer], object], wake: Callable[[], None], window: int = 1
    ) -> contextlib.AbstractContextManager[Taking]: ...

    def is_in_time(self, change: Updated | Removed) -> bool: ...

    def peers(self) -> set[Peer]: ...

    def discard(self, name: str) -> None: ...

    def count(self, reason: Reason) -> None: ...


class Node:
    """What docs/connectors.md leaves out of it is private, and for the built-in connectors.

    `events` tells only of the streams that match `streams`, if any are given. `strip` comes off
    each name that is read, and a pattern may match with or without it.
    """

    def __init__(
        self,
        publishing: Publishing | None = None,
        reading: Reading | None = None,
        streams: Sequence[str] = (),
        strip: str = "",
    ) -> None:
        if reading is not None and strip:
            reading = Stripped(reading, strip)
        either = publishing or reading
        assert either is not None
        self._out, self._in, self._either = publishing, reading, either
        self._streams, self._strip = streams, strip

    @property
    def _publishing(self) -> Publishing:
        if self._out is None:
            raise AoiError("a sink cannot publish: make it a bridge")
        return self._out

    @property
    def _reading(self) -> Reading:
        if self._in is None:
            raise AoiError("a source cannot read: make it a bridge")
        return self._in

    def publish(
        self,
        stream: str,
        value: object,
        born: float | None = None,
        *,
        meta: bytes = b"",
        once: bool = False,
        settled: Settled | None = None,
    ) -> None:
        """Makes `value`, taken at `born`, the newest of `stream`. Any thread may call it.

        Raises InputError, and leaves the last value in place, if it cannot be sent. For a queued
        stream that may be QueueFullError, and `settled` is later given what `deliver` would raise.
        """
        _check_details(born, meta)
        self._publishing.publish(stream, value, born, meta=meta, once=once, settled=settled)

    async def room(self, stream: str, size: int = 0) -> None:
        """Returns once the stream's queue, if it has one, can take a value of `size` bytes."""
        await self._publishing.room(stream, size)

    async def deliver(
        self, stream: str, value: object, born: float | None = None, *, meta: bytes = b""
    ) -> None:
        """Waits for room, publishes to a queued stream, and returns once the far end has taken it.

        Raises ExpiredError or RefusedError if it never will, and InputError as `publish` does.
        """
        _check_details(born, meta)
        await self._publishing.deliver(stream, value, born, meta=meta)

    def is_queued(self, stream: str, alias: str = "") -> bool:
        """Of a stream that this node publishes. Any thread may call it."""
        return self._publishing.is_queued(stream, alias)

    def expiry_of(self, stream: str, alias: str = "") -> float | None:
        """In seconds, of a stream that this node publishes. Any thread may call it."""
        return self._publishing.expiry_of(stream, alias)

    def remove(self, stream: str, born: float | None = None, *, meta: bytes = b"") -> None:
        """Ends `stream`. Any thread may call it. Raises InputError if the name is unusable."""
        _check_details(born, meta)
        self._publishing.remove(stream, born, meta=meta)

    def suggest(
        self,
        stream: str,
        *,
        weight: float | None = None,
        limit: float | str | None = None,
        queue: str | None = None,
        expire: float | str | None = None,
        plus_round_trip: bool = False,
        alias: str = "",
    ) -> None:
        """Sets these for a stream before its first value, unless the user's patterns do.

        Those also know it as `alias`. Any thread may call it. Raises InputError if one is unusable.
        """
        self._publishing.suggest(
            stream,
            weight=weight,
            limit=limit,
            queue=queue,
            expire=expire,
            plus_round_trip=plus_round_trip,
            alias=alias,
        )

    def sample(self, stream: str, function: Source) -> None:
        """Calls `function` for the stream's value whenever it is that stream's turn."""
        if not callable(function):
            raise InputError("give a function that returns the value")
        self._publishing.sample(stream, function)

    async def flush(self, streams: Collection[str] | None = None) -> None:
        """Waits until all that was published has arrived, or only what `streams` have.

        Raises RefusedError if it cannot.
        """
        await self._publishing.flush(streams)

    @property
    def held(self) -> Mapping[str, Updated]:
        """The newest value of every stream that the daemon holds."""
        return self._reading.held

    async def events(self, *patterns: str) -> AsyncGenerator[Event, None]:
        """The values now held, then each change, of the streams that match any `patterns`.

        A slow reader skips to each stream's newest, but gets every value of a queued stream. A
        node that publishes is not told of the daemon's own values.
        """
        reading, loop = self._reading, asyncio.get_running_loop()
        changed: ChangedStreams[Updated | Removed] = ChangedStreams(reading.held)
        present: set[Peer] = set()
        look_at = now()
        wants = partial(self._wants, patterns)
        with (
            reading.watch(changed.note),
            reading.queued(wants, changed.wake) as queued,
            contextlib.ExitStack() as timer,
        ):
            while True:
                if now() >= look_at:
                    before, present = present, set(filter(self._is_present, reading.peers()))
                    for peer in before - present:
                        yield PeerLeft(peer)
                    for peer in present - before:
                        yield PeerJoined(peer)
                    look_at = now() + _LOOK
                for _ in range(_BURST):
                    if not (changed or queued):
                        break
                    if (change := queued.pop()) is not None:
                        for event in self._greet(change.peer, present):
                            yield event
                        queued.done(change, late := change.expired)
                        if not late:
                            yield change
                    if changed and not (change := changed.pop()).queued:
                        if not wants(change.name, change.peer):
                            continue
                        for event in self._greet(change.peer, present):
                            yield event
                        if reading.is_in_time(change):
                            yield change
                await asyncio.sleep(0)
                if not queued:
                    timer.callback(loop.call_later(max(look_at - now(), 0.0), changed.wake).cancel)
                    await changed.wait()
                    timer.close()

    def _greet(self, peer: Peer, present: set[Peer]) -> list[PeerJoined]:
        if peer in present or not self._is_present(peer):
            return []
        present.add(peer)
        return [PeerJoined(peer)]

    def _is_echo(self, peer: Peer) -> bool:
        return peer.local and self._out is not None

    def _is_present(self, peer: Peer) -> bool:
        return peer.is_live() and not self._is_echo(peer)

    def _wants(self, narrower: Sequence[str], name: str, peer: Peer) -> bool:
        names = {name, self._strip + name}
        return not self._is_echo(peer) and all(
            not patterns or any(fnmatchcase(n, each) for each in patterns for n in names)
            for patterns in (self._streams, narrower)
        )

    def count(self, reason: str) -> None:
        """Adds one to `aoi_dropped_total`. Raises InputError if it has no such reason."""
        try:
            known = Reason(reason)
        except ValueError:
            raise InputError(f"{reason!r} is no reason: give source_error or sink_error") from None
        self._either.count(known)

    @property
    def urls(self) -> list[Url]:
        return self._either.urls

    @property
    def listens(self) -> bool:
        """Whether it reads at a receiver, and not at a subscriber."""
        return self._reading.listens

    @property
    def peer_is_released(self) -> bool:
        """Whether the receiver is release 0.1.0, which takes no metadata and no removals."""
        return self._publishing.peer_is_released

    def skip(self, stream: str, count: int) -> None:
        """Counts values that a newer one replaced in the source. Any thread may call it."""
        self._publishing.skip(stream, count)

    def check(self, stream: str, size: int) -> None:
        """Raises InputError unless `stream` can take a value of `size` bytes."""
        self._publishing.check(stream, size)

    def watch(
        self, note: Callable[[Updated | Removed], None]
    ) -> contextlib.AbstractContextManager[None]:
        """Inside it, `note` is given every change before its ACK leaves. It must never raise."""
        return self._reading.watch(note)

    @contextlib.contextmanager
    def queued(
        self, note: Callable[[Updated | Removed], None], window: int = 1
    ) -> Iterator[Taking]:
        """Inside it, `note` is given each queued value, which `watch` is not. Each waits at its
        sender until it is `done`, and an order has at most `window` that are not."""
        loop, due = asyncio.get_running_loop(), list[asyncio.Handle]()

        def hand_over() -> None:
            due.clear()
            for _ in range(_BURST):
                if (change := reader.pop()) is None:
                    return
                note(change)
            wake()

        def wake() -> None:
            if not due:
                due.append(loop.call_soon(hand_over))

        with self._reading.queued(partial(self._wants, ()), wake, window) as reader:
            try:
                yield reader
            finally:
                wake()
                due[0].cancel()  # It stays there, so that nothing wakes it again.

    def discard(self, name: str) -> None:
        """Ends another's stream here. That sender's next update starts it again."""
        self._reading.discard(name)


def _check_details(born: float | None, meta: bytes) -> None:
    """A mistake here would otherwise show only when a packet is made."""
    if type(meta) is not bytes:
        raise InputError(f"meta must be bytes, not {type(meta).__name__}")
    if born is not None and not (isinstance(born, float | int) and _EARLIEST < born < math.inf):
        raise InputError(f"born is {born!r:.40}: give a time from now()")
