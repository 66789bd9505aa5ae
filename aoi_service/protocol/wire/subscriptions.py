"""What only a subscription has: requests, challenges, and the preface of each update's metadata.

Decoders raise PacketError and nothing else. docs/protocol.md is the specification.
"""

from collections.abc import Callable, Sequence
from typing import Final, NamedTuple

from cryptography.exceptions import InvalidTag

from aoi_service.limits import MAX_PATTERNS
from aoi_service.protocol.handshake import noise
from aoi_service.protocol.wire import packets
from aoi_service.protocol.wire.frames import TICK, read_varint, varint
from aoi_service.protocol.wire.packets import HEADER, HEADER_SIZE, ID_SIZE, VERSION
from aoi_service.reasons import PacketError, Reason
from aoi_service.values import UNPACK_ERRORS, packer, unpack_untrusted

TOKEN_SIZE: Final = 8
SEQS: Final = 1 << 63
"""Seqs are below this, and a preface's `lead` is taken modulo it."""

_APART = 1 << 32
"""Added to the nonce of a request or a challenge. Data and ACKs, which share their keys, have
numbers below it."""

_ONCE = 2
"""The key, in metadata that is a msgpack map, that is true for a value to deliver at most once."""

_REFUSALS = (Reason.NOT_SHARED, Reason.FORBIDDEN, Reason.SUBSCRIBER_LIMIT)

Cipher = Callable[[bytes, bytes, bytes], bytes]
"""Takes a nonce, a message and its associated data."""


class Request(NamedTuple):
    """From a subscriber: send me these streams, here."""

    token: bytes
    """From the last challenge, or zeros."""
    sent: float
    """On the connection's clock."""
    total: int = 0
    """How many patterns the subscription has. With none here, this is 0 too."""
    patterns: Sequence[str] = ()


class Grant(NamedTuple):
    """A welcome's answer to a subscriber."""

    receiver: bytes
    """Random, and the same throughout one run of the receiver."""
    synced: bool
    refusal: Reason | None


class Preface(NamedTuple):
    """What an update carries over from the hop before."""

    origin: bytes
    """The run of the sender that made the value."""
    lead: int
    """The update's seq, less the one that its origin gave it."""
    ticks: int
    """The most that the receiver can be wrong by about its birth time."""

    @property
    def uncertainty(self) -> float:
        return self.ticks * TICK


def seal(encrypt: Cipher, kind: int, connection_id: int, number: int, body: bytes) -> bytes:
    """A request or a challenge."""
    header = HEADER.pack(VERSION, kind, connection_id, number)
    return header + encrypt(noise.nonce(_APART + number), body, header)


def unseal(decrypt: Cipher, number: int, packet: bytes) -> bytes:
    try:
        return decrypt(noise.nonce(_APART + number), packet[HEADER_SIZE:], packet[:HEADER_SIZE])
    except InvalidTag:
        raise PacketError(Reason.UNAUTHENTIC, "a damaged or forged packet") from None


def encode_request(request: Request | None) -> bytes:
    """None is a goodbye. Any other request is longer than a challenge."""
    if request is None:
        return b""
    fields = request.token, packets.micros(request.sent), request.total, request.patterns
    return packer.pack(fields if request.total else fields[:2])


def decode_request(body: bytes) -> Request | None:
    if not body:
        return None
    match packets.unpack(body):
        case [bytes(token), int(sent)] if len(token) == TOKEN_SIZE:
            return Request(token, sent / 1e6)
        case [bytes(token), int(sent), int(total), list(patterns), *_] if (
            len(token) == TOKEN_SIZE
            and 0 < total <= MAX_PATTERNS
            and all(type(pattern) is str for pattern in patterns)
        ):
            return Request(token, sent / 1e6, total, patterns)
    raise PacketError(Reason.MALFORMED, "a request without its fields")


def encode_grant(grant: Grant) -> bytes:
    """The payload of a subscriber's welcome."""
    fields: dict[str, object] = {"format": packets.FORMAT, "receiver": grant.receiver}
    if grant.refusal is not None:
        fields["refusal"] = str(grant.refusal)
    elif grant.synced:
        fields["synced"] = True
    return packer.pack(fields)


def decode_grant(body: bytes) -> Grant:
    """A receiver that knows no subscriptions welcomes us as a sender, which is a refusal."""
    fields = packets.unpack(body)
    match fields:
        case {"receiver": bytes(receiver)} if len(receiver) == ID_SIZE:
            if (refusal := fields.get("refusal")) is not None:
                refusal = Reason(refusal) if refusal in _REFUSALS else Reason.UNSUPPORTED
            return Grant(receiver, fields.get("synced") is True, refusal)
        case {}:
            return Grant(b"", False, Reason.VERSION)
    raise PacketError(Reason.MALFORMED, "a welcome that is not a map")


def encode_preface(preface: Preface) -> bytes:
    return preface.origin + varint(preface.lead) + varint(preface.ticks)


def decode_preface(meta: bytes) -> tuple[Preface, bytes]:
    """The preface, and the value's own metadata."""
    try:
        lead, at = read_varint(meta, ID_SIZE)
        ticks, at = read_varint(meta, at)
    except IndexError:
        raise PacketError(Reason.MALFORMED, "an update without its origin") from None
    return Preface(meta[:ID_SIZE], lead, ticks), meta[at:]


def is_once(meta: bytes) -> bool:
    """Whether a value's own metadata marks it as an event, which a newcomer must not be given."""
    try:
        fields = unpack_untrusted(meta, tuple) if meta else None
    except UNPACK_ERRORS:
        return False
    return type(fields) is tuple and any(key == _ONCE and value is True for key, value in fields)


def end_of_list(connection_id: int) -> str:
    """The name whose withdrawal tells a subscriber that it has had all that the receiver holds.
    No sender knows the id, so no stream has this name."""
    return f"\0{connection_id:016x}"
