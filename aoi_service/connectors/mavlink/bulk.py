"""Parameters, files and logs, which a vehicle gives far faster than the link takes them."""

import math
from collections import deque
from collections.abc import Callable, Hashable
from functools import partial

from aoi_service.connectors.mavlink.classes import FILES, PARAMETERS, Class, class_of
from aoi_service.connectors.mavlink.frames import Address, Frame
from aoi_service.connectors.mavlink.retries import FTP_RESET, FTP_TERMINATE, Ftp

MAX_BACKLOG = 16_384
"""Frames of one source's parameters that wait here, and of its files: 1.3 MB of those or more."""

_WINDOW = 16
"""Values of each that are on their way. The rest can be dropped if the client gives up."""

_BATCH = {PARAMETERS: 1600, FILES: 600}
"""Bytes of payloads that fill a value. Once deflated, both are about the second."""

_GATHER = {PARAMETERS: 0.05, FILES: 0.005}
"""Seconds for which a frame waits for others. A file's client may wait for each answer."""

Publish = Callable[[tuple[Frame, ...], Class, float, Callable[[], None]], None]
"""Takes frames, their class, the time, and what to call when they have settled."""


class _Backlog:
    def __init__(self) -> None:
        self.frames: deque[Frame] = deque()
        self.due = math.inf
        self.unsettled = 0

    def take(self, size: int, now: float) -> list[Frame]:
        """Frames of one message, if they fill `size` bytes or have waited long enough."""
        count = 0
        for frame in self.frames:
            if size <= 0 or frame.id != self.frames[0].id:
                break
            count, size = count + 1, size - len(frame.payload)
        else:
            count *= size <= 0 or now >= self.due
        return [self.frames.popleft() for _ in range(count)]


class Bulk:
    def __init__(self, publish: Publish) -> None:
        self._publish = publish
        self._backlogs: dict[tuple[Address, Class], _Backlog] = {}
        self._newest: dict[Hashable, Frame] = {}
        """The newest frame on its way for each parameter, and each frame of a file."""

    def has(self, frame: Frame) -> bool:
        """Whether a value of this parameter is on its way."""
        return _key(frame) in self._newest

    def add(self, frame: Frame, now: float, always: bool = False) -> bool:
        """False if there is no room. A vehicle that is asked again sends again what is still on
        its way, which is left out unless it must `always` go."""
        same, kind = self._newest.get(key := _key(frame)), class_of(frame)
        if same and same.payload == frame.payload and not always:
            return True
        if frame.signature:  # It must keep its place among its source's other frames.
            self._newest[key] = frame
            self._publish((frame,), kind, now, partial(self._forget, frame))
            return True
        backlog = self._backlogs.setdefault((frame.source, kind), _Backlog())
        if has_room := len(backlog.frames) < MAX_BACKLOG:
            self._newest[key], backlog.due = frame, min(backlog.due, now + _GATHER[kind])
            backlog.frames.append(frame)
        return has_room

    def heard_far(self, frame: Frame) -> None:
        """Drops the rest of a file or a log that this frame's client no longer wants."""
        ftp = Ftp.of(frame)
        if not (
            ftp.opcode in (FTP_TERMINATE, FTP_RESET) if ftp else frame.name == "LOG_REQUEST_END"
        ):
            return

        def is_unwanted(waiting: Frame) -> bool:
            if not (ftp and (reply := Ftp.of(waiting))):
                return not ftp and waiting.name == "LOG_DATA"
            same_session = ftp.opcode == FTP_RESET or reply.session == ftp.session
            return same_session and waiting.target[0] == frame.system

        for (source, _), backlog in self._backlogs.items():
            if source[0] == frame.target[0] and frame.target[1] in (0, source[1]):
                self._forget(*filter(is_unwanted, backlog.frames))
                backlog.frames = deque(each for each in backlog.frames if not is_unwanted(each))

    def advance(self, now: float) -> float:
        """Publishes what may go, and gives when more will, unless a value settles first."""
        for (source, kind), backlog in list(self._backlogs.items()):
            while backlog.unsettled < _WINDOW and (batch := backlog.take(_BATCH[kind], now)):
                backlog.unsettled += 1
                backlog.due = now + _GATHER[kind]
                self._publish(tuple(batch), kind, now, partial(self._settle, backlog, batch))
            if not backlog.frames:
                backlog.due = math.inf
                if not backlog.unsettled:
                    del self._backlogs[source, kind]
        open_ones = (each for each in self._backlogs.values() if each.unsettled < _WINDOW)
        return min((each.due for each in open_ones), default=math.inf)

    def _settle(self, backlog: _Backlog, batch: list[Frame]) -> None:
        backlog.unsettled -= 1
        self._forget(*batch)

    def _forget(self, *frames: Frame) -> None:
        for frame in frames:
            if self._newest.get(key := _key(frame)) is frame:
                del self._newest[key]


def _key(frame: Frame) -> Hashable:
    is_parameter = class_of(frame) is PARAMETERS
    return frame.source, frame.id, frame.get("param_id") if is_parameter else frame.payload
