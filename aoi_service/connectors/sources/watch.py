"""Looking at a path again and again, on a thread, whatever goes wrong with it."""

import contextlib
import threading
from collections.abc import Callable

from aoi_service.connectors import Node
from aoi_service.errors import InputError
from aoi_service.net.throttle import ThrottledLog
from aoi_service.net.worker import Worker
from aoi_service.reasons import Reason

_RETRY = 0.05
"""Seconds between looks at a path that is missing or cannot be read."""


class Watch:
    """A problem is logged and counted once, until a value or another problem comes."""

    def __init__(self, path: str, node: Node) -> None:
        self.path = path
        self.stop = threading.Event()
        self._node = node
        self._log = ThrottledLog("aoi_service.source")
        self._problem = ""

    async def run(self, look: Callable[[], float], done: Callable[[], None] = lambda: None) -> None:
        """Calls `look`, which returns the seconds to its next call, until cancelled.

        `done` follows the last look, on its thread.
        """
        with contextlib.closing(Worker("aoi-watch")) as worker:
            try:
                await worker.call(lambda: self._repeat(look, done))
            finally:
                self.stop.set()

    def gave_value(self) -> None:
        self._problem = ""

    def _repeat(self, look: Callable[[], float], done: Callable[[], None]) -> None:
        pause = 0.0
        while not self.stop.wait(pause):
            try:
                pause = look()
            except (OSError, InputError) as error:
                pause = _RETRY
                self._report(getattr(error, "strerror", None) or str(error))
        done()

    def _report(self, problem: str) -> None:
        if problem != self._problem:
            self._problem = problem
            self._node.count(Reason.SOURCE_ERROR)
            self._log.warning("path", f"{self.path} gave no value: {problem}; still watching it")
