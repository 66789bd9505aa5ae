"""What is known of one sender's health at one moment."""

import zlib
from enum import StrEnum
from typing import Final, NamedTuple

TAG_BITS: Final = 24


class State(StrEnum):
    """Worst first."""

    DOWN = "down"
    SOURCE_SILENT = "source_silent"
    LOSS = "loss"
    LINK_FULL = "link_full"
    BUDGET = "budget"
    LINK_DOWN = "link_down"
    SOURCE_SLOW = "source_slow"
    LEFT = "left"
    UNKNOWN = "unknown"
    OK = "ok"

    @property
    def is_up(self) -> bool:
        return self is not State.DOWN and self is not State.LEFT


class Limit(StrEnum):
    """What keeps a sender from sending more."""

    LINK = "link"
    BUDGET = "budget"
    SETTINGS = "settings"


class LinkState(StrEnum):
    UP = "up"
    STANDBY = "standby"
    DOWN = "down"


class LinkHealth(NamedTuple):
    link: str
    state: LinkState
    rtt: float | None
    loss: float


class Report(NamedTuple):
    """Times are seconds, and None is not known."""

    state: State
    seconds: float = 0.0
    """How long the sender or its source has been silent, or the gap between a slow one's values."""
    culprit: int = 0
    """The `tag` of the stream that fills the link or has stopped, or 0."""
    share: float = 0.0
    """That stream's share of the bytes sent."""
    limit: Limit | None = None
    rtt: float | None = None
    loss: float | None = None
    rate: float | None = None
    """The link's estimated rate, in bytes a second."""
    links: tuple[LinkHealth, ...] = ()
    """Empty for one link with no options."""

    @property
    def gist(self) -> object:
        """A change in this is news, and one in the figures is not."""
        return self.state, self.limit, self.culprit, [link.state for link in self.links]

    def after(self, elapsed: float) -> "Report":
        """The same, so much later."""
        lasting = not self.state.is_up or self.state is State.SOURCE_SILENT
        return self._replace(seconds=self.seconds + elapsed) if lasting else self


Parts = dict[int, float | None]
"""The source's part of the mean age, by a stream's `tag`. None says that no live link carries the
stream. It holds only the streams whose part cannot be told from their arrivals."""


def tag(name: str) -> int:
    """Stands for a stream among one sender's, on any connection. It is never 0."""
    return zlib.crc32(name.encode()) & (1 << TAG_BITS) - 1 or 1
