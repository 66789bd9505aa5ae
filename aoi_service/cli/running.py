"""What `aoi send`, `aoi receive` and `aoi subscribe` do alike while they run."""

import asyncio
import contextlib
import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from aoi_service.cli.daemon import on_hangup
from aoi_service.cli.settings import DaemonSettings
from aoi_service.errors import ExpiredError, InputError
from aoi_service.net.keyfile import load_key
from aoi_service.net.race import race
from aoi_service.net.reading import ReadingDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.net.subscriber import SubscriberDriver
from aoi_service.text import printable

log = logging.getLogger("aoi_service.keys")


@contextlib.asynccontextmanager
async def serving(
    driver: SenderDriver | ReadingDriver,
    settings: DaemonSettings,
    way_back: SubscriberDriver | None = None,
) -> AsyncIterator[None]:
    """Serves HTTP inside it, if `settings` ask for that."""
    if not settings.http:
        yield
        return
    from aoi_service.connectors.kinds import fields_of
    from aoi_service.observe.http import serve_http

    options = settings.http, settings.http_token_file, settings.metrics
    async with serve_http(driver, *options, way_back, fields_of):
        yield


def reread_key(path: Path | None, ends: Iterable[SenderDriver | SubscriberDriver]) -> None:
    """Gives these ends the key that is in `path` now."""
    if path is None or not os.path.isfile(path):  # A pipe can be read only once.
        log.info("there is no key file to read again")
        return
    try:
        key = load_key(path)
    except InputError as error:
        log.warning("%s. The key stays as it was.", printable(str(error), 600))
        return
    for dialing in [link.dialing for end in ends for link in end.core.links]:
        dialing.key = key
    log.info("read the key again: new connections use %s", key.id.hex())


def rereading_key(
    path: Path | None, ends: Iterable[SenderDriver | SubscriberDriver]
) -> contextlib.AbstractContextManager[None]:
    """Inside it, SIGHUP calls `reread_key`."""
    return on_hangup(partial(reread_key, path, list(ends)))


async def feed_and_drain(
    feed: Callable[[], Awaitable[None]], drain: Coroutine[Any, Any, None]
) -> None:
    """Runs sources beside sinks, until the sinks end or either fails. Sources may end first."""

    async def feed_then_wait() -> None:
        with contextlib.suppress(ExpiredError):  # The driver has logged each.
            await feed()
        await asyncio.Event().wait()

    tasks = [asyncio.create_task(drain), asyncio.create_task(feed_then_wait())]
    await race(tasks)
