"""Running a command that lasts: its event loop, its signals and its standard streams."""

import asyncio
import contextlib
import gc
import logging
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

if sys.platform != "win32":
    import resource

_GRACE = 1.2
"""Seconds after a signal at which the process ends, whatever a source or a disk is doing."""

_LOG_BACKLOG = 1000
"""Log lines kept while stderr is not being read. Later ones are lost."""

_MOST_FILES = 1 << 20
"""Descriptors to ask for when the hard limit is infinite, which Linux itself would refuse."""


def run(main: Coroutine[Any, Any, None], *, grace: float | None = _GRACE) -> None:
    """Runs `main` until it ends, or until SIGTERM or Ctrl-C cancels it, which is no error."""
    _fill_standard_streams()
    # What was imported stays. Collecting it again would pause packets, and slow the exit.
    gc.freeze()
    with _logging_in_background(), asyncio.Runner(loop_factory=_loop_factory()) as runner:
        runner.run(_until_signal(main, grace))


@contextlib.contextmanager
def on_hangup(action: Callable[[], None]) -> Iterator[None]:
    """Inside it, SIGHUP has the running loop call `action`. Windows has no such signal."""
    with contextlib.ExitStack() as restore:
        if sys.platform != "win32":
            loop = asyncio.get_running_loop()
            before = signal.signal(signal.SIGHUP, lambda *_: loop.call_soon_threadsafe(action))
            restore.callback(signal.signal, signal.SIGHUP, before)
        yield


def raise_file_limit() -> None:
    """The usual soft limit of 1,024 exists for select(), which nothing here uses."""
    if sys.platform != "win32":
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _MOST_FILES if hard == resource.RLIM_INFINITY else hard
        if 0 <= soft < wanted:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _loop_factory() -> Callable[[], asyncio.AbstractEventLoop]:
    try:
        import uvloop
    except ImportError:
        return asyncio.SelectorEventLoop  # Windows' default loop has no add_reader.
    return uvloop.new_event_loop


async def _until_signal(main: Coroutine[Any, Any, None], grace: float | None) -> None:
    loop = asyncio.get_running_loop()
    task = loop.create_task(main)
    stopping = False

    # A plain handler, unlike the loop's, also runs while a user's coroutine blocks the loop.
    def stop(*_: object) -> None:
        nonlocal stopping
        if stopping:
            return
        stopping = True
        loop.call_soon_threadsafe(task.cancel)
        if grace is not None:
            deadline = threading.Timer(grace, os._exit, [0])
            deadline.daemon = True
            deadline.start()

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        await task
    except asyncio.CancelledError:
        if not stopping:
            raise
    finally:
        if not stopping or grace is None:
            for number, handler in before.items():
                signal.signal(number, handler)


def _fill_standard_streams() -> None:
    """A socket must not take the number of a closed one: logs would go into it."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    if sys.stdout is None:
        sys.stdout = open(descriptor, "w")  # noqa: SIM115 - it lasts as long as the process
    else:
        os.close(descriptor)


class _BackgroundStderr:
    """Stderr written by a thread, so that a stalled pipe or terminal delays no packet."""

    def __init__(self) -> None:
        self._lines: queue.Queue[str] = queue.Queue(_LOG_BACKLOG)
        self._thread = threading.Thread(target=self._run, name="aoi-log", daemon=True)
        self._thread.start()

    def write(self, text: str) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(text)

    def close(self) -> None:
        self.write("")
        self._thread.join(0.2)

    def _run(self) -> None:
        while text := self._lines.get():
            with contextlib.suppress(OSError):
                os.write(2, text.encode(errors="backslashreplace"))


@contextlib.contextmanager
def _logging_in_background() -> Iterator[None]:
    with contextlib.ExitStack() as restore:
        for handler in logging.getLogger().handlers:
            if type(handler) is logging.StreamHandler:
                stream = restore.enter_context(contextlib.closing(_BackgroundStderr()))
                restore.callback(handler.setStream, handler.setStream(stream))
        yield
