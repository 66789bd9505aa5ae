"""The bottleneck's time for a byte, from packets that reach it together (Keshav's packet pairs).

A pair is a heartbeat and, right behind it, a packet. The gap between their arrivals is the link's
time for the second, however little of the link the sender uses and whoever else does. A link that
works in slots or stalls gives gaps of nothing and gaps that are long, and their mean is its rate.
"""

FASTEST = 1e-9  # seconds for a byte, at the least, which keeps every rate finite
PAIR_GAIN = 0.17  # the weight of a pair; they are rare, and a cell's rate moves within seconds
SURPRISE_GAIN = 0.5  # that of a pair which shows that the link may have changed
TRAIN_GAIN = 0.22  # that of other packets sent faster than the link works, where pairs vary much
TRAIN_TRUST = 4.5  # times the pairs' relative deviation: the share of that weight which is given,
LEAST_TRAIN_TRUST = 0.058  # plus this share; other flows' packets come between, unlike in a pair
OVERTAKEN_GAIN = 0.5  # the weight of a packet that another passed, as a gap of nothing
REORDERING_FADE = 0.2  # the share of the reordering seen that each pair forgets
REORDERING_WAITS = 2.0  # times the mean wait: the part of it that is not taken off a pair's gap
DEVIATION_GAIN = 0.052  # the weight of a pair's error in the mean of those
SURPRISE_DEVIATIONS = 1.8  # an error beyond so many of that mean,
SURPRISE_SHARE = 0.29  # plus this share of the gap that was expected,
SURPRISE_NOISE = 0.001  # plus these seconds for the hosts, is a surprise
TRAIN_SPACING = 0.86  # of the link's time for them; packets that leave closer meet in its queue
BACK_TO_BACK = 5e-5  # seconds between packets that a host sends as fast as it can
SPREAD = 2.0  # times its gap on leaving; only a pair that arrives further apart was held back
HEADROOM = 2.0  # times what is delivered: the least that the link is taken for, until measured


class Capacity:
    """Until a pair has arrived, it guesses that `size` bytes take `time`."""

    def __init__(self, size: float, time: float) -> None:
        self.per_byte = max(time / size, FASTEST)
        self.deviation = 0.0
        """Of the pairs' gaps, in seconds: how erratic the link's service is."""
        self.pairs = 0
        self.surprised = False
        """Whether a pair was far from what was expected, and none has left since."""
        self._size, self._time = size, time
        self._reordering = 0.0
        """The most seconds by which an overtaken packet has lately been slower."""

    def pair(self, size: int, left: float, arrived: float, wait: float = 0.0) -> None:
        """The second packet had `size` bytes. The two `left` and `arrived` so far apart.

        A path that reorders parts them by chance too, which is believed unless packets `wait`.
        """
        expected = self.per_byte * size
        gap = arrived if arrived > SPREAD * left else min(arrived, expected)
        chance = max(self._reordering - REORDERING_WAITS * wait, 0.0)
        gap = max(gap - chance, min(gap, expected))
        self._reordering *= 1 - REORDERING_FADE
        if self.pairs:
            error = abs(gap - expected)
            usual = SURPRISE_DEVIATIONS * self.deviation + SURPRISE_SHARE * expected
            self.surprised = error > usual + SURPRISE_NOISE
            self.deviation += DEVIATION_GAIN * (error - self.deviation)
        self.pairs += 1
        self._learn(size, gap, max(SURPRISE_GAIN if self.surprised else PAIR_GAIN, 1 / self.pairs))

    def train(self, packets: int, size: int, left: float, arrived: float) -> None:
        """The same for any run of packets, which counts only if it left fast enough.

        Choosing by how they arrived would take a delay that wanders for a narrow link.
        """
        if self.pairs and left < TRAIN_SPACING * self.per_byte * size + BACK_TO_BACK * packets:
            erratic = self.deviation * packets / (self.per_byte * max(size, 1))
            trust = min(LEAST_TRAIN_TRUST + TRAIN_TRUST * erratic, 1.0)
            self._learn(size, arrived, TRAIN_GAIN * trust)

    def overtaken(self, size: int, longer: float) -> None:
        """A packet took so much `longer` than a later one that passed it. No queue did that."""
        self._reordering = max(self._reordering, longer)
        if self.pairs:
            self._learn(size, 0.0, OVERTAKEN_GAIN)
            self.deviation *= 1 - OVERTAKEN_GAIN

    def check(self) -> None:
        """Another pair has left, which will confirm a surprise or not."""
        self.surprised = False

    def delivered(self, rate: float) -> None:
        """A link with no buffer drops every pair, so the guess must keep ahead of the sender."""
        if not self.pairs and HEADROOM * rate * self.per_byte > 1:
            self.per_byte = max(1 / (HEADROOM * rate), FASTEST)

    def _learn(self, size: int, gap: float, gain: float) -> None:
        self._size += gain * (size - self._size)
        self._time += gain * (gap - self._time)
        self.per_byte = max(self._time / self._size, FASTEST)
