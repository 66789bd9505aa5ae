"""How one connection's packets are divided between the latest values and the queues."""

import math
from typing import Final

from aoi_service import limits
from aoi_service.protocol.connection.builder import Builder, Contents, Room
from aoi_service.protocol.connection.handlers import Carried
from aoi_service.protocol.connection.path import Path
from aoi_service.protocol.connection.queued import LONE, QueueSending
from aoi_service.protocol.streams.latest.scheduler import Scheduler
from aoi_service.protocol.wire import frames

_MOST_LEAD: Final = 2 * limits.MAX_DATAGRAM
"""Bytes by which lone queued values may put the queues ahead of their half."""

_LEAST_STATE: Final = 48
"""Bytes of room that are worth offering to the streams, after the queues have had theirs."""

_PIECE_HEAD: Final = 16
"""Bytes before a backlog's data in a frame, about. Like a packet's, they are in neither half."""

_HURRIED: Final = 6
"""Packets in a round trip that lone queued values may send while the pacer's window is shut."""


class Multiplexer:
    """`paced` is when the pacer allows queue frames."""

    def __init__(self, path: Path, scheduler: Scheduler) -> None:
        self._path, self._scheduler = path, scheduler
        self._lead = 0.0
        """Bytes by which the queues are ahead of their half of the link."""
        self._went_apart = False
        """Whether the last packet held only lone values, ahead of a backlog. The streams and the
        backlog pay alike for the first in a row."""
        self._hurried_until = -math.inf

    def due(self, queued: QueueSending, paced: float, patience: float, state_due: float) -> float:
        """When a packet may go for the queues. A lone value waits `patience` for the pacer."""
        rtt = self._path.usual_rtt
        if queued.lone_since < math.inf and self._lead <= _MOST_LEAD:
            return min(paced, max(queued.lone_since + patience, self._hurried_until - rtt))
        is_states_turn = self._lead > 0 and self._scheduler.ready and state_due < paced + rtt
        return max(paced, state_due) if is_states_turn else paced

    def fill(
        self, now: float, queued: QueueSending | None, paced: float, builder: Builder, room: Room
    ) -> tuple[Contents, bool]:
        """Lone values go first. A backlog and the streams then have equal bytes, for as long as
        both have something to send. `queued` is None unless it is ready. Says whether the packet
        must be answered."""
        if queued is None:
            self._lead = 0.0
            return builder.fill(room), False
        target, most = min(max(room.target, 2 * _LEAST_STATE), room.limit), limits.MAX_FRAMES
        state: Contents = b"", [], []
        has_lone = queued.lone_since < math.inf
        if hurried := now < paced:
            self._hurried_until = max(self._hurried_until, now) + self._path.usual_rtt / _HURRIED
        body, carried = b"", list[Carried]()
        if self._lead <= _MOST_LEAD or not self._scheduler.ready:
            space = min(max(target, LONE + frames.LONGEST_QUEUE_HEAD), room.limit)
            body, carried = queued.fill(now, space, most // 2, lone=True, backlog=False)
        asks, free = bool(carried), 0
        # A packet is read once its last byte has crossed, and a backlog would fill it up.
        if apart := has_lone and asks and queued.has_backlog:
            target, free = 0, len(body) * (not self._went_apart)
        self._went_apart = apart
        for is_states_turn in (self._lead > 0, self._lead <= 0):
            if (left := target - len(body) - len(state[0])) < _LEAST_STATE or hurried:
                break
            spare = most - len(carried) - len(state[1])
            if is_states_turn:
                state = builder.fill(Room(left, room.limit - len(body), room.updates, spare))
            else:
                more, also = queued.fill(now, left, spare, lone=not state[1], backlog=True)
                body, carried = body + more, carried + also
                free += _PIECE_HEAD * len(also) * queued.has_backlog
        contested = self._scheduler.ready or state[1]
        self._lead = self._lead + len(body) - len(state[0]) - free if contested else 0.0
        if not queued.has_backlog:
            self._lead = max(self._lead, 0.0)
        contents = state[0] + body, state[1] + carried, state[2]
        return contents, asks or (bool(carried) and not queued.has_backlog)
