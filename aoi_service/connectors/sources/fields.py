"""The fields of `--split-by`, and their values in a line."""

import csv
import json
import re
from collections.abc import Sequence

from aoi_service.errors import InputError

_NUMBER = re.compile(r"[+-]?[0-9]{1,9}")

# Numbers keep their spelling, so the ids 1.1 and 1.10 stay two streams.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)

# The search passes over quoted text and a decimal comma, and stops where JSON begins.
_SEPARATOR = re.compile(r'"[^"]*"|[0-9],[0-9]+(?=[;\t])|(?P<json>\s[{[])|(?P<mark>[,;\t])')
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")


def parse_fields(given: Sequence[str]) -> tuple[str, ...]:
    """Raises InputError."""
    fields = tuple(field.strip() for field in given)
    if not fields or not all(fields):
        raise InputError("give JSON keys or column numbers between commas, such as class or 1,2")
    if any(_NUMBER.fullmatch(field) and int(field) < 1 for field in fields):
        raise InputError("columns are numbered from 1")
    return fields


def field_values(line: bytes, fields: Sequence[str]) -> list[str] | None:
    """The text of each field, or None if the line lacks one."""
    # Unlike U+FFFD, an escape keeps apart two names that differ in a byte that is not UTF-8.
    record = _record(line.decode(errors="backslashreplace").removeprefix("\ufeff"))
    values = [_text(_look_up(record, field)) for field in fields]
    return values if all(values) else None


def name_text(name: bytes) -> str | None:
    """What `--match` found, as a column would give it."""
    text = name.decode(errors="backslashreplace")
    return None if _CONTROL.search(text) else text


def _record(line: str) -> object:
    if (start := line.lstrip()[:1]) in ("{", "["):
        try:
            return _DECODER.decode(line)
        except (ValueError, RecursionError):
            if start == "{":  # JSON that was cut short has no columns either.
                return None
    # Control characters are noise on the wire, or a binary message between the lines.
    return [None if _CONTROL.search(cell) else cell for cell in map(str.strip, _columns(line))]


def _columns(line: str) -> list[str]:
    found = next((each for each in _SEPARATOR.finditer(line) if each.lastgroup), None)
    separator = found and found["mark"]
    if '"' not in line:
        return line.split(separator)
    try:
        line = line if separator else line.strip()
        return next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    except csv.Error:  # A cell is longer than the csv module allows.
        return line.split(separator)


def _look_up(record: object, field: str) -> object:
    """A key with dots is first taken whole, and then as a path."""
    if isinstance(record, dict) and field in record:
        return record[field]
    for step in field.split("."):
        if isinstance(record, dict):
            record = record.get(step)
        elif isinstance(record, list) and _NUMBER.fullmatch(step) and 0 < int(step) <= len(record):
            record = record[int(step) - 1]
        else:
            return None
    return record


def _text(value: object) -> str:
    if isinstance(value, bool):
        return json.dumps(value)
    return value if isinstance(value, str) else ""
