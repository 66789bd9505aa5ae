"""One end of the bridge, with no I/O: frames from its ports, and values from the link."""

import math
import random
from collections.abc import Hashable
from typing import NamedTuple

from aoi_service.connectors.mavlink import classes
from aoi_service.connectors.mavlink.classes import class_of, instance_of
from aoi_service.connectors.mavlink.frames import Address, Frame
from aoi_service.connectors.mavlink.missions.station import StationEnd
from aoi_service.connectors.mavlink.missions.transfer import UPLOADS, Transfer, is_mission
from aoi_service.connectors.mavlink.missions.vehicle import VehicleEnd
from aoi_service.connectors.mavlink.order import Arrival, Sequence
from aoi_service.connectors.mavlink.outbox import Entry, Outbox
from aoi_service.connectors.mavlink.outgoing import MAX_SOURCES, Outgoing, sequence_of
from aoi_service.connectors.mavlink.parcels import Kind, Parcel, unpack
from aoi_service.connectors.mavlink.recent import Recent
from aoi_service.connectors.mavlink.retries import Asked, Served
from aoi_service.connectors.mavlink.routes import Routes
from aoi_service.connectors.mavlink.streams import Link, Streams

_SWEEP = 10.0
"""Seconds between looks for streams that have ended."""

_SILENT = 5.0
"""Seconds without a frame after which a far vehicle counts as out of reach, as in ArduPilot."""


class Value(NamedTuple):
    """One that has come over the link."""

    stream: str
    data: object
    sender: bytes
    queued: bool
    born: float
    uncertainty: float
    expires: float


class Router:
    """After any input, call `advance`, and then write what each port's `Outbox` gives."""

    def __init__(self, link: Link, chance: random.Random, now: float) -> None:
        self.routes = Routes()
        self._link, self._began, self._swept, self._now = link, now, now, now
        self._streams = Streams(link, self.routes)
        self._outgoing = Outgoing(link, self.routes, self._streams)
        self._asked, self._served = Asked(), Served()
        self._station, self._vehicle = StationEnd(self, chance), VehicleEnd(self)
        self._sequences: Recent[Hashable, Sequence] = Recent(MAX_SOURCES)

    def heard(self, port: Outbox, frame: Frame, now: float) -> None:
        self._now = now
        if self.routes.is_echo(frame, port):
            return self._link.dropped("source_error", "an endpoint sends back what it is sent")
        if frame.signature and port.signer:
            if (checked := port.signer.check(frame)) is None:
                return self._link.dropped("source_error", "a signature is wrong, or replayed")
            frame = checked
        self.routes.heard_here(frame, port)
        if self._belongs_to_transfer(frame, now):
            return None
        if ports := self.routes.ports_for(frame):
            self._put(self._local_entry(frame), ports)
        if self.routes.may_be_far(target := frame.target):
            awaited = self._served.answer(frame, now)
            if crossing := self._asked.request(frame, self.round_trip(target[0]), now):
                self._outgoing.send(frame, crossing, awaited, now)
        return None

    def _belongs_to_transfer(self, frame: Frame, now: float) -> bool:
        if frame.name == "MISSION_CLEAR_ALL":
            self._station.forget(frame)
        if not is_mission(frame):
            return False
        if self._vehicle.heard(frame._replace(signature=b""), now):
            return True
        routes = self.routes
        if routes.is_autopilot(frame.source):
            return False
        if not (frame.target[0] or frame.signature) and len(vehicles := routes.vehicles()) == 1:
            frame = frame.aimed_at(vehicles[0])
        if routes.is_station(frame.target[0]) or not routes.may_be_far(frame.target):
            return False
        # A client that signs would refuse our requests, and one that asks all hears from many.
        if frame.signature or not frame.target[0]:
            if frame.name in UPLOADS:
                cure = "a signing-key to each endpoint" if frame.signature else "it a target system"
                self._link.warn(
                    f"an upload goes item by item, so a cut can leave part: give {cure}"
                )
            return False
        return self._station.heard(frame, now)

    def _local_entry(self, frame: Frame) -> Entry:
        kind = class_of(frame)
        expiry = kind.expiry(0.0)
        stream = None if kind.order else (frame.source, frame.id, instance_of(frame))
        return Entry(frame, kind, math.inf if expiry is None else self._now + expiry, stream)

    def _put(self, entry: Entry, ports: list[Outbox]) -> None:
        for port in ports:
            port.put(entry)

    def arrived(self, value: Value, now: float) -> None:
        self._now = now
        if not value.queued and value.born < self._began:
            return  # A hub kept it, and a frame does not say how old it is.
        if (parcel := unpack(value.data)) is None:
            self._link.dropped(
                "sink_error", "a value under mavlink/ is not from a bridge like this"
            )
        elif parcel.kind in (Kind.FRAMES, Kind.REPEAT):
            for frame in parcel.frames:
                self._take(frame, parcel, value, now)
        elif all(is_mission(frame) and not frame.signature for frame in parcel.frames):
            self._take_step(parcel, value, now)

    def _take(self, frame: Frame, parcel: Parcel, value: Value, now: float) -> None:
        self.routes.heard_far(frame, 2 * value.uncertainty, now)
        entry = Entry(frame, class_of(frame), value.expires, None if value.queued else value.stream)
        arrival = Arrival(entry, value.born, value.uncertainty, parcel.kind is Kind.REPEAT)
        if not parcel.number:
            return self._pass_on(arrival, now)
        key = value.sender, sequence_of(frame)
        self._sequences[key] = sequence = self._sequences.get(key) or Sequence()
        if not sequence.add(arrival, parcel.number, parcel.after, now) and value.queued:
            self._link.dropped("sink_error", "a queued frame was overtaken")
        return None

    def _take_step(self, parcel: Parcel, value: Value, now: float) -> None:
        for transfer in self._station.transfers.values():
            if transfer.number == parcel.number and not transfer.over:
                return transfer.arrived(parcel, now)
        if parcel.frames and parcel.kind in (Kind.ITEMS, Kind.COMMIT, Kind.FETCH):
            first = parcel.frames[0]
            self.routes.heard_far(first, 2 * value.uncertainty, now)
            self._vehicle.arrived(parcel, self.routes.is_here(first.target), now)
        return None

    def _pass_on(self, arrival: Arrival, now: float) -> None:
        frame = arrival.entry.frame
        if not (ports := self.routes.ports_for(frame)):
            return
        if is_mission(frame) and (
            self._station.is_stray(frame) or self._vehicle.running(frame.target[0])
        ):
            return
        self._outgoing.bulk.heard_far(frame)
        in_time = self._asked.answer(frame, arrival.born + arrival.uncertainty, now)
        if in_time and self._served.request(frame, arrival.repeat, now):
            self._put(arrival.entry, ports)

    def _transfers(self) -> list[Transfer]:
        both = *self._station.transfers.values(), *self._vehicle.transfers.values()
        return [each for each in both if not each.over]

    def advance(self, now: float) -> float:
        """Does what is due, and gives the time at which to call it again."""
        self._now = now
        for sequence in self._sequences.values():
            for arrival in sequence.take(now):
                self._pass_on(arrival, now)
        for transfer in self._transfers():
            if now >= transfer.due:
                transfer.wake(now)
        self._vehicle.advance(now)
        bulk_due = self._outgoing.bulk.advance(now)
        if now >= self._swept + _SWEEP:
            self._swept = now
            self._streams.sweep(now)
        dues = [each.due for each in self._transfers()]
        dues += [each.due for each in self._sequences.values()]
        return min(self._swept + _SWEEP, bulk_due, *dues)

    # What a transfer needs of its end.

    def write(self, frame: Frame) -> None:
        self._put(self._local_entry(frame), self.routes.ports_for(frame))

    def send(self, source: Address, target: int, parcel: Parcel, prompt: bool) -> None:
        hurried = classes.ANSWER if parcel.kind in (Kind.FETCHED, Kind.END) else classes.COMMAND
        label, kind = ("transfer", hurried) if prompt else ("items", classes.MISSION)
        self._streams.send(source, target, f"mission/{label}", kind, parcel, self._now)

    def round_trip(self, system: int) -> float:
        return self.routes.round_trip(system)

    def is_heard(self, system: int, now: float) -> bool:
        return now - self.routes.last_heard((system, 0)) < _SILENT + self.round_trip(system)
