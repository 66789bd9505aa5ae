"""Weights and limits that a connector gives to streams as it discovers them."""

from typing import NamedTuple

from aoi_service.errors import InputError
from aoi_service.limits import MAX_STREAMS_PER_SENDER
from aoi_service.pacing.patterns import last_match
from aoi_service.pacing.settings import Pacing
from aoi_service.values import check_name


class _Suggestion(NamedTuple):
    weight: float | None
    limit: float | None


_NONE = _Suggestion(None, None)


class Suggestions:
    """Each waits until its stream begins. The patterns of `pacing` are the user's, and win."""

    def __init__(self, pacing: Pacing) -> None:
        self._pacing = pacing
        self._waiting: dict[str, _Suggestion] = {}

    def add(
        self, name: str, weight: float | None, limit: float | str | None, alias: str = ""
    ) -> None:
        """From any thread. Raises InputError if a pattern could not have those numbers.

        The user's patterns that match `alias` replace them.
        """
        check_name(name)
        given = Pacing.of(
            weight=None if weight is None else {"*": weight},
            limit=None if limit is None else {"*": limit},
        )
        if len(self._waiting) >= MAX_STREAMS_PER_SENDER and name not in self._waiting:
            raise InputError(f"{MAX_STREAMS_PER_SENDER} suggestions wait for their first values")
        weight, rate = dict(given.weight).get("*"), dict(given.limit).get("*")
        if alias:
            weight = last_match(self._pacing.weight, alias, 0.0) or weight
            rate = last_match(self._pacing.limit, alias, 0.0) or rate
        self._waiting[name] = _Suggestion(weight, rate)

    def take(self, name: str) -> tuple[float, float]:
        """The weight of a stream that begins, and the least time between its updates."""
        pacing, (weight, limit) = self._pacing, self._waiting.pop(name, _NONE)
        return (
            pacing.weight_of(name) if weight is None else last_match(pacing.weight, name, weight),
            pacing.period_of(name) if limit is None else 1 / last_match(pacing.limit, name, limit),
        )
