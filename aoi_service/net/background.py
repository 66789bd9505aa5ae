"""An event loop on a thread of its own, for callers that block."""

import asyncio
import atexit
import concurrent.futures
import contextlib
import math
import sys
import threading
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, TypeVar

from aoi_service.errors import AoiError
from aoi_service.net.clock import now
from aoi_service.net.owner import Owner
from aoi_service.units import format_time

T = TypeVar("T")

_LOOK = 0.05
"""Seconds between a waiting thread's wakes. On Windows, Ctrl-C cannot interrupt a wait."""

_HASTE = 0.1
"""Seconds that closing may take after Ctrl-C before it is cancelled, and as long again after."""


class Background:
    """Holds `end`, which `owner` guards, inside its `async with` until `close` or the exit.

    Raises what entering it raises. Any thread may call each method.
    """

    def __init__(self, end: contextlib.AbstractAsyncContextManager[Any], owner: Owner) -> None:
        self._owner = owner
        self._loop = asyncio.SelectorEventLoop()
        self._entered: concurrent.futures.Future[None] = concurrent.futures.Future()
        self._leave: asyncio.Future[type[BaseException] | None] = self._loop.create_future()
        self._living = self._loop.create_task(self._live(end))
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"aoi-{owner.role}", daemon=True)
        self._thread.start()
        atexit.register(self._close_at_exit)
        try:
            self._result(self._entered)
        except BaseException as error:
            self.close(type(error))
            raise

    @property
    def is_closed(self) -> bool:
        return self._living.done()

    def _run(self) -> None:
        try:
            with (
                asyncio.Runner(loop_factory=lambda: self._loop) as runner,
                contextlib.suppress(asyncio.CancelledError),
            ):
                runner.get_loop().run_until_complete(self._living)
        finally:
            self._ended.set()

    async def _live(self, end: contextlib.AbstractAsyncContextManager[Any]) -> None:
        try:
            await end.__aenter__()
        except Exception as error:
            self._entered.set_exception(error)
            return
        self._entered.set_result(None)
        error_type: type[BaseException] | None = KeyboardInterrupt
        try:
            error_type = await self._leave
        finally:
            await end.__aexit__(error_type, None, None)

    def check(self) -> None:
        """Raises AoiError once it has closed, and in a forked child."""
        self._owner.check()
        if self.is_closed:
            raise self._closed()

    def _closed(self) -> AoiError:
        return AoiError(f"the {self._owner.role} has closed: make a new one")

    def start(self, function: Callable[[], Awaitable[T]]) -> concurrent.futures.Future[T]:
        """Has the loop call `function` and await the result. Raises AoiError as `check` does."""

        async def run() -> T:
            return await function()

        self.check()
        try:
            return asyncio.run_coroutine_threadsafe(job := run(), self._loop)
        except RuntimeError:
            job.close()
            raise self._closed() from None

    def wait(self, function: Callable[[], Awaitable[T]], timeout: float | None = None) -> T:
        """As `start`, and gives the result. Ctrl-C or TimeoutError cancels it."""
        if threading.current_thread() is self._thread:
            raise AoiError(f"this would block the {self._owner.role}'s own thread for ever")
        future = self.start(function)
        try:
            return self._result(future, math.inf if timeout is None else timeout)
        finally:
            future.cancel()

    def call(self, function: Callable[[], T]) -> T:
        """Calls `function` on the loop's thread."""

        async def run() -> T:
            return function()

        return function() if threading.current_thread() is self._thread else self.wait(run)

    def _result(self, future: concurrent.futures.Future[T], timeout: float = math.inf) -> T:
        until = now() + timeout
        while True:
            has_ended = self._ended.is_set()
            try:
                future.exception(min(_LOOK, until - now()))
            except concurrent.futures.CancelledError:
                raise self._closed() from None
            except TimeoutError:
                if has_ended:
                    raise self._closed() from None
                if now() >= until:
                    raise TimeoutError(f"not acknowledged in {format_time(timeout)}") from None
            else:
                return future.result()

    def close(self, error_type: type[BaseException] | None = None) -> None:
        """Leaves the `async with`, as by that exception, and waits for the thread to end."""
        if self._owner.is_other():
            return
        self._soon(partial(self._begin_leaving, error_type))
        if threading.current_thread() is self._thread:
            return
        is_interrupted = error_type is not None and issubclass(error_type, KeyboardInterrupt)
        try:
            self._ended.wait(_HASTE)
            while not (is_interrupted or self._ended.wait(_LOOK)):
                pass
        finally:
            atexit.unregister(self._close_at_exit)
            until = now() + _HASTE
            while not self._ended.is_set() and now() < until:
                self._soon(self._living.cancel)  # Each wait in its closing takes one.
                self._ended.wait(_HASTE / 10)

    def _begin_leaving(self, error_type: type[BaseException] | None) -> None:
        if not self._leave.done():
            self._leave.set_result(error_type)

    def _soon(self, function: Callable[[], object]) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(function)

    def _close_at_exit(self) -> None:
        """Python keeps the type of an exception that ended the program."""
        with contextlib.suppress(KeyboardInterrupt):
            self.close(getattr(sys, "last_type", None))
