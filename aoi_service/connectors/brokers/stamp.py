"""The stamp on each published message, by which receivers tell whose value is newer.

It is a stored format: the text `SENDER SEQ TIME [ORIGIN]`, in the MQTT 5 user property or the NATS
header `aoi`.
"""

import math
from typing import NamedTuple

PROPERTY = "aoi"


class Stamp(NamedTuple):
    sender: str
    """One run of one sender, in hex."""
    seq: int
    time: float
    """Seconds since 1970. Each sink's ledger says which moment it is, and by whose clock."""
    origin: str = ""
    """The near broker and prefix that the topic came by, in hex. It outlasts the sender's run."""

    def __str__(self) -> str:
        return f"{self.sender} {self.seq} {self.time:.6f} {self.origin}".rstrip()

    def is_after(self, other: "Stamp") -> bool:
        """One sender's values need no clock. Of two stamps, at most one is after the other."""
        if self.sender == other.sender:
            return self.seq > other.seq
        return (self.time, self.sender) > (other.time, other.sender)


def parse_stamp(text: str) -> Stamp | None:
    """None if it is not one. Later versions may add words."""
    try:
        sender, seq, time, *origin = text.split()[:4]
        stamp = Stamp(sender, int(seq), float(time), *origin)
    except ValueError:
        return None
    return stamp if math.isfinite(stamp.time) else None


def stamp_among(user_properties: list[tuple[str, str]]) -> Stamp | None:
    return parse_stamp(dict(user_properties).get(PROPERTY, ""))
