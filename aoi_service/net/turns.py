"""Runs a receiver's `Turns` on the event loop, where a round is one pass of the loop."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import TypeVar

from aoi_service.net import clock
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.turns import Turns
from aoi_service.protocol.wire.packets import CONNECTION_ID

Result = TypeVar("Result")


class TurnsDriver:
    """With one key there is nobody to share with, and nothing is measured or held back.

    `overflow` is given the id of a key that has lost packets, and how many.
    """

    def __init__(self, core: ReceiverCore, overflow: Callable[[bytes, int], None]) -> None:
        self.key_of = core.key_of
        self.is_shared = len(core.keys) > 1
        self._core, self.overflow = core, overflow
        self._turns: Turns[Callable[[], None]] = Turns()
        self.shut: dict[bytes, bytes] = {}
        """The keys of the connections that have overflowed in this round, by their ids. A
        flood must be dropped for less than it costs to send, or the kernel drops everyone's."""
        self._round: asyncio.Handle | None = None
        self._due = math.inf

    def keys_changed(self, revoked: list[bytes]) -> None:
        self.is_shared = len(self._core.keys) > 1
        for key in revoked:
            self._turns.forget(key)

    def defers(self, packet: bytes, later: Callable[[], None], size: int) -> bool:
        """Whether a packet must wait for its key's turn, at which `later` is called."""
        key = self.key_of(packet)
        if self._turns.is_free(clock.now(), key):
            return False
        if (loser := self._turns.wait(key, later, size)) is not None:
            self.overflow(loser, 1)
            if loser == key:
                self.shut[packet[CONNECTION_ID]] = key
        self._plan(-math.inf)
        return True

    def timed(self, packet: bytes, work: Callable[..., Result], *more: object) -> Result:
        """Does `work` on a packet, at its key's expense."""
        key, began = self.key_of(packet), time.thread_time()
        try:
            return work(packet, *more)
        finally:
            self._turns.charge(clock.now(), key, time.thread_time() - began)
            self._plan(-math.inf)

    def _plan(self, due: float) -> None:
        if due < self._due:
            self.close()
            loop, delay, self._due = asyncio.get_running_loop(), due - clock.now(), due
            self._round = (
                loop.call_later(delay, self._run) if delay > 0 else loop.call_soon(self._run)
            )

    def _run(self) -> None:
        self._due = -math.inf
        self.shut.clear()
        try:
            for job in self._turns.next_round(clock.now()):
                job()
        finally:
            self._due = math.inf
            self._plan(self._turns.deadline())

    def close(self) -> None:
        if self._round is not None:
            self._round.cancel()
        self._due = math.inf
