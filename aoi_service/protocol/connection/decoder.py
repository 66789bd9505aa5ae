"""What a receiver keeps for one connection in format 2: names, bases and half-arrived updates.

Invariants: a delta is applied only to the value that came in the very packet that it names.
A frame that is not refused has taken effect, or is older than one that has. No fragment is
dropped once taken, unless a newer update of its stream has arrived. Each table has a limit.
"""

import math
from bisect import bisect_left
from collections import OrderedDict
from typing import Final

from aoi_service import limits
from aoi_service.protocol.handshake.offset import MAX_DRIFT
from aoi_service.protocol.streams.expiry import Expiry
from aoi_service.protocol.streams.latest.store import Store, Stream
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.streams.queued.inbox import Inbox
from aoi_service.protocol.wire import frames
from aoi_service.protocol.wire.frames import (
    REMOVAL,
    UNIT,
    WHOLE,
    Fragment,
    QueueFrame,
    UpdateFields,
)
from aoi_service.protocol.wire.health import decode_health
from aoi_service.protocol.wire.packets import HISTORY
from aoi_service.reasons import Dropped, PacketError, Reason

_BASE: Final = 240
_ID: Final = 500
_PARTIAL: Final = 800
"""Bytes of memory that each takes besides its data, with its place in the tables."""

_Base = tuple[int, int, bytes, bytes]
"""The number of the packet that a value came in, its seq, the value, and its metadata."""

_NO_BASE = (0, 0, b"", b"")

_UNHEARD: Final = 16 * HISTORY
"""Packets that a sender may send before it has an ACK for an earlier one."""


class _Known:
    """A stream's id. Its bases are in the order of their packets."""

    __slots__ = ("bases", "expiry", "name", "newest", "weight")

    def __init__(self, name: str, weight: float) -> None:
        self.name, self.weight = name, weight
        self.expiry: Expiry | None = None
        self.bases: list[_Base] = []
        self.newest = -1

    @property
    def size(self) -> int:
        return _ID + len(self.name) * (1 if self.name.isascii() else 4)


class _Partial:
    """An update that is arriving in fragments. If it is refused, only the reason is kept."""

    __slots__ = ("data", "missing", "refusal")

    def __init__(self, total: int) -> None:
        self.data = bytearray(total)
        self.missing = (1 << -(-total // UNIT)) - 1
        self.refusal: Dropped | None = None

    @staticmethod
    def size(total: int) -> int:
        return _PARTIAL + total + total // (7 * UNIT)  # An integer holds 7.5 bits in a byte.


class Decoder:
    """`opened` is the time at which the connection's clock read 0."""

    __slots__ = (
        "_allowance",
        "_inbox",
        "_known",
        "_may_open",
        "_opened",
        "_partial_bytes",
        "_partials",
        "_removed",
        "_store",
        "peer",
        "reports",
        "said_goodbye",
        "size",
    )

    def __init__(self, store: Store, peer: Peer, opened: float, inbox: Inbox | None = None) -> None:
        self.said_goodbye = False
        self._inbox, self.reports = inbox, b""
        """What the last packet's ACK must say of the queues that it named."""
        self._store, self.peer, self._opened = store, peer, opened
        self._known: dict[int, _Known] = {}
        self._partials: dict[int, dict[int, _Partial]] = {}
        self._removed: OrderedDict[int, tuple[int, int]] = OrderedDict()
        """The packets that completed and began each removal, by id. The id is kept while a packet
        before the one that completed it may still come."""
        self.size = 0
        """Bytes of memory."""
        self._partial_bytes = 0
        self._allowance = self._may_open = 0
        """Bytes that the rest of this packet's frames may expand to, and reserve for fragments."""

    def take(
        self, now: float, number: int, body: bytes, events: list[Stream | Dropped]
    ) -> tuple[float, list[Reason | None]]:
        """Applies a packet, and adds to `events` each stream changed and each frame dropped.

        Returns the time until which it needs no ACK, and what became of each frame if any was
        refused. The last of those stands for any frames after it.
        """
        refusals: list[Reason | None] = []
        asked: tuple[int, ...] = ()
        self.reports = b""
        if not body:  # a heartbeat
            return -math.inf, refusals
        count, quiet, self._allowance = 0, 0.0, limits.MAX_VALUE
        self._may_open = limits.MAX_OPENED_BYTES
        try:
            sent, uncertainty, quiet, at = frames.decode_stamp(body)
            for frame in frames.decode_frames(body, at):
                try:
                    if frame is None:
                        self.said_goodbye = True
                    elif isinstance(frame, Fragment):
                        self._fragment(now, number, frame, events)
                    elif isinstance(frame, QueueFrame):
                        if self._inbox is None:
                            raise PacketError(Reason.UNSUPPORTED, "a queue that was not agreed on")
                        if not asked:
                            self._inbox.begin_packet()
                        asked += (frame.queue,)
                        stamp = self._opened + sent, uncertainty
                        self._inbox.take(now, self.peer, frame, stamp, events)
                    elif isinstance(frame, bytes):
                        made = min(self._opened + sent, now)
                        self._store.take_health(made, self.peer, *decode_health(frame))
                    else:
                        self._update(now, number, sent, uncertainty, frame, events)
                except PacketError as error:
                    refusals += [*[None] * (count - len(refusals)), error.reason]
                    events.append(Dropped(error.reason, error.detail))
                count += 1
            if 0 < len(refusals) < count:
                refusals.append(None)
        except PacketError as error:
            refusals += [*[None] * (count - len(refusals)), error.reason]
            events.append(Dropped(error.reason, error.detail))
        if self._removed:
            self._free_ids(number - HISTORY)
        if asked and self._inbox is not None:
            # The packet's address may be forged, so the reports are no longer than it.
            for queue in dict.fromkeys(asked):
                self.reports += self._inbox.report(queue, len(body) - len(self.reports))
        return self._opened + quiet, refusals

    def _update(
        self,
        now: float,
        number: int,
        sent: float,
        uncertainty: float,
        frame: UpdateFields,
        events: list[Stream | Dropped],
    ) -> None:
        kind, stream_id, name, weight, back, seq, age, meta, packed, size, expiry = frame
        known = self._known.get(stream_id)
        if known is None:
            known = self._new(name, weight)
        elif number <= known.newest:
            self._store.dropped[Reason.STALE] += 1
            return
        base = self._base(known, number - back) if back else _NO_BASE
        seq += base[1]
        if not 0 < seq < 1 << 63 or (name is not None and name != known.name):
            raise PacketError(Reason.MALFORMED, "an update with no seq, or with another's id")
        if name is not None:
            known.expiry = expiry
        born, error = self._opened + sent - age, uncertainty and uncertainty + MAX_DRIFT * age
        if kind == REMOVAL:
            stream = self._store.remove(now, self.peer, known.name, seq, born, error, meta or b"")
            self._removed[stream_id] = number, number
            self._removed.move_to_end(stream_id)
            self._drop_bases(known, len(known.bases))
        else:
            if kind != WHOLE:
                # A frame that fails has used up the allowance, so that failing is not free.
                most, self._allowance = self._allowance, 0
                packed = frames.decode_value(kind, packed, base[2], most)
                self._allowance = most - len(packed)
            if meta is None:
                meta = base[3]
            stream = self._store.put(
                now, self.peer, known.name, seq, born, error, packed, meta, known.expiry
            )
            self._keep(known, (number, seq, packed, meta))
        if known.newest < 0:
            self._known[stream_id] = known
            self.size += known.size
        known.newest = number
        if self._partial_bytes and stream_id in self._partials:
            self._drop_partials(stream_id, number + 1)
        if stream is not None:
            stream.weight = known.weight
            stream.meter.bytes += size
            events.append(stream)

    def _new(self, name: str | None, weight: float) -> _Known:
        if name is None:
            raise PacketError(Reason.UNKNOWN_BASE, "an id that has no name")
        if len(self._known) >= limits.MAX_IDS:
            raise PacketError(Reason.MEMORY_LIMIT, f"a connection may have {limits.MAX_IDS} ids")
        return _Known(name, weight)

    def _base(self, known: _Known, number: int) -> _Base:
        """The sender's base only moves forward, so any before this one can go."""
        bases = known.bases
        if len(bases) > 1 and bases[1][0] == number:  # as when each update is acknowledged in time
            _, _, packed, meta = bases.pop(0)
            self.size -= _BASE + len(packed) + len(meta)
        elif not bases or bases[0][0] != number:
            index = bisect_left(bases, (number,))
            if index == len(bases) or bases[index][0] != number:
                raise PacketError(Reason.UNKNOWN_BASE, f"stream {known.name!r}: no such base")
            self._drop_bases(known, index)
        return bases[0]

    def _keep(self, known: _Known, base: _Base) -> None:
        if len(known.bases) >= limits.MAX_BASES:
            self._drop_bases(known, 1)
        size = self.size + _BASE + len(base[2]) + len(base[3])
        if size - self._partial_bytes <= limits.MAX_BASE_BYTES:
            known.bases.append(base)
            self.size = size
        else:
            self._drop_bases(known, len(known.bases))

    def _drop_bases(self, known: _Known, count: int) -> None:
        for _, _, packed, meta in known.bases[:count]:
            self.size -= _BASE + len(packed) + len(meta)
        del known.bases[:count]

    def _free_ids(self, before: int) -> None:
        while self._removed and next(iter(self._removed.values()))[0] < before:
            stream_id, (_, number) = self._removed.popitem(last=False)
            if self._known[stream_id].newest == number:
                self.size -= self._known.pop(stream_id).size

    def _fragment(
        self, now: float, number: int, fragment: Fragment, events: list[Stream | Dropped]
    ) -> None:
        stream_id, back, total, unit, data = fragment
        first, known = number - back, self._known.get(stream_id)
        if first < 0:
            raise PacketError(Reason.MALFORMED, "a fragment from before the first packet")
        if known is not None and first <= known.newest:
            return
        partial = self._partials.get(stream_id, {}).get(first) or self._open(fragment, first)
        if partial.refusal is not None:
            raise PacketError(*partial.refusal)
        if total != len(partial.data):
            raise PacketError(Reason.MALFORMED, "fragments that disagree on their update's size")
        partial.data[unit * UNIT : unit * UNIT + len(data)] = data
        partial.missing &= ~((1 << -(-len(data) // UNIT)) - 1 << unit)
        if partial.missing:
            return
        body, partial.data = bytes(partial.data), bytearray()
        self._reserve(_PARTIAL - _Partial.size(total))
        self._drop_partials(stream_id, first)
        try:
            sent, uncertainty, _, at = frames.decode_stamp(body)
            frame = frames.decode_fragmented(body, at)
            if frame[1] != stream_id:
                raise PacketError(Reason.MALFORMED, "fragments that are not their stream's update")
            self._update(now, first, sent, uncertainty, frame, events)
            if frame[0] == REMOVAL:
                # Until the sender hears of this, it may send the fragments again.
                self._removed[stream_id] = number + _UNHEARD, first
        except PacketError as error:
            partial.refusal = Dropped(error.reason, error.detail)
            raise

    def _open(self, fragment: Fragment, first: int) -> _Partial:
        size, siblings = _Partial.size(fragment.total), self._partials.get(fragment.id, {})
        if self._partial_bytes + size > limits.MAX_PARTIAL_BYTES:
            detail = f"a connection may have {limits.MAX_PARTIAL_BYTES} bytes half arrived"
            raise PacketError(Reason.MEMORY_LIMIT, detail)
        if len(siblings) >= limits.MAX_PARTIALS:
            detail = f"a stream may have {limits.MAX_PARTIALS} updates half arrived"
            raise PacketError(Reason.MEMORY_LIMIT, detail)
        if size > self._may_open:
            detail = f"a packet may begin {limits.MAX_OPENED_BYTES} bytes of updates in fragments"
            raise PacketError(Reason.MEMORY_LIMIT, detail)
        self._may_open -= size
        self._reserve(size)
        self._partials[fragment.id] = siblings
        return siblings.setdefault(first, _Partial(fragment.total))

    def _reserve(self, size: int) -> None:
        self._partial_bytes += size
        self.size += size

    def _drop_partials(self, stream_id: int, before: int) -> None:
        # A new table, since one that has been emptied keeps its memory.
        kept = {}
        for first, partial in self._partials.pop(stream_id).items():
            if first < before:
                self._reserve(-_Partial.size(len(partial.data)))
            else:
                kept[first] = partial
        if kept:
            self._partials[stream_id] = kept
