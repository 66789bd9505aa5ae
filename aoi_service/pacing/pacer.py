"""What the protocol asks of a pacing policy. All times are seconds on the sender's clock."""

from dataclasses import dataclass
from typing import Protocol


class Sent:
    """A packet with frames, as it leaves. Sizes are bytes."""

    def __init__(
        self,
        number: int,
        size: int = 100,
        quiet: bool = False,
        updates: int = 1,
        backlog: float = 0.0,
        period: float = 0.0,
        answer: int = 100,
        lone: bool = False,
        weight: float = 1.0,
        transfer: bool = False,
        turn: float = 0.0,
    ) -> None:
        self.number = number
        """Numbers rise, with gaps, and never repeat."""
        self.size = size
        """On the link, with IP headers."""
        self.quiet = quiet
        """Whether the sender took up the offer of `quiet_until`."""
        self.updates = updates
        """How many begin in it. It has none if it only carries on with fragments."""
        self.backlog = backlog
        """What was ready and did not fit."""
        self.period = period
        """How soon the streams' own limits allow another packet."""
        self.answer = answer
        """Its ACK on the link, which only a budget counts."""
        self.lone = lone
        """Whether it holds the whole value of the sender's only stream, so the next replaces it."""
        self.weight = weight
        """That of the backlog's streams over the mean of all, up to 1. Heavier ones wait for it."""
        self.transfer = transfer
        """Whether the sender has one queue's backlog and nothing else. None of it goes stale."""
        self.turn = turn
        """How long a hub may take over its other subscribers before it comes back to this one."""


class Tally:
    """All that a pacer had sent on a connection, up to and with one packet."""

    __slots__ = ("asks", "packets", "size")

    def __init__(self, packets: int = 0, size: int = 0, asks: int = 0) -> None:
        self.packets = packets
        self.size = size
        self.asks = asks
        """The packets that were not quiet."""


NO_TALLY = Tally()


@dataclass(slots=True)
class Ack:
    """What one ACK tells the sender about the packet that it names."""

    number: int
    sent: float
    """When it left."""
    arrived: float
    """When it arrived, by the receiver's clock. That clock has an unknown offset, which changes at
    each `connected`, and drifts by up to 250 ppm, so only differences mean anything."""
    lost: int
    """How many earlier packets, not yet accounted for, never reached the receiver."""
    unheard: int
    """How many earlier packets, not yet accounted for, arrived although no ACK of theirs did."""
    size: int = 100
    """Its bytes on the link."""
    tally: Tally = NO_TALLY
    """What the pacer returned for it. A heartbeat that led no pair has the one before its own."""
    missed: int = 0
    """The bytes of those that were `lost`."""
    leads: bool = False
    follows: bool = False
    """Whether it is the first of a pair, and whether the second."""


class Pacer(Protocol):
    """Decides when a connection's next packet may leave, and how large it should be.

    An ACK is cumulative: it settles every packet with a lower number. One that is overtaken by a
    later ACK is still passed on, once, with `lost` and `unheard` both 0. The sender may have
    nothing to send when its turn comes, and then sends later than `next_send` allowed.
    """

    @property
    def filters(self) -> bool:
        """Whether, over TCP, a packet that was overtaken or repaired counts as lost, not slow."""

    @property
    def threshold(self) -> float:
        """The least spacing between packets now in force."""

    @property
    def rule_threshold(self) -> float:
        """The waiting rule's γ alone, or 0 if there is no rule."""

    @property
    def rule_steps(self) -> int:
        """The round trips that the waiting rule has learned from, over all connections."""

    @property
    def window(self) -> float:
        """How many packets may be unacknowledged; infinite for an open loop."""

    @property
    def timeout(self) -> float:
        """How long after leaving, an unacknowledged packet like the last is presumed lost."""

    @property
    def rate(self) -> float | None:
        """The link's estimated rate in bytes a second, if the policy has one."""

    @property
    def pair_due(self) -> bool:
        """Whether a heartbeat should go right before the next packet, to measure the link."""

    def next_send(self) -> float:
        """The earliest time for a packet with updates, if no ACK comes first. Never infinite."""

    def next_fragment(self) -> float:
        """The same for one with only fragments, which a price or rate of updates does not hold."""

    def packet_size(self, most: int) -> int:
        """The bytes of frames to aim for, up to `most`."""

    def quiet_until(self, now: float, size: int) -> float:
        """A packet that leaves now needs no ACK if it arrives by then, on the clock of `Ack`.

        A later ACK covers it. It is −∞ if the packet must be answered.
        """

    def connected(self, now: float, rtt: float) -> None:
        """A handshake finished in `rtt`, or a stall that cost a TCP path is over and `rtt` is the
        round trip before it. No packet sent before now will be acknowledged."""

    def sent(self, now: float, packet: Sent) -> Tally: ...

    def led(self, now: float, heartbeat: Sent) -> Tally:
        """The heartbeat that `pair_due` asked for has left. Its ACK is passed on too."""

    def acked(self, now: float, ack: Ack) -> None: ...

    def spent(self, now: float, size: int) -> None:
        """A handshake or heartbeat used `size` bytes. It counts only against a byte budget."""
