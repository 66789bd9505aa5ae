"""Reads sources when asked, in a way that can never hold up the event loop."""

import asyncio
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from aoi_service.errors import AoiError
from aoi_service.net import clock
from aoi_service.net.throttle import ThrottledLog
from aoi_service.net.worker import Worker
from aoi_service.units import format_time

Source = Callable[[], object]
"""Returns the value now. A coroutine function runs on the loop, and any other on one thread."""


@dataclass(frozen=True)
class Instant:
    """A source that never blocks. It is read in place, which saves a turn of the event loop."""

    read: Source

    def __call__(self) -> object:
        return self.read()


_FIRST_RETRY = 0.05
_LONGEST_RETRY = 1.0
"""Seconds between reads of a failing source, which double from the first to the longest."""

_SLOW = 1.0
"""Seconds that a read may take before it is reported."""


class Sampler:
    """Passes each value and its birth time to `deliver`, or what went wrong to `failed`.

    A value is born when its read begins, so its age is never understated. A read that fails, or
    that `deliver` refuses by raising, is tried again until one succeeds.
    """

    def __init__(
        self,
        source: Source,
        deliver: Callable[[object, float], None],
        failed: Callable[[str], None],
    ) -> None:
        self.reading_since: float | None = None
        self._source = source
        self._deliver = deliver
        self._failed = failed
        self._on_loop = inspect.iscoroutinefunction(source)
        self._worker = Worker("aoi-source")
        self._asked = asyncio.Event()
        self._task = asyncio.create_task(self._run())

    def ask(self) -> None:
        if isinstance(self._source, Instant):
            try:
                born = clock.now()
                self._deliver(self._source.read(), born)
            except Exception:
                self._asked.set()  # The task tries again, and reports.
        else:
            self._asked.set()

    def stop(self) -> asyncio.Task[None]:
        """Returns the task, which is about to end."""
        self._task.cancel()
        self._worker.close()
        return self._task

    async def _run(self) -> None:
        while True:
            await self._asked.wait()
            self._asked.clear()
            retry = _FIRST_RETRY
            while not await self._sample():
                await asyncio.sleep(retry)
                retry = min(2 * retry, _LONGEST_RETRY)

    async def _sample(self) -> bool:
        self.reading_since = clock.now()
        try:
            born, value = self._read() if self._on_loop else await self._worker.call(self._read)
            if inspect.isawaitable(value):
                value = await value
            self.reading_since = None
            self._deliver(value, born)
        except BaseException as error:
            # A source's own CancelledError or SystemExit is a failure like any other.
            if self._task.cancelling() or isinstance(error, KeyboardInterrupt | GeneratorExit):
                raise
            self.reading_since = None
            self._failed(str(error) if isinstance(error, AoiError) else repr(error))
            return False
        return True

    def _read(self) -> tuple[float, object]:
        # A read may still be queued for the thread when its stream is removed.
        return clock.now(), None if self._task.cancelling() else self._source()


class Samplers:
    """A sender's sources, by stream. `deliver` takes a stream, a value and its birth time."""

    def __init__(
        self,
        deliver: Callable[[str, object, float], None],
        count_failure: Callable[[], None],
        log: ThrottledLog,
    ) -> None:
        self._deliver, self._count_failure, self._log = deliver, count_failure, log
        self._sources: dict[str, Source] = {}
        self._running: dict[str, Sampler] = {}
        self._watch: asyncio.TimerHandle | None = None

    def add(self, stream: str, source: Source) -> None:
        self.stop(stream)
        self._sources[stream] = source

    def has(self, stream: str) -> bool:
        return stream in self._sources

    def stop(self, stream: str) -> None:
        self._sources.pop(stream, None)
        if sampler := self._running.pop(stream, None):
            sampler.stop()

    def ask(self, stream: str) -> None:
        if stream not in self._running:
            if stream not in self._sources:
                return
            source = self._sources[stream]
            deliver, failed = partial(self._take, stream, source), partial(self._failed, stream)
            self._running[stream] = Sampler(source, deliver, failed)
            if self._watch is None:
                self._look_for_slow()
        self._running[stream].ask()

    def _take(self, stream: str, source: Source, value: object, born: float) -> None:
        if self._sources.get(stream) is source:
            self._deliver(stream, value, born)

    def _failed(self, stream: str, problem: str) -> None:
        self._count_failure()
        self._log.warning("source", f"the source gave no value to send for {stream!r}: {problem}")

    def _look_for_slow(self) -> None:
        for stream, sampler in self._running.items():
            if sampler.reading_since and (taken := clock.now() - sampler.reading_since) > _SLOW:
                late = f"no value for {stream!r} after {format_time(taken)}"
                self._log.warning("slow", f"the source is slow: {late}")
        self._watch = asyncio.get_running_loop().call_later(_SLOW / 2, self._look_for_slow)

    async def close(self) -> None:
        if self._watch is not None:
            self._watch.cancel()
        if tasks := [sampler.stop() for sampler in self._running.values()]:
            await asyncio.wait(tasks, timeout=0.5)
