"""Fills one packet in format 2, with the frames of the streams whose turn it is.

A packet has at most one frame of a stream, so it changes each stream at most once.
"""

from typing import Final

from aoi_service.limits import MAX_FRAMES, MAX_VALUE
from aoi_service.protocol.connection.delivery import Fragments
from aoi_service.protocol.connection.encoder import Outgoing
from aoi_service.protocol.connection.handlers import Carried
from aoi_service.protocol.streams.latest.turn import Turn
from aoi_service.protocol.wire import frames

_LEAST_FRAGMENT: Final = 64
"""Bytes. A packet with less room left is not worth a fragment's head."""

_CROWDED: Final = 0.1
"""Seconds that a large value waits when the receiver has no room for its fragments."""


class Room:
    """What a packet may hold."""

    __slots__ = ("frames", "limit", "target", "updates")

    def __init__(self, target: int, limit: int, updates: int, frames: int = MAX_FRAMES) -> None:
        self.target = target
        """Bytes of frames to aim for. One frame alone may go over."""
        self.limit = limit
        """Bytes of frames at the most."""
        self.updates = updates
        """New updates at the most. Fragments of earlier ones do not count."""
        self.frames = frames


Contents = tuple[bytes, list[Carried], list[Outgoing]]
"""The frames, what each carries, and the updates that begin in this packet."""


class Builder:
    """`stamp` is the packet's time and uncertainty, which an update in fragments takes with it."""

    def __init__(
        self, now: float, number: int, stamp: tuple[float, float], fragments: Fragments
    ) -> None:
        self._now, self._number, self._stamp = now, number, stamp
        self._fragments, self._whole = fragments, fragments.updates
        self._scheduler, self._encoder = self._whole.scheduler, self._whole.encoder
        self._frames: list[bytes] = []
        self._carried: dict[Turn, Carried] = {}
        self._updates: list[Outgoing] = []
        self._block, self._in_block = b"", 0
        """The first frames deflated together, and how many they are."""
        self._size = self._named = 0
        self._allowance = MAX_VALUE

    def fill(self, room: Room) -> Contents:
        """The contents may be empty, if what is ready must wait or be sampled after all."""
        scheduler, now = self._scheduler, self._now
        unlimited = room.updates > scheduler.ready
        while len(self._carried) < room.frames:
            if len(self._updates) < room.updates:
                turn = scheduler.peek(now, room.target - self._size if unlimited else 0)
            else:
                turn = next(iter(self._encoder.carrying), None)
            if turn is None or turn in self._carried:
                break
            if turn.carrying:
                if not self._add_fragment(turn, room):
                    break
            elif (turn.slot.wants_sample and turn.needs_sample) or not self._add_update(turn, room):
                break
            scheduler.offer(now, turn)
        if self._named > 1:
            self._squeeze()
        body = self._block + b"".join(self._frames[self._in_block :])
        return body, list(self._carried.values()), self._updates

    def _makes_room(self, size: float, most: int) -> bool:
        """Whether `size` bytes, which are too many, fit once the frames so far are squeezed."""
        return self._named > 1 and self._squeeze() and self._size + size <= most

    def _squeeze(self) -> bool:
        """Deflates the frames so far together, since names have much in common. Says if it won."""
        self._named = 0
        plain = b"".join(self._frames)
        if not self._encoder.compress or len(plain) > frames.LONGEST_BLOCK:
            return False
        block = frames.encode_block(plain)
        if len(block) >= self._size:
            return False
        self._block, self._in_block, self._size = block, len(self._frames), len(block)
        return True

    def _add_update(self, turn: Turn, room: Room) -> bool:
        if turn.slot.expiry is not None and self._whole.withholds(self._now, turn):
            return True
        # A value that will need fragments may as well start in what is left.
        least = _LEAST_FRAGMENT if turn.queued > room.limit else turn.queued / 2
        tight = self._frames and self._size + least > room.target
        if tight and not self._makes_room(least, room.target):
            return False
        now, encoder, update = self._now, self._encoder, Outgoing(turn, self._number)
        frame, expansion, named = encoder.encode(now, update)
        size = len(frame)
        whole = size <= room.limit
        tight = whole and self._size + size > room.limit
        if expansion > self._allowance or (tight and not self._makes_room(size, room.limit)):
            return False
        if not whole and not encoder.may_split(turn):
            turn.hold(now + _CROWDED)
            return True
        encoder.sent(update)
        self._scheduler.sent(now, turn, self._number, size)
        self._updates.append(update)
        if whole:
            self._named += named
            self._append(turn, frame, (self._whole, update), expansion)
        else:
            index = self._scheduler.index(now, turn, size)
            encoder.split(update, frames.encode_stamp(*self._stamp) + frame, expansion, index)
            self._add_fragment(turn, room)
        return True

    def _add_fragment(self, turn: Turn, room: Room) -> bool:
        left = max(room.target - self._size, 0 if self._frames else _LEAST_FRAGMENT)
        if left < _LEAST_FRAGMENT:
            return False
        fragment = self._encoder.fragment(turn, self._number, left, self._allowance)
        if fragment is not None:
            frame, piece, expansion = fragment
            self._append(turn, frame, (self._fragments, piece), expansion)
        return fragment is not None

    def _append(self, turn: Turn, frame: bytes, carried: Carried, expansion: int) -> None:
        self._frames.append(frame)
        self._carried[turn] = carried
        self._size += len(frame)
        self._allowance -= expansion
        turn.slot.meter.bytes += len(frame)
