"""What the sender's state machine asks of its driver, and reports to it."""

from typing import NamedTuple

from aoi_service.protocol.streams.latest.outbox import Slot
from aoi_service.reasons import Reason


class SampleDue(NamedTuple):
    """Read this stream's source now, and pass the value to `sampled`, however long it takes."""

    stream: str


class Redial(NamedTuple):
    """Nothing has answered for this many seconds: send the next packet from a new address."""

    silence: float


class Refused(NamedTuple):
    """This value cannot be sent to this receiver, for the reason in the slot."""

    slot: Slot


class Connected(NamedTuple):
    rtt: float


class Acknowledged(NamedTuple):
    """An authentic ACK. `stream` and `seq` are of its packet's first frame, if it had any."""

    stream: str | None
    seq: int
    rtt: float
    lost: int
    delivered: list[Slot]
    refused: list[Slot]


class Rejected(NamedTuple):
    """The receiver turned a packet away. Anyone on the path could have said so."""

    reason: Reason
