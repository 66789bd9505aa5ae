"""Trying a broker again for as long as it takes."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine
from typing import Any, NoReturn

from aoi_service.net.clock import now
from aoi_service.net.throttle import ThrottledLog
from aoi_service.net.worker import Worker

RETRY = 0.5
"""Seconds between attempts. What is published to a restarted broker sooner must be retained."""

_LINGER = 0.3
"""Seconds that stopping waits for the broker to take the last values."""

Attempt = Callable[[Worker, Callable[[str], None]], Coroutine[Any, Any, None]]
"""Connects, says what it found, and works until it raises BrokerError or OSError. The worker is
for name lookups, which the loop would do in an executor that exit waits for."""


class BrokerError(Exception):
    """Why a connection ended or never began. `code` is the broker's reason, if it gave one."""

    def __init__(self, problem: str, code: int | None = None) -> None:
        super().__init__(problem)
        self.code = code


def explain(error: Exception) -> str:
    if cause := getattr(error, "verify_message", None):
        return f"its certificate is not trusted ({cause}): check the host's name and ca_file"
    return getattr(error, "strerror", None) or str(error) or "it does not answer"


async def keep_trying(
    kind: str,
    broker: str,
    attempt: Attempt,
    failed: Callable[[], None],
    explain: Callable[[Exception], str] = explain,
) -> NoReturn:
    """Calls `failed` between attempts, and logs a problem when it differs from the last."""
    log = ThrottledLog(f"aoi_service.{kind}")
    reported = ""

    def connected(found: str) -> None:
        nonlocal reported
        log.info("up", f"connected to {broker} ({found})")
        reported = ""

    with contextlib.closing(Worker(f"aoi-{kind}")) as worker:
        while True:
            try:
                await attempt(worker, connected)
            except (BrokerError, OSError) as error:
                failed()
                if (problem := explain(error)) != reported:
                    reported = problem
                    topic = type(error).__name__
                    log.warning(topic, f"cannot use {broker}: {problem}; still trying")
            await asyncio.sleep(RETRY)


async def until_one_fails(*coroutines: Coroutine[Any, Any, None]) -> None:
    """A TaskGroup would lose a cancellation that coincides with the failure, and so never stop."""
    tasks = [asyncio.create_task(coroutine) for coroutine in coroutines]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
    finally:
        for task in tasks:
            task.cancel()
        outcomes = await asyncio.gather(*tasks, return_exceptions=True)
    for outcome in outcomes:
        if isinstance(outcome, Exception):
            raise outcome


async def lingering(is_busy: Callable[[], bool], *coroutines: Coroutine[Any, Any, None]) -> None:
    """Like `until_one_fails`, but once cancelled it gives what is under way a moment to end."""
    work = asyncio.create_task(until_one_fails(*coroutines))
    try:
        await asyncio.shield(work)
    finally:
        deadline = now() + _LINGER
        try:
            while is_busy() and now() < deadline:
                await asyncio.wait([work], timeout=0.01)
        finally:
            work.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await work
