"""A hub's verdicts on the origins of one subscriber's streams, which ride on its packets.

Invariant: it tells only of origins and streams that the subscriber is sent.
"""

import math
from collections import deque
from collections.abc import Mapping
from itertools import islice
from typing import Protocol

from aoi_service.protocol.connection.handlers import MOST_RIDING
from aoi_service.protocol.connection.path import Path
from aoi_service.protocol.health.report import tag
from aoi_service.protocol.health.survey import LOOK, REFRESH, REPEATS
from aoi_service.protocol.health.verdicts import link_age, verdict
from aoi_service.protocol.streams.latest.outbox import Slot
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.wire.health import PART_SIZE, encode_health

_STREAMS_A_SECOND, _ORIGINS_A_SECOND = 5000, 1000
"""What one subscriber's looks may go through. With more than that, they are further apart."""

_MOST_REFRESHED = 2
"""Origins with no news that are told of at each look, so that a large fleet costs no more."""

_MOST_PARTS = 8
"""In a report."""

_BUDGET_SHARE = 0.05


class _Stream(Protocol):
    owner: Peer


class _Told:
    __slots__ = ("at", "gist", "names", "repeats", "turn")

    def __init__(self) -> None:
        self.gist: object = None
        self.names: list[str] = []
        self.at, self.repeats, self.turn = -math.inf, 0, 0


class Relay:
    """The `Rider` of a subscription to `streams`, whose engine has `slots`. It has a `budget` of so
    many bytes a second, or none."""

    def __init__(
        self,
        now: float,
        streams: Mapping[str, _Stream],
        slots: Mapping[str, Slot],
        budget: float | None,
    ) -> None:
        self.due = self._next_look = now + LOOK / 2
        self._streams, self._slots = streams, slots
        self._rate = _BUDGET_SHARE * budget if budget else math.inf
        self._told: dict[Peer, _Told] = {}
        self._owed: deque[Peer] = deque()

    def frames(self, now: float, path: Path, room: int) -> list[bytes]:
        if now >= self._next_look:
            self._look(now)
        frames: list[bytes] = []
        for _ in range(min(len(self._owed), MOST_RIDING)):
            if not (frame := self._encode(now, self._owed[0], room)) and frames:
                break
            frames += [frame] if frame else []
            room -= len(frame)
            self._owed.popleft()
        paid = now + sum(map(len, frames)) / self._rate
        self.due = paid if self._owed else max(paid, self._next_look)
        return frames

    def _look(self, now: float) -> None:
        streams, slots = self._streams, self._slots.items()
        # A subscriber knows an origin only once it has one of its streams.
        origins: dict[Peer, list[str]] = {}
        for name in [name for name, slot in slots if slot.answered and name in streams]:
            origins.setdefault(streams[name].owner, []).append(name)
        self._told = {peer: self._told.get(peer) or _Told() for peer in origins}
        for peer, told in self._told.items():
            told.names = origins[peer]
            if (gist := verdict(peer, now).gist) != told.gist:
                told.gist, told.repeats = gist, REPEATS
        news = [peer for peer, told in self._told.items() if told.repeats]
        news.sort(key=lambda peer: -self._told[peer].repeats)
        stale = [p for p, t in self._told.items() if not t.repeats and now - t.at >= REFRESH]
        stale.sort(key=lambda peer: self._told[peer].at)
        self._owed = deque(news + stale[:_MOST_REFRESHED])
        work = len(self._streams) / _STREAMS_A_SECOND + len(origins) / _ORIGINS_A_SECOND
        self._next_look = now + max(LOOK, work)

    def _encode(self, now: float, peer: Peer, room: int) -> bytes:
        """Nothing, if it does not fit."""
        report, told = verdict(peer, now), self._told[peer]
        names = [name for name in told.names if name in peer.streams]
        if report.culprit and report.culprit not in map(tag, names):
            report = report._replace(culprit=0)
        named = len(encode_health(peer.origin, report, named=True)) + PART_SIZE < room
        spare = room - len(encode_health(peer.origin, report, named=named)) - 1
        if spare < PART_SIZE:
            return b""
        parts = self._parts(now, peer, names, min(spare // PART_SIZE, _MOST_PARTS))
        told.at, told.repeats = now, max(told.repeats - 1, 0)
        return encode_health(peer.origin, report, parts, named=named)

    def _parts(
        self, now: float, peer: Peer, names: list[str], most: int
    ) -> list[tuple[int, float | None]]:
        """Of the streams whose parts we were told, or that we have thinned ourselves, in turn."""
        health, told = peer.health, self._told[peer]
        needed = [
            name
            for name in names
            if (name in self._slots and self._slots[name].skipped)
            or (health.parts and tag(name) in health.parts)
        ]
        start = told.turn % len(needed) if needed else 0
        told.turn = start + most
        parts: list[tuple[int, float | None]] = []
        for name in islice(needed[start:] + needed[:start], most):
            stream = peer.streams[name]
            source = stream.meter.read(now).average_age - link_age(stream, now)
            parts.append((tag(name), None if health.strands(name) else source))
        return parts
