"""What a receiver or a subscriber has been told of one sender, and has seen of its link."""

import math
from itertools import islice

from aoi_service import limits
from aoi_service.protocol.health.loss import LossMeter
from aoi_service.protocol.health.report import LinkState, Parts, Report, State, tag
from aoi_service.protocol.streams.age import AgeMeter


class Health:
    __slots__ = ("at", "left", "loss", "parts", "relayed", "report", "reports")

    def __init__(self, *, reports: bool = True, relayed: bool = False) -> None:
        self.reports = reports
        """The sender makes its own. Otherwise they are what the receiver makes of its streams."""
        self.relayed = relayed
        """The sender is beyond a hub, whose verdict the report is."""
        self.report = _UNTOLD if relayed else _WELL
        self.at = -math.inf
        """When the report was made."""
        self.parts: Parts = {}
        self.loss: LossMeter | None = None
        """Of the packets from a sender with one link, once any has been missed."""
        self.left = False
        """It said goodbye."""

    def take(self, at: float, report: Report, parts: Parts, streams: int) -> None:
        """Of a sender with so many `streams`. A report has only some of the parts, and one with
        none says that there are none."""
        if at < self.at:
            return
        if report.links and len(report.links) == len(before := self.report.links):
            pairs = zip(report.links, before, strict=True)
            links = tuple(new._replace(link=new.link or old.link) for new, old in pairs)
            report = report._replace(links=links)
        self.at, self.report = at, report
        most = min(2 * streams, limits.MAX_PARTS)  # Some may be for streams that have ended.
        self.parts = self.parts | parts if parts else {}
        if len(self.parts) > most:
            self.parts = dict(islice(parts.items(), most))

    def strands(self, name: str) -> bool:
        """Whether the only links that may carry a stream are down."""
        if not self.parts or all(link.state is not LinkState.DOWN for link in self.report.links):
            return False
        return self.parts.get(tag(name), 0.0) is None

    def link_age(self, name: str, meter: AgeMeter, now: float, age: float, silent: float) -> float:
        """The part of a stream's mean `age` that is not its source's. No link has carried the
        stream for the last `silent` seconds."""
        if self.parts and (source := self.parts.get(tag(name))) is not None:
            return max(age - source, 0.0)
        return age if meter.first is None else min(meter.transit(now, silent), age)


_WELL, _UNTOLD = Report(State.OK), Report(State.UNKNOWN)
