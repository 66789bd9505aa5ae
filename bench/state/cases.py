"""The rows of the benchmark: a workload, a link, and what the default settings must reach."""

from dataclasses import dataclass
from pathlib import Path

from aoi_service.connectors.sources.workload import Message, load_workload
from bench.state.workloads import SYNTHETIC


@dataclass(frozen=True)
class Link:
    """The same both ways."""

    kbit: float
    delay: float
    """Seconds, one way."""
    loss: float
    buffer: float
    """Seconds of queue."""
    outage: tuple[float, float, float] | None = None
    """The workload's second at which it first dies, for how long, and how often."""
    slot: float = 0.0
    """Seconds. Packets are handed over only at multiples of this, as by a radio with slots."""

    def is_down(self, time: float) -> bool:
        return self.outage is not None and (time - self.outage[0]) % self.outage[2] < self.outage[1]

    @property
    def rate(self) -> float:
        """IP bytes a second."""
        return self.kbit * 125


@dataclass(frozen=True)
class Case:
    name: str
    workload: str
    """A synthetic workload, or the file name of a public recording."""
    link: Link
    target_age: float
    """Seconds of added age."""
    target_bytes: float | None
    """IP bytes a second, both ways."""
    released_age: float | None
    """Seconds of added age that commit 460ecf7 had on a separately written test bed."""
    more: tuple[Link, ...] = ()
    """Further links. A contender that can use only one has the first."""

    @property
    def links(self) -> tuple[Link, ...]:
        return (self.link, *self.more)

    @property
    def is_narrow(self) -> bool:
        """Whether the link cannot carry every message as it comes."""
        return self.link.kbit < 1000

    def messages(self, data: Path | None = None) -> list[Message] | None:
        """The workload, or None for a recording that is not in the folder `data`."""
        if self.workload in SYNTHETIC:
            return SYNTHETIC[self.workload]()
        if data and (data / self.workload).is_file():
            return load_workload(data / self.workload)
        return None


_ROV, _BOAT = "ardusub-rov.jsonl.gz", "victron-boat.jsonl.gz"
_NEAR, _FAR = Link(2000, 0.020, 0, 0.5, (10, 4, 14)), Link(2000, 0.060, 0, 0.5, (3, 4, 14))
CASES = {
    case.name: case
    for case in [
        Case("rov-radio", _ROV, Link(19.2, 0.030, 0.02, 2), 0.260, None, 1.110),
        Case("rov-lte", _ROV, Link(2000, 0.035, 0.005, 0.5), 0.046, 7_500, 0.141),
        Case("boat-satellite", _BOAT, Link(64, 0.300, 0.01, 2), 0.520, None, 14.782),
        Case("site-lte", "site", Link(5000, 0.035, 0.005, 0.5), 0.046, 48_000, 0.837),
        Case("site-narrow", "site", Link(96, 0.060, 0.01, 2), 0.190, None, 1.670),
        Case("rover-wifi", "rover", Link(8000, 0.010, 0.01, 0.2), 0.020, 265_000, 0.054),
        Case("rover-weak", "rover", Link(600, 0.035, 0.01, 1), 0.175, None, 0.652),
        Case("rov-two-links", _ROV, _NEAR, 0.050, None, None, (_FAR,)),
    ]
}
