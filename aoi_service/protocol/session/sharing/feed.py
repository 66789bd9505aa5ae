"""What one subscriber is owed, and the sending engine that paces it for that subscriber's link."""

import math
from collections import Counter
from collections.abc import Container, Mapping
from itertools import islice
from typing import Final

from aoi_service.pacing.budget import Budget
from aoi_service.pacing.settings import Pacing, make_pacer
from aoi_service.protocol.connection.encoder import Coder
from aoi_service.protocol.connection.sending import Terms
from aoi_service.protocol.events import Refused, SampleDue
from aoi_service.protocol.handshake.sealer import Sealer
from aoi_service.protocol.health.relay import Relay
from aoi_service.protocol.session.link import Link
from aoi_service.protocol.session.sharing.catalog import Shared
from aoi_service.protocol.session.sharing.places import Places
from aoi_service.protocol.session.sharing.subscription import Subscription
from aoi_service.protocol.streams.latest.outbox import Outbox
from aoi_service.protocol.streams.patterns import roots_of
from aoi_service.protocol.streams.queued.queues import Queues
from aoi_service.protocol.wire import packets, subscriptions
from aoi_service.reasons import Reason
from aoi_service.units import SECONDS_IN

BATCH: Final = 256
"""Streams that one subscriber's turn deals with, so that a long list holds up no other."""


class Feed:
    """`rtt` is the round trip that began with the subscription's welcome."""

    def __init__(
        self,
        subscription: Subscription,
        connection: Sealer,
        rtt: float,
        pacing: Pacing,
        code: Coder,
        queues: Queues,
    ) -> None:
        self.subscription, self.wants, self._queues = subscription, subscription.wants, queues
        self.roots = roots_of(subscription.patterns)
        self.joined: dict[str, Shared[Feed]] = {}
        """The streams that it is told of."""
        self.places = Places(self.joined)
        self.lacks = False
        """A stream has gone without a place since it last began to look them over."""
        self.owes_end = subscription.hello.resumes
        """The subscriber has yet to be told where the list of streams ends."""
        self._listed: list[str] | None = None
        """The streams that it must have before that."""
        self.unseen: list[Shared[Feed]] = []
        """Those that were there when it began, and have yet to be matched. The last is next."""
        self.pending: dict[str, Shared[Feed]] = {}
        """Those that have changed since the engine last heard of them."""
        self.began = -math.inf
        """When this run of the subscriber first subscribed. It is owed each `once` value since,
        and knows one that it has had by its seq."""
        self.wake = math.inf
        """When what is pending calls for a turn."""
        self.due, self.ticket = math.inf, -1
        """When its next turn is, and which entry in the fanout's heap says so."""
        self.announced = False
        """Whether the driver has logged it."""
        self.size = 0
        """The streams that it was last counted as holding."""
        # Losses on a subscriber's link are not the receiver's drops.
        dropped: Counter[Reason] = Counter()
        self.outbox = Outbox(pacing, dropped)
        if hourly := subscription.hello.budget:
            pacing = pacing.model_copy(update={"budget": Budget(hourly / SECONDS_IN["h"], True)})
        compress = not pacing.no_compress
        terms = Terms(0.0, 0.0, subscription.heartbeat, compress, subscription.tcp, bool(hourly))
        connected = subscription.opened + rtt
        self.link = Link(connected, self.outbox, dropped, make_pacer(pacing), terms, True)
        self.link.queues = queues
        if subscription.hello.health:
            budget = pacing.budget.rate if pacing.budget else None
            self.link.rider = Relay(connected, self.joined, self.outbox.slots, budget)
        self.link.open(connected, connection, rtt)
        assert self.link.sending is not None
        self.sending = self.link.sending
        self.sending.encoder.code = code
        self._probe = False
        self._answered = connected

    def catch_up(self, now: float, sampled: Container[str], periods: Mapping[str, float]) -> None:
        """Hands the engine what is pending. `sampled` and `periods` are as in `Fanout`.

        Raises InputError if too many removals are waiting.
        """
        pending, outbox, link = self.pending, self.outbox, self.link
        sender, key = self.subscription.hello.sender, self.subscription.key
        owner, is_echo, is_local, key_id = None, False, False, b""
        for name in list(islice(pending, BATCH)):
            shared = pending.pop(name)
            packed, sample = shared.packed, False
            if shared.owner is not owner:  # A sender's values come in runs.
                owner = shared.owner
                is_echo, is_local, key_id = owner.comes_from(sender, key), owner.local, owner.key.id
            displaced = packed is not None and name not in self.joined
            if displaced or is_echo:
                if name not in outbox.slots:
                    continue
                # With no preface, it withdraws the older value.
                slot = outbox.remove(now, name, now)
            elif packed is None:
                slot = outbox.remove(now, name, shared.born, shared.meta)
            else:
                slot = outbox.slots.get(name) or outbox.slot(now, name)
                outbox.put(slot, packed, shared.born, shared.meta, False)
                if shared.expiry is not None or slot.expiry is not None:
                    slot.expire_after(shared.expiry)
                    self._queues.note(shared.expiry)
                if is_local:
                    slot.limit_to(periods.get(name, slot.period))
                if sample := is_local and name in sampled:
                    link.has_sources = True
                    link.reading.discard(slot)
            weight = slot.weight if slot.removed else shared.weight
            slot.relay(shared.seq, weight, sample, key_id)
            link.scheduler.changed(now, slot)

    def end_list(self, now: float) -> None:
        """Once the subscriber has had every stream, says so. Raises InputError like `catch_up`."""
        if self.unseen or self.lacks:
            self._listed = None
            return
        if self._listed is None:
            self._listed = list(self.joined)
        while self._listed and self._has_had(self._listed[-1]):
            self._listed.pop()
        if not self._listed:
            slot = self.outbox.remove(now, subscriptions.end_of_list(self.subscription.id), now)
            self.link.scheduler.changed(now, slot)
            self.owes_end = False

    def _has_had(self, name: str) -> bool:
        slot = self.outbox.slots.get(name)
        return name not in self.pending if slot is None else slot.answered

    def owes(self, name: str) -> bool:
        slot = self.outbox.slots.get(name)
        return name in self.pending or (slot is not None and not slot.settled)

    def acknowledge(self, now: float, number: int, packet: bytes, resent: bool) -> None:
        """Raises PacketError unless the ACK is authentic and new."""
        self.sending.acknowledge(now, number, packet, resent)
        self._answered = now

    def probe(self) -> None:
        """The subscriber hears nothing, so a packet goes now, however long the pacer would wait."""
        self._probe = True

    def deadline(self) -> float:
        return -math.inf if self._probe else self.link.data_deadline()

    @property
    def has_led(self) -> bool:
        """Whether its last packet was the first of a pair."""
        return self.sending.led

    @property
    def is_spent(self) -> bool:
        """Whether its packet numbers have run out, but for the goodbye's."""
        return self.sending.connection.next_number >= packets.MAX_NUMBER

    def poll(self, now: float) -> bytes | SampleDue | None:
        sending, probe, self._probe = self.sending, self._probe, False
        if probe:
            if (
                self.subscription.tcp
                and now - self._answered
                > self.subscription.heartbeat + 2 * self.link.path.usual_rtt
            ):
                self.link.path_abandoned()  # After so long, the subscriber has dialled again.
            sending.probe(now)
        sending.expire(now)
        output = self.link.next_packet(now, sending)
        if output is None and probe:
            return sending.heartbeat(now)
        assert not isinstance(output, Refused), "format 2 can carry any value"
        return output
