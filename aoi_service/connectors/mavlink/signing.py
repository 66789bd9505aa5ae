"""MAVLink 2 signing at an endpoint that holds the key, as the guide's "Message Signing" has it."""

import hashlib
import hmac
from collections.abc import Callable

from aoi_service.connectors.mavlink.frames import Frame

_EPOCH = 1_420_070_400
"""The Unix time of timestamp 0, which is the start of 2015."""

_TICKS = 100_000
"""Timestamps in a second."""

_NEW_STREAM_SLACK = 60 * _TICKS
"""How far behind our timestamp the first frame of a stream may be."""

_LINK_ID = 0xA0
"""Others number their links from 0, and timestamps need only rise within one link."""

_MAX_STREAMS = 4096
"""Sources and links whose last timestamp is kept. Only a holder of the key adds one."""


class Signer:
    def __init__(self, key: bytes, unix_time: Callable[[], float]) -> None:
        self._key, self._unix_time = key, unix_time
        self._timestamp = 0
        self._streams: dict[tuple[int, int, int], int] = {}

    def check(self, frame: Frame) -> Frame | None:
        """A signed frame without its signature, or None if it is forged, replayed or old."""
        stamp, digest = frame.signature[:7], frame.signature[7:]
        if not hmac.compare_digest(self._digest(frame.body(frame.seq, True) + stamp), digest):
            return None
        stream, timestamp = (*frame.source, stamp[0]), int.from_bytes(stamp[1:], "little")
        if stream not in self._streams and len(self._streams) >= _MAX_STREAMS:
            return None
        if timestamp <= self._streams.get(stream, self._now() - _NEW_STREAM_SLACK):
            return None
        self._streams[stream] = timestamp
        self._timestamp = max(self._timestamp, timestamp)
        return frame._replace(signature=b"", vouched=True)

    def sign(self, frame: Frame, seq: int) -> bytes:
        self._timestamp = min(self._now() + 1, (1 << 48) - 1)
        data = frame.body(seq, True) + bytes([_LINK_ID]) + self._timestamp.to_bytes(6, "little")
        return data + self._digest(data)

    def _now(self) -> int:
        return max(self._timestamp, int((self._unix_time() - _EPOCH) * _TICKS))

    def _digest(self, data: bytes) -> bytes:
        return hashlib.sha256(self._key + data).digest()[:6]
