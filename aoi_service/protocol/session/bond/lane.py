"""What the sender's other links need to know of one: how soon it delivers, and how surely."""

import math

from aoi_service.protocol.session.bond.options import Account, LinkOptions
from aoi_service.protocol.session.sender_link import SenderLink

_OVERDUE = 1.5
"""Round trips of silence after which what a link sends is not counted on."""

_ACK_GAP = 0.02
"""Seconds added to that, for late timers on a short link."""

_TAKEOVER = 0.75
"""Seconds of silence, at the least, before a standby takes over. A few losses are briefer."""

_LOSS_MEMORY = 128
"""Packets over which loss is averaged."""

_FULL = 2.0
"""Seconds for which a link counts as full after updates have queued on it."""


class Lane:
    def __init__(self, now: float, link: SenderLink, options: LinkOptions) -> None:
        self.link, self.options, self.scheduler = link, options, link.scheduler
        self.account = options.quota and Account.of(now, options.quota)
        self.others: list[Lane] = []
        self.ahead: list[Lane] = []
        """For a standby, the links that must all be silent for it to send."""
        self.loss = 0.0
        self.full_until = -math.inf
        self.trust = 0.0
        """The chance that what it sends now arrives."""
        self.lag = 0.0
        """Seconds by which it delivers later than the best link that can send."""
        self.firsts = 0.0
        """The recent updates that it delivered first."""
        self.last_packet = -math.inf
        self.proves_from: dict[Lane, int] = {}
        """Its first packet since each other link connected. An earlier one may have reached a
        receiver that has since restarted, so its ACK says nothing of what that link owes."""

    @property
    def delay(self) -> float:
        return (self.link.rtt or 0.0) / 2

    @property
    def awake_from(self) -> float:
        """When it may send frames, if no ACK comes first."""
        return max([each.given_up_at for each in self.ahead], default=-math.inf)

    @property
    def given_up_at(self) -> float:
        link = self.link
        return link.silent_since + max(_TAKEOVER, _OVERDUE * link.usual_rtt)

    def judge(self, now: float) -> None:
        link = self.link
        answers = now - link.silent_since < _OVERDUE * link.usual_rtt + _ACK_GAP
        self.trust = 1 - self.loss if answers and link.transmitter else 0.0

    def can_lead(self, now: float) -> bool:
        """Whether the others may leave it the first go at any stream."""
        solvent = self.account is None or self.account.clear_from <= now
        return bool(self.trust) and solvent and not self.options.only and self.awake_from <= now

    def note_packet(self, now: float, waited: float) -> None:
        """Something had been ready for `waited` seconds when a packet with frames left."""
        self.loss -= self.loss / _LOSS_MEMORY
        if self.scheduler.backlog and waited > self.link.usual_rtt / 2:
            self.full_until = now + _FULL

    def note_losses(self, count: int) -> None:
        self.loss = min(self.loss + count / _LOSS_MEMORY, 1.0)
