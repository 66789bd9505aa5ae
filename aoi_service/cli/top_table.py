"""The table of `aoi top`: a row for each stream, from one answer of /v1/streams after another."""

from collections import deque
from typing import Any

from rich.cells import cell_len
from rich.table import Table
from rich.text import Text

from aoi_service.cli.sparkline import sparkline
from aoi_service.cli.top_rates import Count
from aoi_service.cli.top_text import duration, preview, shortened, size
from aoi_service.text import printable

_HISTORY = 40
"""Answers whose ages are kept: the widest that a sparkline gets."""

_NUMBERS = ("AGE", "MEAN", "SOURCE", "+LINK", "RATE/s", "BYTES/s", "SHARE", "±CLOCK")

_KEPT_LONGEST = ("AGE", "SHARE", "RATE/s", "+LINK", "SOURCE", "MEAN", "BYTES/s", "±CLOCK")
"""A narrow terminal does without the last ones."""

_NEEDS = {"SHARE": "bytes", "BYTES/s": "bytes", "SOURCE": "link_age", "+LINK": "link_age"}
"""The fields of a stream that an older daemon may lack, by the columns that need them."""

_NUMBER_WIDTH = 7

_BEFORE_VALUES, _VALUES_WIDTH = 6, 30
"""Past so many columns of numbers, this much width is kept for the history and the value."""


class _History:
    def __init__(self) -> None:
        self.ages: deque[float | None] = deque(maxlen=_HISTORY)
        self.updates, self.bytes = Count(), Count()
        self.unlisted = 0
        """Answers in a row that have left it out."""


class StreamTable:
    def __init__(self) -> None:
        self._histories: dict[str, _History] = {}

    def add(self, now: float, listing: dict[str, Any]) -> None:
        # A sender's `updates` has every copy and repair, and its `seq` has each value once.
        values = "seq" if listing["role"] == "sender" else "updates"
        listed = {stream["stream"]: stream for stream in listing["streams"]}
        for name in listed.keys() | self._histories.keys():
            history, stream = self._histories.setdefault(name, _History()), listed.get(name)
            history.ages.append(stream and _far(stream, "age"))
            history.unlisted = 0 if stream else history.unlisted + 1
            if stream:
                history.updates.add(now, stream[values])
                history.bytes.add(now, stream.get("bytes"))
            elif history.unlisted >= _HISTORY:
                del self._histories[name]

    def render(
        self,
        streams: list[dict[str, Any]],
        senders: list[str],
        carried: float | None,
        width: int,
        bars: str | None,
    ) -> Table:
        """`carried` is the daemon's bytes a second in the streams' direction."""
        names = [printable(stream["stream"]) for stream in streams]
        named = min(max(map(cell_len, ["STREAM", *names])), width // 3 + 1)
        known = [t for t in _KEPT_LONGEST if all(_NEEDS.get(t, "age") in s for s in streams[:1])]
        room = width - named - 6
        fitting = max(min(room // 9, _BEFORE_VALUES), (room - _VALUES_WIDTH) // 9, 1)
        titles = sorted(known[:fitting], key=_NUMBERS.index)
        spare = room - 9 * len(titles)
        spark = min(_HISTORY, spare // 2) if bars and spare >= 16 else 0
        valued = spare - spark - 3 if any(s.keys() & {"value", "expired"} for s in streams) else 0

        table = Table(box=None, pad_edge=False, header_style="bold")
        table.add_column("STREAM", width=named, no_wrap=True)
        for title in titles:
            table.add_column(title, width=_NUMBER_WIDTH, justify="right", no_wrap=True)
        table.add_column("LINK", width=4, no_wrap=True)
        if spark:
            table.add_column("AGE HISTORY" if spark > 12 else "AGE", width=spark - 2, no_wrap=True)
        if valued >= len("VALUE"):
            table.add_column("VALUE", max_width=valued, no_wrap=True)
        rows = zip(shortened(names, named, senders), streams, strict=True)
        for (name, stream), use in zip(rows, self._use(streams, carried), strict=True):
            history = self._histories[stream["stream"]]
            numbers = _numbers(stream, history) | use
            cells = [Text(name), *(numbers[title] for title in titles)]
            cells.append(Text("up") if stream["link_up"] else Text("down", "bold red"))
            if bars and spark:
                cells.append(Text(sparkline(list(history.ages), spark - 2, bars), "cyan"))
            if valued >= len("VALUE"):
                absent = Text("expired", "dim") if stream.get("expired") else Text("-")
                shown = stream.get("fields", stream.get("value"))
                cells.append(Text(preview(shown)) if "value" in stream else absent)
            table.add_row(*cells)
        return table

    def _use(self, streams: list[dict[str, Any]], carried: float | None) -> list[dict[str, Text]]:
        """Each one's bytes and share. The daemon spreads a rare stream's over the time to its next
        value, so the whole that they are a share of is spread likewise."""
        seen = [self._histories[stream["stream"]].bytes.rate for stream in streams]
        rates = [stream.get("byte_rate", rate) for stream, rate in zip(streams, seen, strict=True)]
        whole = max((carried or 0.0) - sum(filter(None, seen)), 0.0) + sum(filter(None, rates))
        largest, found = max(filter(None, rates), default=1.0), []
        for rate in rates:
            share = "-" if rate is None or carried is None else f"{rate / (whole or 1):.1%}"
            bar = Text(share.rjust(_NUMBER_WIDTH))
            bar.stylize("black on cyan", 0, round(_NUMBER_WIDTH * (rate or 0) / largest))
            found.append({"BYTES/s": Text("-" if rate is None else size(rate)), "SHARE": bar})
        return found


def _far(stream: dict[str, Any], field: str) -> float | None:
    """A receiver that has had no value has no age, whatever its sender has counted."""
    return stream.get(field) if stream.get("delivered", True) else None


def _numbers(stream: dict[str, Any], history: _History) -> dict[str, Text]:
    ages = {"AGE": "age", "MEAN": "average_age", "SOURCE": "source_age", "+LINK": "link_age"}
    rate = history.updates.rate
    return {
        **{title: Text(duration(_far(stream, field))) for title, field in ages.items()},
        "RATE/s": Text("-" if rate is None else f"{rate:.1f}"),
        "±CLOCK": Text(duration(stream["clock_uncertainty"])),
    }
