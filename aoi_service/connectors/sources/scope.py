"""One source's view of a sender that it shares with others."""

from collections.abc import Collection
from typing import Any

from aoi_service.connectors.node import Publishing
from aoi_service.connectors.sources.spec import Spec
from aoi_service.errors import InputError
from aoi_service.net.address import Url
from aoi_service.net.sampler import Source
from aoi_service.reasons import Reason


class Scope:
    """Stands in for the driver. It puts `prefix` before each name, and keeps a stream to the
    source that wrote it first: two writers would make its value jump between theirs."""

    def __init__(
        self, driver: Publishing, spec: Spec, writers: dict[str, Spec], prefix: str = ""
    ) -> None:
        self._driver = driver
        self._spec = spec
        self._writers = writers
        """Shared by all scopes. It holds only streams that the driver took, which bounds it."""
        self._prefix = prefix

    def _own(self, stream: str) -> str:
        """Its whole name. Raises InputError if another source writes it."""
        stream = self._prefix + stream
        writer = self._writers.get(stream, self._spec)
        if writer is not self._spec:
            self._driver.count(Reason.CONFLICT)
            raise InputError(
                f"{writer.label} already writes the stream {stream!r}: "
                "give each source its own name, as NAME=SOURCE"
            )
        return stream

    def publish(self, stream: str, *args: Any, **options: Any) -> None:
        self._driver.publish(stream := self._own(stream), *args, **options)
        self._writers[stream] = self._spec

    async def deliver(self, stream: str, *args: Any, **options: Any) -> None:
        await self._driver.deliver(stream := self._own(stream), *args, **options)
        self._writers.setdefault(stream, self._spec)

    async def room(self, stream: str, size: int = 0) -> None:
        await self._driver.room(self._prefix + stream, size)

    def is_queued(self, stream: str, alias: str = "") -> bool:
        return self._driver.is_queued(self._prefix + stream, alias)

    def expiry_of(self, stream: str, alias: str = "") -> float | None:
        return self._driver.expiry_of(self._prefix + stream, alias)

    def skip(self, stream: str, count: int) -> None:
        self._driver.skip(self._prefix + stream, count)

    def check(self, stream: str, size: int) -> None:
        self._driver.check(self._prefix + stream, size)

    def remove(self, stream: str, *args: Any, **options: Any) -> None:
        """Ends a stream, unless another source writes it."""
        stream = self._prefix + stream
        if self._writers.get(stream, self._spec) is self._spec:
            self._driver.remove(stream, *args, **options)
            self._writers.pop(stream, None)

    def sample(self, stream: str, source: Source) -> None:
        self._driver.sample(self._prefix + stream, source)

    def suggest(self, stream: str, **numbers: Any) -> None:
        self._driver.suggest(self._prefix + stream, **numbers)

    @property
    def urls(self) -> list[Url]:
        return self._driver.urls

    @property
    def peer_is_released(self) -> bool:
        return self._driver.peer_is_released

    def count(self, reason: Reason) -> None:
        self._driver.count(reason)

    def wind_up(self) -> None:
        self._driver.wind_up()

    async def flush(self, streams: Collection[str] | None = None) -> None:
        await self._driver.flush(streams and [self._prefix + each for each in streams])
