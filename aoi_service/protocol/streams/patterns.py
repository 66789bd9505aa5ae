"""Sets of streams, named by shell patterns in which `*` also matches `/`."""

import re
from collections.abc import Callable, Collection, Iterable
from fnmatch import translate
from functools import lru_cache

from aoi_service.errors import InputError
from aoi_service.limits import MAX_NAME, MAX_PATTERN_BYTES, MAX_PATTERN_SPAN, MAX_PATTERNS
from aoi_service.values import check_name

Matcher = Callable[[str], object]
"""Gives something true for a name in the set."""


def check_pattern(pattern: object) -> int:
    """Its size in bytes. Raises InputError if it cannot be one."""
    try:
        return check_name(pattern)
    except InputError:
        shown = repr(pattern)[:40]
        raise InputError(
            f"{shown} is not a pattern: give text of 1 to {MAX_NAME} bytes, such as 'robot-7/*'"
        ) from None


def check_subscription(given: Iterable[str]) -> tuple[str, ...]:
    """A subscriber's patterns, each once. Raises InputError if they are unusable."""
    sizes = {pattern: size for pattern in given if (size := check_pattern(pattern))}
    if not sizes:
        raise InputError("give a pattern to subscribe to, such as 'robot-7/*', or '*' for all")
    if len(sizes) > MAX_PATTERNS or sum(sizes.values()) > MAX_PATTERN_BYTES:
        raise InputError(
            f"a subscriber may have {MAX_PATTERNS} patterns, of {MAX_PATTERN_BYTES} bytes "
            "together: use * to cover several streams"
        )
    if sum(map(_span, sizes)) > MAX_PATTERN_SPAN:
        raise InputError(
            f"a subscriber's ranges, such as [a-z], may cover {MAX_PATTERN_SPAN} characters "
            "together: use ? for any character"
        )
    return tuple(sizes)


def _span(pattern: str) -> int:
    """No fewer than the characters that its ranges cover."""
    inside = pattern.partition("[")[2].rpartition("]")[0]
    ranges = re.findall(r"(?=(.)-(.))", inside, re.DOTALL)
    return sum(max(ord(last) - ord(first), 0) for first, last in ranges)


@lru_cache(maxsize=256)
def matcher(*sets: tuple[str, ...]) -> Matcher:
    """The names that match a pattern in each of `sets`. Equal sets mostly share one matcher."""
    each = ("|".join(map(translate, patterns)) or "(?!)" for patterns in sets)
    return re.compile("".join(f"(?={either})" for either in each)).match


def pattern_of(name: str) -> str:
    """The pattern that matches only `name`."""
    return re.sub(r"[*?[]", r"[\g<0>]", name)


def name_of(pattern: str) -> str:
    """The reverse of `pattern_of`."""
    return re.sub(r"\[([*?[])\]", r"\1", pattern)


def root_of(name: str) -> str:
    """A name's first part, with its slash, or nothing if it has none. It indexes streams."""
    return name[: name.find("/") + 1]


def roots_of(patterns: Collection[str]) -> set[str] | None:
    """The roots of all names that the patterns can match, or None if they can have any."""
    if any(re.match(r"[^/]*[*?[]", pattern) for pattern in patterns):
        return None
    return set(map(root_of, patterns))
