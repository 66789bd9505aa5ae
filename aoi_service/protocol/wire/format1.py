"""The bytes of format 1, which release 0.1.0 speaks: a data packet is one msgpack message."""

import math
from collections.abc import Sequence
from typing import Final

from aoi_service.protocol.wire.packets import HEADER_SIZE, TAG_SIZE, micros, unpack
from aoi_service.reasons import PacketError, Reason
from aoi_service.values import packer

UPDATE: Final = 0
HEARTBEAT: Final = 1
GOODBYE: Final = 2

UPDATE_OVERHEAD: Final = HEADER_SIZE + TAG_SIZE + 41
"""The most that an update adds to its name and value: 41 is the msgpack envelope at its widest."""

UPDATE_SLACK: Final = 20
"""How much narrower that envelope usually is."""

_LONGEST_QUIET = 3600.0
"""Seconds. It stands for any longer time, and fits in 32 bits."""


def encode_update(
    stream: str, seq: int, born: float, uncertainty: float, value: bytes, quiet: float = 0.0
) -> bytes:
    """An update that is younger than `quiet` when it arrives needs no ACK unless it is refused."""
    fields = (UPDATE, stream, seq, micros(born), math.ceil(uncertainty * 1e6), value)
    return packer.pack((*fields, micros(min(quiet, _LONGEST_QUIET))) if quiet > 0 else fields)


def encode_signal(kind: int) -> bytes:
    return packer.pack((kind,))


def decode_data(body: bytes) -> int | tuple[str, int, float, float, bytes, float]:
    """An update as (stream, seq, born, uncertainty, value, quiet), or another message's kind."""
    fields = unpack(body)
    # A match statement would take three times as long.
    if type(fields) is list and fields and type(kind := fields[0]) is int:
        if kind != UPDATE:
            return kind
        if len(fields) >= 6:
            _, stream, seq, born, uncertainty, value = fields[:6]
            if (
                type(stream) is str
                and type(value) is bytes
                and type(seq) is type(born) is type(uncertainty) is int
                and seq > 0 <= uncertainty
            ):
                quiet = fields[6] / 1e6 if len(fields) > 6 and type(fields[6]) is int else -math.inf
                return stream, seq, born / 1e6, uncertainty / 1e6, value, quiet
    raise PacketError(Reason.MALFORMED, "a message without its fields")


def encode_ack(
    arrived: float,
    missing: int,
    refusals: Sequence[Reason | None],
    epoch: float | None,
    reports: bytes = b"",
) -> bytes:
    """`packets.decode_ack` reads it."""
    wall = None if epoch is None else micros(epoch)
    return packer.pack((micros(arrived), missing, str(refusals[0]) if refusals else None, wall))
