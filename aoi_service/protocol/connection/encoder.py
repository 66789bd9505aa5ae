"""What a sender keeps for one connection in format 2: ids, bases and updates in fragments.

Invariants: a base is a value that the receiver has acknowledged on this connection, and it only
moves forward. A name crosses until it is acknowledged. An update in fragments is finished, by
sending again only what was lost, unless a newer one is acknowledged or the receiver refuses it.
"""

from collections.abc import Callable
from itertools import count
from typing import Final, NamedTuple

from aoi_service import limits
from aoi_service.protocol.streams.latest.outbox import Slot
from aoi_service.protocol.streams.latest.turn import Turn
from aoi_service.protocol.wire import deltas, frames
from aoi_service.protocol.wire.frames import UNIT

_WORTH_DEFLATING: Final = 20
"""Bytes. Deflate seldom gets below this."""
_SHRUNK: Final = 7 / 8
_SPARSE: Final = 1 / 8
"""Shares of a value's size: coding that gets under the first is worth its time, and a mask that
gets under the second leaves deflate nothing to gain."""
_FADE: Final = 127 / 128
"""What each update leaves of the size that deflate is expected to give, so it is tried again."""
_LONGEST_REST: Final = 32
"""Updates that go whole after coding has failed. The rest doubles up to this."""


Coding = tuple[int, bytes, int]
"""The kind of frame, the coded value, and the size that deflate gave, or 0 if it was not tried."""

Coder = Callable[[bytes, bytes, float], Coding]
"""Does as `smallest` does."""


class Outgoing:
    """One value on its way, from when it is coded. `number` is its first packet's."""

    __slots__ = ("born", "meta", "number", "packed", "seq", "serial", "transfer", "turn")

    def __init__(self, turn: Turn, number: int) -> None:
        slot = turn.slot
        self.turn, self.number = turn, number
        self.seq, self.born = slot.seq + slot.unsent, slot.born
        self.packed, self.meta = slot.packed, slot.meta
        self.serial = 0
        """How many of its stream's went before it on this connection."""
        self.transfer: Transfer | None = None


class Transfer:
    """An update's bytes, and a bit for each unit that is still to send and to be acknowledged."""

    __slots__ = ("body", "expansion", "index", "unacknowledged", "unsent")

    def __init__(self, body: bytes, expansion: int, index: float) -> None:
        self.body, self.expansion, self.index = body, expansion, index
        self.unsent = self.unacknowledged = (1 << -(-len(body) // UNIT)) - 1


class Piece(NamedTuple):
    """What a fragment held: the bits of some of an update's units."""

    update: Outgoing
    bits: int


class _Track:
    __slots__ = (
        "base",
        "deflated",
        "expiry",
        "failures",
        "floor",
        "given_up",
        "id",
        "name",
        "newest",
        "rest",
        "sent",
        "transfers",
    )

    def __init__(self, stream_id: int, slot: Slot) -> None:
        self.id = stream_id
        self.rename(slot)
        self.base: Outgoing | None = None
        self.floor = -1
        """No update up to this packet can become the base."""
        self.given_up = False
        """The receiver may hold part of an update that will not be finished."""
        self.newest = -1
        """The packet in which its last update began."""
        self.sent = self.rest = self.failures = 0
        self.deflated = 0.0
        """About what deflate gives against a base, if that was last no better than a mask."""
        self.transfers: list[Outgoing] = []

    def rename(self, slot: Slot) -> None:
        self.expiry = slot.expiry
        self.name = frames.encode_name(slot.name, slot.weight, slot.expiry)
        """Empty once it has been acknowledged."""

    def back_off(self) -> None:
        self.rest = min((1 << self.failures) // 2, _LONGEST_REST)
        self.failures += self.rest < _LONGEST_REST


class Encoder:
    def __init__(self, compress: bool) -> None:
        self.compress = compress
        self.code: Coder = smallest
        """Connections that send the same values can share one that remembers its results."""
        self.carrying: dict[Turn, None] = {}
        """The turns with fragments to send."""
        self._tracks: dict[Turn, _Track] = {}
        self._ids = count()
        self._open_bytes = 0

    def encode(self, now: float, update: Outgoing) -> tuple[bytes, int, bool]:
        """The update's frame, the bytes that the receiver must expand, and whether it is named.

        Call `sent` or `split` if it goes.
        """
        turn, packed = update.turn, update.packed
        track = self._tracks.get(turn)
        if track is None:
            track = self._tracks[turn] = _Track(next(self._ids), turn.slot)
        if packed is None or track.expiry != turn.slot.expiry:
            self._start_over(track, turn, update.number)
        base, update.serial = track.base, track.sent
        back, seq, meta, held = 0, update.seq, update.meta or None, b""
        if base is not None and update.serial - base.serial < limits.MAX_BASES:
            back, seq, held = update.number - base.number, seq - base.seq, base.packed or b""
            meta = None if update.meta == base.meta else update.meta
        if packed is None:
            kind, coded = frames.REMOVAL, b""
        elif not self.compress or track.rest:
            kind, coded = frames.WHOLE, packed
        elif packed == held:
            kind, coded = frames.SAME, b""
        else:
            kind, coded, deflated = self.code(packed, held, track.deflated if held else 0.0)
            if not held or kind == frames.DEFLATED:
                track.deflated = 0.0
            else:
                track.deflated = float(deflated) or _FADE * track.deflated
            if held and _WORTH_DEFLATING < len(coded) > _SHRUNK * len(packed):
                track.back_off()
            else:
                track.failures = 0
        frame = frames.encode_update(
            kind, track.id, track.name, back, seq, now - update.born, meta, coded
        )
        return frame, len(packed) if packed and kind != frames.WHOLE else 0, bool(track.name)

    def sent(self, update: Outgoing) -> None:
        track = self._tracks[update.turn]
        track.sent, track.newest = track.sent + 1, update.number
        track.rest -= track.rest > 0

    def knows(self, turn: Turn) -> bool:
        """Whether the stream has an id on this connection."""
        return turn in self._tracks

    def in_transit(self, turn: Turn) -> bool:
        """Whether it has an update in fragments that is not yet acknowledged."""
        return bool(self._tracks[turn].transfers)

    def has_given_up(self, turn: Turn) -> bool:
        """Whether the receiver may hold part of an update, which only a later one will free."""
        return turn in self._tracks and self._tracks[turn].given_up

    def may_split(self, turn: Turn) -> bool:
        """Whether the receiver has room for another update in fragments."""
        few = len(self._tracks[turn].transfers) < limits.MAX_PARTIALS // 2
        return few and self._open_bytes < limits.MAX_PARTIAL_BYTES // 2

    def split(self, update: Outgoing, body: bytes, expansion: int, index: float) -> None:
        """`body`, a stamp and the update's frame, goes in fragments that keep `index`."""
        update.transfer = Transfer(body, expansion, index)
        self._open_bytes += len(body) + limits.MAX_DATAGRAM
        self._tracks[update.turn].transfers.append(update)
        self._note(update.turn)

    def fragment(
        self, turn: Turn, number: int, room: int, allowance: int
    ) -> tuple[bytes, Piece, int] | None:
        """A frame of at most `room` bytes from the turn's oldest update with any left to send,
        and its expansion. None means that nothing fits."""
        track = self._tracks[turn]
        update, transfer = next(
            (u, u.transfer) for u in track.transfers if u.transfer and u.transfer.unsent
        )
        unsent = transfer.unsent
        first = (unsent & -unsent).bit_length() - 1
        run = unsent >> first
        units = min(
            (~run & run + 1).bit_length() - 1, (room - frames.LONGEST_FRAGMENT_HEAD) // UNIT
        )
        if units < 1 or transfer.expansion > allowance:
            return None
        bits = (1 << units) - 1 << first
        transfer.unsent ^= bits
        if not transfer.unsent:
            self._note(turn)
        data = transfer.body[first * UNIT : (first + units) * UNIT]
        frame = frames.encode_fragment(
            track.id, number - update.number, len(transfer.body), first, data
        )
        return frame, Piece(update, bits), transfer.expansion

    def _note(self, turn: Turn) -> None:
        transfers = (update.transfer for update in self._tracks[turn].transfers)
        turn.carry(max((each.index for each in transfers if each and each.unsent), default=0.0))
        if turn.carrying:
            self.carrying[turn] = None
        else:
            self.carrying.pop(turn, None)

    def acknowledged(self, update: Outgoing, overtaken: bool = False) -> None:
        """The whole update has arrived. If a newer one had `overtaken` it, it was not kept."""
        if (track := self._tracks.get(update.turn)) is None:
            return
        if update.number > track.floor and not (overtaken and update.number < track.newest):
            track.base, track.floor, track.name = update, update.number, b""
            track.given_up = False
        if track.transfers:
            self._abandon(track, [u for u in track.transfers if u.number <= update.number])

    def piece_acknowledged(self, piece: Piece) -> bool:
        """Says whether that completes its update."""
        update, bits = piece
        if (transfer := update.transfer) is None:
            return False
        transfer.unacknowledged &= ~bits
        if transfer.unsent & bits:
            transfer.unsent &= ~bits
            self._note(update.turn)
        return not transfer.unacknowledged

    def piece_lost(self, piece: Piece) -> None:
        if (transfer := piece.update.transfer) is not None:
            transfer.unsent |= piece.bits & transfer.unacknowledged
            self._note(piece.update.turn)

    def refused(self, update: Outgoing) -> None:
        """The stream's next update is whole and named, and none before it becomes the base."""
        if (track := self._tracks.get(update.turn)) is None:
            return
        if update.transfer is not None:
            track.given_up = True
            self._abandon(track, [update])
        if track.base is not None:
            track.back_off()
        track.base, track.floor = None, max(track.floor, track.newest)
        track.rename(update.turn.slot)

    def _start_over(self, track: _Track, turn: Turn, number: int) -> None:
        track.given_up |= bool(track.transfers)
        self._abandon(track, list(track.transfers))
        track.base, track.floor = None, number
        track.rename(turn.slot)

    def _abandon(self, track: _Track, updates: list[Outgoing]) -> None:
        for update in updates:
            assert update.transfer is not None
            self._open_bytes -= len(update.transfer.body) + limits.MAX_DATAGRAM
            update.transfer = None
            track.transfers.remove(update)
            self._note(update.turn)

    def forget(self, turn: Turn) -> None:
        if track := self._tracks.get(turn):
            self._abandon(track, list(track.transfers))
            del self._tracks[turn]


def smallest(packed: bytes, base: bytes, expected: float = 0.0) -> Coding:
    """The smallest coding that is worth trying, if deflate is `expected` to give so many bytes."""
    kind, best = frames.WHOLE, packed
    if len(base) == len(packed):
        kind, best = frames.SPARSE, deltas.encode_sparse(packed, base)
    elif base:
        kind, best = frames.RESIZED, frames.encode_resized(packed, base)
    if len(best) >= len(packed):
        kind, best = frames.WHOLE, packed
    size = len(best)
    if size <= _WORTH_DEFLATING or size <= expected or size <= _SPARSE * len(packed):
        return kind, best, 0
    if len(coded := deltas.deflate(packed, base)) < size:
        kind, best = frames.DEFLATED, coded
    return kind, best, len(coded)
