"""Queued values on their way to a broker: one at a time of each queue, and the queues side by side.

The next is taken only when the broker has answered the last. That pushes back on the sender, keeps
the order when the broker refuses one for now, and leaves at most one in doubt at a hang-up.
"""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, NoReturn

from aoi_service.connectors.handover import Handover, Outcome
from aoi_service.net.events import Change


class QueueHeads:
    """It is true while a value waits."""

    def __init__(self, handover: Handover) -> None:
        self._handover = handover
        self._heads: dict[Hashable, Change] = {}
        self._start: Callable[[Change], None] | None = None

    def __bool__(self) -> bool:
        return bool(self._heads)

    def taking(self) -> contextlib.AbstractContextManager[None]:
        return self._handover.taking(self._note)

    def _note(self, change: Change) -> None:
        self._heads[change.order] = change
        if self._start:
            self._start(change)

    def finish(self, change: Change, outcome: Outcome) -> None:
        del self._heads[change.order]
        self._handover.note(change, outcome)
        self._handover.done(change, outcome)

    async def run(self, forward: Callable[[Change, int], Coroutine[Any, Any, None]]) -> NoReturn:
        """Gives `forward` each value and the gap before it, and raises what that raises.

        A value that it does not `finish` is given again in the next run.
        """
        tasks: set[asyncio.Task[None]] = set()
        failures: asyncio.Queue[BaseException] = asyncio.Queue()

        def start(change: Change) -> None:
            tasks.add(task := asyncio.create_task(forward(change, self._handover.missed(change))))
            task.add_done_callback(ended)

        def ended(task: asyncio.Task[None]) -> None:
            tasks.remove(task)
            if not task.cancelled() and (error := task.exception()):
                failures.put_nowait(error)

        self._start = start
        try:
            for change in self._heads.values():
                start(change)
            raise await failures.get()
        finally:
            self._start = None
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
