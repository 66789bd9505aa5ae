"""What limits one of a sender's links, from how it was used between two looks."""

import math

from aoi_service.pacing.budget import Budget
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.health.loss import patience
from aoi_service.protocol.health.report import Limit, LinkHealth, LinkState
from aoi_service.protocol.session.bond.bonded_link import BondedLink
from aoi_service.protocol.session.bond.options import LinkOptions
from aoi_service.protocol.session.link import HEARTBEAT
from aoi_service.protocol.session.sender_link import SenderLink
from aoi_service.protocol.wire.packets import ACK_SIZE

_HELD = 0.3
"""The share of time with values waiting, from which a limit that is in use is what holds them."""

_IN_USE = 0.7
"""The share of a budget, or of a rate that the user set, from which it is in use."""

_BUSY, _STILL_BUSY = 0.75, 0.5
"""The share of time with values waiting from which a link may be full, and down to which it stays
so. A quick source keeps values waiting on any link, so one of the next two must hold too."""

_CONSTANT = 0.95
"""That share if no value was skipped, since the link has then kept up with all but a backlog."""

_FILLED, _STILL_FILLED = 0.5, 0.3
"""The same for the share of its estimated rate that it uses."""

_LONG_WAIT, _STILL_LONG = 0.25, 0.12
"""The same for the seconds that it would take to send what is waiting."""

_ANSWERING = 2
"""Round trips of silence within which the packets sent so far are taken to have arrived."""


class LinkUsage:
    """`bonded` is None for one link with no options."""

    def __init__(
        self,
        now: float,
        pacing: Pacing,
        link: SenderLink,
        options: LinkOptions,
        bonded: BondedLink | None,
    ) -> None:
        self.link, self.options, self.bonded = link, options, bonded
        self._budgets = [b for b in (pacing.budget, options.quota and options.quota.budget) if b]
        self._spacing = pacing.model_copy(update={"budget": None}).update_spacing
        self.limit: Limit | None = None
        self.sent = 0
        """Bytes between the last two looks."""
        self._before = now, 0.0, 0, 0, 0, 0

    @property
    def budget(self) -> Budget | None:
        return self._budgets[-1] if self._budgets else None

    @property
    def is_sound(self) -> bool:
        return self.limit is None and not self.link.path.loss.heavy

    @property
    def takes_reports(self) -> bool:
        return self.link.connection is not None and self.link.connection.health

    def state(self, now: float) -> LinkState:
        link = self.link
        failing = 1 - (1 - link.path.loss.share) ** 2  # An answer must cross too.
        beats = patience(failing if link.path.loss.heavy else 0.0)
        silent = now - link.silent_since >= beats * max(HEARTBEAT, link.path.usual_rtt)
        if silent or (link.rtt is None and not self._is_idle(now)):  # It has never answered.
            return LinkState.DOWN
        return LinkState.STANDBY if self._is_idle(now) else LinkState.UP

    def _is_idle(self, now: float) -> bool:
        return self.bonded is not None and self.bonded.is_idle(now)

    def health(self, now: float) -> LinkHealth:
        link = self.link
        return LinkHealth(self.options.name, self.state(now), link.rtt, link.path.loss.share)

    def rank(self, now: float) -> tuple[bool, bool, float]:
        """Lower is better."""
        return not self._is_answering(now), self.link.path.loss.heavy, self.link.rtt or math.inf

    def _is_answering(self, now: float) -> bool:
        return now - self.link.silent_since < _ANSWERING * self.link.path.usual_rtt

    def look(self, now: float, updates: int, skipped: int) -> None:
        """The sender has sent so many `updates` in all, and `skipped` so many values."""
        link, before = self.link, self._before
        self._before = counts = now, link.held, link.data_packets, link.data_bytes, updates, skipped
        changes = (a - b for a, b in zip(counts, before, strict=True))
        elapsed, held, packets, size, sent, unsent = changes
        self.sent = int(size)
        if (sending := link.sending) and self._is_answering(now):
            sending.count_loss(now, sending.connection.next_number, 0)
        if elapsed <= 0 or now - link.silent_since > HEARTBEAT + _ANSWERING * link.path.usual_rtt:
            return  # A silence says nothing of limits.
        size += packets * link.terms.headers
        spent = size + packets * (ACK_SIZE + link.terms.headers)
        used = [(spent if b.in_bytes else sent) / b.rate for b in self._budgets]
        if held < _HELD * elapsed:
            self.limit = None
        elif max(used, default=0.0) >= _IN_USE * elapsed:
            self.limit = Limit.BUDGET
        elif sent * self._spacing >= _IN_USE * elapsed:
            self.limit = Limit.SETTINGS
        else:
            kept_up = not unsent and not link.has_sources and held < _CONSTANT * elapsed
            full = not kept_up and self._is_full(held / elapsed, size / elapsed)
            self.limit = Limit.LINK if full else None

    def _is_full(self, busy: float, rate: float) -> bool:
        link, still = self.link, self.limit is Limit.LINK
        if busy < (_STILL_BUSY if still else _BUSY):
            return False
        filled = rate >= (_STILL_FILLED if still else _FILLED) * (link.pacer.rate or math.inf)
        queued = link.sending.queued if link.sending else None
        waiting = link.scheduler.backlog + (queued.backlog if queued else 0)
        return filled or waiting >= (_STILL_LONG if still else _LONG_WAIT) * rate
