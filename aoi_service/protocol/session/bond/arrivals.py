"""Which link delivered each update first. ACKs come in any order, so arrival times decide."""

from collections import deque
from collections.abc import Hashable, Iterable

from aoi_service.protocol.streams.latest.outbox import Slot

_HALF_LIFE = 30.0
"""Seconds after which the counts are halved, so that they cover about the last minute."""

_REMEMBERED = 16
"""Winners of one stream whom a later ACK may still prove beaten."""


class FirstArrivals:
    def __init__(self, now: float, links: Iterable[Hashable]) -> None:
        self._wins, self._halved = dict.fromkeys(links, 0.0), now
        """The recent updates that each link delivered first, and when they were last halved."""
        self._winners: dict[Slot, deque[tuple[int, float, Hashable]]] = {}
        """In order of seq, and so of arrival."""

    def note(self, now: float, link: Hashable, slot: Slot, seq: int, arrived: float) -> None:
        if now - self._halved > _HALF_LIFE:
            self._halved = now
            for each in self._wins:
                self._wins[each] /= 2
        winners = self._winners.get(slot) or self._winners.setdefault(slot, deque())
        place = len(winners)
        while place and winners[place - 1][0] >= seq:
            place -= 1
            if winners[place][1] <= arrived:
                return
        if winners and not place and winners[0][0] > seq and len(winners) == _REMEMBERED:
            return
        while place < len(winners) and winners[place][0] == seq:
            self._unseat(winners, place)
        while place and winners[place - 1][1] > arrived:
            self._unseat(winners, place := place - 1)
        winners.insert(place, (seq, arrived, link))
        self._wins[link] += 1
        if len(winners) > _REMEMBERED:
            winners.popleft()

    def forget(self, slot: Slot) -> None:
        self._winners.pop(slot, None)

    def share(self, link: Hashable) -> float | None:
        total = sum(self._wins.values())
        return self._wins[link] / total if total else None

    def _unseat(self, winners: deque[tuple[int, float, Hashable]], place: int) -> None:
        loser = winners[place][2]
        self._wins[loser] = max(self._wins[loser] - 1, 0.0)
        del winners[place]
