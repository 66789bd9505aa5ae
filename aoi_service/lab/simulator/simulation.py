"""Senders that share the links to one receiver, in virtual time.

A sampled value contains its sampling time, so age is measured without trusting the daemons.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from aoi_service.lab.link.model import UDP_HEADERS, Link
from aoi_service.lab.simulator.network import Host, Network
from aoi_service.pacing.pacer import Pacer
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.session.bond.options import LinkOptions
from aoi_service.protocol.streams.guarantees import NO_GUARANTEES, Guarantees
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.values import decode_value


class Path(Protocol):
    """One direction of a link, such as `Link.start` gives."""

    def cross(self, now: float, size: int) -> float | None:
        """When a packet of `size` IP bytes that enters at `now` arrives; None if it is dropped."""


class Totals(NamedTuple):
    """What one sender has done up to `time`. The area is ∫ age dt, from the first delivery."""

    time: float
    area: float
    sent: int
    delivered: int


class Result(NamedTuple):
    """Mean age in seconds, updates sent a second, their cost, and the share that arrived."""

    age: float
    rate: float
    cost: float
    delivered: float


class Flow:
    """One simulated sender with one stream, and the true age of that stream at the receiver."""

    def __init__(self, start: float, stream: str, host: Host, cost: float) -> None:
        self.core = host.core
        self.stream = stream
        self.start = start
        self.first: Totals | None = None
        """The totals at the first delivery."""
        self._host = host
        self._cost = cost
        self._born = self._last = start
        self._area = 0.0
        self._delivered = 0

    def deliver(self, now: float, born: float) -> None:
        self._area = self.totals(now).area
        self._last, self._born = now, max(born, self._born)
        self._delivered += 1
        self.first = self.first or self.totals(now)

    def age(self, now: float) -> float:
        return now - self._born

    def totals(self, now: float) -> Totals:
        span = now - self._last if self.first else 0.0
        area = self._area + span * (now - self._born - span / 2)
        return Totals(now, area, self._host.updates(), self._delivered)

    def result(self, now: float, since: Totals | None = None) -> Result:
        """The means from `since`, or the first delivery. With none, age counts from the start."""
        end, begin = self.totals(now), since or self.first
        if begin is None or begin.time >= now:
            begin = Totals(self.start, -((now - self.start) ** 2) / 2, 0, 0)
        span = now - begin.time
        age, rate = (end.area - begin.area) / span, (end.sent - begin.sent) / span
        return Result(age, rate, age + self._cost * rate, end.delivered / max(end.sent, 1))


class Simulation(Network):
    """A network whose packets cross a link as UDP. Its receiver is up, and its clock is true.

    `more` holds the two directions of each further link.
    """

    def __init__(
        self, forward: Path, reverse: Path, seed: int = 0, more: Sequence[Path] = ()
    ) -> None:
        super().__init__(seed)
        self.offered = 0
        """IP bytes offered to the link, both ways."""
        self.offered_by_link = [0] * (1 + len(more) // 2)
        self.watchers: list[Callable[[str, Any], None]] = []
        """Called with each stream and value that the receiver takes. A removal has no bytes."""
        self.directions = forward, reverse, *more
        self._flows: dict[str, Flow] = {}
        self.start_receiver()

    @classmethod
    def over(cls, links: Link | Sequence[Link], seed: int) -> "Simulation":
        """Each link's chances are its own, and the first's do not depend on the others."""
        links = [links] if isinstance(links, Link) else links
        more = [way for n, link in enumerate(links) if n for way in link.start(seed + (n << 32))]
        return cls(*links[0].start(seed), seed, more)

    def host(
        self,
        pacing: Pacing,
        pacer: Pacer | None = None,
        options: Sequence[LinkOptions] = (),
        guarantees: Guarantees = NO_GUARANTEES,
    ) -> Host:
        """A sender that uses every link."""
        links = options or [LinkOptions()] * len(self.offered_by_link)
        return Host(self, pacing, pacer, links=links, guarantees=guarantees)

    def add(self, pacing: Pacing, pacer: Pacer | None = None) -> Flow:
        """Starts a sender now, with one stream that it samples on demand."""
        host, stream = self.host(pacing, pacer), f"s{len(self._flows)}"
        self._flows[stream] = Flow(self.time, stream, host, pacing.update_cost)
        host.add_source(stream)
        host.pump()
        return self._flows[stream]

    def run(self, until: float) -> None:
        self.advance(until)

    def carry(self, direction: int, packet: bytes) -> list[tuple[float, bytes]]:
        size = len(packet) + UDP_HEADERS
        self.offered += size
        self.offered_by_link[direction // 2] += size
        arrival = self.directions[direction].cross(self.time, size)
        return [] if arrival is None else [(arrival, packet)]

    def deliver(self, stream: Stream, packet: bytes) -> None:
        value: Any = decode_value(stream.packed) if stream.packed else b""
        if flow := self._flows.get(stream.name):
            flow.deliver(self.time, value)
        for watcher in self.watchers:
            watcher(stream.name, value)
