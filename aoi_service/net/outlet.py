"""What a source needs of the daemon that it runs in, which is a sender or a receiver."""

from typing import Protocol

from aoi_service.net.address import Url
from aoi_service.net.sampler import Source
from aoi_service.reasons import Reason


class Outlet(Protocol):
    """`SenderDriver` describes each method."""

    @property
    def url(self) -> Url: ...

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
    ) -> None: ...

    def sample(self, stream: str, source: Source) -> None: ...

    def remove(self, stream: str, born: float | None = None, *, meta: bytes = b"") -> None: ...

    def count(self, reason: Reason) -> None: ...

    async def flush(self) -> None: ...
