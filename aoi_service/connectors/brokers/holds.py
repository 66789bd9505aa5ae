"""Keeps what a broker will not take from holding up the rest, and has it tried again later."""

import asyncio
import math
from collections.abc import Callable
from typing import NamedTuple

from aoi_service.net.clock import now

FIRST_HOLD = 0.25
"""Seconds after a refusal. Each further one doubles it."""

_LONGEST_HOLD = 60.0
"""Seconds."""

STRIKES = 3
"""Lost connections in a row before a message is held back. Two can be a broker's restart."""

_FIRST_BAN = 15.0
"""Seconds after the last strike. Each further one doubles it."""

_LONGEST_BAN = 3600.0
"""Seconds. Each try costs a connection, and with it a refill of every topic."""


class _Record(NamedTuple):
    strikes: int = 0
    size: float = 0
    """Bytes. Smaller payloads are not held."""
    hold: float = 0.0
    until: float = 0.0
    timer: asyncio.TimerHandle | None = None


class Holds:
    """`retry` is called with a name when its hold is over.

    Whatever was unanswered when a connection ended is a suspect, and goes alone the next time.
    """

    def __init__(self, retry: Callable[[str], None]) -> None:
        self.records: dict[str, _Record] = {}
        self._retry = retry

    def clear(self, name: str) -> None:
        if (record := self.records.pop(name, None)) and record.timer:
            record.timer.cancel()

    def close(self) -> None:
        for name in list(self.records):
            self.clear(name)

    def is_suspect(self, name: str) -> bool:
        return name in self.records and self.records[name].strikes > 0

    def is_held(self, name: str, size: int) -> bool:
        """After a hang-up, a smaller payload is worth a try."""
        record = self.records.get(name)
        return record is not None and size >= record.size and now() < record.until

    def refused(self, name: str, *, overloaded: bool) -> None:
        """New values wait too if the broker is overloaded. Otherwise it may take the next."""
        before = self.records.get(name, _Record())
        if before.strikes or now() >= before.until:
            hold = min(2 * before.hold or FIRST_HOLD, _LONGEST_HOLD)
            self._hold(name, 0, 0 if overloaded else math.inf, hold)

    def hung_up(self, name: str, size: int) -> None:
        before = self.records.get(name, _Record())
        strikes = before.strikes + 1
        ban = min(max(2 * before.hold, _FIRST_BAN), _LONGEST_BAN)
        self._hold(name, strikes, size, ban if strikes >= STRIKES else 0.0)

    def _hold(self, name: str, strikes: int, size: float, hold: float) -> None:
        self.clear(name)
        timer = asyncio.get_running_loop().call_later(hold, self._release, name) if hold else None
        self.records[name] = _Record(strikes, size, hold, now() + hold, timer)

    def _release(self, name: str) -> None:
        self.records[name] = self.records[name]._replace(until=0.0, timer=None)
        self._retry(name)
