"""From the text of `--sink` to what runs it."""

import asyncio
import sys
from collections.abc import Callable, Coroutine, Iterable
from functools import partial
from typing import Any

from aoi_service.connectors.sinks import stdout
from aoi_service.errors import InputError
from aoi_service.net.race import race
from aoi_service.net.reading import ReadingDriver

Sink = Callable[[ReadingDriver], Coroutine[Any, Any, None]]
"""Passes a running receiver's values on, until it is cancelled or nobody is left to take them."""


def find_sinks(texts: Iterable[str]) -> list[Sink]:
    """Raises InputError if one is unusable."""
    return [_find(text) for text in texts if text != "none"]


def _find(text: str) -> Sink:
    if text == "stdout":
        if sys.stdout is None:
            raise InputError("stdout is closed: redirect it, or give --sink none")
        return stdout.drain
    if text.startswith(("mqtt://", "mqtts://")):
        from aoi_service.connectors.mqtt import bridge

        bridge.check_url(text, source=False)
        return partial(bridge.drain, text)
    if text.startswith(("nats://", "natss://")):
        from aoi_service.connectors.nats.bridge import check_url, drain

        check_url(text)
        return partial(drain, text)
    # What follows a colon may be a password.
    kind = text.partition(":")[0]
    kinds = "stdout, none, mqtt://HOST:PORT or nats://HOST:PORT/BUCKET"
    raise InputError(f"{kind!r} is not a sink: give {kinds}")


async def drain_all(sinks: Iterable[Sink], driver: ReadingDriver) -> None:
    """Runs the sinks until one ends, and raises what it raised. With none, it never returns."""
    tasks = [asyncio.create_task(sink(driver)) for sink in sinks]
    if not tasks:
        await asyncio.Event().wait()
    await race(tasks)
