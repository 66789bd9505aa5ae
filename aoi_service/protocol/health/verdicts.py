"""The verdict on a sender: its own report, overruled by what only the far end can see.

That is silence, and loss, which takes reports too. Each state has its own hysteresis where it is
found, so a verdict is a plain function of what is known now.
"""

from collections.abc import Collection
from itertools import takewhile

from aoi_service.protocol.health.loss import HEAVY, patience
from aoi_service.protocol.health.report import LinkState, Report, State, tag
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.peer import Peer
from aoi_service.units import format_time

_CLEAN = 3.0
"""Seconds. Loss is measured only while a recent packet is missing, so after these there is none."""

_ALSO_FROM_LOSS = (State.OK, State.LINK_FULL, State.SOURCE_SLOW, State.LINK_DOWN, State.LOSS)
"""What heavy loss overrules. It can look like any of the first three."""


def verdict(peer: Peer, now: float) -> Report:
    health, silent = peer.health, max(now - peer.heard, 0.0)
    report, meter = health.report.after(max(now - health.at, 0.0)), health.loss
    if meter is not None and peer.heard - meter.noted < _CLEAN:
        told = report.loss or 0.0
        report = report._replace(loss=meter.share if meter.heavy else max(meter.share, told))
        full = report.state is State.LINK_FULL
        if meter.prevails(full=full, was_full=full) and report.state in _ALSO_FROM_LOSS:
            report = report._replace(state=State.LOSS, culprit=0)
    if peer.local or not report.state.is_up:
        return report
    if health.left:
        return report._replace(state=State.LEFT, seconds=silent, culprit=0)
    loss = 0.0 if health.relayed else report.loss or 0.0
    if peer.gone or silent >= patience(loss) * peer.heartbeat:
        return report._replace(state=State.DOWN, seconds=silent, culprit=0)
    return report


def is_up(peer: Peer, now: float) -> bool:
    """As in its verdict, which gives a lossy link longer than `Peer.is_live` does."""
    return peer.is_live(now) or (not peer.gone and verdict(peer, now).state.is_up)


def link_age(stream: Stream, now: float) -> float:
    """The part of its mean age that is not its source's."""
    owner, meter, silent = stream.owner, stream.meter, 0.0
    if owner.health.strands(stream.name):
        silent = now - meter.last
    elif not owner.is_live(now) and verdict(owner, now).state is State.DOWN:
        silent = now - owner.heard
    return owner.health.link_age(stream.name, meter, now, meter.read(now).average_age, silent)


def name_of(streams: Collection[str]) -> str:
    """What people call the sender of these streams: their folder, or else the first of them."""
    first, last = min(streams, default=""), max(streams, default="")
    folders = zip(first.split("/")[:-1], last.split("/")[:-1], strict=False)
    return "/".join(a for a, _ in takewhile(lambda pair: pair[0] == pair[1], folders)) or first


def describe(report: Report, streams: Collection[str]) -> str:
    """In plain words. It holds the names of the sender's `streams` and links as they are."""
    seconds, culprit = _rounded(report.seconds), ""
    if report.culprit:
        culprit = next((name for name in streams if tag(name) == report.culprit), "")
        culprit = culprit.removeprefix(name_of(streams) + "/")
    down = [
        link.link or str(number)
        for number, link in enumerate(report.links, 1)
        if link.state is LinkState.DOWN
    ]
    loss = f"{report.loss or 0:.0%} loss"
    full = "link full" + f": {culprit} takes {report.share:.0%}" * bool(culprit)
    return {
        State.DOWN: f"not heard for {seconds}",
        State.SOURCE_SILENT: f"source silent for {seconds}" + f": {culprit}" * bool(culprit),
        State.LOSS: loss,
        State.LINK_FULL: f"{full}, {loss}" if (report.loss or 0) >= HEAVY else full,
        State.BUDGET: "budget spent",
        State.LINK_DOWN: f"link down: {', '.join(down)}",
        State.SOURCE_SLOW: f"slow source: a value every {seconds}",
        State.LEFT: f"left {seconds} ago",
        State.UNKNOWN: "the hub has not said",
        State.OK: "healthy",
    }[report.state]


def _rounded(seconds: float) -> str:
    text = format_time(round(seconds, 1 if seconds < 10 else None))
    number = text.rstrip("hminsu")
    return f"{number} {text[len(number) :]}"
