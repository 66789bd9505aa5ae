"""What each kind of frame must say of its own ACK, refusal and loss."""

from typing import Any, Final, Protocol, TypeVar

from aoi_service.protocol.connection.encoder import Outgoing
from aoi_service.protocol.connection.path import Path
from aoi_service.protocol.streams.latest.outbox import Slot
from aoi_service.reasons import Reason

Frame = TypeVar("Frame", contravariant=True)


class Outcome:
    """The streams that one ACK shows to be delivered, and the refusals for the user to hear of."""

    __slots__ = ("delivered", "overtaken", "refused")

    def __init__(self, overtaken: bool = False) -> None:
        self.overtaken = overtaken
        """Whether a later packet may have reached the receiver before the one that it names."""
        self.delivered: list[Slot] = []
        self.refused: list[Slot] = []


class Handler(Protocol[Frame]):
    """One kind of frame, on one connection. `arrived` is by our own clock.

    A frame that counts as lost may still be acknowledged afterwards.
    """

    def taken(self, now: float, frame: Frame, arrived: float, outcome: Outcome) -> None:
        """Its packet's ACK says that the receiver took it."""

    def passed(self, now: float, frame: Frame, arrived: float, outcome: Outcome) -> None:
        """A later packet's ACK says that its packet arrived."""

    def refused(self, now: float, frame: Frame, reason: Reason, outcome: Outcome) -> None: ...

    def lost(self, now: float, frame: Frame) -> None: ...

    def update_of(self, frame: Frame) -> Outgoing | None:
        """The update that it holds, or holds a part of, if it is not a queue's."""


class Rider(Protocol):
    """Frames that ride last in a packet which leaves anyway. Nobody hears of their fate."""

    due: float
    """From then on, each packet asks for them."""

    def frames(self, now: float, path: Path, room: int) -> list[bytes]:
        """At most `MOST_RIDING`, in at most `room` bytes, for a packet on `path`."""


MOST_RIDING: Final = 32

Carried = tuple[Handler[Any], Any]
"""A frame in flight: its kind's handler, and what that needs to know of it."""
