"""A link among several: how soon and how surely it delivers, its budget and its standby.

It is driven as a `SenderLink` is.
"""

import math
from typing import TYPE_CHECKING

from aoi_service.protocol.connection.encoder import Outgoing
from aoi_service.protocol.events import (
    Acknowledged,
    Connected,
    Redial,
    Refused,
    Rejected,
    SampleDue,
)
from aoi_service.protocol.session.bond.options import Account, LinkOptions
from aoi_service.protocol.session.link import HEARTBEAT
from aoi_service.protocol.session.sender_link import SenderLink
from aoi_service.protocol.streams.latest.outbox import Slot
from aoi_service.protocol.wire import packets

if TYPE_CHECKING:
    from aoi_service.protocol.session.bond.bond import Bond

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

_IDLE_UDP, _IDLE_TCP = 15.0, 25.0
"""Seconds between an idle standby's packets. Many NATs keep a UDP port for only 30 s, and an
exchange over TCP takes twice the bytes."""


class BondedLink:
    def __init__(self, now: float, bond: "Bond", link: SenderLink, options: LinkOptions) -> None:
        self.link, self.options, self.scheduler = link, options, link.scheduler
        self.account = options.quota and Account.of(now, options.quota)
        self.others: list[BondedLink] = []
        self.ahead: list[BondedLink] = []
        """For a standby, the links that must all be silent for it to send."""
        self.loss = 0.0
        self.full_until = -math.inf
        self.trust = 0.0
        """The chance that what it sends now arrives."""
        self.lag = 0.0
        """Seconds by which it delivers later than the best link that can send."""
        self.last_packet = self.connected_at = -math.inf
        self.proves_from: dict[BondedLink, int] = {}
        """Its first packet since each other link connected. An earlier one may have reached a
        receiver that has since restarted, so its ACK says nothing of what that link owes."""
        self._bond = bond
        self._in_bytes = bool(options.quota and options.quota.budget.in_bytes)
        self._prepaid = 0
        """Answers that were charged for with their packets, and have not come."""
        self._hello_owed = False
        """The last hello found no way to leave, so it has paid for the next."""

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
        return link.silent_since + max(_TAKEOVER, _OVERDUE * link.path.usual_rtt)

    def judge(self, now: float) -> None:
        link = self.link
        answers = now - link.silent_since < _OVERDUE * link.path.usual_rtt + _ACK_GAP
        self.trust = 1 - self.loss if answers and link.sending else 0.0

    def can_lead(self, now: float) -> bool:
        """Whether the others may leave it the first go at any stream."""
        solvent = self.account is None or self.account.clear_from <= now
        return bool(self.trust) and solvent and not self.options.only and self.awake_from <= now

    def _note_packet(self, now: float, waited: float) -> None:
        """Something had been ready for `waited` seconds when a packet with frames left."""
        self.loss -= self.loss / _LOSS_MEMORY
        if self.scheduler.backlog and waited > self.link.path.usual_rtt / 2:
            self.full_until = now + _FULL

    def _note_losses(self, count: int) -> None:
        self.loss = min(self.loss + count / _LOSS_MEMORY, 1.0)

    def is_idle(self, now: float) -> bool:
        """Whether it is a standby that is not needed."""
        return now < self.awake_from

    def rank(self, now: float) -> tuple[bool, bool, float]:
        """Lower is better."""
        return not self.link.is_live(now), self.is_idle(now), self.link.rtt or math.inf

    @property
    def first_share(self) -> float | None:
        return self._bond.arrivals.share(self)

    def path_opened(self, now: float) -> None:
        self._hello_owed = self.link.connection is None
        self.link.path_opened(now)

    def deadline(self) -> float:
        link = self.link
        due = link.deadline()
        if link.to_sample or self._hello_owed:
            return due
        if self.account and self._in_bytes:
            due = max(due, self.account.clear_from)
        elif self.account:
            link.updates_from = max(link.updates_from, self.account.clear_from)
            due = link.deadline()
        return max(due, self._standby_due()) if self.ahead else due

    def _standby_due(self) -> float:
        link = self.link
        awake, connection = self.awake_from, link.connection
        if connection is not None:
            if not connection.next_number:
                return -math.inf
            # One lost heartbeat on another link is not worth a heartbeat on this one.
            queued = link.sending.queued if link.sending else None
            if queued is None or not queued.is_ready:
                due = min(link.scheduler.due, queued.timer if queued else math.inf)
                awake = max(awake, min(due, awake + HEARTBEAT))
        # While it gets no answer, its waits double.
        silence = self.last_packet - link.silent_since
        longest = _IDLE_TCP if self.options.tcp else _IDLE_UDP
        wait = longest if link.silent_since == math.inf else max(silence, HEARTBEAT)
        return min(awake, self.last_packet + min(wait, longest))

    def poll(self, now: float) -> bytes | SampleDue | Refused | Redial | None:
        link, bond = self.link, self._bond
        bond.refresh(now)
        if now < self.deadline():
            return None
        sending = link.sending
        number = sending.connection.next_number if sending else 0
        waited = now - link.scheduler.ready_since if link.scheduler.ready else 0.0
        output = link.poll(now)
        if isinstance(output, SampleDue):
            for slot in link.reading if len(link.reading) == len(link.to_sample) + 1 else ():
                bond.reading(now, self, slot)
        elif isinstance(output, bytes) and self._hello_owed:
            self._hello_owed, self.last_packet = False, now
        elif isinstance(output, bytes):
            updates: list[Outgoing] = []
            answer = len(output)  # A welcome is no longer than its hello.
            if sending and sending.connection.next_number > number:
                answer = packets.ACK_SIZE if sending.ask_due == math.inf else 0
                if (begun := sending.begun_in(number)) is not None:
                    updates = begun
                    self._note_packet(now, waited)
            self._sent(now, len(output), answer, updates)
        return output

    def _sent(self, now: float, size: int, answer: int, updates: list[Outgoing]) -> None:
        headers = self.link.terms.headers
        self.last_packet = now
        for update in updates:
            self._bond.sent(now, self, update)
        if self.account and not self._in_bytes:
            self.account.charge(now, len(updates))
        # An answer is paid for beforehand, since a carrier charges for one that is lost.
        self._prepaid += answer > 0
        self._charge(now, size + headers + (answer and answer + headers))

    def _charge(self, now: float, size: int) -> None:
        if self.account and self._in_bytes:
            self.account.charge(now, size)
        self._bond.spent(now, size)

    def receive(
        self, now: float, packet: bytes, resent: bool = False
    ) -> Connected | Acknowledged | Rejected | None:
        link = self.link
        event = link.receive(now, packet, resent)
        if isinstance(event, Connected):
            assert link.sending is not None
            link.sending.updates.siblings = self
            self._prepaid, self._hello_owed, self.connected_at = 0, False, now
            self._bond.connected(now, self)
        elif isinstance(event, Acknowledged):
            self._note_losses(event.lost)
            if not self._prepaid:
                self._charge(now, len(packet) + link.terms.headers)
            self._prepaid = max(self._prepaid - 1 - event.lost, 0)
        self._bond.refresh(now)
        return event

    def taken(self, now: float, update: Outgoing, arrived: float) -> None:
        self._bond.taken(now, self, update, arrived)

    def arrived(self, now: float, update: Outgoing, arrived: float) -> None:
        self._bond.arrivals.note(now, self, update.turn.slot, update.seq, arrived)

    def ended(self, slot: Slot) -> None:
        self._bond.ended(self, slot)

    def take_any_size(self, slot: Slot) -> bool:
        others = self.others
        return any(each.options.tcp and slot in each.scheduler.turns for each in others)

    def take_removal(self, slot: Slot) -> bool:
        newer = (each.link for each in self.others if each.connected_at > self.connected_at)
        return any(n.sending and n.sending.is_framed and slot in n.scheduler.turns for n in newer)
