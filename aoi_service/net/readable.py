"""Calls back while a socket is readable, on any event loop.

Windows' default loop has no `add_reader`. There a second loop, on a thread, does the waiting. The
callbacks still run on the first, so nothing else knows of the thread.
"""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache, partial


@cache
def _selecting_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.SelectorEventLoop()
    threading.Thread(target=loop.run_forever, name="aoi-select", daemon=True).start()
    return loop


class Readable:
    """Make and use it on a running loop."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._elsewhere: dict[int, Callable[[], None]] = {}
        """The callbacks of the sockets that the other loop waits for."""

    def add(self, descriptor: int, callback: Callable[[], None]) -> None:
        try:
            self._loop.add_reader(descriptor, callback)
        except NotImplementedError:
            self._elsewhere[descriptor] = callback
            self._wait(descriptor)

    def remove(self, descriptor: int) -> None:
        """The socket may be closed once this returns."""
        if self._elsewhere.pop(descriptor, None) is None:
            with contextlib.suppress(NotImplementedError):
                self._loop.remove_reader(descriptor)
            return
        other, done = _selecting_loop(), Future[bool]()
        other.call_soon_threadsafe(lambda: done.set_result(other.remove_reader(descriptor)))
        done.result()

    def _wait(self, descriptor: int) -> None:
        other = _selecting_loop()
        other.call_soon_threadsafe(other.add_reader, descriptor, partial(self._seen, descriptor))

    def _seen(self, descriptor: int) -> None:
        """On the other loop, which would spin if it kept watching until the socket was read."""
        _selecting_loop().remove_reader(descriptor)
        with contextlib.suppress(RuntimeError):  # The first has closed.
            self._loop.call_soon_threadsafe(self._call, descriptor)

    def _call(self, descriptor: int) -> None:
        if callback := self._elsewhere.get(descriptor):
            try:
                callback()
            finally:
                if descriptor in self._elsewhere:
                    self._wait(descriptor)
