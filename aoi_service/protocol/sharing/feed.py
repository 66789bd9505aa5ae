"""What one subscriber is owed, and the sending engine that paces it for that subscriber's link."""

import math
import os
from collections import Counter
from collections.abc import Container
from itertools import islice

from aoi_service.pacing.settings import Pacing, make_pacer
from aoi_service.protocol.events import SampleDue
from aoi_service.protocol.handshake.connection import Connection, Connector
from aoi_service.protocol.handshake.keys import OPEN_KEY
from aoi_service.protocol.link import HEARTBEAT, Link
from aoi_service.protocol.reasons import Reason
from aoi_service.protocol.sharing.catalog import Shared
from aoi_service.protocol.sharing.subscription import Subscription
from aoi_service.protocol.streams.outbox import Outbox
from aoi_service.protocol.streams.patterns import matcher
from aoi_service.protocol.transmitter import Terms, Transmitter
from aoi_service.protocol.wire import packets

BATCH = 256
"""Streams that one subscriber's turn deals with, so that a long list holds up no other."""


class _AcceptedLink(Link):
    """A link that the other end dialled, and looks after."""

    def open(self, now: float, connection: Connection, rtt: float) -> None:
        self.rtt, self.usual_rtt = rtt, min(rtt, HEARTBEAT)
        self._heard()
        self.pacer.connected(now, rtt)
        parts = self.pacer, self._outbox, self.scheduler, self._dropped, self.terms
        self.transmitter = Transmitter(connection, *parts, 0)

    def _doubts_address(self, now: float) -> bool:
        return False


class Feed:
    """`rtt` is the round trip that began with the subscription's welcome."""

    def __init__(
        self, subscription: Subscription, connection: Connection, rtt: float, pacing: Pacing
    ) -> None:
        self.subscription = subscription
        self.wants = matcher(tuple(subscription.patterns), subscription.key.read)
        self.joined: dict[str, Shared[Feed]] = {}
        """The streams that it is told of."""
        self.unseen: list[Shared[Feed]] = []
        """Those that were there when it began, and have yet to be matched against its patterns."""
        self.pending: dict[str, Shared[Feed]] = {}
        """Those that have changed since the engine last heard of them."""
        self.began = self.served = -math.inf
        self.due, self.ticket = math.inf, -1
        """When its next turn is, and which entry in the publisher's heap says so."""
        self.size = 0
        """The streams that it was last counted as holding."""
        # Losses on a subscriber's link are not the receiver's drops.
        dropped: Counter[Reason] = Counter()
        self.outbox = Outbox(pacing, dropped)
        terms = Terms(0.0, 0.0, HEARTBEAT, not pacing.no_compress, subscription.tcp)
        unused = Connector(OPEN_KEY, 1.0, float, os.urandom), packets.Hello(b"", 0, 0, 0, False)
        connected = subscription.opened + rtt
        self.link = _AcceptedLink(
            connected, self.outbox, dropped, make_pacer(pacing), terms, *unused, True
        )
        self.link.open(connected, connection, rtt)
        self._probe = False

    def catch_up(self, now: float, sampled: Container[str]) -> None:
        """Hands the engine what is pending. The receiver has sources for the streams `sampled`.

        Raises InputError if too many removals are waiting.
        """
        pending, outbox, link = self.pending, self.outbox, self.link
        sender, secret = self.subscription.hello.sender, self.subscription.key.secret
        for name in list(islice(pending, BATCH)):
            shared = pending.pop(name)
            owner, packed = shared.owner, shared.packed
            if owner.sender == sender and owner.key.secret == secret:
                if name not in outbox.slots:
                    continue
                slot = outbox.remove(now, name)  # With no preface, it withdraws the older value.
            elif packed is None:
                slot = outbox.remove(now, name)
                slot.born, slot.meta = shared.born, shared.meta
            else:
                slot = outbox.slots.get(name) or outbox.slot(now, name)
                outbox.put(slot, packed, shared.born, shared.meta, False)
                slot.weight, slot.wants_sample = shared.weight, owner.local and name in sampled
                link.has_sources |= slot.wants_sample
            slot.seq = shared.seq - 1
            link.reading.discard(slot)
            link.scheduler.changed(now, slot)

    def owes(self, name: str) -> bool:
        slot = self.outbox.slots.get(name)
        return name in self.pending or (slot is not None and not slot.settled)

    def acknowledge(self, now: float, number: int, packet: bytes, resent: bool) -> None:
        """Raises PacketError unless the ACK is authentic and new."""
        self.link._ack(now, self.subscription.id, number, packet, resent)

    def probe(self) -> None:
        """The subscriber hears nothing, so a packet goes now, however long the pacer would wait."""
        self._probe = True

    def deadline(self) -> float:
        return -math.inf if self._probe else self.link.deadline()

    def poll(self, now: float) -> bytes | SampleDue | None:
        sending, probe = self.link.transmitter, self._probe
        if sending is None:
            return None
        if probe:
            self._probe = False
            sending.recovery.probe_due = min(sending.recovery.probe_due, now)
            sending.expire(now)
            sending.update_due = now
        output = self.link.poll(now)
        if output is None and probe:
            return sending.heartbeat(now)
        assert output is None or isinstance(output, bytes | SampleDue)
        return output
