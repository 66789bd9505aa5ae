"""`--match`: the user's expression, run on lines that a device chooses.

An expression that backtracks can take years on one line. The standard `re` cannot be stopped and
holds the interpreter meanwhile, so this uses `regex`, which has the same syntax and a time limit.
"""

import contextlib
import re
import time
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from aoi_service.errors import InputError

if TYPE_CHECKING:
    import regex

_GLANCE = 0.002
"""Seconds for a first try that keeps the interpreter, as getting it back can cost 5 ms a line."""

_SHORT = 1024
"""Bytes in a line that gets such a try. The limit is looked at only between passes over a line."""

LINE_TIME = 0.05
"""Seconds of CPU for one line. A sound expression takes a few milliseconds for the longest."""

LONGEST_LINE = 256 << 10
"""Bytes. On a longer line the passes between two looks at the limit would themselves take long."""

_READ_TIME = 0.25
_USUAL = 50e-6
"""Seconds of CPU for the lines of one read, and more for each line that has been tried."""


class Found(NamedTuple):
    part: bytes
    name: bytes
    """The first group. It is empty if there is none, or if it took no part."""


class Matcher:
    def __init__(self, expression: str) -> None:
        """Raises InputError."""
        import regex

        try:
            with warnings.catch_warnings(action="ignore"):
                re.compile(expression)  # So only the standard syntax is promised.
            self._pattern = regex.compile(expression)
        except (re.error, regex.error, OverflowError, RecursionError, ValueError) as error:
            raise InputError(f"it is not a regular expression: {error}") from None

    def newest_first(self, lines: list[bytes]) -> Iterator[tuple[bytes, Found | str | None]]:
        """Each line, with what matched in it or with why it was given up.

        If the time runs out, it is the oldest lines that are not tried.
        """
        deadline = time.thread_time() + _READ_TIME
        for line in reversed(lines):
            deadline += _USUAL
            if len(line) > LONGEST_LINE:
                yield line, f"--match takes lines of up to {LONGEST_LINE >> 10} KiB"
                continue
            try:
                if time.thread_time() > deadline:
                    raise TimeoutError
                yield line, self._search(line)
            except (TimeoutError, MemoryError):
                yield line, "--match takes too long: avoid a repeat within a repeat, as in (a+)+"

    def _search(self, line: bytes) -> Found | None:
        text = line.decode(errors="surrogateescape")
        if len(line) <= _SHORT:
            with contextlib.suppress(TimeoutError):
                return _found(self._pattern.search(text, concurrent=False, timeout=_GLANCE))
        return _found(self._pattern.search(text, concurrent=True, timeout=LINE_TIME))


def _found(match: "regex.Match[str] | None") -> Found | None:
    if match is None or not match[0]:
        return None
    name = match[1] if match.re.groups else None
    return Found(*(each.encode(errors="surrogateescape") for each in (match[0], name or "")))
