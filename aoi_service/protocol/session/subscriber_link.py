"""One link of a subscriber: it dials, asks for its streams, and takes what comes.

Only the subscriber can mend a silence, since a NAT lets nothing in that it did not ask for. So
when a packet is overdue it sends a request, which reopens the way or shows that the receiver has
restarted.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import Final, NamedTuple

from aoi_service import limits
from aoi_service.protocol.connection.path import Path
from aoi_service.protocol.connection.receiving import ReceivingHalf
from aoi_service.protocol.events import Connected, Redial, Rejected
from aoi_service.protocol.handshake.dialing import Dialing, read_header
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.session.inboxes import SubscriberInbox
from aoi_service.protocol.streams.latest.mirror import Mirror
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.wire import packets, subscriptions
from aoi_service.protocol.wire.subscriptions import Request
from aoi_service.reasons import Dropped, PacketError, Reason

_JITTER: Final = 0.1
"""Seconds by which a packet may be late before it is asked for. A needless request costs little."""

_GAP_MEMORY: Final = 5.0
"""Seconds over which the longest gap between packets fades by a factor of e."""

_RETRY: Final = 0.45
"""Seconds between unanswered requests, or two round trips if that is longer."""

_REFUSED_RETRY: Final = 5.0
"""Seconds after a refusal before asking again. The receiver may be upgraded or restarted."""

_PIECE: Final = 128
"""Bytes of patterns in a request, unless one alone is longer. Every link carries that much."""


class Heard(NamedTuple):
    """What came of a packet."""

    authentic: bool
    reply: bytes | None = None
    changes: Sequence[Stream | Dropped] = ()
    news: Connected | Rejected | None = None


class SubscriberLink:
    """`key` allows the patterns that are subscribed to."""

    def __init__(
        self, now: float, mirror: Mirror, key: Key, dialing: Dialing, inbox: SubscriberInbox
    ) -> None:
        self.yields_to: Sequence[SubscriberLink] = ()
        """For a standby, the links that must be silent before it is used."""
        self.is_subscribed = False
        """Whether data has come on the present connection."""
        self.heard = now
        self.dialing, self.path = dialing, Path()
        self._mirror, self._key, self._inbox = mirror, key, inbox
        self._connection: ReceivingHalf | None = None
        self._gap = self._beat = dialing.greeting.heartbeat
        self._least_gap = self._beat if dialing.greeting.budget else 0.0
        """A budget makes gaps, and asking about each would use it up."""
        self._token = bytes(subscriptions.TOKEN_SIZE)
        self._next_number = self._unanswered = 0
        """Of the next request, and of the first since the last answer."""
        self._pieces: deque[Sequence[str]] = deque()
        """The requests that are left to send now, as the patterns in each."""
        self._request_due = math.inf

    def _needed_from(self) -> float:
        heard = (link.heard + max(self._beat, link.path.usual_rtt) for link in self.yields_to)
        return max(heard) + 2 * _RETRY if self.yields_to else -math.inf

    def deadline(self) -> float:
        """When `poll` next has something, if nothing comes in first. It may be in the past."""
        due = min(self._request_due, self.dialing.due)
        if not self.yields_to:
            return due
        needed_from = self._needed_from()
        if self._connection is not None and needed_from > self.heard:
            return -math.inf
        return max(due, needed_from)

    def poll(self, now: float) -> bytes | Redial | None:
        """The next packet to send or thing to do."""
        if now < self.deadline():
            return None
        if self._connection is not None and self._needed_from() > self.heard:
            return self.close()
        if self._doubts_address(now):
            if now - self.heard > limits.SILENT_HEARTBEATS * max(self._beat, self.path.usual_rtt):
                self.dialing.start(
                    self.path.usual_rtt
                )  # A receiver may not know to reject a request.
            return Redial(self.dialing.move(now))
        self.dialing.asked(now)
        if self._connection is None or now >= self.dialing.due:
            resumes = bool(self._mirror.streams)
            self.dialing.greeting = self.dialing.greeting._replace(resumes=resumes)
            return self.dialing.hello(now)
        return self._request(now, self._connection)

    def _doubts_address(self, now: float) -> bool:
        """The address in use gets one request, having been silent already. A new one gets two."""
        retry = max(_RETRY, 2 * self.path.usual_rtt)
        first = self.is_subscribed and not self.dialing.has_moved
        return now >= self.dialing.address_tried + (retry if first else 2 * retry)

    def _request(self, now: float, receiving: ReceivingHalf) -> bytes:
        if not self._pieces:
            self._pieces.extend([()] if self.is_subscribed else _in_pieces(self._key.streams))
        patterns = self._pieces.popleft()
        if not self._pieces:
            self._request_due = now + max(_RETRY, 2 * self.path.usual_rtt)
        total = len(self._key.streams) if patterns else 0
        packet = self._seal(
            receiving, Request(self._token, now - receiving.opened, total, patterns)
        )
        if self._next_number >= packets.MAX_NUMBER:
            self._disconnect()
        return packet

    def _seal(self, receiving: ReceivingHalf, request: Request | None) -> bytes:
        number, body = self._next_number, subscriptions.encode_request(request)
        self._next_number += 1
        return subscriptions.seal(receiving.encrypt, packets.REQUEST, receiving.id, number, body)

    def path_opened(self, now: float) -> None:
        """What found no way to leave need not wait for its retry."""
        if self._connection is not None:
            self._request_due = now
        elif self.dialing.pending:
            self.dialing.start_at(now)

    def close(self) -> bytes | None:
        """The goodbye, after which the receiver sends nothing more."""
        goodbye = self._seal(self._connection, None) if self._connection else None
        self._disconnect()
        return goodbye

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._mirror.stop_doubting(self._connection.peer)
        self._connection, self.is_subscribed = None, False
        self._request_due = math.inf
        self.dialing.end_silence()
        self.dialing.start()

    def receive(self, now: float, packet: bytes) -> Heard:
        """Takes a packet from anywhere. What is dropped is counted."""
        try:
            kind, connection_id, number = read_header(packet)
            if kind == packets.REJECT:
                return self._reject(connection_id, number, packet)
            if kind == packets.WELCOME:
                return self._welcome(now, connection_id, packet)
            if kind not in (packets.DATA, packets.CHALLENGE):
                raise PacketError(Reason.MALFORMED)
            if (receiving := self._connection) is None or connection_id != receiving.id:
                raise PacketError(Reason.UNKNOWN_CONNECTION)
            if kind == packets.DATA:
                return self._data(now, receiving, number, packet)
            return self._challenge(now, receiving, number, packet)
        except PacketError as error:
            self._mirror.dropped[error.reason] += 1
            return Heard(False)

    def _reject(self, connection_id: int, number: int, packet: bytes) -> Heard:
        ours = self._connection is not None and connection_id == self._connection.id
        awaited = ours and self._unanswered <= number < self._next_number
        reason = self.dialing.rejected(connection_id, packet, awaited, self.path.usual_rtt)
        self._mirror.dropped[reason] += 1
        return Heard(False, news=Rejected(reason))

    def _welcome(self, now: float, connection_id: int, packet: bytes) -> Heard:
        sent, payload, outward, inward = self.dialing.finish(connection_id, packet)
        grant = subscriptions.decode_grant(payload)
        self._disconnect()
        self.dialing.answered()
        if grant.refusal is not None:
            self.dialing.start_at(now + _REFUSED_RETRY)
            self._mirror.dropped[grant.refusal] += 1
            return Heard(True, news=Rejected(grant.refusal))
        # The connection's clock reads 0 now.
        peer = Peer(now, self.dialing.greeting._replace(sender=grant.receiver), self._key)
        self._mirror.doubt(peer, subscriptions.end_of_list(connection_id))
        wall = self.dialing.wall if grant.synced else None
        self._connection = ReceivingHalf(
            now,
            connection_id,
            self._mirror,
            peer,
            wall,
            inward,
            outward,
            self._inbox.find(grant.receiver),
        )
        self.path.restart(now - sent)
        self._request_due = self.heard = now
        self._token, self._next_number, self._unanswered = bytes(len(self._token)), 0, 0
        self._pieces.clear()
        return Heard(True)

    def _challenge(self, now: float, receiving: ReceivingHalf, number: int, packet: bytes) -> Heard:
        token = subscriptions.unseal(receiving.decrypt, number, packet)
        if number < self._unanswered or len(token) != subscriptions.TOKEN_SIZE:
            raise PacketError(Reason.REPLAY)
        self._token, self._unanswered = token, self._next_number
        self._request_due = now
        self.dialing.end_silence()
        return Heard(True)

    def _data(self, now: float, receiving: ReceivingHalf, number: int, packet: bytes) -> Heard:
        body = receiving.open(number, packet)
        if not self.is_subscribed:
            self._inbox.confirm(receiving)
        changes: list[Stream | Dropped] = []
        ack, refusals = receiving.take(now, number, body, changes)
        changes += self._mirror.ended
        self._mirror.ended.clear()
        if refusals:
            self._mirror.dropped.update(c.reason for c in changes if isinstance(c, Dropped))
        news = None
        if not self.is_subscribed:  # A busy receiver may have been slow with the welcome.
            self.path.restart(min(self.path.usual_rtt, now - receiving.opened))
            news = Connected(self.path.usual_rtt)
        gap, self.is_subscribed = now - self.heard, True
        self.heard = self._mirror.heard = now
        self._gap = min(
            max(gap, self._gap * math.exp(-gap / _GAP_MEMORY), self._least_gap), self._beat
        )
        self._request_due = now + min(2 * self._gap, max(self._beat, self.path.usual_rtt)) + _JITTER
        if self.dialing.silent_since < math.inf or self.dialing.due < math.inf:
            self._unanswered = self._next_number
            self.dialing.answered()
            self._pieces.clear()
        if receiving.decoder.said_goodbye:
            self._disconnect()
            return Heard(True, None, changes)
        return Heard(True, ack, changes, news)


def _in_pieces(patterns: Sequence[str]) -> list[list[str]]:
    pieces: list[list[str]] = []
    room = 0
    for pattern in patterns:
        size = len(pattern.encode()) + 2
        if size > room:
            pieces.append([])
            room = _PIECE
        pieces[-1].append(pattern)
        room -= size
    return pieces
