"""The rows of the benchmarks: a workload, a link, and what the default settings must reach.

bench.state plays them over real sockets, and bench.moving in the simulator.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from aoi_service.connectors.sources.workload import Message, load_workload
from aoi_service.lab.link.file import parse_link
from aoi_service.lab.link.model import Link as Model
from aoi_service.lab.link.model import Phase
from aoi_service.lab.simulator.added_age import LEAD
from aoi_service.units import format_time
from bench.harness.data import Folders, holder
from bench.state.workloads import SYNTHETIC

_FULL_PACKET = 1500
"""IP bytes, which any buffer holds."""

RISE_SPAN = 8.0
"""Seconds in which the waiting rule must learn from some round trip."""


@dataclass(frozen=True)
class Link:
    """The same both ways."""

    kbit: float
    delay: float
    """Seconds, one way."""
    loss: float
    buffer: float
    """Seconds of queue, at `kbit`."""
    outage: tuple[float, float, float] | None = None
    """The workload's second at which it first dies, for how long, and how often."""
    slot: float = 0.0
    """Seconds. A test bed hands packets over only at multiples of this, as some radios do."""
    rtts: tuple[str, float] | None = None
    """A recording of round trips, half each way, and the seconds for which each holds."""
    grants: tuple[str, int] | None = None
    """A Mahimahi trace that serves the way out in place of `kbit`, and the bytes in a grant."""
    skip: float = 0.0
    """Seconds into the recording at which the link starts."""
    police: tuple[float, int] | None = None
    """The kbit/s and the bytes of a token bucket on the way out."""
    turn: float = 0.0
    """Above 0, both ways share one channel, which takes these seconds to change direction."""

    @property
    def rate(self) -> float:
        """IP bytes a second."""
        return self.kbit * 125

    @property
    def recording(self) -> str | None:
        return (self.rtts or self.grants or [None])[0]

    @property
    def moves(self) -> bool:
        return bool(self.recording or self.police or self.turn)

    def model(self, data: Folders = ()) -> Model:
        """Its time begins LEAD seconds before the workload. It has no slots."""
        back = {"rate": f"{self.kbit}kbit", "delay": self.delay, "loss": self.loss}
        back["buffer"] = f"{max(round(self.rate * self.buffer), _FULL_PACKET)}B"
        if self.rtts:
            back |= {"jitter": "replay:{},every={},scale=0.5".format(*self.rtts), "skip": self.skip}
        out = dict(back)
        if self.grants:
            del out["rate"]
            trace, grant = self.grants
            out |= {"service": f"mahimahi:{trace}", "grant": f"{grant}B", "skip": self.skip}
        if self.police:
            out |= {"police": f"{self.police[0]}kbit", "police_burst": f"{self.police[1]}B"}
        tables = {"forward": out, "reverse": back, "turn": self.turn}
        folder = self.recording and holder(self.recording, data)
        link = parse_link(tables, folder) if folder else parse_link(tables)
        return self._with_outages(link) if self.outage else link

    def _with_outages(self, link: Model) -> Model:
        (up,), (start, length, period) = link.phases, self.outage
        dead = Phase(*(dataclasses.replace(way, loss=1) for way in (up.forward, up.reverse)))
        start = (start + LEAD) % period
        spans = (up, start), (dead, length), (up, period - start - length)
        phases = (dataclasses.replace(each, duration=span) for each, span in spans if span > 0)
        return dataclasses.replace(link, phases=tuple(phases))

    def __str__(self) -> str:
        words = [f"{self.kbit:,g} kbit/s"]
        if self.grants:
            words = [f"recorded grants of {self.grants[1]:,} B"]
        if self.police:
            words = [f"policed to {self.police[0]:g} kbit/s"]
        words.append("recorded delay" if self.rtts else format_time(self.delay))
        words += [f"{self.loss * 100:g}% loss"] * bool(self.loss)
        words += [f"dead {self.outage[1]:g} s in {self.outage[2]:g}"] if self.outage else []
        words += [f"slots of {format_time(self.slot)}"] * bool(self.slot)
        return ", ".join(words + ["half duplex"] * bool(self.turn))


@dataclass(frozen=True)
class Case:
    name: str
    workload: str
    """A synthetic workload, or the file name of a public recording."""
    link: Link
    target_age: float
    """Seconds of added age."""
    target_bytes: float | None = None
    """IP bytes a second, both ways."""
    more: tuple[Link, ...] = ()
    """Further links. A contender that can use only one has the first."""

    @property
    def links(self) -> tuple[Link, ...]:
        return (self.link, *self.more)

    @property
    def is_narrow(self) -> bool:
        """Whether the link has one steady rate, too low to carry every message as it comes."""
        return self.link.kbit < 1000 and not self.link.moves

    def lacks(self, data: Folders) -> str | None:
        """Why it cannot run, if a recording is not in the folders `data`."""
        for name in (self.workload, *(link.recording for link in self.links)):
            if name and name not in SYNTHETIC and not holder(name, data):
                return f"{self.name} is left out: it needs the public recording {name} in --data"
        return None

    def messages(self, data: Folders = ()) -> list[Message]:
        if self.workload in SYNTHETIC:
            return SYNTHETIC[self.workload]()
        return load_workload(holder(self.workload, data) / self.workload)


def least_rise(counts: Sequence[tuple[float, int]]) -> int | None:
    """The least that a counter rose in RISE_SPAN seconds, from its times and readings."""
    rises = (
        next((later - count for then, later in counts if then >= time + RISE_SPAN), None)
        for time, count in counts
    )
    return min((rise for rise in rises if rise is not None), default=None)


def _field(kbit: float, delay: float = 0.0, loss: float = 0.0, **moving: object) -> Link:
    """A link with the 250 kB of buffer that a modem may have."""
    return Link(kbit, delay, loss, 250_000 / (kbit * 125), **moving)


_ROV, _BOAT = "ardusub-rov.jsonl.gz", "victron-boat.jsonl.gz"
_STARLINK, _4G = ("rtt/starlink.txt", 0.01), ("rtt/4g_smartphone.txt", 0.1)
_CARRIER = "carriers/b.txt", 0.2
_ATT, _VERIZON = "mahimahi/ATT-LTE-driving-2016.up", "mahimahi/Verizon-LTE-short.up"
_NEAR, _FAR = Link(2000, 0.020, 0, 0.5, (10, 4, 14)), Link(2000, 0.060, 0, 0.5, (3, 4, 14))
CASES = {
    case.name: case
    for case in [
        Case("rover-starlink", "rover", _field(10_000, loss=0.003, rtts=_STARLINK), 0.020),
        Case("rover-4g", "rover", _field(5000, rtts=_4G), 0.076),
        Case("rover-carrier", "rover", _field(5000, rtts=_CARRIER), 0.035),
        Case("site-carrier", "site", _field(2000, rtts=_CARRIER), 0.028),
        Case("rov-carrier", _ROV, _field(2000, rtts=_CARRIER), 0.026),
        Case(
            "rover-lte-drive", "rover", _field(20_000, 0.025, grants=(_ATT, 1500), skip=30), 0.101
        ),
        Case("rover-lte-edge", "rover", _field(20_000, 0.025, grants=(_VERIZON, 200)), 0.202),
        Case("site-lte-edge", "site", _field(20_000, 0.025, grants=(_ATT, 100), skip=30), 0.134),
        Case("site-throttled", "site", _field(10_000, 0.030, police=(96, 30_000)), 0.079),
        Case("rover-throttled", "rover", _field(10_000, 0.030, police=(600, 100_000)), 0.119),
        Case("rov-shared-air", _ROV, Link(32, 0.010, 0.02, 1, turn=0.020), 0.181),
        Case("rov-radio", _ROV, Link(19.2, 0.030, 0.02, 2), 0.199),
        Case("rov-lte", _ROV, Link(2000, 0.035, 0.005, 0.5), 0.046, 7_500),
        Case("boat-satellite", _BOAT, Link(64, 0.300, 0.01, 2), 0.387),
        Case("site-lte", "site", Link(5000, 0.035, 0.005, 0.5), 0.046, 48_000),
        Case("site-narrow", "site", Link(96, 0.060, 0.01, 2), 0.142),
        Case("rover-wifi", "rover", Link(8000, 0.010, 0.01, 0.2), 0.020, 265_000),
        Case("rover-weak", "rover", Link(600, 0.035, 0.01, 1), 0.133),
        Case("rov-two-links", _ROV, _NEAR, 0.050, more=(_FAR,)),
    ]
}
