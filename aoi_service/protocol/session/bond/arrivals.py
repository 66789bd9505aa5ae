"""Which link delivered each update first. ACKs come in any order, so arrival times decide."""

from collections import deque

from aoi_service.protocol.session.bond.lane import Lane
from aoi_service.protocol.streams.latest.outbox import Slot

_HALF_LIFE = 30.0
"""Seconds after which the counts are halved, so that they cover about the last minute."""

_REMEMBERED = 16
"""Winners of one stream whom a later ACK may still prove beaten."""


class FirstArrivals:
    def __init__(self, now: float, lanes: list[Lane]) -> None:
        self._lanes, self._halved = lanes, now
        self._winners: dict[Slot, deque[tuple[int, float, Lane]]] = {}
        """In order of seq, and so of arrival."""

    def note(self, now: float, lane: Lane, slot: Slot, seq: int, arrived: float) -> None:
        if now - self._halved > _HALF_LIFE:
            self._halved = now
            for each in self._lanes:
                each.firsts /= 2
        winners = self._winners.get(slot) or self._winners.setdefault(slot, deque())
        place = len(winners)
        while place and winners[place - 1][0] >= seq:
            place -= 1
            if winners[place][1] <= arrived:
                return
        if winners and not place and winners[0][0] > seq and len(winners) == _REMEMBERED:
            return
        while place < len(winners) and winners[place][0] == seq:
            _unseat(winners, place)
        while place and winners[place - 1][1] > arrived:
            _unseat(winners, place := place - 1)
        winners.insert(place, (seq, arrived, lane))
        lane.firsts += 1
        if len(winners) > _REMEMBERED:
            winners.popleft()

    def forget(self, slot: Slot) -> None:
        self._winners.pop(slot, None)

    def share(self, lane: Lane) -> float | None:
        total = sum(each.firsts for each in self._lanes)
        return lane.firsts / total if total else None


def _unseat(winners: deque[tuple[int, float, Lane]], place: int) -> None:
    loser = winners[place][2]
    loser.firsts = max(loser.firsts - 1, 0.0)
    del winners[place]
