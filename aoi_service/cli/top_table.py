"""What `aoi top` shows, from one answer of /v1/streams after another."""

import json
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

from rich.cells import cell_len
from rich.console import Group
from rich.table import Table
from rich.text import Text

from aoi_service.cli.sparkline import BARS, sparkline
from aoi_service.text import printable
from aoi_service.units import format_time

_HEADER_LINES = 3

ORDERS = {"b": "busiest", "s": "stalest"}
"""By the key that chooses each."""

_HISTORY = 40
"""Answers that are kept: the widest that a sparkline gets."""

_RATE_SPAN = 10
"""Answers over which the rate is measured."""

_NUMBERS = ("AGE", "MEAN", "RATE/s", "BYTES/s", "SHARE", "±CLOCK")

_KEPT_LONGEST = ("AGE", "SHARE", "RATE/s", "MEAN", "BYTES/s", "±CLOCK")
"""A narrow terminal does without the last ones."""

_NUMBER_WIDTH = 7

_QUEUES = 4
"""Queues that get a line. Those that have waited longest come first."""

_LOSSES = ("skipped", "expired", "overflowed", "missed")

_WELL_USED = 0.25
"""The least use of the link's estimated rate at which that is shown. Packets that never queue
say little about it."""


class _Sample(NamedTuple):
    """One answer's figures for a stream. A released daemon counts no bytes."""

    when: float
    age: float
    updates: int
    bytes: int | None
    carried: int | None
    """The daemon's bytes in the streams' direction."""


class _Totals(NamedTuple):
    when: float
    bytes_sent: int | None
    bytes_received: int | None


class Board:
    def __init__(self, url: str) -> None:
        self._url = url
        self._listing: dict[str, Any] = {}
        self._history: dict[str, deque[_Sample | None]] = {}
        self._totals: deque[_Totals] = deque(maxlen=_RATE_SPAN)
        self._link_totals: dict[str, deque[_Totals]] = {}
        self.problem = ""
        """Why the figures are not current, if they are not."""
        self.order = ""
        """One of ORDERS, once the user has chosen."""

    @property
    def _counts_bytes(self) -> bool:
        return "bytes_sent" in self._listing

    @property
    def header_lines(self) -> int:
        return _HEADER_LINES + len(self._link_totals) + len(self._delivery())

    @property
    def ranking(self) -> str:
        """Which streams to ask for. Of thousands, the stalest are mostly those that never move."""
        return (self.order or "busiest") if self._counts_bytes else "stalest"

    def add(self, now: float, listing: dict[str, Any]) -> None:
        self._listing, self.problem = listing, ""
        sent, received = listing.get("bytes_sent"), listing.get("bytes_received")
        self._totals.append(_Totals(now, sent, received))
        earlier, self._link_totals = self._link_totals, {}
        for link in listing.get("links", ()):
            totals = earlier.get(link["link"]) or deque(maxlen=_RATE_SPAN)
            totals.append(_Totals(now, link["bytes_sent"], link["bytes_received"]))
            self._link_totals[link["link"]] = totals
        carried = sent if listing["role"] == "sender" else received
        samples = {
            s["stream"]: _Sample(now, s["age"], s["updates"], s.get("bytes"), carried)
            for s in listing["streams"]
        }
        for name in samples.keys() | self._history.keys():
            history = self._history.setdefault(name, deque(maxlen=_HISTORY))
            history.append(samples.get(name))
            if not any(history):
                del self._history[name]

    def render(self, width: int, bars: str | None = BARS) -> Group:
        """With no `bars` there is no sparkline, and no keys are offered."""
        streams = self._listing["streams"]
        # Rows that stay put are easier to read, so they are ranked only if need be, or on request.
        if len(streams) == self._listing["count"] and not self.order:
            streams = sorted(streams, key=lambda stream: stream["stream"])
        second = Text(self._traffic(keys=bars is not None))
        if self.problem:
            second = Text(printable(self.problem), "bold red")
        links = map(self._link, self._listing.get("links", ()))
        lines = Text(self._summary()), second, *links, *map(Text, self._delivery())
        for line in lines:
            line.no_wrap, line.overflow = True, "ellipsis"
        return Group(*lines, self._table(streams, width, bars))

    def _table(self, streams: list[dict[str, Any]], width: int, bars: str | None) -> Table:
        names = [Text(printable(stream["stream"])) for stream in streams]
        named = min(max([len("STREAM"), *(name.cell_len for name in names)]), width // 3 + 1)
        known = [t for t in _KEPT_LONGEST if self._counts_bytes or t not in ("SHARE", "BYTES/s")]
        titles = sorted(known[: max((width - named - 6) // 9, 1)], key=_NUMBERS.index)
        spare = width - named - 9 * len(titles) - 6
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
        histories = [self._history[stream["stream"]] for stream in streams]
        recents = [[each for each in list(history)[-_RATE_SPAN:] if each] for history in histories]
        largest = max((_share(recent) or 0.0 for recent in recents), default=0.0)
        for name, stream, history, recent in zip(names, streams, histories, recents, strict=True):
            numbers = _numbers(stream, recent, largest)
            cells = [_tail(name, named), *(numbers[title] for title in titles)]
            cells.append(Text("up") if stream["link_up"] else Text("down", "bold red"))
            if bars and spark:
                ages = [sample.age if sample else None for sample in history]
                cells.append(Text(sparkline(ages, spark - 2, bars), "cyan"))
            if valued >= len("VALUE"):
                absent = Text("expired", "dim") if stream.get("expired") else Text("-")
                shown = stream.get("fields", stream.get("value"))
                cells.append(Text(_preview(shown)) if "value" in stream else absent)
            table.add_row(*cells, style="dim" if self.problem else "")
        return table

    def _summary(self) -> str:
        listing = self._listing
        count, shown = listing["count"], len(listing["streams"])
        which = f" (the {self.ranking} {shown})" if shown < count else ""
        parts = [_counted(count, "stream") + which]
        if listing["role"] != "sender":
            parts.append(_counted(listing["connections"], "connection"))
            if "subscribers" in listing:
                parts.append(_counted(listing["subscribers"], "subscriber"))
        else:
            window = "none" if listing["window"] is None else f"{listing['window']:.3g}"
            parts += [f"rtt {_time(listing['rtt'])}", f"window {window}"]
            if "rule_threshold" in listing:  # Before 0.3.0 a sender does not tell.
                parts.append(f"γ {_time(listing['rule_threshold'])}")
            parts.append(f"threshold {_time(listing['threshold'])}")
        return printable(f"{listing['role']} {self._url}: {', '.join(parts)}")

    def _link(self, link: dict[str, Any]) -> Text:
        state = (
            Text("standby" if link["idle"] else "up") if link["up"] else Text("down", "bold red")
        )
        parts = [f"rtt {_time(link['rtt'])}", f"loss {link['loss']:.1%}"]
        if link["first"] is not None:
            parts.append(f"first {link['first']:.0%}")
        if (sent := _rate(self._link_totals[link["link"]], "bytes_sent")) is not None:
            parts.append(f"out {_size(sent)}/s")
        if (left := link["budget_left_bytes"]) is not None:
            parts.append(f"budget left {_size(left)}")
        if (left := link["budget_left_updates"]) is not None:
            parts.append(f"budget left {_counted(int(left), 'update')}")
        return Text.assemble(f"link {printable(link['link'])}: ", state, ", ", ", ".join(parts))

    def _delivery(self) -> list[str]:
        """What waits, and what was not delivered. Before 0.3.0 a daemon tells neither."""
        listing = self._listing
        queues = sorted(listing.get("queues", ()), key=lambda queue: -queue["oldest"])
        lines = [f"queue {printable(each['queue'])}: {_backlog(each)}" for each in queues[:_QUEUES]]
        if len(queues) > _QUEUES:
            lines[-1] += f" (and {_counted(len(queues) - _QUEUES, 'other queue')})"
        losses = [f"{listing[key]:,.0f} {key}" for key in _LOSSES if listing.get(key)]
        return lines + [f"values so far: {', '.join(losses)}"] * bool(losses)

    def _traffic(self, *, keys: bool) -> str:
        if not self._counts_bytes:
            return ""
        listing = self._listing
        sent, received = _rate(self._totals, "bytes_sent"), _rate(self._totals, "bytes_received")
        parts = [f"{listing['moving']:,} moving, mean age {_time(listing['weighted_mean_age'])}"]
        if sent is not None and received is not None:
            parts.append(f"out {_size(sent)}/s, in {_size(received)}/s")
            if link := listing.get("link_rate"):
                trusted = sent >= _WELL_USED * link
                parts.append(f"link about {_size(link)}/s" if trusted else "link mostly idle")
        return ", ".join(parts) + ("   [b]usiest [s]talest [q]uit" if keys else "")


def _backlog(queue: dict[str, Any]) -> str:
    if not queue["values"]:
        return "empty"
    return f"{queue['values']:,} waiting, {_size(queue['bytes'])}, oldest {_time(queue['oldest'])}"


def _tail(name: Text, width: int) -> Text:
    """Topics share their beginnings, so a name that is too long keeps its end."""
    if name.cell_len <= width:
        return name
    kept = name.plain[-width:]
    while kept and cell_len(kept) >= width:
        kept = kept[1:]
    return Text("…" + kept)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _time(seconds: float | None) -> str:
    return "-" if seconds is None else format_time(seconds)


def _size(size: float) -> str:
    for unit, least in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= 0.9995 * least:
            return f"{size / least:.3g}{unit}"
    return f"{size:.0f}B"


def _rate(samples: Sequence[_Sample] | Sequence[_Totals], counter: str) -> float | None:
    first, last = getattr(samples[0], counter), getattr(samples[-1], counter)
    elapsed = samples[-1].when - samples[0].when
    # A count falls when the daemon restarts.
    if first is None or last is None or last < first or elapsed <= 0:
        return None
    return float(last - first) / elapsed


def _share(recent: list[_Sample]) -> float | None:
    own, carried = _rate(recent, "bytes"), _rate(recent, "carried")
    if own is None or carried is None:
        return None
    # A large value counts at the receiver all at once, with its last fragment.
    return min(own / carried, 1.0) if carried else 0.0


def _numbers(stream: dict[str, Any], recent: list[_Sample], largest: float) -> dict[str, Text]:
    rate, size, share = _rate(recent, "updates"), _rate(recent, "bytes"), _share(recent)
    bar = Text(("-" if share is None else f"{share:.1%}").rjust(_NUMBER_WIDTH))
    if share:
        bar.stylize("black on cyan", 0, round(_NUMBER_WIDTH * share / largest))
    return {
        "AGE": Text(_time(stream["age"])),
        "MEAN": Text(_time(stream["average_age"])),
        "RATE/s": Text("-" if rate is None else f"{rate:.1f}"),
        "BYTES/s": Text("-" if size is None else _size(size)),
        "SHARE": bar,
        "±CLOCK": Text(_time(stream["clock_uncertainty"])),
    }


def _preview(value: object) -> str:
    if isinstance(value, dict) and value.keys() == {"base64", "text"}:
        value = value["text"]
    return printable(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
