"""The frames that wait for one local peer, which may be slower than the link."""

import math
from collections import deque
from collections.abc import Callable, Hashable
from itertools import count
from typing import NamedTuple

from aoi_service.connectors.mavlink.classes import Class
from aoi_service.connectors.mavlink.frames import Address, Frame
from aoi_service.connectors.mavlink.recent import Recent
from aoi_service.connectors.mavlink.signing import Signer

MAX_WAITING = 8192
"""Frames in each of the three lanes. The largest autopilots have some 3,000 parameters."""

_BULK_GAP = 0.001
"""Seconds between bulk frames, which arrive by the hundred. A UDP socket holds about 250."""

_BULK_BURST = 32
"""Bulk frames that may go together after a pause."""

_MAX_SOURCES = 4096
"""Sources whose next sequence number is kept."""

_ECHOES = 256
"""Frames that are remembered, so as to know one that comes back."""


class Entry(NamedTuple):
    frame: Frame
    kind: Class
    expires: float = math.inf
    stream: Hashable = None
    """If given, a later frame of this stream makes this one needless."""


class Outbox:
    """Commands, setpoints and events go first. State and bulk take turns with the rest.

    Sealed frames all go as bulk, since one that is overtaken is refused. Every other frame is
    numbered as it leaves, so the peer sees no gaps.
    """

    def __init__(self, dropped: Callable[[str], None], signer: Signer | None = None) -> None:
        self.signer = signer
        self._dropped = dropped
        self._prompt: deque[Entry] = deque()
        self._bulk: deque[Entry] = deque()
        self._state: dict[Hashable, Entry] = {}
        self._bulk_at = -math.inf
        self._turns = count()
        self._numbers: Recent[Address, int] = Recent(_MAX_SOURCES)
        self._written: Recent[tuple[Address, int, int, bytes], None] = Recent(_ECHOES)

    def put(self, entry: Entry) -> None:
        sealed = bool(entry.frame.signature)
        if entry.stream and entry.kind.margin is None and not sealed:
            if entry.stream in self._state or len(self._state) < MAX_WAITING:
                self._state[entry.stream] = entry
                return
        elif len(lane := self._bulk if sealed or entry.kind.bulk else self._prompt) < MAX_WAITING:
            lane.append(entry)
            return
        self._dropped("sink_error")

    @property
    def due(self) -> float:
        """When `take` next has something."""
        if self._prompt or self._state:
            return -math.inf
        return self._bulk_at if self._bulk else math.inf

    def take(self, now: float) -> bytes | None:
        while now >= self.due:
            if self._prompt:
                entry = self._prompt.popleft()
            elif self._bulk and now >= self._bulk_at and (not self._state or next(self._turns) % 2):
                entry = self._bulk.popleft()
                self._bulk_at = max(self._bulk_at, now - _BULK_BURST * _BULK_GAP) + _BULK_GAP
            else:
                entry = self._state.pop(next(iter(self._state)))
            if now <= entry.expires:
                return self._write(entry.frame)
            self._dropped("expired")
        return None

    def has_written(self, frame: Frame) -> bool:
        return (frame.source, frame.seq, frame.id, frame.payload) in self._written

    def _write(self, frame: Frame) -> bytes:
        seq = frame.seq if frame.signature else self._numbers.get(frame.source, 0)
        self._numbers[frame.source] = (seq + 1) % 256
        self._written[frame.source, seq, frame.id, frame.payload] = None
        if frame.signature:
            return frame.to_bytes()
        if frame.vouched and self.signer:
            return self.signer.sign(frame, seq)
        return frame.body(seq, False)
