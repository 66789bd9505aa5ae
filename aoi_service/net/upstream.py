"""A receiver's subscription to another receiver, on real sockets."""

import asyncio
from collections.abc import Iterable, Sequence
from typing import Self

from aoi_service.net import clock
from aoi_service.net.link_url import LinkUrl
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.subscriber import SubscriberDriver
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.session.chain import Chain
from aoi_service.protocol.streams.latest.store import Stream

_REVIEW = 2.0
"""Seconds between looks at what the upstream has withdrawn, and at names that have come free."""

_SLICE = 0.002
"""Seconds of passing on queued values, after which packets get a turn."""


class Upstream(SubscriberDriver):
    """Inside `async with`, `hub` holds what this reads. Enter `hub` first."""

    def __init__(
        self,
        hub: ReceiverDriver,
        targets: Sequence[LinkUrl],
        patterns: Iterable[str],
        key: Key,
        *,
        synced: bool = False,
    ) -> None:
        super().__init__(targets, patterns, key, synced=synced, hub=hub.core)
        self._hub, self._has_queued = hub, asyncio.Event()
        self._chain = Chain(clock.now(), hub.core, self.core, self._has_queued.set)

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        self._tasks = [asyncio.create_task(job) for job in (self._pass_queued(), self._review())]
        return self

    async def __aexit__(self, *error: object) -> None:
        for task in self._tasks:
            task.cancel()
        await super().__aexit__(*error)

    def tell(self, stream: Stream) -> None:
        if not stream.queued:
            self._pass_on(self._chain.take(clock.now(), stream))

    async def _pass_queued(self) -> None:
        while await self._has_queued.wait():
            until = clock.now() + _SLICE
            while self._chain.has_queued and (now := clock.now()) < until:
                self._pass_on(self._chain.take_queued(now))
            if not self._chain.has_queued:
                self._has_queued.clear()
            await asyncio.sleep(0)

    async def _review(self) -> None:
        while True:
            await asyncio.sleep(_REVIEW)
            self._pass_on(self._chain.review(clock.now()))

    def _pass_on(self, changed: list[Stream]) -> None:
        for stream in changed:
            self._hub.tell(stream)
        self._hub.publisher.wake()
