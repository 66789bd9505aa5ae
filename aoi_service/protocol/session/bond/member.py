"""A link among several: it is driven as a `Link` is, within its budget and its standby."""

import math

from aoi_service.protocol.connection.encoder import Outgoing
from aoi_service.protocol.events import (
    Acknowledged,
    Connected,
    Redial,
    Refused,
    Rejected,
    SampleDue,
)
from aoi_service.protocol.session.bond.bond import Bond
from aoi_service.protocol.session.bond.lane import Lane
from aoi_service.protocol.session.link import HEARTBEAT
from aoi_service.protocol.streams.latest.outbox import Slot
from aoi_service.protocol.wire import packets

_IDLE_UDP, _IDLE_TCP = 15.0, 25.0
"""Seconds between an idle standby's packets. Many NATs keep a UDP port for only 30 s, and an
exchange over TCP takes twice the bytes."""


class Member:
    def __init__(self, now: float, bond: Bond, lane: Lane) -> None:
        self.lane, self._bond, self._link = lane, bond, lane.link
        self._in_bytes = bool(lane.options.quota and lane.options.quota.budget.in_bytes)
        self._prepaid = 0
        """Answers that were charged for with their packets, and have not come."""
        self._hello_owed = False
        """The last hello found no way to leave, so it has paid for the next."""
        bond.refresh(now)

    def is_idle(self, now: float) -> bool:
        """Whether it is a standby that is not needed."""
        return now < self.lane.awake_from

    def rank(self, now: float) -> tuple[bool, bool, float]:
        """Lower is better."""
        return not self._link.is_live(now), self.is_idle(now), self._link.rtt or math.inf

    @property
    def first_share(self) -> float | None:
        return self._bond.firsts.share(self.lane)

    def path_opened(self, now: float) -> None:
        self._hello_owed = self._link.connection is None
        self._link.path_opened(now)

    def deadline(self) -> float:
        link, lane = self._link, self.lane
        due = link.deadline()
        if link.to_sample or self._hello_owed:
            return due
        if lane.account and self._in_bytes:
            due = max(due, lane.account.clear_from)
        elif lane.account:
            link.updates_from = max(link.updates_from, lane.account.clear_from)
            due = link.deadline()
        return max(due, self._standby_due()) if lane.ahead else due

    def _standby_due(self) -> float:
        link, lane = self._link, self.lane
        awake, connection = lane.awake_from, link.connection
        if connection is not None:
            if not connection.next_number:
                return -math.inf
            # One lost heartbeat on another link is not worth a heartbeat on this one.
            awake = max(awake, min(link.scheduler.due, awake + HEARTBEAT))
        # While it gets no answer, its waits double.
        silence = lane.last_packet - link.silent_since
        longest = _IDLE_TCP if lane.options.tcp else _IDLE_UDP
        wait = longest if link.silent_since == math.inf else max(silence, HEARTBEAT)
        return min(awake, lane.last_packet + min(wait, longest))

    def poll(self, now: float) -> bytes | SampleDue | Refused | Redial | None:
        link, bond = self._link, self._bond
        bond.refresh(now)
        if now < self.deadline():
            return None
        sending = link.transmitter
        number = sending.connection.next_number if sending else 0
        waited = now - link.scheduler.ready_since if link.scheduler.ready else 0.0
        output = link.poll(now)
        if isinstance(output, SampleDue):
            for slot in link.reading if len(link.reading) == len(link.to_sample) + 1 else ():
                bond.reading(now, self.lane, slot)
        elif isinstance(output, bytes) and self._hello_owed:
            self._hello_owed, self.lane.last_packet = False, now
        elif isinstance(output, bytes):
            updates: list[Outgoing] = []
            answer = len(output)  # A welcome is no longer than its hello.
            if sending and sending.connection.next_number > number:
                answer = packets.ACK_SIZE if sending.ask_due == math.inf else 0
                if (flight := sending.recovery.flights.newest) and flight.number == number:
                    updates = [update for update, _ in flight.carried if update.number == number]
                    self.lane.note_packet(now, waited)
            self._sent(now, len(output), answer, updates)
        return output

    def _sent(self, now: float, size: int, answer: int, updates: list[Outgoing]) -> None:
        lane, headers = self.lane, self._link.terms.headers
        lane.last_packet = now
        for update in updates:
            self._bond.sent(now, lane, update)
        if lane.account and not self._in_bytes:
            lane.account.charge(now, len(updates))
        # An answer is paid for beforehand, since a carrier charges for one that is lost.
        self._prepaid += answer > 0
        self._charge(now, size + headers + (answer and answer + headers))

    def _charge(self, now: float, size: int) -> None:
        if self.lane.account and self._in_bytes:
            self.lane.account.charge(now, size)
        self._bond.spent(now, size)

    def receive(
        self, now: float, packet: bytes, resent: bool = False
    ) -> Connected | Acknowledged | Rejected | None:
        link = self._link
        event = link.receive(now, packet, resent)
        if isinstance(event, Connected):
            assert link.transmitter is not None
            link.transmitter.recovery.siblings = self
            self._prepaid, self._hello_owed = 0, False
            self._bond.connected(now, self.lane)
        elif isinstance(event, Acknowledged):
            self.lane.note_losses(event.lost)
            if not self._prepaid:
                self._charge(now, len(packet) + link.terms.headers)
            self._prepaid = max(self._prepaid - 1 - event.lost, 0)
        self._bond.refresh(now)
        return event

    def taken(self, now: float, update: Outgoing, arrived: float) -> None:
        self._bond.taken(now, self.lane, update, arrived)

    def arrived(self, now: float, update: Outgoing, arrived: float) -> None:
        self._bond.firsts.note(now, self.lane, update.turn.slot, update.seq, arrived)

    def ended(self, slot: Slot) -> None:
        self._bond.ended(self.lane, slot)

    def take_any_size(self, slot: Slot) -> bool:
        others = self.lane.others
        return any(each.options.tcp and slot in each.scheduler.turns for each in others)
