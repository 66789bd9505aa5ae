"""A link in virtual time: what becomes of each packet. The simulator and the relay share it."""

import math
import random
from bisect import bisect_left, bisect_right
from collections import deque
from dataclasses import dataclass, field
from itertools import accumulate

from aoi_service.pacing.rules.laws import Constant, Law

INSTANT = Constant(0.0)

LOST = math.inf
"""The time, in a recording, of a packet that never arrived."""

UDP_HEADERS = 28
"""Bytes of IPv4 and UDP around a datagram."""

_TCP_HEADERS, TCP_SEGMENT = 52, 1448
"""Bytes of IPv4 and TCP with timestamps around a segment, and the data that fills it to 1,500."""


def tcp_size(size: int) -> int:
    """The IP bytes that carry one write of `size` bytes."""
    return size + _TCP_HEADERS * math.ceil(size / TCP_SEGMENT)


@dataclass(frozen=True)
class Replay:
    """Recorded times, in seconds, each in force for `every` seconds, looping."""

    times: tuple[float, ...] = field(repr=False)
    every: float

    def at(self, now: float) -> float:
        return self.times[int(now / self.every) % len(self.times)]


@dataclass(frozen=True)
class Opportunities:
    """The rising times at which one packet may leave. They loop, with the last as the period."""

    times: tuple[float, ...] = field(repr=False)

    def take(self, now: float, unused: int) -> tuple[float, int]:
        """The time and index of the first opportunity from `now` on, at index `unused` or later."""
        count, period = len(self.times), self.times[-1]
        laps = max(math.ceil(now / period) - 1, 0)
        index = max(laps * count + bisect_left(self.times, now - laps * period), unused)
        return max(index // count * period + self.times[index % count], now), index

    def take_bytes(self, now: float, used: int, size: int, grant: int) -> tuple[float, int]:
        """When the last of `size` bytes leaves, if each opportunity carries `grant` of them.

        `used` counts the bytes of all grants so far that are spent or gone. The new count is
        returned too.
        """
        count, period = len(self.times), self.times[-1]
        laps, within = divmod(now, period)
        used = max(used, (int(laps) * count + bisect_left(self.times, within)) * grant) + size
        laps, index = divmod((used - 1) // grant, count)
        return laps * period + self.times[index], used


@dataclass(frozen=True)
class Bytes:
    """A buffer's size in bytes, where a plain number is packets."""

    count: float


@dataclass(frozen=True)
class Way:
    """One direction in one phase. A packet meets the policer, the queue, loss, then delay."""

    service: Law | Replay | Opportunities = INSTANT
    buffer: int | Bytes = 1000
    loss: float = 0.0
    delay: Law | Replay = INSTANT
    jitter: Law | Replay = INSTANT
    rate: float = math.inf
    """Bytes a second. A packet's time at this rate is added to its service."""
    burst: float | None = None
    """The mean run of losses, in packets. With None, each loss is independent."""
    grant: int | None = None
    """Bytes that may leave at each of the service's opportunities. With None, one packet may."""
    skip: float = 0.0
    """Seconds into each recording at which the link starts."""
    police: float | None = None
    """Bytes a second that fill a token bucket. It drops what it cannot pay for."""
    police_burst: float = 0.0
    """Bytes in that bucket when it is full, as it is at first."""

    def loss_after(self, lost: bool) -> float:
        """The chance of losing a packet, given the fate of the one before: Gilbert's model."""
        if self.burst is None or self.loss in (0, 1):
            return self.loss
        return 1 - 1 / self.burst if lost else self.loss / (1 - self.loss) / self.burst


@dataclass(frozen=True)
class Phase:
    forward: Way = Way()
    reverse: Way = Way()
    duration: float = math.inf


@dataclass(frozen=True)
class Link:
    """A description of a link, whose phases repeat in a cycle."""

    phases: tuple[Phase, ...]
    turn: float = 0.0
    """Above 0, both directions share one channel, which takes these seconds to change direction."""

    def start(self, seed: int | None = None) -> tuple["Direction", "Direction"]:
        """The forward and reverse directions, empty, at time 0."""
        ends = list(accumulate(phase.duration for phase in self.phases))
        seeds = random.Random(seed)
        channel = _Channel(self.turn) if self.turn else None
        forward, reverse = [p.forward for p in self.phases], [p.reverse for p in self.phases]
        return (
            Direction(forward, ends, seeds.getrandbits(64), channel),
            Direction(reverse, ends, seeds.getrandbits(64), channel),
        )


@dataclass
class _Channel:
    """The air that both directions share. Packets take it in the order in which they entered."""

    turn: float
    free: float = 0.0
    user: "Direction | None" = None

    def free_for(self, direction: "Direction") -> float:
        return self.free if self.user is direction else self.free + self.turn


class Direction:
    """One direction of a running link.

    Each step follows the phase in force when the packet reaches that step. So packets queued
    in a narrow phase drain at the speed of the wide one that follows.
    """

    def __init__(
        self, ways: list[Way], ends: list[float], seed: int, channel: _Channel | None = None
    ) -> None:
        self._channel = channel
        self._ways = ways
        self._ends = ends
        self._rng = random.Random(seed)
        self._queue: deque[tuple[float, int]] = deque()  # each packet's departure and size
        self._queued = 0  # bytes
        self._losing = False
        self._last_arrival = 0.0
        self._unused: dict[int, int] = {}  # each trace's next opportunity, by the trace's id
        self._granted: dict[int, tuple[int, float]] = {}  # its bytes used, and the last one's time
        self._tokens, self._filled = math.inf, 0.0  # the policer's bytes, and when it had them

    def cross(self, now: float, size: int) -> float | None:
        """When a packet of `size` IP bytes that enters at `now` arrives; None if it is dropped.

        `now` is seconds since the link started, and must not go back. Arrivals never do. On a
        shared channel, the packets of both directions must enter in order of time.
        """
        way, queue, channel = self._way(now), self._queue, self._channel
        if way.police is not None and not self._pay(now, size, way.police, way.police_burst):
            return None
        while queue and queue[0][0] <= now:
            self._queued -= queue.popleft()[1]
        buffer = way.buffer
        if self._queued >= buffer.count if isinstance(buffer, Bytes) else len(queue) >= buffer:
            return None
        start = queue[-1][0] if queue else now
        if channel is not None:
            start = max(start, channel.free_for(self))
        way = self._way(start)
        departure = self._serve(way, start, size) + size / way.rate
        if departure == LOST:
            return None
        if channel is not None:
            channel.free, channel.user = departure, self
        queue.append((departure, size))
        self._queued += size
        way = self._way(departure)
        self._losing = way.loss > 0 and self._rng.random() < way.loss_after(self._losing)
        if self._losing:
            return None
        recorded = departure + way.skip
        arrival = departure + self._draw(way.delay, recorded) + self._draw(way.jitter, recorded)
        if arrival == LOST:
            return None
        self._last_arrival = max(arrival, self._last_arrival)
        return self._last_arrival

    def _way(self, now: float) -> Way:
        if len(self._ways) == 1:
            return self._ways[0]
        return self._ways[bisect_right(self._ends, now % self._ends[-1])]

    def _pay(self, now: float, size: int, rate: float, most: float) -> bool:
        self._tokens, self._filled = min(self._tokens + (now - self._filled) * rate, most), now
        if self._tokens < size:
            return False
        self._tokens -= size
        return True

    def _serve(self, way: Way, start: float, size: int) -> float:
        service, recorded = way.service, start + way.skip
        if not isinstance(service, Opportunities):
            return start + self._draw(service, recorded)
        if way.grant is None:
            time, index = service.take(recorded, self._unused.get(id(service), 0))
            self._unused[id(service)] = index + 1
            return max(time - way.skip, start)
        used, last = self._granted.get(id(service), (0, -math.inf))
        # A packet right behind another gets the rest of its grant. Looking that grant up again by
        # its time could miss it, by rounding or at the end of a lap.
        behind = self._queue and start == last
        time, used = service.take_bytes(0.0 if behind else recorded, used, size, way.grant)
        departure = max(time - way.skip, start)
        self._granted[id(service)] = used, departure
        return departure

    def _draw(self, law: Law | Replay, now: float) -> float:
        return law.at(now) if isinstance(law, Replay) else law.draw(self._rng)
