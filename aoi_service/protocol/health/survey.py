"""A sender's look at itself: what limits it, which links answer, and how its sources do.

It looks only when a packet is about to leave, and the report rides on that packet. A state must
last before it is reported, so that a verdict does not flicker.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import islice

from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.connection.path import Path
from aoi_service.protocol.health.parts import SourceParts
from aoi_service.protocol.health.record import Health
from aoi_service.protocol.health.report import Limit, LinkState, Report, State, tag
from aoi_service.protocol.health.sources import MOST_WATCHED, Sighting, SourceWatch
from aoi_service.protocol.health.usage import LinkUsage
from aoi_service.protocol.session.bond.options import Account
from aoi_service.protocol.streams.latest.outbox import Outbox, Slot
from aoi_service.protocol.wire.health import PART_SIZE, encode_health

LOOK = 2.0
"""Seconds between looks, at the least."""

REFRESH, REPEATS = 10.0, 3
"""Seconds between reports with no news, and the looks at which news is sent. None is resent."""

_RATE, _BUDGET_SHARE, _SAVED = 12.0, 0.03, 60
"""Reports take at most these bytes a second and this share of a budget, and save up these bytes."""

_STAMP = 10
"""Bytes that a heartbeat needs before it can carry a frame, on a connection of up to 3 days."""

_PARTS_SHARE, _FEW_PARTS = 0.01, 2
"""Parts take this share of the bytes sent, but a report may always have a few."""

_ONSET, _RECOVERY = 3.5, 5.5
"""Seconds for which a limit must hold, and be gone, before that is reported."""

_RELAPSE, _SLOW_RECOVERY = 30.0, 11.5
"""Seconds. A limit that is back within the first must then be gone for the second, so a link that a
large value fills now and then does not flicker."""

_SCARCE = 8.0
"""Seconds between a budgeted link's heartbeats, from which its first packet says that the budget
is spent. The next may be long in coming."""

_MOST_NAMED = 3 * REFRESH
"""Seconds between the reports that name the links, unless there is news."""

_CULPRIT_FADE, _CULPRIT_LEAD = 0.75, 1.25
"""What is left of a stream's bytes at each look, and by what factor a new culprit must lead."""

_CULPRIT_SHARE = 0.2
"""Of the bytes. A stream that takes less is not to blame."""


class Survey:
    """The `Rider` of all of a sender's connections."""

    def __init__(
        self, now: float, pacing: Pacing, outbox: Outbox, links: Sequence[LinkUsage]
    ) -> None:
        self.health = Health()
        """What it has found, as its receiver will have it."""
        self.bytes_sent = 0
        """What its reports have added to packets, at the most."""
        self._outbox, self._links, self._spacing = outbox, links, pacing.update_spacing
        self._sources, self._parts = SourceWatch(), SourceParts()
        budgets = [each.budget for each in links if each.budget and not each.options.standby]
        rates = [_BUDGET_SHARE * budget.rate for budget in budgets if budget.in_bytes]
        rate = min(_RATE, max(rates)) if rates and len(rates) == len(links) else _RATE
        self._account = Account(now, rate, _SAVED)
        scarce = all(each.budget and each.link.terms.heartbeat >= _SCARCE for each in links)
        self._limit = self._candidate = Limit.BUDGET if scarce else None
        self._since = self._looked = now
        """Since when the candidate has been what limits it, and when it last looked."""
        self._eased, self._recovery = -math.inf, _RECOVERY
        self._next_look = self.due = now if scarce else now + LOOK
        self._told: object = None
        self._repeats, self._reported, self._named = 0, -math.inf, -math.inf
        self._carrier: LinkUsage | None = None
        """The link on whose next packet a report is to ride."""
        self._bytes: dict[Slot, tuple[int, float]] = {}
        self._sent = 0.0

    def frames(self, now: float, path: Path, room: int) -> list[bytes]:
        if now >= self._next_look:
            self._look(now)
        carrier, frame = self._carrier, b""
        if carrier is not None and carrier.link.path is path:
            frame = self._encode(now, room) if carrier.takes_reports else b""
            self._carrier = None
        if self._carrier is None:
            self.due = self._next_look
        return [frame] if frame else []

    def verdict(self, now: float) -> Report:
        """The last report, unless the receiver has since stopped answering."""
        report = self.health.report.after(max(now - self.health.at, 0.0))
        if report.links:
            report = report._replace(links=tuple(each.health(now) for each in self._links))
        if all(each.state(now) is LinkState.DOWN for each in self._links):
            silent = now - min(max(each.link.silent_since for each in self._links), now)
            return report._replace(state=State.DOWN, seconds=silent, culprit=0)
        return report

    def carries(self, name: str, now: float) -> bool:
        """Whether a link that is not down may carry a stream."""
        able = (each for each in self._links if each.options.carries(name))
        return any(each.state(now) is not LinkState.DOWN for each in able)

    def _look(self, now: float) -> None:
        slots = self._outbox.slots.values()
        updates = sum([slot.meter.updates for slot in slots])
        for each in self._links:
            each.look(now, updates, self._outbox.skipped)
        ranked = sorted(self._links, key=lambda each: each.rank(now))
        live = [each for each in ranked if each.state(now) is LinkState.UP] or ranked[:1]
        # A link's trouble is not the sender's while a sound one carries the same streams.
        sound = [each.options for each in live if each.is_sound]
        ailing = [each for each in live if not any(o.covers(each.options) for o in sound)]
        main = (ailing or live)[0]
        self._settle(now, main.limit if ailing else None)

        moving = [slot for slot in slots if slot.offered > 1 and not slot.queued]
        moving = moving[:: 1 + len(moving) // MOST_WATCHED]
        stranded = self._stranded(now)
        sources = self._sources.look(now, (self._sighting(s, len(moving)) for s in moving))
        parts = self._parts.look(now, moving, main.link.path.loss.heavy, stranded)
        links = tuple(each.health(now) for each in self._links if each.bonded)
        link_down = any(link.state is LinkState.DOWN for link in links)
        self._weigh(slots if self._limit is Limit.LINK else ())
        was_full = self.health.report.state is State.LINK_FULL
        if main.link.path.loss.prevails(full=self._limit is Limit.LINK, was_full=was_full):
            found = Report(State.LOSS)
        elif self._limit is Limit.BUDGET:
            found = Report(State.BUDGET)
        elif self._limit is Limit.LINK:
            found = self._blame()
        elif link_down and (stranded or sources.state is not State.SOURCE_SILENT):
            found = Report(State.LINK_DOWN)
        else:
            found = sources
        link = main.link
        figures = link.rtt, link.path.loss.share, link.pacer.rate
        report = Report(*found[:4], self._limit, *figures, links)
        self.health.report, self.health.parts, self.health.at = report, parts, now
        self._sent += sum(each.sent for each in self._links)
        self._looked, self._next_look = now, now + LOOK
        self._plan(now, [each for each in live if each.takes_reports])

    def _settle(self, now: float, found: Limit | None) -> None:
        if now - self._looked < LOOK:
            return
        if found is not self._candidate:
            self._candidate, self._since = found, self._looked
        if found is self._limit or now - self._since < (_ONSET if found else self._recovery):
            return
        if found is None:
            self._eased = now
        else:
            self._recovery = _SLOW_RECOVERY if now - self._eased < _RELAPSE else _RECOVERY
        self._limit = found

    def _stranded(self, now: float) -> list[str]:
        alive = [each.options for each in self._links if each.state(now) is not LinkState.DOWN]
        if not alive or not all(options.only for options in alive):
            return []
        names = (name for name in self._outbox.slots if not any(o.carries(name) for o in alive))
        return list(islice(names, MOST_WATCHED))

    def _weigh(self, slots: Iterable[Slot]) -> None:
        """Notes the recent bytes of each stream. At first those are all that it has sent."""
        before, self._bytes = self._bytes, {}
        for slot in (slot for slot in slots if slot.meter.updates > 1 or slot.offered > 1):
            total, recent = before.get(slot, (0, 0.0))
            self._bytes[slot] = slot.meter.bytes, _CULPRIT_FADE * recent + slot.meter.bytes - total

    def _blame(self) -> Report:
        recent = {slot.name: size for slot, (_, size) in self._bytes.items()}
        most, total = max(recent.values(), default=0.0), sum(recent.values())
        last = self.health.report.culprit
        if most * (_CULPRIT_LEAD if last else 1.0) <= _CULPRIT_SHARE * total:
            return Report(State.LINK_FULL)
        close = [name for name, size in recent.items() if _CULPRIT_LEAD * size >= most]
        name = max(close, key=lambda name: (tag(name) == last, recent[name]))
        return Report(State.LINK_FULL, 0.0, tag(name), recent[name] / total)

    def _plan(self, now: float, carriers: list[LinkUsage]) -> None:
        """A new connection is news too, since its receiver may be new."""
        connections = [each.link.connection and each.link.connection.id for each in self._links]
        if (gist := (self.health.report.gist, connections)) != self._told:
            self._told, self._repeats = gist, REPEATS
        lossy = self.health.report.state is State.LOSS
        wanted = self._repeats or lossy or now - self._reported >= REFRESH
        paid = now >= self._account.clear_from
        self._carrier = carriers[0] if carriers and wanted and paid else None

    def _encode(self, now: float, room: int) -> bytes:
        report = self.health.report.after(now - self.health.at)
        named = bool(self._repeats) or now - self._named >= _MOST_NAMED
        named = named and len(encode_health(b"", report, named=True)) + 2 * PART_SIZE <= room
        spare = room - len(encode_health(b"", report, named=named)) - 1
        if spare < PART_SIZE:
            return b""
        wanted = max(min(_PARTS_SHARE * self._sent, self._account.left(now)), 0.0) // PART_SIZE
        parts = self._parts.take(min(max(int(wanted), _FEW_PARTS), spare // PART_SIZE))
        frame = encode_health(b"", report, parts, named=named)
        self._account.charge(now, size := len(frame) + _STAMP)
        self.bytes_sent += size
        self._repeats, self._reported, self._sent = max(self._repeats - 1, 0), now, 0.0
        self._named = now if named else self._named
        return frame

    def _sighting(self, slot: Slot, streams: int) -> Sighting:
        period = max(slot.period, streams * self._spacing) if slot.is_sampled else 0.0
        last = slot.newest + slot.late
        return Sighting(slot.name, last, slot.offered, slot.began, slot.offered - 1, period)
