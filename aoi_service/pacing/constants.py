"""Every number that the default controller is tuned by, with its unit and reason.

The controller's own files hold no others but 0, 1 and 2. It doubles or halves whatever it searches
for, and takes a factor of two for a real change.
"""

from typing import Final

# Evidence

FEW: Final = 4
"""Samples. So many in a row are not chance."""
GAIN: Final = 1 / 8
"""The weight of a new sample in a quick average, as in TCP (RFC 6298)."""
MEMORY: Final = 128
"""Packets in a slow average. It is enough to tell a share of losses to within a few percent."""
BASE_MEMORY: Final = 10.0
"""Seconds. A least delay counts for one to two of these, since clocks drift and routes change."""
OUTLIER: Final = 3.0
"""Round trips. A longer delay is an outage, and says little about the link at work."""
SHORT_LINK: Final = 0.1
"""Seconds. Where the mean round trip is less, one of over `PROBE_SPACING` is an outage too."""
NOISE: Final = 0.002
"""Seconds of delay that hosts and timers add on any link."""
BRIEF: Final = 0.01
"""Seconds. A delay this short is not worth a smaller packet, or an early ACK."""
INSTANT: Final = 1e-5
"""Seconds: the least time for a packet, which keeps every rate finite."""

# Measuring the link

PAIRS: Final = 16
"""Pairs remembered. The middle half gives the link's rate, and the slowest quarter its jitter."""
PAIR_EVERY: Final = 64
"""Packets. A pair costs one heartbeat, so this spends under 2% of a link that counts packets."""
DEVIATIONS: Final = 2.5
"""Of the link's own delay: the wait that they explain, without any queue."""

# The pace

FIRST_PUSH: Final = 0.01
"""The share by which the pace first rises. It is what a full link is overshot by."""
FIRST_WINDOW: Final = 10
"""Packets in flight before any is acknowledged, as in TCP (RFC 6928)."""
QUEUED_BYTES: Final = 2.0
"""The least that each sender keeps in a shared queue. A slower one so bears more wait."""
QUEUED_DEVIATIONS: Final = 2.0
"""Of the service time: about how long packets queue if they do not wait for each other's ACKs."""
LEAST_GAIN: Final = 0.15
"""Of the round trip. The waiting rule gives way only to a gain of more, which is not noise."""

# Other flows

CROWD: Final = 64
"""Senders. With each at one part in so many of the link, a queue of theirs alone must empty."""
SLOWEST: Final = 0.5
"""Seconds between packets at that pace, at most, or a narrow link would take too long to judge."""
STEADY: Final = 0.5
"""Seconds for which a wait must stay level to be a longer route, and no queue."""
LINGER: Final = 1.5
"""Seconds for which a queue must stay, or stay away, to be another flow's, or to have ended."""
LEVEL: Final = 1 / 32
"""The share by which a long wait may vary and still be level: a packet in a full buffer."""
SURGE: Final = 0.2
"""Seconds of wait gained or lost each second. A queue that moves faster has yet to settle."""
HEAVY_LOSS: Final = 0.4
"""The share of packets lost beyond which no queue is put up with, whoever keeps it."""
EXTRA_LOSS: Final = 0.08
"""The share lost, beyond twice the usual, that shows a policer or a buffer too short to see."""
RENO_BYTES: Final = 1.22 * 1500
"""Bytes in TCP Reno's window, times the root of its loss rate (RFC 5348, section 3.1)."""
CUBIC_BYTES: Final = 1.054 * 1500
"""Bytes in CUBIC's window, over (round trip ÷ loss rate) to `CUBIC_POWER` (RFC 9438, 5.1)."""
CUBIC_POWER: Final = 0.75
"""See `CUBIC_BYTES`."""

# Silence

PROBE_SPACING: Final = 1.0
"""Seconds between probes in a long silence, so that a fresh value soon follows an outage."""
HASTE: Final = 0.65
"""Of the margin at which loss and slowness are equally likely: a missed loss costs the more."""
RARE: Final = 1e-4
"""The least share of exchanges taken to fail. It bounds a timeout at six deviations."""
FIRST_RIDE: Final = 0.25
"""Seconds of silence that a new sender keeps its pace through: a radio's burst of losses."""

# ACKs

LONGEST_GAP: Final = 0.1
"""Seconds between ACKs, at most, so that the sender knows each stream's age."""
STRIDE: Final = 16
"""Packets for each ACK, at most, so that a fast sender is still steered."""
LONGEST_STRIDE: Final = 48
"""The same where the way back is narrow. One ACK can account for 64."""

# Limits

DATAGRAM: Final = 1200
"""Bytes. TCP takes larger packets, but only a link that has carried half as much gets them."""
MOST_IN_FLIGHT: Final = 1 << 16
"""Packets remembered without an ACK."""
