"""The streams that HTTP clients have lately asked for by name, which need not exist yet."""

import glob
from collections.abc import Iterable
from itertools import islice

from aoi_service.limits import MAX_NAME

_LASTS = 20.0
"""Seconds. It is longer than the pause in an idle feed of events."""

_MOST = 100
"""Names. Past that, the one that was asked for longest ago is forgotten."""


class Interest:
    def __init__(self) -> None:
        self._asked: dict[str, float] = {}

    def note(self, names: Iterable[str], now: float) -> None:
        for name in islice(names, _MOST):
            self._asked.pop(name := name[:MAX_NAME], None)
            self._asked[name] = now
            if len(self._asked) > _MOST:
                del self._asked[next(iter(self._asked))]

    def patterns(self, now: float) -> tuple[str, ...]:
        return tuple(sorted(glob.escape(n) for n, at in self._asked.items() if now - at < _LASTS))
