"""Puts each local frame that must cross into its stream."""

from collections.abc import Callable, Hashable

from aoi_service.connectors.mavlink import classes
from aoi_service.connectors.mavlink.bulk import Bulk
from aoi_service.connectors.mavlink.classes import Class, class_of, instance_of
from aoi_service.connectors.mavlink.frames import Address, Frame
from aoi_service.connectors.mavlink.order import Numbering
from aoi_service.connectors.mavlink.parcels import Kind, Parcel
from aoi_service.connectors.mavlink.recent import Recent
from aoi_service.connectors.mavlink.retries import Crossing
from aoi_service.connectors.mavlink.routes import Routes
from aoi_service.connectors.mavlink.streams import Link, Streams

MAX_SOURCES = 1024
"""Sources that each table here holds. Past it, the oldest is forgotten."""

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
        self.bulk = Bulk(self._publish)

    def send(self, frame: Frame, crossing: Crossing, awaited: bool, now: float) -> None:
        """`awaited` is for a parameter that a client has asked for by name."""
        kind = class_of(frame)
        if frame.name == "MANUAL_CONTROL" and self._buttons_changed(frame):
            self._publish((frame,), classes.BUTTONS, now, label="buttons")
        elif frame.name == "GPS_RTCM_DATA" and not frame.signature:
            self._gather(frame, now)
        elif kind is classes.PARAMETERS and awaited and not frame.signature:
            self._publish((frame,), classes.ANSWER, now, label="reply")
            if self.bulk.has(frame):  # Or its old value would be the last to arrive.
                self._send_bulk(frame, now)
        elif kind in (classes.PARAMETERS, classes.FILES):
            self._send_bulk(frame, now, awaited)
        elif request := crossing.request:
            request.on_its_way = True
            self._publish((frame,), kind, crossing.born, request.settle, repeat=crossing.repeat)
        else:
            self._publish((frame,), kind, now)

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

    def _send_bulk(self, frame: Frame, now: float, always: bool = False) -> None:
        if not self.bulk.add(frame, now, always):
            self._link.dropped("queue_full", "the link is too slow for a file or a log")

    def _publish(
        self,
        frames: tuple[Frame, ...],
        kind: Class,
        born: float,
        settled: Callable[[], None] = lambda: None,
        *,
        label: str | None = None,
        repeat: bool = False,
    ) -> None:
        frame, numbers = frames[0], (0, 0)
        source, target = frame.source, frame.target[0]
        routes = self._routes
        # Whatever a station says may be a command, and so may a stranger's unknown message.
        is_unknown = kind is classes.OTHER and not routes.is_vehicle(frame.system)
        if (kind.margin is None or kind.bulk) and (is_unknown or routes.is_station(frame.system)):
            kind = kind._replace(margin=classes.COMMAND.margin, least=classes.COMMAND.least)
        elif kind.bulk and frame.signature:
            kind = kind._replace(margin=None)  # It is in no batch, so it needs a block to deflate.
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
