"""Puts each local frame that must cross into its stream."""

import math
from collections import deque
from collections.abc import Callable, Hashable
from functools import partial

from aoi_service.connectors.mavlink import classes
from aoi_service.connectors.mavlink.classes import Class, class_of, instance_of
from aoi_service.connectors.mavlink.frames import Address, Frame
from aoi_service.connectors.mavlink.order import Numbering
from aoi_service.connectors.mavlink.parcels import Kind, Parcel
from aoi_service.connectors.mavlink.recent import Recent
from aoi_service.connectors.mavlink.retries import FTP_RESET, FTP_TERMINATE, Crossing, Ftp
from aoi_service.connectors.mavlink.routes import Routes
from aoi_service.connectors.mavlink.streams import Link, Streams

MAX_FILE_FRAMES = 16_384
"""Frames of one source's files and logs that wait here: 1.3 MB of a file or more."""

MAX_SOURCES = 1024
"""Sources that each table here holds. Past it, the oldest is forgotten."""

_FILE_WINDOW = 128
"""Of those frames, how many are on their way. The rest can be dropped if the client gives up."""

_BATCH, _GATHER = 64, 0.05
"""Parameters in one value, and seconds for which the first waits for the rest. A list then takes
under two thirds of the bytes."""

_SEALED = "signed"
"""The one queue of a source's sealed frames, and a part of their streams' names."""

_SEALED_BACKLOG = 32
"""Queued sealed frames behind which state would arrive only to be outdated."""

_RTCM_FRAGMENT = 180
"""Bytes in each fragment of an RTCM message but its last."""


def sequence_of(frame: Frame) -> Hashable:
    """What the frames have in common among which it must keep its place, or None."""
    if frame.signature:
        return frame.source
    return (frame.source, frame.target) if frame.name == "MANUAL_CONTROL" else None


class Outgoing:
    def __init__(self, link: Link, routes: Routes, streams: Streams) -> None:
        self._link, self._routes, self._streams = link, routes, streams
        self._numberings: Recent[Hashable, Numbering] = Recent(MAX_SOURCES)
        self._buttons: Recent[Hashable, tuple[int, int]] = Recent(MAX_SOURCES)
        self._fragments: Recent[Address, tuple[float, list[Frame]]] = Recent(MAX_SOURCES)
        self._files: dict[Address, deque[Frame]] = {}
        self._batches: dict[tuple[Address, int], tuple[float, list[Frame]]] = {}
        self._bulk: dict[Hashable, Frame] = {}
        """The newest frame on its way for each parameter, and each frame of a file."""

    def send(self, frame: Frame, crossing: Crossing, awaited: bool, now: float) -> None:
        """`awaited` is for a parameter that a client has asked for by name."""
        kind = class_of(frame)
        if frame.name == "MANUAL_CONTROL" and self._buttons_changed(frame):
            self._publish((frame,), classes.BUTTONS, now, "buttons")
        elif frame.name == "GPS_RTCM_DATA" and not frame.signature:
            self._gather(frame, now)
        elif kind is classes.PARAMETERS and awaited and not frame.signature:
            self._publish((frame,), classes.EVENT, now, "reply")
            if _bulk_key(frame) in self._bulk:  # Or its old value would be the last to arrive.
                self._send_bulk(frame, kind, now)
        elif kind in (classes.PARAMETERS, classes.FILES):
            self._send_bulk(frame, kind, now, awaited)
        elif request := crossing.request:
            request.on_its_way = True
            self._publish((frame,), kind, crossing.born, None, request.settle, crossing.repeat)
        else:
            self._publish((frame,), kind, now)

    def heard_far(self, frame: Frame) -> None:
        """Drops the rest of a file or a log that this frame's client no longer wants."""
        ftp = Ftp.of(frame)
        if frame.name != "LOG_REQUEST_END" and not (
            ftp and ftp.opcode in (FTP_TERMINATE, FTP_RESET)
        ):
            return

        def is_unwanted(waiting: Frame) -> bool:
            if not (ftp and (reply := Ftp.of(waiting))):
                return not ftp and waiting.name == "LOG_DATA"
            same_session = ftp.opcode == FTP_RESET or reply.session == ftp.session
            return same_session and waiting.target[0] == frame.system

        for source, backlog in self._files.items():
            if source[0] == frame.target[0] and frame.target[1] in (0, source[1]):
                self._forget(*filter(is_unwanted, backlog))
                self._files[source] = deque(each for each in backlog if not is_unwanted(each))

    def _buttons_changed(self, frame: Frame) -> bool:
        key, buttons = (frame.source, frame.target), (frame.get("buttons"), frame.get("buttons2"))
        before = self._buttons.pop(key, (0, 0))
        self._buttons[key] = buttons
        return buttons != before

    def _gather(self, frame: Frame, now: float) -> None:
        """A group of fragments goes when it is complete, or when the next shows that it was."""
        born, group = self._fragments.pop(frame.source, (now, []))
        flags = frame.get("flags")
        if group and flags != group[-1].get("flags") + 2:
            self._publish(tuple(group), classes.CORRECTION, born)
            born, group = now, []
        if flags & 1 and flags >> 1 & 3 < 3 and frame.get("len") >= _RTCM_FRAGMENT:
            self._fragments[frame.source] = born, [*group, frame]
        else:
            self._publish((*group, frame), classes.CORRECTION, born)

    def _send_bulk(self, frame: Frame, kind: Class, now: float, always: bool = False) -> None:
        """A vehicle that is asked again sends again what is still on its way."""
        same = self._bulk.get(key := _bulk_key(frame))
        if same and same.payload == frame.payload and not always:
            return
        if frame.signature:
            self._bulk[key] = frame
            self._publish((frame,), kind, now, None, partial(self._forget, frame))
        elif kind is classes.PARAMETERS:
            self._bulk[key] = frame
            _, batch = self._batches.setdefault((frame.source, frame.id), (now, []))
            batch.append(frame)
            if len(batch) == _BATCH:
                self._send_batch((frame.source, frame.id))
        elif len(backlog := self._files.setdefault(frame.source, deque())) < MAX_FILE_FRAMES:
            self._bulk[key] = frame
            backlog.append(frame)
        else:
            self._link.dropped("queue_full", "the link is too slow for a file or a log")

    def _send_batch(self, key: tuple[Address, int]) -> None:
        born, batch = self._batches.pop(key)
        self._publish(tuple(batch), classes.PARAMETERS, born, None, partial(self._forget, *batch))

    @property
    def due(self) -> float:
        return min((born + _GATHER for born, _ in self._batches.values()), default=math.inf)

    def advance(self, now: float) -> None:
        for key in [key for key, (born, _) in self._batches.items() if now >= born + _GATHER]:
            self._send_batch(key)
        for source, backlog in list(self._files.items()):
            while backlog and self._streams.backlog(source, "files") < _FILE_WINDOW:
                frame = backlog.popleft()
                self._publish((frame,), classes.FILES, now, None, partial(self._forget, frame))
            if not backlog:
                del self._files[source]

    def _forget(self, *frames: Frame) -> None:
        for frame in frames:
            if self._bulk.get(key := _bulk_key(frame)) is frame:
                del self._bulk[key]

    def _publish(
        self,
        frames: tuple[Frame, ...],
        kind: Class,
        born: float,
        label: str | None = None,
        settled: Callable[[], None] = lambda: None,
        repeat: bool = False,
    ) -> None:
        frame, numbers = frames[0], (0, 0)
        source, target = frame.source, frame.target[0]
        if kind.margin is None and self._routes.is_station(frame.system):
            kind = kind._replace(margin=classes.COMMAND.margin, least=classes.COMMAND.least)
        if frame.signature and kind.order:
            kind, label = kind._replace(order=_SEALED), "/".join(filter(None, (_SEALED, label)))
        elif frame.signature and self._streams.backlog(source, _SEALED) > _SEALED_BACKLOG:
            return
        if sequence := sequence_of(frame):
            numbering = self._numberings.get(sequence) or Numbering()
            self._numberings[sequence] = numbering
            expiry = kind.expiry(self._routes.round_trip(target))
            numbers = numbering.next(bool(kind.order), expiry, born)
        name = f"{label}/{frame.name}" if label else frame.name
        parcel = Parcel(Kind.REPEAT if repeat else Kind.FRAMES, frames, *numbers)
        instance = None if kind.order else instance_of(frame)
        self._streams.send(source, target, name, kind, parcel, born, instance, settled)


def _bulk_key(frame: Frame) -> Hashable:
    is_parameter = class_of(frame) is classes.PARAMETERS
    return frame.source, frame.id, frame.get("param_id") if is_parameter else frame.payload
