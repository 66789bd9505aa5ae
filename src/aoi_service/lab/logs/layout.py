"""Works out a table's separator, header and delay column from its first lines."""

import csv
import itertools
import re
from collections import Counter
from dataclasses import dataclass

from aoi_service.errors import InputError
from aoi_service.lab.logs.values import UNITS, is_number, named_unit, plain

SPACES, ONE_COLUMN = " ", ""
_SEPARATORS = ("\t", ";", "|", ",", SPACES)  # on a tie the earlier wins: cells may hold the later
_SAMPLE = 200  # lines
_STAMP = re.compile(r"\d[\d:/.tz +-]{4,}")  # a date, a time or an address
_DELAY = re.compile(r"rtt|round.?trip|laten[cztç]|delay|задержк|延迟|时延|遅延")
_MAYBE_DELAY = re.compile(r"(?<![a-z])ping|response.?time")
_NOT_DELAY = re.compile(r"jitter|(?<![a-z])(?:seq|id|count|loss|lost|dev|std|stddev|var)(?![a-z])")


@dataclass(frozen=True)
class Layout:
    separator: str
    width: int
    """Cells in most rows."""
    names: list[str]
    """Empty if there is no header, and else at least `width` of them."""
    header_line: int
    """The header's last line, or 0."""
    rows: list[list[str]]
    """Some of the data."""

    def label(self, index: int) -> str:
        return self.names[index] if self.names and self.names[index] else str(index + 1)

    def find(self, name: str) -> int | None:
        """The column that has this name, with or without its unit."""
        for simplify in (plain, _stem):
            found = [
                i
                for i, own in enumerate(self.names[: self.width])
                if simplify(own) == simplify(name)
            ]
            if len(found) == 1:
                return found[0]
        return None

    def delay_column(self, wanted: str | None) -> int:
        """The column that `wanted` names or numbers, or else the only one that can be meant."""
        numeric = [i for i in range(self.width) if any(is_number(row[i]) for row in self.rows)]
        offer = ", ".join(self.label(i) for i in numeric or range(self.width))
        if wanted is not None:
            numbers = {str(i + 1): i for i in range(self.width)}
            if (index := self.find(wanted)) is None and (index := numbers.get(wanted)) is None:
                raise InputError(f"--column {wanted!r} names no single column: choose from {offer}")
            return index
        for pattern in (_DELAY, _MAYBE_DELAY):
            named = [
                i for i, name in enumerate(self.names[: self.width]) if _names_delay(name, pattern)
            ]
            if named := [i for i in named if i in numeric] or named:
                numeric = named
                break
        if len(numeric) == 1 or self.width == 1:
            return numeric[0] if numeric else 0
        raise InputError(f"which column holds the delays? Add --column with one of {offer}")


def _stem(name: str) -> str:
    name = plain(name)
    return re.sub(r"[ _/,.:-]*[(\[]?[^\W_]+[)\]]?$", "", name) if named_unit(name) else name


def _names_delay(name: str, pattern: re.Pattern[str] = _DELAY) -> bool:
    return bool(pattern.search(plain(name))) and not _NOT_DELAY.search(plain(name))


def detect(head: str) -> Layout:
    """The layout that best explains the first lines. Raises InputError if they hold no numbers."""
    numbered = ((n, line[:4096]) for n, line in enumerate(head.split("\n"), 1))
    sample = dict(itertools.islice(((n, x) for n, x in numbered if x.strip(' \t,;|"')), _SAMPLE))
    layouts = {s: found for s in (*_SEPARATORS, ONE_COLUMN) if (found := _try(s, sample))}
    single = layouts.pop(ONE_COLUMN, None)
    tables = [layout for layout in layouts.values() if layout.width > 1]
    best = max(tables, key=lambda t: len(t.rows) * (3 if t.names else 2), default=None)
    numbers = sum(is_number(row[0]) for row in single.rows) if single else 0
    if single and numbers and (not best or 2 * numbers > len(best.rows)):
        return best if best and _is_two_columns(best) else single
    if best or single:
        return best or single  # type: ignore[return-value]
    raise InputError(
        "found no delays: give ping, fping or irtt output, or numbers in a list or table"
    )


def _is_two_columns(table: Layout) -> bool:
    """Whether lines such as 1,25 are two cells, and not one with a decimal comma."""
    if table.separator != ",":
        return table.separator != SPACES and bool(table.names)
    if table.names:
        return plain(table.names[-1]) not in UNITS
    firsts = [int(row[0]) for row in table.rows if row[0].isdecimal() and len(row[0]) < 20]
    steps = [b - a for a, b in itertools.pairwise(firsts)]
    counts_up = len(steps) > 1 and set(steps) == {1}
    return counts_up or (len(steps) > 8 and min(steps) > 0)


def _split(line: str, separator: str) -> list[str]:
    if separator == ONE_COLUMN:
        return [line.strip().strip('"')]
    if separator == SPACES:
        return re.sub(r"(?<=\S) (?=[(\[]\w+[)\]])", "", line).split()
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]


def _is_data(row: list[str]) -> bool:
    return not row[0].startswith("#") and any(
        is_number(cell) or _STAMP.fullmatch(plain(cell)) for cell in row
    )


def _try(separator: str, sample: dict[int, str]) -> Layout | None:
    rows = {n: row for n, line in sample.items() if (row := _split(line, separator))}
    data = {n: row for n, row in rows.items() if _is_data(row)}
    if not data:
        return None
    widths = Counter(map(len, data.values()))
    width = max(widths, key=lambda w: (widths[w], w))
    # Lines above the header may hold numbers too, but seldom three lines in a row.
    order = list(rows)
    runs = (n for i, n in enumerate(order) if all(m in data for m in order[i : i + 3]))
    start = next(runs, min(data))
    above = {n: row for n, row in rows.items() if n < start and n not in data}
    line, names = _header(above, width, separator)
    body = [row for n, row in data.items() if n > line and len(row) == width]
    return Layout(separator, width, names, line, body)


def _header(above: dict[int, list[str]], width: int, separator: str) -> tuple[int, list[str]]:
    """The line and names of the header, among the lines of words above the data."""
    fitting = {}
    for n, row in above.items():
        row = [row[0].lstrip("#% "), *row[1:]]
        row = row[1:] if separator == SPACES and not row[0] else row
        # A separator may trail the rows alone, and the last cells of a row may be left out.
        spare = 0 if separator == SPACES else 1
        if (
            len(row) > (width > 1)
            and width - spare <= len(row) <= width + 3 * spare
            and any(map(_has_letter, row))
        ):
            fitting[n] = row + [""] * (width - len(row))
    if width == 1:
        fitting = {
            n: row for n, row in fitting.items() if _names_delay(row[0]) or named_unit(row[0])
        }
    if not fitting:
        return 0, []
    *earlier, line = fitting
    names = fitting[line]
    if earlier and any(plain(name).strip("()[]") in UNITS for name in names):
        pairs = zip(fitting[earlier[-1]], names, strict=False)
        names = [
            f"{name} ({unit.strip('()[]')})" if named_unit(unit) else name for name, unit in pairs
        ]
    return line, names


def _has_letter(cell: str) -> bool:
    return any(map(str.isalpha, cell))
