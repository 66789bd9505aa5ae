"""Quantities, names and values as the short text of `aoi top`."""

import json
from collections import defaultdict
from collections.abc import Sequence
from os.path import commonprefix

from rich.cells import cell_len, set_cell_size

from aoi_service.text import printable
from aoi_service.units import format_time


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float | None) -> str:
    return "-" if seconds is None else format_time(seconds)


def size(amount: float) -> str:
    for unit, least in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if amount >= 0.9995 * least:
            return f"{amount / least:.3g}{unit}"
    return f"{amount:.0f}B"


def preview(value: object) -> str:
    if isinstance(value, dict) and value.keys() == {"base64", "text"}:
        value = value["text"]
    return printable(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))


def shortened(names: Sequence[str], width: int, senders: Sequence[str] = ()) -> list[str]:
    """Each name in `width` cells. A long one keeps its end, and the folder that says whose it is:
    where it differs from others with the same end, or else where the `senders` differ."""
    alike = defaultdict(list)
    for name in names:
        alike[_end(name, width // 2)].append(name)
    usual = _shared(senders)
    return [
        _shorten(name, width, _shared(alike[_end(name, width // 2)]) or usual) for name in names
    ]


def _shared(names: Sequence[str]) -> int:
    return len(commonprefix(list(names))) if len(names) > 1 else 0  # noqa: RUF071 - not paths


def _shorten(name: str, width: int, telling: int) -> str:
    if cell_len(name) <= width:
        return name
    head, room = name[: name.find("/", telling) + 1], width // 2
    if cell_len(head) > room:
        is_early = telling < len(head) / 2
        head = set_cell_size(head, room).rstrip() if is_early else "…" + _end(head, room - 1)
    return f"{head}…{_end(name, width - cell_len(head) - 1)}"


def _end(text: str, width: int) -> str:
    kept = text[max(len(text) - width, 0) :]
    while kept and cell_len(kept) > width:
        kept = kept[1:]
    return kept
