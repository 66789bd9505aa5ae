"""A transfer at the vehicle's end, which speaks for the ground station.

It begins an upload only with all of it in hand, and then needs nothing more from the link.
"""

import math

from aoi_service.connectors.mavlink.frames import Address, Frame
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

_KEEP = 120.0
"""Seconds for which part of an upload waits for more."""

_TURN = 2.0
"""Seconds that a transfer waits for another client's to end, before it counts as late."""

_SILENCE, _ATTEMPTS = 2.0, 3
"""Seconds of a vehicle's silence after which an upload starts again, and how often it starts. A
vehicle repeats its own requests sooner. A lost final ACK is never repeated."""

_FIRST, _SECOND = 2, 10
"""Items that go with the count, and next. Each part occupies the client while a larger crosses."""

_GATHER = 0.25
"""Seconds after which the items of a slow vehicle go, however few."""


class _Job(Transfer):
    """A vehicle takes one transfer at a time, so each waits for its turn."""

    waiting = running = False
    outcome: Parcel | None = None
    """The answer that a repeated command gets."""

    def wait(self, now: float) -> None:
        self.waiting, self.due = True, now + _TURN

    def start(self, now: float) -> None:
        self.waiting, self.running = False, True

    def report(self, kind: Kind, *frames: Frame, prompt: bool = True) -> None:
        self.end.send(self.vehicle, self.client[0], Parcel(kind, frames, self.number), prompt)

    def finish(self, *ack: Frame) -> None:
        self.over, self.outcome = True, Parcel(Kind.END, ack, self.number)
        self.report(Kind.END, *ack)


class Push(_Job):
    def __init__(self, end: End, number: int, opening: Frame) -> None:
        super().__init__(end, number, opening)
        self._span, self._attempts = span_of(opening), 0
        self._items: dict[int, Frame] = {}

    def arrived(self, parcel: Parcel, now: float) -> None:
        if self.waiting or self.running:
            return
        for frame in parcel.frames:
            if frame.name in ITEMS and frame.get("seq") in self._span:
                self._items[frame.get("seq")] = frame
        self.due = now + _KEEP
        if parcel.kind is Kind.COMMIT and len(self._items) == len(self._span):
            self.wait(now)
        elif len(self._items) == len(self._span) - 1:
            self.report(Kind.READY, prompt=False)

    def start(self, now: float) -> None:
        super().start(now)
        self._attempts, self.due = self._attempts + 1, now + _SILENCE
        self.end.write(self.opening)

    def heard(self, frame: Frame, now: float) -> bool:
        if frame.name == "MISSION_ACK":
            self.finish(frame)
        elif frame.name in REQUESTS and (item := self._items.get(frame.get("seq"))):
            self.due = now + _SILENCE
            self.end.write(item)
        return True

    def wake(self, now: float) -> None:
        if self.running and self._attempts < _ATTEMPTS:
            self.start(now)
        else:
            self.finish()


class Pull(_Job):
    """It leaves the final ACK to the client."""

    def __init__(self, end: End, number: int, opening: Frame, now: float) -> None:
        super().__init__(end, number, opening)
        self._count: int | None = None
        self._have = self._tries = 0
        self._unsent: list[Frame] = []
        self._since = math.inf
        self.wait(now)

    def start(self, now: float) -> None:
        super().start(now)
        self._ask_next(now)

    def arrived(self, parcel: Parcel, now: float) -> None:
        if self.outcome:
            self.end.send(self.vehicle, self.client[0], self.outcome, True)

    def _ask_next(self, now: float) -> None:
        self._tries, self.due = self._tries + 1, now + RETRY
        if self._count is None:
            self.end.write(self.opening)
        else:
            self.ask(REQUESTS[0], self._have, self.client, self.vehicle)

    def heard(self, frame: Frame, now: float) -> bool:
        if frame.name == "MISSION_ACK":
            self.finish(frame)
        elif frame.name == "MISSION_COUNT" and self._count is None:
            self._count, self.vehicle = frame.get("count"), frame.source
            self._take(frame, now)
        elif frame.name in ITEMS and self._count and frame.get("seq") == self._have:
            self._have += 1
            self._take(frame, now)
        return True

    def _take(self, frame: Frame, now: float) -> None:
        self._unsent.append(frame)
        self._tries, self._since, self.over = 0, min(self._since, now), self._have == self._count
        full = self._have in (_FIRST, _FIRST + _SECOND) or len(self._unsent) >= PART
        if self.over or full or now - self._since > _GATHER:
            self.report(Kind.FETCHED, *self._unsent, prompt=not self.outcome)
            self.outcome = self.outcome or Parcel(Kind.FETCHED, tuple(self._unsent), self.number)
            self._unsent, self._since = [], math.inf
        if not self.over:
            self._ask_next(now)

    def wake(self, now: float) -> None:
        if self.running and self._tries < TRIES:
            self._ask_next(now)
        else:
            self.finish()


class VehicleEnd:
    def __init__(self, end: End) -> None:
        self._end = end
        self.transfers: dict[int, _Job] = {}
        self._done: Recent[int, tuple[Address, Parcel | None]] = Recent(16 * MAX_TRANSFERS)
        """How each ended, so that a repeated command starts nothing again and gets its answer."""

    def arrived(self, parcel: Parcel, is_here: bool, now: float) -> None:
        """`is_here` is whether the target of the parcel's first frame is."""
        number, opening = parcel.number, parcel.frames[0]
        if number in self._done:
            vehicle, outcome = self._done[number]
            if outcome:
                self._end.send(vehicle, opening.system, outcome, True)
            return
        if is_here and number not in self.transfers and self._make_room():
            if parcel.kind is Kind.FETCH and opening.name == "MISSION_REQUEST_LIST":
                self.transfers[number] = Pull(self._end, number, opening, now)
            elif opening.name in UPLOADS and span_of(opening):
                self.transfers[number] = Push(self._end, number, opening)
        if job := self.transfers.get(number):
            job.arrived(parcel, now)

    def _make_room(self) -> bool:
        """An upload that has begun at the vehicle is never the one to go."""
        idle = [number for number, job in self.transfers.items() if not job.running]
        if len(self.transfers) >= MAX_TRANSFERS and idle:
            del self.transfers[idle[0]]
        return len(self.transfers) < MAX_TRANSFERS

    def running(self, system: int) -> _Job | None:
        busy = (job for job in self.transfers.values() if job.running and not job.over)
        return next((job for job in busy if job.vehicle[0] == system), None)

    def heard(self, frame: Frame, now: float) -> bool:
        """Takes a local vehicle's frame. False if it belongs to no transfer."""
        job = self.running(frame.system)
        if not job or job.opening.target[1] not in (0, frame.component):
            return False
        ours = frame.target[0] in (0, job.client[0]) and frame.get("mission_type") == job.type
        return ours and job.heard(frame, now)

    def advance(self, now: float) -> None:
        for number, job in list(self.transfers.items()):
            if job.over:
                self._done[number] = job.vehicle, job.outcome
                del self.transfers[number]
            elif job.waiting and not self.running(job.vehicle[0]):
                job.start(now)
