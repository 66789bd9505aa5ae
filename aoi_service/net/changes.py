"""The streams that a slow reader has yet to see."""

import asyncio
from collections import OrderedDict
from collections.abc import Mapping
from typing import Generic, Protocol, TypeVar

from aoi_service.limits import MAX_STREAMS_PER_SENDER


class _Named(Protocol):
    @property
    def name(self) -> str: ...


S = TypeVar("S", bound=_Named)


class ChangedStreams(Generic[S]):
    """Holds each changed stream once, oldest change first. It starts `empty` or with all `held`.

    A later change takes the place of an earlier one, so the reader finds the newest. Streams
    that `held` has since let go of are kept too, up to as many as one sender may have.
    """

    def __init__(self, held: Mapping[str, S], *, empty: bool = False) -> None:
        self._held = held
        self._changed = OrderedDict({} if empty else held)
        self._wake = asyncio.Event()

    def __len__(self) -> int:
        return len(self._changed)

    def note(self, stream: S) -> None:
        changed = self._changed
        changed[stream.name] = stream
        self._wake.set()
        if (excess := len(changed) - MAX_STREAMS_PER_SENDER) > 0 and excess > 2 * len(self._held):
            for name in changed.keys() - self._held.keys():
                del changed[name]

    def pop(self) -> S:
        return self._changed.popitem(last=False)[1]

    def clear(self) -> None:
        self._changed.clear()

    async def wait(self) -> None:
        """Returns when there is a change, or at `wake`."""
        if not self._changed:
            self._wake.clear()
            await self._wake.wait()

    def wake(self) -> None:
        self._wake.set()
