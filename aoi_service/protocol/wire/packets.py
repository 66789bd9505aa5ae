"""Packet layouts, the handshake's maps, and ACKs. docs/protocol.md is the specification.

Decoders raise PacketError and nothing else, and ignore fields that they do not know. Times are
seconds here and whole microseconds on the wire.
"""

import math
import struct
from collections.abc import Sequence
from typing import Any, Final, NamedTuple

import msgpack

from aoi_service.limits import MAX_PATTERNS
from aoi_service.protocol.handshake.noise import TAG_SIZE as TAG_SIZE
from aoi_service.reasons import PacketError, Reason
from aoi_service.values import UNPACK_ERRORS, packer

VERSION: Final = 1
FORMAT: Final = 2
"""The newest format of what data packets and ACKs hold. The handshake agrees on one."""

HELLO: Final = 1
WELCOME: Final = 2
DATA: Final = 3
ACK: Final = 4
REJECT: Final = 5
REQUEST: Final = 6
CHALLENGE: Final = 7

HEADER: Final = struct.Struct("!BBQI")
"""Version, type, connection id, packet number. Every version begins with these 14 bytes."""
HEADER_SIZE: Final = HEADER.size
CONNECTION_ID: Final = slice(2, 10)
KEY_ID_SIZE: Final = 8
ID_SIZE: Final = 8
"""Bytes in the id of one run of a sender, a receiver or a subscriber."""
MAX_NUMBER: Final = 2**32 - 1
HISTORY: Final = 64
"""Packets that the replay window, and so an ACK's `missing` bits, reach back over."""

ACK_SIZE: Final = 42
"""Bytes in a typical ACK."""

REJECTIONS: Final = {
    1: Reason.VERSION,
    2: Reason.UNKNOWN_KEY,
    3: Reason.UNKNOWN_CONNECTION,
    4: Reason.CONNECTION_LIMIT,
}
_REJECTION_CODES: Final = {reason: code for code, reason in REJECTIONS.items()}

REFUSALS: Final = (
    None,
    Reason.UNSUPPORTED,
    Reason.MALFORMED,
    Reason.FORBIDDEN,
    Reason.CONFLICT,
    Reason.STREAM_LIMIT,
    Reason.BAD_VALUE,
    Reason.OVERSIZE,
    Reason.UNKNOWN_BASE,
    Reason.MEMORY_LIMIT,
    Reason.EXPIRED,
)
"""By their codes in format 2. A later receiver may refuse for a reason that is not here."""

_FLAGS = "resumes", "queues", "peeks", "health"

_MAX_FIELDS: Final = 64
_MAX_MICROS: Final = 2**60
"""Larger times are refused, so that a birth time worked out from them still fits in 64 bits."""


class Hello(NamedTuple):
    sender: bytes
    """Random, and the same in every connection that one run of a sender makes."""
    uptime: float
    heartbeat: float
    cost: float
    synced: bool
    format: int = FORMAT
    links: int = 1
    subscribe: int | None = None
    """From a subscriber: which of its links this is, counting from 0."""
    budget: int | None = None
    """From a subscriber: the bytes an hour that its subscription may use, both ways."""
    resumes: bool = False
    """From a subscriber: it holds streams already, and asks to be told where the list ends."""
    queues: bool = False
    """It knows queued streams and expiry, and a sender has a use for them."""
    peeks: bool = False
    """From a subscriber: it wants one stream's newest value, and has no part in any queue."""
    health: bool = False
    """A sender has reports of its health to send, and a subscriber wants those of its origins."""


class Acknowledgement(NamedTuple):
    arrived: float
    missing: int
    """Bit i is set if the packet i + 1 before this one has not arrived."""
    refusals: Sequence[Reason | None]
    """What became of each frame, the last standing for the rest. It is empty if all were taken."""
    epoch: float | None
    """The receiver's wall time when the connection's clock read 0, if clocks are synced."""
    reports: bytes = b""
    """Of the queues that the packet named."""


def micros(seconds: float) -> int:
    return round(seconds * 1e6)


def unpack(body: bytes) -> Any:
    try:
        return msgpack.unpackb(body, max_array_len=MAX_PATTERNS, max_map_len=_MAX_FIELDS)
    except UNPACK_ERRORS:
        raise PacketError(Reason.MALFORMED, "a message that is not msgpack") from None


def reject(packet: bytes, reason: Reason) -> bytes | None:
    """The unauthenticated answer to `packet`, if `reason` has one. It is never the longer."""
    code = _REJECTION_CODES.get(reason)
    if code is None or len(packet) <= HEADER_SIZE or packet[1] not in (HELLO, DATA, REQUEST):
        return None
    return bytes([VERSION, REJECT]) + packet[2:HEADER_SIZE] + bytes([code])


def is_reject(packet: bytes) -> bool:
    return packet[1:2] == bytes([REJECT])


def is_data(packet: bytes) -> bool:
    return len(packet) > 1 and packet[1] == DATA


def exchange_of(packet: bytes) -> bytes:
    """What a packet and its answer have in common: the connection id and the number."""
    return packet[2:HEADER_SIZE]


def encode_hello(hello: Hello) -> bytes:
    times = {"uptime": micros(hello.uptime), "heartbeat": micros(hello.heartbeat)}
    fields = hello._asdict() | times
    if hello.format == 1:
        del fields["format"]
    if hello.links == 1:
        del fields["links"]
    if hello.subscribe is None:
        del fields["subscribe"]
    if hello.budget is None:
        del fields["budget"]
    if not hello.resumes:
        del fields["resumes"]
    if not hello.queues:
        del fields["queues"]
    if not hello.peeks:
        del fields["peeks"]
    if not hello.health:
        del fields["health"]
    return packer.pack(fields)


def _format(fields: dict[str, object]) -> int:
    offered = fields.get("format")
    return min(max(offered, 1), FORMAT) if type(offered) is int else 1


def decode_hello(body: bytes) -> Hello:
    fields = unpack(body)
    match fields:
        case {"sender": bytes(sender), "uptime": int(uptime), "heartbeat": int(beat)}:
            cost = fields.get("cost", 0.0)
            if (
                len(sender) == ID_SIZE
                and min(uptime, beat) >= 0
                and isinstance(cost, int | float)
                and 0 <= cost < math.inf
            ):
                synced = fields.get("synced") is True
                links = given if type(given := fields.get("links")) is int else 1
                times = uptime / 1e6, beat / 1e6
                link = given if type(given := fields.get("subscribe")) is int else None
                budget = given if type(given := fields.get("budget")) is int and given > 0 else None
                flags = (fields.get(flag) is True for flag in _FLAGS)
                return Hello(
                    sender, *times, cost, synced, _format(fields), links, link, budget, *flags
                )
    raise PacketError(Reason.MALFORMED, "a hello without its fields")


def encode_welcome(
    epoch: float | None,
    agreed: int,
    joins: Sequence[int] = (),
    inbox: bytes | None = None,
    health: bool = False,
) -> bytes:
    fields: dict[str, object] = {} if epoch is None else {"epoch": micros(epoch)}
    if joins:
        fields["joins"] = joins
    if inbox is not None:
        fields["queues"] = inbox
    if health:
        fields["health"] = True
    return packer.pack(fields if agreed == 1 else fields | {"format": agreed})


def _joins(fields: dict[str, object]) -> list[object]:
    return joins if isinstance(joins := fields.get("joins"), list) else []


def decode_welcome(body: bytes) -> tuple[float | None, int, list[object], bytes | None, bool]:
    """The epoch, the format, the ids of the sender's connections that the receiver has, the token
    of its inbox for the sender's queues, and whether it takes reports of health."""
    if type(fields := unpack(body)) is dict:
        epoch, inbox = fields.get("epoch"), fields.get("queues")
        wall = epoch / 1e6 if isinstance(epoch, int) and abs(epoch) < _MAX_MICROS else None
        return (
            wall,
            _format(fields),
            _joins(fields),
            inbox if type(inbox) is bytes and inbox else None,
            fields.get("health") is True,
        )
    raise PacketError(Reason.MALFORMED, "a welcome that is not a map")


def encode_ack(
    arrived: float,
    missing: int,
    refusals: Sequence[Reason | None],
    epoch: float | None,
    reports: bytes = b"",
) -> bytes:
    time, wall = round(arrived * 1e6), None if epoch is None else micros(epoch)
    if reports:
        return packer.pack((time, missing, bytes(map(REFUSALS.index, refusals)), wall, reports))
    if not refusals and wall is None:
        return packer.pack((time, missing))
    return packer.pack((time, missing, bytes(map(REFUSALS.index, refusals)), wall))


def shorten(refusals: Sequence[Reason | None], most: int) -> list[Reason | None]:
    """At most that many. If the rest differ they all count as having no base, and so go again."""
    rest = set(refusals[most - 1 :])
    return [*refusals[: most - 1], rest.pop() if len(rest) == 1 else Reason.UNKNOWN_BASE]


def decode_ack(body: bytes) -> Acknowledgement:
    """In either format."""
    fields = unpack(body)
    if type(fields) is list and len(fields) >= 2:
        arrived, missing, refused, epoch = (*fields, None, None)[:4]
        if (
            type(arrived) is type(missing) is int
            and -_MAX_MICROS < arrived < _MAX_MICROS
            and (refused is None or type(refused) in (str, bytes))
            and (epoch is None or (type(epoch) is int and abs(epoch) < _MAX_MICROS))
        ):
            wall = None if epoch is None else epoch / 1e6
            refusals = () if refused is None else _refusals(refused)
            reports = fields[4] if len(fields) > 4 and type(fields[4]) is bytes else b""
            return Acknowledgement(arrived / 1e6, missing, refusals, wall, reports)
    raise PacketError(Reason.MALFORMED, "an ACK without its fields")


def _refusals(refused: str | bytes) -> list[Reason | None]:
    if isinstance(refused, str):
        return [Reason(refused) if refused in REFUSALS else Reason.UNSUPPORTED]
    return [REFUSALS[code] if code < len(REFUSALS) else Reason.UNSUPPORTED for code in refused]
