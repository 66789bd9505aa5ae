"""What both ends of a transfer share."""

import math
from typing import Protocol

from aoi_service.connectors.mavlink.frames import Address, Frame, build
from aoi_service.connectors.mavlink.parcels import Parcel

MAX_TRANSFERS = 16
"""At each end. Past it, the oldest is abandoned."""

PART = 64
"""Items in one parcel."""

ITEMS = ("MISSION_ITEM_INT", "MISSION_ITEM")
REQUESTS = ("MISSION_REQUEST_INT", "MISSION_REQUEST")
UPLOADS = ("MISSION_COUNT", "MISSION_WRITE_PARTIAL_LIST")
MESSAGES = (*ITEMS, *REQUESTS, *UPLOADS, "MISSION_REQUEST_LIST", "MISSION_ACK")

RETRY, TRIES = 0.5, 6
"""Seconds after which a local request is repeated, and how often it is sent."""

_GUIDED = 2
"""From this value of `current`, an item is ArduPilot's command to go somewhere at once."""


class End(Protocol):
    def write(self, frame: Frame) -> None:
        """To the local peer that it names."""

    def send(self, source: Address, target: int, parcel: Parcel, prompt: bool) -> None:
        """Over the link. A prompt parcel is a command: it does not wait, and it expires."""

    def round_trip(self, system: int) -> float: ...

    def is_heard(self, system: int, now: float) -> bool:
        """Whether the link still brings frames from it."""


def is_mission(frame: Frame) -> bool:
    """Whether it is a step of a transfer."""
    guided = frame.name in ITEMS and frame.get("current") >= _GUIDED
    return frame.name in MESSAGES and not guided


def span_of(opening: Frame) -> range:
    """The items of an upload."""
    if opening.name == "MISSION_COUNT":
        return range(opening.get("count"))
    first = opening.get("start_index")
    return range(first, opening.get("end_index") + 1 if first >= 0 else first)


class Transfer:
    """One upload or download, at one end. `opening` is the client's first frame."""

    def __init__(self, end: End, number: int, opening: Frame) -> None:
        self.end, self.number, self.opening = end, number, opening
        self.client, self.type = opening.source, opening.get("mission_type")
        self.vehicle = opening.target[0], opening.target[1] or 1
        self.due = math.inf
        """When `wake` is to be called."""
        self.over = False

    def wake(self, now: float) -> None:
        self.over = True

    def heard(self, frame: Frame, now: float) -> bool:
        """Takes a frame from the local peer. False if it is none of this transfer's business."""
        return False

    def arrived(self, parcel: Parcel, now: float) -> None:
        """Takes a parcel from the other end."""

    def ask(self, name: str, seq: int, source: Address, target: Address) -> None:
        fields = {"target_system": target[0], "target_component": target[1], "seq": seq}
        self.end.write(build(name, source, self.opening, mission_type=self.type, **fields))
