"""Reads a workload: timed messages for many streams, as JSON Lines. See docs/workloads.md."""

import base64
import codecs
import gzip
import io
import json
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TextIO

from aoi_service.errors import InputError
from aoi_service.values import check_name

LONGEST_LINE = 8 << 20
"""Characters: room for a value of 1 MiB with every byte escaped."""

LARGEST_WORKLOAD = 512 << 20
"""Characters after gunzip: 25 minutes of a robot with a camera. All of it is held in memory."""

MOST_LINES = 2_000_000
"""Blank ones too: about an hour at 600 messages a second."""

LATEST = 30 * 86400
"""Seconds. A later time is surely a date, and a replay would wait for ever."""

_GZIP = b"\x1f\x8b"
_EXAMPLE = 'A line looks like {"t": 1.25, "stream": "a/b", "text": "21.5"}'


class Message(NamedTuple):
    time: float
    """Seconds from the workload's start."""
    stream: str
    payload: bytes


def load_workload(path: Path | str) -> list[Message]:
    """At least one message, in order of time. Raises InputError, naming the file and the line."""
    messages: list[Message] = []
    number, size = 1, 0
    try:
        with _open(Path(path)) as file:
            while line := file.readline(LONGEST_LINE + 1):
                size += len(line)
                _check_limits(number, len(line), size)
                # Files joined by `cat` have a byte order mark at the start of each.
                if line := line.lstrip("\ufeff").strip():
                    messages.append(_parse(line, messages[-1].time if messages else 0.0))
                number += 1
    except InputError as error:
        raise InputError(f"{path}, line {number}: {error}") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path}, line {number}: the gzip data is damaged or cut short") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text: save it as UTF-8") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if not messages:
        raise InputError(f"{path} has no messages. {_EXAMPLE}")
    return messages


@contextmanager
def _open(path: Path) -> Iterator[TextIO]:
    """Goes by content and never seeks, so any name will do, and so will a pipe."""
    with path.open("rb") as file:
        data = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(_GZIP) else file
        head = data.peek(4)
        # Bad UTF-8 is let through, to be refused with its line's number.
        encoding, errors = "utf-8", "surrogateescape"
        if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
            encoding, errors = "utf-32", "strict"
        elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            encoding, errors = "utf-16", "strict"
        with io.TextIOWrapper(data, encoding, errors) as text:
            yield text


def _check_limits(number: int, length: int, size: int) -> None:
    if length > LONGEST_LINE:
        raise InputError(f"the line is longer than the limit of {LONGEST_LINE >> 20} MiB")
    if size > LARGEST_WORKLOAD:
        raise InputError(f"the workload passes the limit of {LARGEST_WORKLOAD >> 20} MiB")
    if number > MOST_LINES:
        raise InputError(f"the workload passes the limit of {MOST_LINES:,} lines")


def _parse(line: str, earliest: float) -> Message:
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):
        row = None
    if not isinstance(row, dict):
        raise InputError(f"{line[:40]!r} is not a JSON object. {_EXAMPLE}")
    for key in ("t", "stream"):
        if key not in row:
            raise InputError(f'"{key}" is missing. {_EXAMPLE}')
    time = row["t"]
    if type(time) not in (int, float) or not 0 <= time <= LATEST:
        raise InputError(
            f'"t" is {time!r:.40}: give a number of seconds from the start, 0 to {LATEST:,}'
        )
    if time < earliest:
        raise InputError(f'out of order: "t" is {time}, after {earliest}. Sort the lines by time')
    check_name(row["stream"])
    return Message(float(time), sys.intern(row["stream"]), _payload(row))


def _payload(row: dict[str, object]) -> bytes:
    text, coded = row.get("text"), row.get("base64")
    if isinstance(text, str) and coded is None:
        try:
            return text.encode()
        except UnicodeEncodeError:
            raise InputError(
                '"text" is not UTF-8: save the file as UTF-8, or use "base64"'
            ) from None
    if isinstance(coded, str) and text is None:
        try:
            return base64.b64decode("".join(coded.split()), validate=True)
        except ValueError as error:
            raise InputError(f'"base64" cannot be decoded: {error}') from None
    raise InputError(f'give either "text" or "base64", as a string. {_EXAMPLE}')
