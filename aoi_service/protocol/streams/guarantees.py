"""Which streams are queued and which expire: the user's patterns, and connectors' suggestions."""

from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

from aoi_service import limits
from aoi_service.errors import InputError
from aoi_service.pacing.patterns import Patterns, last_match, parse_patterns
from aoi_service.protocol.streams.expiry import Expiry
from aoi_service.protocol.streams.patterns import check_pattern
from aoi_service.units import parse_time
from aoi_service.values import check_name

_SHORTEST, _LONGEST = 0.001, 365 * 86400.0
"""Seconds in an expiry."""


class Guarantee(NamedTuple):
    """What one stream is promised. `queue` names the order that it shares."""

    queue: str | None = None
    expiry: Expiry | None = None


LATEST = Guarantee()


class Guarantees(NamedTuple):
    """The patterns of `--queue` and `--expire`. A later one overrides an earlier one."""

    queue: tuple[str, ...] = ()
    expire: Patterns = ()

    @classmethod
    def of(cls, queue: object = None, expire: object = None) -> "Guarantees":
        """Raises InputError if either is unusable."""
        if isinstance(queue, bytes) or not isinstance(queue, Iterable | None):
            raise InputError(f"{queue!r:.40} is not a list of patterns, such as ['events/*']")
        patterns = (queue,) if isinstance(queue, str) else tuple(queue or ())
        if len(patterns) > limits.MAX_QUEUES:
            raise InputError(
                f"there are {len(patterns)} queues, and the most is {limits.MAX_QUEUES}"
            )
        for pattern in patterns:
            check_pattern(pattern)
        return cls(patterns, parse_patterns(expire, _seconds))


NO_GUARANTEES = Guarantees()


def _seconds(given: object) -> float:
    if not _SHORTEST <= (seconds := parse_time(given)) <= _LONGEST:
        raise InputError(f"{given!r} is no expiry: give a time from 1ms to a year, such as 500ms")
    return seconds


class Assignments:
    """Each stream's guarantee. Its queue is fixed from when it is among `begun` until `end`.

    Any thread may call it.
    """

    def __init__(self, given: Guarantees, begun: Collection[str]) -> None:
        self.in_use = any(given)
        """Until it is, every stream is `LATEST`."""
        self._given, self._begun = given, begun
        self._queues = set(given.queue)
        self._suggested: dict[str, Guarantee] = {}
        self._known: dict[str, Guarantee] = {}

    def suggest(self, name: str, queue: str | None, expire: object, plus_round_trip: bool) -> None:
        """Raises InputError if an argument is unusable, or a limit is reached."""
        check_name(name)
        expiry = None if expire is None else Expiry(_seconds(expire), bool(plus_round_trip))
        most = 2 * limits.MAX_STREAMS_PER_SENDER
        if len(self._suggested) >= most and name not in self._suggested:
            raise InputError(f"at most {most} streams may have a queue or an expiry suggested")
        before = self._suggested.get(name, LATEST)
        if queue not in (None, before.queue) and name in self._begun:
            raise InputError(f"{name!r} has begun: suggest its queue before its first value")
        if queue is not None and not (type(queue) is str and queue in self._queues):
            if not isinstance(queue, str) or not 0 < len(queue) <= limits.MAX_NAME:
                raise InputError(f"{queue!r:.40} cannot name a queue: give a short text")
            if len(self._queues) >= limits.MAX_QUEUES:
                raise InputError(f"there may be at most {limits.MAX_QUEUES} queues")
            self._queues.add(queue)
        self._suggested[name] = Guarantee(queue or before.queue, expiry or before.expiry)
        self._known.pop(name, None)
        self.in_use = True

    def of(self, name: str) -> Guarantee:
        """Raises InputError if the name is unusable."""
        if type(name) is str and (known := self._known.get(name)):
            return known
        check_name(name)
        guarantee = self._overridden(name, self._suggested.get(name, LATEST))
        if len(self._known) > 2 * limits.MAX_STREAMS_PER_SENDER:
            self._known = {}
        self._known[name] = guarantee
        return guarantee

    def of_alias(self, alias: str) -> Guarantee:
        """What the user's patterns give a stream's other name, if it has one."""
        return self._overridden(alias, LATEST) if alias != "" and check_name(alias) else LATEST

    def _overridden(self, name: str, suggested: Guarantee) -> Guarantee:
        queues = (each for each in reversed(self._given.queue) if fnmatchcase(name, each))
        seconds = last_match(self._given.expire, name, 0.0)
        return Guarantee(
            next(queues, suggested.queue), Expiry(seconds) if seconds else suggested.expiry
        )

    def end(self, name: str) -> None:
        self._suggested.pop(name, None)
        self._known.pop(name, None)
