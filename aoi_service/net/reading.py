"""What a receiver and a subscriber have in common: streams, and those who read them."""

import contextlib
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence
from typing import Protocol

from aoi_service.net import clock
from aoi_service.net.address import Url
from aoi_service.net.changes import ChangedStreams
from aoi_service.net.events import Peer, Removed, Updated
from aoi_service.net.fork import Owner
from aoi_service.net.held import Held, freeze
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.reasons import Reason


class ReadingCore(Protocol):
    streams: dict[str, Stream]
    dropped: Counter[Reason]

    @property
    def connections(self) -> int: ...

    def discard(self, now: float, name: str) -> Stream | None: ...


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
        self.owner = Owner(role)
        self._closed = False
        self._readers: set[ChangedStreams[Stream]] = set()

    def tell(self, stream: Stream) -> None:
        for watcher in self.watchers:
            watcher(stream)

    @contextlib.contextmanager
    def watch(self, note: Callable[[Updated | Removed], None]) -> Iterator[None]:
        """Inside it, `note` is given each change. The ACK waits, so it must only take note."""

        def watcher(stream: Stream) -> None:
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

    async def changes(self) -> AsyncGenerator[Stream, None]:
        """Each stream that has a value, then each as it changes, until this closes.

        A slow reader skips to the newest value and delays nobody. Read a stream before the next
        await, since it changes in place.
        """
        self.owner.check()
        changed = ChangedStreams(self.streams)
        self.watchers.append(changed.note)
        self._readers.add(changed)
        try:
            while changed or not self._closed:
                if not changed:
                    await changed.wait()
                elif not (stream := changed.pop()).removed:
                    yield stream
        finally:
            self.watchers.remove(changed.note)
            self._readers.discard(changed)

    def _end_readers(self) -> None:
        self._closed = True
        for reader in self._readers:
            reader.wake()
