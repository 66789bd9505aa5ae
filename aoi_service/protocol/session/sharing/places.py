"""Which stream gives up its place in a subscription that is full.

Streams of live senders come before those of departed ones. Among equals, the key that has most
places gives way.
"""

import math
from collections.abc import Mapping
from typing import Generic

from aoi_service.protocol.session.sharing.catalog import Reader, Shared

_SURVEY_LIFE = 1.0
"""Seconds for which a sorting of the places is trusted. Making one takes milliseconds."""


class Places(Generic[Reader]):
    def __init__(self, joined: Mapping[str, Shared[Reader]]) -> None:
        self._joined = joined
        self._surveyed = -math.inf
        self._live_lack = False
        self._live: dict[bytes, list[Shared[Reader]]] = {}
        self._departed: dict[bytes, list[Shared[Reader]]] = {}

    def vacate(self, now: float, newcomer: Shared[Reader]) -> Shared[Reader] | None:
        """The stream whose place `newcomer` takes, if any."""
        if now - self._surveyed > _SURVEY_LIFE:
            self._surveyed, self._live, self._departed = now, {}, {}
            for shared in reversed(list(self._joined.values())):
                self._rank(now, shared).setdefault(shared.owner.key.id, []).append(shared)
        equals, key = self._rank(now, newcomer), newcomer.owner.key.id
        while rank := self._departed or equals:
            largest = max(rank, key=lambda each: len(rank[each]))
            if rank is equals and len(rank[largest]) <= len(rank.get(key, ())) + 1:
                break
            leaver = rank[largest].pop()
            if not rank[largest]:
                del rank[largest]
            if self._joined.get(leaver.name) is leaver and self._rank(now, leaver) is rank:
                equals.setdefault(key, []).append(newcomer)
                self._live_lack |= rank is self._live
                return leaver
        self._live_lack |= equals is self._live
        return None

    def has_loosened(self, now: float) -> bool:
        """Whether a live stream went without, and a sender that has places has departed since."""
        if self._live_lack and not all(each.owner.is_live(now) for each in self._joined.values()):
            self._live_lack, self._surveyed = False, -math.inf
            return True
        return False

    def _rank(self, now: float, shared: Shared[Reader]) -> dict[bytes, list[Shared[Reader]]]:
        return self._live if shared.owner.is_live(now) else self._departed
