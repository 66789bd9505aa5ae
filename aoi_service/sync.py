"""`Sender`, `Receiver` and `Subscriber` for plain `with` and `for`. docs/python.md describes them.

Each wraps its asyncio namesake, which runs on a thread of its own from when it is made.
"""

import contextlib
import functools
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, Concatenate, Generic, ParamSpec, Self, TypeVar

from aoi_service import api
from aoi_service.api import Update
from aoi_service.errors import AoiError
from aoi_service.net.background import Background
from aoi_service.net.clock import now
from aoi_service.net.events import Updated
from aoi_service.units import parse_time

__all__ = ["Receiver", "Sender", "Subscriber", "Update"]

_P = ParamSpec("_P")
_End = TypeVar("_End", bound=api.Sender | api.Receiver | api.Subscriber)
_ReadingEnd = TypeVar("_ReadingEnd", bound=api.Receiver | api.Subscriber)


def _arguments_of(
    kind: Callable[_P, object],
) -> Callable[[Callable[..., None]], Callable[Concatenate[Any, _P], None]]:
    """Shows the arguments of an asyncio class on an `__init__`, to `help` and type checkers."""
    return functools.wraps(kind.__init__, assigned=())


def _seconds(timeout: float | str | None) -> float | None:
    return None if timeout is None else parse_time(timeout)


class _Blocking(Generic[_End]):
    def __init__(self, end: _End) -> None:
        self._end: _End = end
        self._background = Background(end, end._driver.owner)

    def __enter__(self) -> Self:
        self._background.check()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._background.close(error_type)

    def close(self) -> None:
        """As leaving the `with` block. Any thread may call it, and more than once."""
        self._background.close()


class Sender(_Blocking[api.Sender]):
    """As `aoi_service.Sender`. It sends from when it is made until it is closed."""

    @_arguments_of(api.Sender)
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(api.Sender(*args, **kwargs))

    def publish(self, stream: str, value: object, *, age: float | str = 0.0) -> None:
        """Makes `value`, taken `age` seconds ago, the newest of `stream`. It never blocks.

        Raises InputError if it cannot be sent, and QueueFullError if its queue is full.
        """
        self._background.check()
        self._end.publish(stream, value, age=age)

    def deliver(
        self,
        stream: str,
        value: object,
        *,
        age: float | str = 0.0,
        timeout: float | str | None = None,
    ) -> None:
        """Waits for room, publishes, and returns once the receiver has the value.

        Raises ExpiredError, RefusedError or InputError as the asyncio method does, and
        TimeoutError, which does not take the value back.
        """
        self._background.wait(_delivery(self._end, stream, value, age), _seconds(timeout))

    def sample(self, stream: str, function: Callable[[], object]) -> None:
        """Calls `function`, on another thread, whenever it is `stream`'s turn."""
        self._background.call(lambda: self._end.sample(stream, function))

    def remove(self, stream: str) -> None:
        """Ends `stream` at the receiver, and stops its source. It never blocks."""
        self._background.check()
        self._end.remove(stream)

    def flush(self, timeout: float | str | None = None) -> None:
        """Waits until all that was published is acknowledged.

        Raises RefusedError or InputError as the asyncio method does, and TimeoutError.
        """
        self._background.wait(self._end.flush, _seconds(timeout))


def _delivery(
    end: api.Sender | api.Receiver, stream: str, value: object, age: float | str
) -> Callable[[], Awaitable[None]]:
    """The value ages from now, however long its thread takes to get to it."""
    born = now() - parse_time(age)
    return lambda: end.deliver(stream, value, age=now() - born)


class _Reader(_Blocking[_ReadingEnd]):
    def __init__(self, end: _ReadingEnd) -> None:
        super().__init__(end)
        self._interrupted = deque[Updated]()
        """The queued value that each `for` had taken when Ctrl-C came. The next one gets it."""

    def latest(self, stream: str, max_age: float | str | None = None) -> Update | None:
        """The newest value and its age now. It is None if there has been none, or it has expired,
        or it may be older than `max_age`."""
        return self._end.latest(stream, max_age)

    def __iter__(self) -> Iterator[Update]:
        """The values now held, then each new one, until this closes. A slow reader skips to the
        newest, but gets every value of a queued stream."""
        driver, background = self._end._driver, self._background
        changes, taken, missed = driver.changes(), deque[Updated](), Counter[str]()

        async def take() -> bool:
            """Nothing is read ahead, so a value waits at its sender until the caller is ready."""
            if self._interrupted:
                taken.append(self._interrupted.popleft())
            elif change := await anext(changes, None):
                taken.append(change)
            return bool(taken)

        async def end() -> None:
            self._interrupted.extend(each for each in taken if each.queued)
            with contextlib.suppress(RuntimeError):  # A cancelled `take` is closing it.
                await changes.aclose()

        background.check()
        try:
            while background.wait(take):
                update = api.update_of(change := taken[0], missed.pop(change.name, 0))
                is_in_time = driver.is_in_time(change)  # Crossing threads took time.
                taken.clear()
                if is_in_time:
                    yield update
                elif change.queued:
                    missed[change.name] = update.missed + 1
        except AoiError:
            if not background.is_closed:
                raise
        finally:
            with contextlib.suppress(AoiError):
                background.start(end)


class Receiver(_Reader[api.Receiver]):
    """As `aoi_service.Receiver`. It listens from when it is made until it is closed."""

    @_arguments_of(api.Receiver)
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(api.Receiver(*args, **kwargs))

    @property
    def urls(self) -> list[str]:
        """Where it listens, with the real port in place of 0."""
        return self._end.urls

    def publish(self, stream: str, value: object, *, age: float | str = 0.0) -> None:
        """Makes `value`, taken `age` seconds ago, the newest of `stream`, for subscribers to read.

        Raises InputError if the name or the value is unusable, or a sender owns the name.
        """
        born = now() - parse_time(age)
        self._background.call(lambda: self._end.publish(stream, value, age=now() - born))

    def deliver(
        self,
        stream: str,
        value: object,
        *,
        age: float | str = 0.0,
        timeout: float | str | None = None,
    ) -> None:
        """As `Sender.deliver`, for a queued stream. It returns once a subscriber has it."""
        self._background.wait(_delivery(self._end, stream, value, age), _seconds(timeout))


class Subscriber(_Reader[api.Subscriber]):
    """As `aoi_service.Subscriber`. It reads from when it is made until it is closed."""

    @_arguments_of(api.Subscriber)
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(api.Subscriber(*args, **kwargs))
