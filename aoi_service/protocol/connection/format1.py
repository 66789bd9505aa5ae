"""All that a connection does differently in format 1, which release 0.1.0 speaks.

A packet holds one whole update, with no metadata, and the receiver keeps nothing to decode it. An
ACK proves only that the packets before it arrived, not that they were taken.
"""

import math
from collections.abc import Callable
from typing import ClassVar

from aoi_service import limits
from aoi_service.pacing.estimators.mtu import LEAST
from aoi_service.protocol.connection.builder import Contents, Room
from aoi_service.protocol.connection.delivery import Updates
from aoi_service.protocol.connection.encoder import Outgoing
from aoi_service.protocol.connection.handlers import Outcome
from aoi_service.protocol.connection.receiving import Decoding, ReceivingHalf
from aoi_service.protocol.connection.sending import SendingHalf
from aoi_service.protocol.streams.latest.store import Store, Stream
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.streams.queued.inbox import Inbox
from aoi_service.protocol.wire import format1
from aoi_service.reasons import Dropped, PacketError, Reason

_DATAGRAM_ROOM = limits.MAX_DATAGRAM - format1.UPDATE_OVERHEAD

ALWAYS_FITS = _DATAGRAM_ROOM - limits.MAX_NAME
"""Bytes in a value that any connection takes, under any name."""

_SLOWEST_TCP = 4000
"""Bytes a second that a whole large value is given to cross, since no ACK shows its progress."""


def sending_half(agreed: int) -> type[SendingHalf]:
    return _Sending if agreed == 1 else SendingHalf


def receiving_half(agreed: int) -> type[ReceivingHalf]:
    return _Receiving if agreed == 1 else ReceivingHalf


class _Updates(Updates):
    def passed(self, now: float, update: Outgoing, arrived: float, outcome: Outcome) -> None:
        """It may have been refused, so it goes again."""
        update.turn.slot.count_delivery(now, update.seq, update.born, arrived)
        if self.siblings is not None:
            self.siblings.arrived(now, update, arrived)
        self.lost(now, update)


class _Sending(SendingHalf):
    is_framed = False
    _handler = _Updates
    _most_updates = 1
    _heartbeat_body = format1.encode_signal(format1.HEARTBEAT)
    _goodbye_body = format1.encode_signal(format1.GOODBYE)

    def size_limit(self) -> int | None:
        return None if self._terms.tcp else _DATAGRAM_ROOM

    def _await_ack(self, now: float, size: int) -> float:
        timeout = self._pacer.timeout
        if size > limits.MAX_DATAGRAM:
            timeout += size / _SLOWEST_TCP
            self.bulky_until = now + timeout if self._pacer.window == 1 else -math.inf
        if self._unanswered and not self._terms.tcp and size > LEAST:
            # A value cannot be made smaller, so the small probe is a heartbeat behind it.
            self.ask_due = now
        return timeout

    def _fill(self, now: float, number: int, room: Room, follow_up: float) -> tuple[Contents, bool]:
        """One whole update, with no metadata. A removal cannot be sent."""
        scheduler = self._scheduler
        nothing: tuple[Contents, bool] = (b"", [], []), False
        if (turn := scheduler.peek(now)) is None or turn.needs_sample:
            return nothing
        if self.updates.withholds(now, turn):
            return nothing
        slot, update = turn.slot, Outgoing(turn, number)
        if slot.packed is None:
            siblings = self.updates.siblings
            if slot.removed and siblings and siblings.take_removal(slot):
                scheduler.forget(slot)
            else:
                self.updates.end(slot)
            return nothing
        size = len(slot.packed) + len(slot.name.encode()) + format1.UPDATE_OVERHEAD
        if not self._terms.tcp and size > limits.MAX_DATAGRAM:
            self.updates.refused(now, update, Reason.OVERSIZE, Outcome())
            self.unsendable = slot
            return nothing
        offset, uncertainty = self.connection.offset(slot.born)
        born, quiet_until = slot.born + offset, -math.inf
        # A value that nothing will soon replace needs its own ACK, or it would be sent again.
        if slot.unsent and now - turn.last_sent < follow_up:
            quiet_until = self._pacer.quiet_until(now, size + self._terms.headers)
        body = format1.encode_update(
            slot.name, update.seq, born, uncertainty, slot.packed, quiet_until - born
        )
        scheduler.sent(now, turn, number, len(body))
        if not self._terms.tcp and size - format1.UPDATE_SLACK > self.mtu.limit:
            turn.hold(now + self._terms.heartbeat)  # The link seems to drop this size.
        scheduler.offer(now, turn)
        slot.meter.bytes += len(body)
        return (body, [(self.updates, update)], [update]), quiet_until > -math.inf


class _Decoder:
    size = 0
    reports = b""

    def __init__(self, store: Store, peer: Peer, opened: float) -> None:
        self.said_goodbye = False
        self._store, self.peer, self._opened = store, peer, opened

    def take(
        self, now: float, number: int, body: bytes, events: list[Stream | Dropped]
    ) -> tuple[float, list[Reason | None]]:
        try:
            message = format1.decode_data(body)
            if not isinstance(message, int):
                name, seq, born, uncertainty, packed, quiet = message
                born += self._opened
                stream = self._store.put(now, self.peer, name, seq, born, uncertainty, packed, b"")
                if stream is not None:
                    stream.weight = 1.0
                    stream.meter.bytes += len(body)
                    events.append(stream)
                return born + quiet, []
            if message == format1.GOODBYE:
                self.said_goodbye = True
            elif message != format1.HEARTBEAT:
                raise PacketError(Reason.UNSUPPORTED, f"a message of kind {message}")
        except PacketError as error:
            events.append(Dropped(error.reason, error.detail))
            return -math.inf, [error.reason]
        return -math.inf, []


class _Receiving(ReceivingHalf):
    __slots__ = ()

    _vouches: ClassVar[bool] = False

    def _new_decoder(self, store: Store, peer: Peer, now: float, inbox: Inbox | None) -> Decoding:
        return _Decoder(store, peer, now)

    def _ack_encoder(self) -> Callable[..., bytes]:
        return format1.encode_ack
