"""A sampled source that is cut into lines: one read gives a line for each of many streams."""

import asyncio
import contextlib
from collections.abc import Callable

from aoi_service.connectors.sources.lines import LineWriter
from aoi_service.errors import AoiError, RefusedError
from aoi_service.net.clock import now
from aoi_service.net.throttle import ThrottledLog
from aoi_service.net.worker import Worker
from aoi_service.reasons import Reason

_SPACING = 0.01
"""Seconds between the starts of reads, at least: a stream's default of 100 updates a second."""

_RETRY = 1.0
"""Seconds before another read, when one delivered nothing."""


async def feed(read: Callable[[], bytes], writer: LineWriter) -> None:
    """Reads again when the last read's lines have been acknowledged, until cancelled."""
    log = ThrottledLog("aoi_service.source")

    def sample() -> list[str]:
        born = now()
        return writer.publish_whole(read(), born)

    with contextlib.closing(Worker("aoi-source")) as worker:
        while True:
            started, pause = now(), _RETRY
            try:
                if streams := await worker.call(sample):
                    await writer.node.flush(streams)
                    pause = started + _SPACING - now()
            except RefusedError:  # The driver has logged it.
                pass
            except (AoiError, OSError) as error:
                writer.node.count(Reason.SOURCE_ERROR)
                log.warning("source", f"{writer.origin} gave no value to send: {error}")
            await asyncio.sleep(max(pause, 0.0))
