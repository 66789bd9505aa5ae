"""Tasks that end together."""

import asyncio
from collections.abc import Collection


async def race(tasks: Collection[asyncio.Task[None]]) -> None:
    """Waits for the first to end, and raises what it raised. The others are then cancelled."""
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
