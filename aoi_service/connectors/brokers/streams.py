"""What a broker's sink asks of a stream."""

import math

from aoi_service.net.events import Change
from aoi_service.observe.jsonform import packed_json
from aoi_service.values import decode_value

_PRESENT = 1.5
"""Heartbeats within which a sender must have been heard to be taken as still here."""

_BIN_MARKS = b"\xc4\xc5\xc6"


def payload_of(packed: bytes) -> bytes:
    """Bytes as they are, and any other value as JSON."""
    return decode_value(packed) if packed[0] in _BIN_MARKS else packed_json(packed).encode()


def is_state(stream: Change) -> bool:
    """Whether a broker may keep its newest value for whoever asks later."""
    return not stream.queued and stream.expires == math.inf


def has_sender(stream: Change) -> bool:
    return stream.peer.is_live(_PRESENT)
