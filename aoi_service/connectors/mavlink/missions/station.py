"""A transfer at the ground station's end, which speaks for the vehicle.

It makes up requests for items and nothing else. Counts, items and the final ACK are the vehicle's.
"""

import math
import random

from aoi_service.connectors.mavlink.frames import Frame, build
from aoi_service.connectors.mavlink.missions.transfer import (
    ITEMS,
    MAX_TRANSFERS,
    PART,
    REQUESTS,
    RETRY,
    TRIES,
    UPLOADS,
    End,
    Transfer,
    span_of,
)
from aoi_service.connectors.mavlink.parcels import Kind, Parcel
from aoi_service.connectors.mavlink.recent import Recent
from aoi_service.connectors.mavlink.retries import ANSWER_TIME

_STALL = 0.9
"""Seconds for which a client can be left without a word. Scripts often allow 1, QGroundControl
1.5 and MAVSDK 2.5."""

_FEW = 4
"""Items that cross as one command, with no need to send them ahead."""

_PATIENCE = 30.0
"""Seconds for which a client that has sent or asked for all it needs is taken to wait."""

_GAVE_UP = 3.0
"""Seconds of silence which show that a client that answered before has given up."""

_LONGEST = 600.0
"""Seconds after which an upload is abandoned."""

_CROSSING = 0.2
"""Seconds within which a repeated request and our count can pass each other."""

_ACK_YIELDS = 0.25
"""Round trips for which a download's final ACK waits. No client waits for it, and a command that
follows it may have no time to spare."""

_UNSUPPORTED = 3
_GLOBAL_FRAMES, _MISSION_FRAME = (0, 3, 5, 6, 10, 11), 2


class Upload(Transfer):
    """The items go ahead, and the last is the command to begin, which expires like any other.

    While they cross, the client is kept waiting by asking again for its last two. MAVSDK gives up
    on one item that is asked for five times, and starts counting again at the next.
    """

    def __init__(self, end: End, number: int, opening: Frame, now: float) -> None:
        super().__init__(end, number, opening)
        span = span_of(opening)
        self._first, self._next, self._stop = span.start, span.start, span.stop
        self._unsent, self._ready = [opening], len(span) <= _FEW
        self._request, self._tries = REQUESTS[0], 0
        self._began = self._heard = now
        self._committed, self._patience, self._holding = -math.inf, _PATIENCE, False
        self._ask_next(now)

    def is_repeated_by(self, frame: Frame) -> bool:
        return self._next == self._first and frame.payload == self.opening.payload

    def heard(self, frame: Frame, now: float) -> bool:
        self._heard = now
        if frame.name == "MISSION_ACK":  # It cancels, or only dislikes the older request.
            self.over = frame.get("type") != _UNSUPPORTED or self._request == REQUESTS[0]
        elif frame.name in ITEMS and self._next == self._stop:
            self._patience = _GAVE_UP
        elif frame.name in ITEMS and frame.get("seq") == self._next:
            self._next, self._tries = self._next + 1, 0
            self._unsent.append(frame)
            self._go_on(now)
        return frame.name not in REQUESTS

    def _go_on(self, now: float) -> None:
        if self._next == self._stop:
            self.due = now + _STALL
            return self._commit(now)
        self._holding = self._next == self._stop - 1 and not self._ready
        if self._holding or len(self._unsent) >= PART:
            self._send(Kind.ITEMS)
            self._unsent = []
        if self._holding:
            self.due = now + _STALL
            return None
        return self._ask_next(now)

    def _ask_next(self, now: float) -> None:
        if (
            self._next == self._first
        ):  # Some scripts know only the older request, which ArduPilot sends.
            self._request = REQUESTS[self._tries % 2]
        self._holding, self._tries, self.due = False, self._tries + 1, now + RETRY
        self.ask(self._request, self._next, self.vehicle, self.client)

    def _commit(self, now: float) -> None:
        again = now - self._committed > self.end.round_trip(self.vehicle[0]) + _STALL
        if self._ready and self._next == self._stop and again:
            self._committed = now
            self._send(Kind.COMMIT)

    def _send(self, kind: Kind) -> None:
        parcel = Parcel(kind, tuple(self._unsent), self.number)
        self.end.send(self.client, self.vehicle[0], parcel, kind is Kind.COMMIT)

    def arrived(self, parcel: Parcel, now: float) -> None:
        if parcel.kind is Kind.END:
            self.over = True
            for frame in parcel.frames:
                self.end.write(frame)
        elif parcel.kind is Kind.READY:
            self._ready = True
            if self._holding:
                self._ask_next(now)
            self._commit(now)

    def wake(self, now: float) -> None:
        gone = now - self._heard > self._patience or now - self._began > _LONGEST
        if gone or self._tries >= TRIES or not self.end.is_heard(self.vehicle[0], now):
            self.over = True
        elif self._next < self._stop:
            self._ask_next(now)
        else:
            self.due = now + _STALL
            if self._stop - self._first > 1:
                for seq in self._stop - 2, self._stop - 1:
                    self.ask(self._request, seq, self.vehicle, self.client)
            if now - self._heard < _GAVE_UP - _STALL:
                self._commit(now)


class Download(Transfer):
    """The count comes with the first items, which are given out slowly until the rest is here."""

    def __init__(self, end: End, number: int, opening: Frame, now: float) -> None:
        super().__init__(end, number, opening)
        self._began = self._heard = now
        self._count: int | None = None
        self._counted = math.inf
        self._items: dict[int, Frame] = {}
        self._wanted: dict[int, tuple[float, str]] = {}
        self._ack: Frame | None = None
        self._fetch(now)
        self._serve(now)

    def _fetch(self, now: float) -> None:
        self._fetched = now
        parcel = Parcel(Kind.FETCH, (self.opening,), self.number)
        self.end.send(self.client, self.vehicle[0], parcel, True)

    def is_repeated_at(self, now: float) -> bool:
        """Whether a request for the list is for the count that is coming, or was just given.
        A second count would make MAVSDK start again and keep the items that it has."""
        if self._count is None:
            return now - self._heard < _GAVE_UP
        timer_may_have_run = self._counted - self._began > ANSWER_TIME
        return (
            timer_may_have_run and now - self._counted < _CROSSING and self._heard <= self._counted
        )

    def heard(self, frame: Frame, now: float) -> bool:
        if frame.name == "MISSION_REQUEST_LIST":
            if self._count is None:
                self._heard = now
                if now - self._fetched > self.end.round_trip(self.vehicle[0]) + _STALL:
                    self._fetch(now)
            return True
        if frame.name in REQUESTS and frame.get("seq") < (self._count or 0):
            self._heard = now
            self._wanted.setdefault(frame.get("seq"), (now + _STALL, frame.name))
            self._serve(now)
            return True
        if frame.name == "MISSION_ACK":
            self._ack, self.due = frame, now + _ACK_YIELDS * self.end.round_trip(self.vehicle[0])
        return frame.name == "MISSION_ACK"

    def flush(self) -> None:
        """The vehicle must have the client's final ACK before anything of another transfer."""
        if self._ack and not self.over:
            self.over = True
            self.end.send(self.client, self.vehicle[0], Parcel(Kind.FRAMES, (self._ack,)), True)

    def arrived(self, parcel: Parcel, now: float) -> None:
        if self._ack:
            return
        self.over = parcel.kind is Kind.END
        for frame in parcel.frames:
            if frame.name in ITEMS:
                self._items[frame.get("seq")] = frame
            elif frame.name == "MISSION_COUNT" and self._count is None:
                self._count, self._counted = frame.get("count"), now
                self.end.write(frame)
            elif self.over:
                self.end.write(frame)
        self._serve(now)

    def wake(self, now: float) -> None:
        self.flush()
        self.over |= now >= self._heard + _PATIENCE
        self._serve(now)

    def _serve(self, now: float) -> None:
        self.due, whole = self._heard + _PATIENCE, len(self._items) == self._count
        for seq, (due, request) in sorted(self._wanted.items()):
            if seq in self._items and (whole or now >= due):
                del self._wanted[seq]
                item = self._items[seq]
                self.end.write(item if request == REQUESTS[0] else _as_floats(item))
            elif seq in self._items:
                self.due = min(self.due, due)


def _as_floats(item: Frame) -> Frame:
    """The MISSION_ITEM with which a vehicle answers the older request."""
    if item.name != ITEMS[0] or not item.definition:
        return item
    fields = {name: item.get(name) for name in item.definition.fields}
    frame = fields["frame"]
    scale = 1e7 if frame in _GLOBAL_FRAMES else 1 if frame == _MISSION_FRAME else 1e4
    fields |= {"x": fields["x"] / scale, "y": fields["y"] / scale}
    return build(ITEMS[1], item.source, item, **fields)


class StationEnd:
    """A client has one transfer of each type of mission with each vehicle."""

    def __init__(self, end: End, chance: random.Random) -> None:
        self._end, self._chance = end, chance
        self.transfers: Recent[tuple[object, ...], Transfer] = Recent(MAX_TRANSFERS)

    def heard(self, frame: Frame, now: float) -> bool:
        """Takes a local client's frame for a far vehicle. False if it is to cross as it is."""
        self._flush()
        key = frame.source, frame.target[0], frame.get("mission_type")
        transfer = self.transfers.get(key)
        if transfer and transfer.over:
            transfer = None
        if frame.name == "MISSION_REQUEST_LIST":
            if not (isinstance(transfer, Download) and transfer.is_repeated_at(now)):
                self.transfers[key] = Download(self._end, self._number(), frame, now)
                return True
        elif frame.name in UPLOADS:
            if isinstance(transfer, Upload) and transfer.is_repeated_by(frame):
                return True
            self.transfers.pop(key, None)
            if span_of(frame) and self._end.is_heard(frame.target[0], now):
                self.transfers[key] = Upload(self._end, self._number(), frame, now)
            return bool(span_of(frame))  # An empty mission is whole in its count.
        return bool(transfer and transfer.heard(frame, now))

    def forget(self, frame: Frame) -> None:
        """The client has turned to something else, which the vehicle answers itself."""
        self._flush()
        for key in [key for key in self.transfers if key[:2] == (frame.source, frame.target[0])]:
            del self.transfers[key]

    def _flush(self) -> None:
        for transfer in self.transfers.values():
            if isinstance(transfer, Download):
                transfer.flush()

    def is_stray(self, frame: Frame) -> bool:
        """Whether a far vehicle's frame is left over from before, and would upset a transfer."""
        key = frame.target, frame.system, frame.get("mission_type")
        return key in self.transfers and not self.transfers[key].over

    def _number(self) -> int:
        return self._chance.randrange(1, 1 << 32)
