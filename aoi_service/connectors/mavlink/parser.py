"""Finds the frames in a stream of bytes, and skips whatever lies between them."""

import re

from aoi_service.connectors.mavlink.definitions import BY_ID
from aoi_service.connectors.mavlink.frames import MAGIC_2, SIGNATURE_SIZE, SIGNED, Frame, find_extra

MAX_FRAME = 280
"""Bytes in the longest frame, which is the most that a parser holds."""

_MAGIC = re.compile(b"[\xfd\xfe]")


class Parser:
    """`skipped` counts the runs of bytes that were no frame."""

    def __init__(self) -> None:
        self.skipped = 0
        self.waiting_since: float | None = None
        """When the bytes that may be the start of a frame arrived."""
        self._buffer = b""
        self._in_step = True
        self._extras: dict[int, int] = {}
        """The CRC_EXTRA that each id below 256, and each known one, last came with."""

    def feed(self, data: bytes, now: float, *, last: bool = False) -> list[Frame]:
        """With `last` no more belongs to these bytes, so an unfinished frame is garbage."""
        buffer, at, frames = self._buffer + data, 0, []
        while at < len(buffer):
            magic = _MAGIC.search(buffer, at)
            if (start := magic.start() if magic else len(buffer)) > at:
                self._skip()
                at = start
                continue
            end = at + _size(buffer[at : at + 3])
            if end > len(buffer) and not last:
                break
            if at < end <= len(buffer) and (frame := self._read(buffer[at:end])):
                frames.append(frame)
                self._in_step, at = True, end
            else:
                self._skip()
                at += 1
        if at == len(buffer):
            self.waiting_since = None
        elif at >= len(self._buffer):
            self.waiting_since = now
        self._buffer = buffer[at:]
        self._in_step |= last
        return frames

    def _skip(self) -> None:
        self.skipped += self._in_step
        self._in_step = False

    def _read(self, data: bytes) -> Frame | None:
        if data[0] == MAGIC_2:
            version, end, (compatibility, seq, system, component) = 2, 10 + data[1], data[3:7]
            number = int.from_bytes(data[7:10], "little")
        else:
            version, end, (seq, system, component, number) = 1, 6 + data[1], data[2:6]
            compatibility = 0
        extra = find_extra(data[1:end], int.from_bytes(data[end : end + 2], "little"))
        if extra is None:
            return None
        payload, signature = data[end - data[1] : end], data[end + 2 :]
        frame = Frame(
            version, system, component, number, extra, payload, compatibility, seq, signature
        )
        if not (frame.definition or self._is_another_dialect(frame)):
            return None
        if number < 256 or number in BY_ID:
            self._extras[number] = extra
        return frame

    def _is_another_dialect(self, frame: Frame) -> bool:
        """Its checksum gives only 8 bits of proof, so something else must speak for it."""
        if frame.id in self._extras:
            same = self._extras[frame.id] == frame.extra
            known = frame.id in BY_ID and self._extras[frame.id] == BY_ID[frame.id].extra
            if same or known:
                return same
        plain_header = frame.version == 2 and not frame.compatibility and frame.id not in BY_ID
        return self._in_step or plain_header


def _size(start: bytes) -> int:
    """The length of the frame that starts so, or 0 if none can."""
    if len(start) < 3:
        return 3
    if start[0] != MAGIC_2:
        return 8 + start[1]
    return 0 if start[2] & ~SIGNED else 12 + start[1] + SIGNATURE_SIZE * start[2]
