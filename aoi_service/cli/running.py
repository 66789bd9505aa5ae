"""What `aoi send`, `aoi receive` and `aoi subscribe` do alike while they run."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any

from aoi_service.cli.settings import DaemonSettings
from aoi_service.net.race import race
from aoi_service.net.reading import ReadingDriver
from aoi_service.net.sender import SenderDriver


@contextlib.asynccontextmanager
async def serving(
    driver: SenderDriver | ReadingDriver, settings: DaemonSettings
) -> AsyncIterator[None]:
    """Serves HTTP inside it, if `settings` ask for that."""
    if not settings.http:
        yield
        return
    from aoi_service.observe.http import serve_http

    async with serve_http(driver, settings.http, settings.http_token_file, settings.metrics):
        yield


async def feed_and_drain(
    feed: Callable[[], Awaitable[None]], drain: Coroutine[Any, Any, None]
) -> None:
    """Runs sources beside sinks, until the sinks end or either fails. Sources may end first."""

    async def feed_then_wait() -> None:
        await feed()
        await asyncio.Event().wait()

    tasks = [asyncio.create_task(drain), asyncio.create_task(feed_then_wait())]
    await race(tasks)
