"""All that `aoi top` shows: a header and a table for each direction that the daemon has."""

from typing import Any

from rich.console import Group, RenderableType
from rich.text import Text

from aoi_service.cli.sparkline import BARS
from aoi_service.cli.top_header import Header
from aoi_service.cli.top_table import StreamTable
from aoi_service.text import printable

ORDERS = {"b": "busiest", "s": "stalest"}
"""By the key that chooses each."""

_KEYS = "   [b]usiest [s]talest [q]uit"

_FIXED_LINES = 3
"""The summary, the traffic and the columns' titles."""

_SENDERS_SHARE = 0.4
"""Of a terminal's lines, the most that senders take."""


class _Direction:
    def __init__(self, is_way_back: bool) -> None:
        self.listing: dict[str, Any] = {}
        self.header, self.table = Header(is_way_back), StreamTable()


class Board:
    def __init__(self, url: str) -> None:
        self._url = url
        self._directions: list[_Direction] = []
        self.problem = ""
        """Why the figures are not current, if they are not."""
        self.order = ""
        """One of ORDERS, once the user has chosen."""

    @property
    def ranking(self) -> str:
        """Which streams to ask for. Of thousands, the stalest are mostly those that never move,
        and a daemon that tells of senders can put them last."""
        listing = self._directions[0].listing
        if "bytes_sent" in listing and self.order != "stalest":
            return "busiest"
        return "overdue" if "senders" in listing else "stalest"

    def rows(self, height: int) -> int:
        """How many streams of each direction fit in a terminal of that many lines."""
        lines = sum(len(each.header.details(self._most(height))) for each in self._directions)
        return max((height - lines) // len(self._directions) - _FIXED_LINES, 1)

    def _most(self, height: int | None) -> int | None:
        return height and max(int(_SENDERS_SHARE * height / len(self._directions)), 1)

    def add(self, now: float, listing: dict[str, Any], *, streams: bool = True) -> None:
        """Without `streams`, only the daemon's own counts are taken from it."""
        listings = [listing, listing["way_back"]] if "way_back" in listing else [listing]
        if len(listings) != len(self._directions):
            self._directions = [_Direction(own is not listing) for own in listings]
        self.problem = ""
        for direction, own in zip(self._directions, listings, strict=True):
            direction.header.add(now, own)
            if streams:
                direction.listing = own
                direction.table.add(now, own)

    def render(self, width: int, height: int | None = None, bars: str | None = BARS) -> Group:
        """With no `bars` there is no sparkline, and no keys are offered."""
        parts: list[RenderableType] = []
        for direction in self._directions:
            listing, header, is_first = direction.listing, direction.header, not parts
            title = f"{listing['role']} {self._url}" if is_first else "received by subscription"
            traffic = header.traffic()
            second = Text(traffic + _KEYS * bool(is_first and bars and traffic))
            if self.problem and is_first:
                second = Text(printable(self.problem), "bold red")
            summary = header.summary(title, "busiest" if self.ranking == "busiest" else "stalest")
            for line in Text(summary), second, *header.details(self._most(height)):
                line.no_wrap, line.overflow = True, "ellipsis"
                if self.problem and line is not second:
                    line.stylize("dim")
                parts.append(line)
            streams = listing["streams"]
            # Rows that stay put are easier to read, so they are ranked only if need be, or asked.
            if len(streams) == listing["count"] and not self.order:
                streams = sorted(streams, key=lambda stream: stream["stream"])
            carried = header.sent if listing["role"] == "sender" else header.received
            senders = [printable(sender["name"]) for sender in listing.get("senders", ())]
            table = direction.table.render(streams, senders, carried.rate, width, bars)
            table.row_styles = ["dim"] if self.problem else []
            parts.append(table)
        return Group(*parts)
