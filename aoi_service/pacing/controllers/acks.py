"""How often to ask for an ACK, which takes about as many bytes as a small packet.

The receiver also answers a packet that arrives late or after a loss, unless the way back is too
narrow even for that.
"""

from aoi_service.pacing.estimators.path import Path

LONGEST_GAP = 0.1  # seconds between ACKs, at most, so that the sender knows each stream's age
STEERING_GAP = 0.19  # of the base round trip: the same, for a sender that owns the queue
STRIDE = 16  # packets for each ACK, at most, so that a fast sender is still steered
HUB_TURNS = 5.0  # a hub's turns between ACKs on a link with room, since it has so many to read,
LONGEST_HUB_GAP = 0.5  # up to these seconds
REVERSE_WAITS = 6.6  # times the ACKs' own wait: the least time between them, which empties a queue
REVERSE_NOISE = 0.0025  # seconds of that wait which are put down to the hosts
LONGEST_NARROW_GAP = 0.5  # seconds between ACKs, at most, however long they wait
NARROW_STRIDE = 48  # packets for each ACK then, at most; one ACK can account for 64


class AckFrequency:
    """Unless it `may_cruise`, only a narrow way back makes it ask for fewer than all."""

    def __init__(self, may_cruise: bool = True) -> None:
        self.gap = 0.0
        """The time between packets that ask."""
        self.least_gap = 0.0
        """The same, for the sake of the way back alone."""
        self._may_cruise = may_cruise
        self._run = 0

    def plan(self, path: Path, late: bool, turn: float = 0.0) -> None:
        """Packets that are `late` are answered anyway, so the window need not wait for a gap.

        `turn` is as in `Sent`.
        """
        waited = max(path.reverse_wait - REVERSE_NOISE, 0.0)
        self.least_gap = min(REVERSE_WAITS * waited, LONGEST_NARROW_GAP)
        wanted = STEERING_GAP * path.base_rtt
        wanted = wanted / path.ownership if wanted < LONGEST_GAP * path.ownership else LONGEST_GAP
        wanted = max(wanted, min(HUB_TURNS * turn, LONGEST_HUB_GAP) * (1 - path.ownership))
        self.gap = max(self.least_gap, wanted if self._may_cruise and not late else 0.0)

    def must_skip(self, since: float) -> bool:
        """Whether the way back has no room for an ACK, so long `since` the last was asked for."""
        return since < self.least_gap and self._run + 1 < NARROW_STRIDE

    def may_skip(self, since: float) -> bool:
        """Whether a packet that arrives on time needs none."""
        return self._may_cruise and since < self.gap and self._run + 1 < STRIDE

    def sent(self, quiet: bool) -> None:
        self._run = self._run + 1 if quiet else 0
