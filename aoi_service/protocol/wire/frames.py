"""Format 2, in which a packet holds many frames. docs/protocol.md is the specification.

Decoders raise PacketError and nothing else. Times are seconds here, and ticks on the wire.
"""

import contextlib
import math
import struct
from collections.abc import Iterator
from typing import Final, NamedTuple

from aoi_service.limits import (
    MAX_FRAMES,
    MAX_META,
    MAX_NAME,
    MAX_PREFACE,
    MAX_SEGMENT_VALUES,
    MAX_VALUE,
)
from aoi_service.protocol.streams.expiry import Expiry
from aoi_service.protocol.wire import deltas
from aoi_service.reasons import PacketError, Reason

TICK: Final = 1e-5
"""Seconds."""

# A frame's kind is the low three bits of its first byte. The first five are updates.
WHOLE: Final = 0
SAME: Final = 1
SPARSE: Final = 2
RESIZED: Final = 3
DEFLATED: Final = 4
REMOVAL: Final = 5
FRAGMENT: Final = 6
BLOCK: Final = 7
GOODBYE: Final = 15
HEALTH: Final = 47
_ASK: Final = 23
_SEGMENT: Final = 31
_PIECE: Final = 39
_QUEUE_HEADS = _ASK, _SEGMENT, _PIECE

_NAMED: Final = 8
_META: Final = 16
_STEP_SHIFT: Final = 5
_LONG_STEP: Final = 7
_WEIGHT: Final = struct.Struct("!f")

UNIT: Final = 16
"""Bytes. Fragments begin at multiples of this, so that one bit can stand for each unit."""
LONGEST_STAMP: Final = 15
"""Bytes before a packet's frames, on a connection that is under 10 years old."""
LONGEST_FRAGMENT_HEAD: Final = 20
LONGEST_QUEUE_HEAD: Final = 36
"""Bytes of a queue frame before its data, in a queue's first 30 billion values."""
LONGEST_FRAGMENTED: Final = MAX_VALUE + MAX_META + MAX_NAME + 100
"""Bytes of the largest update with its stamp."""
LONGEST_BLOCK: Final = 1 << 16
"""Bytes of frames in a block, once inflated."""

_MOST_TICKS: Final = 1 << 62
_OLDEST: Final = _MOST_TICKS * TICK
_LONGEST_QUIET: Final = 3600.0
_PLACES: Final = tuple(1 << shift for shift in range(7, 63, 7))
_EACH_FRAME: Final = range(MAX_FRAMES)
_ONE_BYTE: Final = [bytes([n]) for n in range(256)]

UpdateFields = tuple[
    int, int, str | None, float, int, int, float, bytes | None, bytes, int, Expiry | None
]
"""Kind, id, name, weight, packets back to the base or 0, seq or its step from the base's, age,
meta, coded value, the frame's size, and the name's expiry. It is a plain tuple, for speed."""


class Fragment(NamedTuple):
    id: int
    back: int
    """Packets back to the first that carried a part of this update."""
    total: int
    unit: int
    """Where the data belongs, in units."""
    data: bytes


class Part(NamedTuple):
    """Some or all of a segment of a queue."""

    position: int
    values: int
    age: float
    """Of its first value."""
    size: int
    """Its bytes once inflated, or 0 if it is not deflated."""
    total: int
    unit: int
    data: bytes


class QueueFrame(NamedTuple):
    """Each asks for a report of what became of the queue's values from `known` on."""

    queue: int
    known: int
    floor: int
    """No value below this position will be sent again."""
    lost: int
    part: Part | None


def varint(number: int) -> bytes:
    """Seven bits to a byte, lowest first, with the top bit set on all but the last."""
    if number < 0x80:
        return _ONE_BYTE[number]
    if number < 0x4000:
        return (number & 0x7F | 0x80 | number >> 7 << 8).to_bytes(2, "little")
    return _ONE_BYTE[number & 0x7F | 0x80] + varint(number >> 7)


def read_varint(data: bytes, at: int) -> tuple[int, int]:
    """The number and where it ends. Raises IndexError if the data ends first."""
    number = data[at]
    if number < 0x80:
        return number, at + 1
    for place in _PLACES:
        at += 1
        byte = data[at]
        number += (byte - 1) * place  # The 1 takes back the top bit of the byte before.
        if byte < 0x80:
            return number, at + 1
    raise PacketError(Reason.MALFORMED, "a number of over 63 bits")


def encode_stamp(sent: float, uncertainty: float, quiet: float = 0.0) -> bytes:
    """What comes before the frames. The packet needs no ACK if it arrives within `quiet`."""
    patience = 1 if quiet > _LONGEST_QUIET else max(int(quiet / TICK), 2) if quiet > 0 else 0
    times = varint(max(round(sent / TICK), 0)) + varint(math.ceil(uncertainty / TICK))
    return times + varint(patience)


def decode_stamp(body: bytes) -> tuple[float, float, float, int]:
    """When the packet was sent, how uncertainly, until when it is quiet, and where frames begin."""
    try:
        sent, at = read_varint(body, 0)
        uncertainty, at = (body[at], at + 1) if body[at] < 0x80 else read_varint(body, at)
        patience, at = (body[at], at + 1) if body[at] < 0x80 else read_varint(body, at)
    except IndexError:
        raise PacketError(Reason.MALFORMED, "a packet without its stamp") from None
    quiet = (sent + patience) * TICK if patience > 1 else math.inf if patience else -math.inf
    return sent * TICK, uncertainty * TICK, quiet, at


def encode_expiry(expiry: Expiry | None) -> bytes:
    return varint(2 * round(expiry.seconds / TICK) + expiry.plus_round_trip if expiry else 0)


def read_expiry(body: bytes, at: int) -> tuple[Expiry | None, int]:
    number, at = read_varint(body, at)
    return Expiry(number // 2 * TICK, bool(number & 1)) if number else None, at


def encode_name(name: str, weight: float, expiry: Expiry | None = None) -> bytes:
    text = name.encode()
    if expiry is not None:
        return varint(2 * len(text) + 1) + text + _WEIGHT.pack(-weight) + encode_expiry(expiry)
    if weight == 1:
        return varint(2 * len(text)) + text
    return varint(2 * len(text) + 1) + text + _WEIGHT.pack(weight)


def encode_update(
    kind: int,
    stream_id: int,
    name: bytes,
    back: int,
    seq: int,
    age: float,
    meta: bytes | None,
    coded: bytes,
) -> bytes:
    """An update or a removal. `name` is from `encode_name`, or empty. With a base, which came
    `back` packets ago, `seq` is the step from the base's. `meta` is None if it is the base's."""
    has_value = kind != SAME and kind != REMOVAL
    # Most numbers take one byte, which is looked up in place to save a call.
    fields = _ONE_BYTE[stream_id] if stream_id < 0x80 else varint(stream_id)
    if name:
        kind |= _NAMED
        fields += name
    if not back:
        fields += varint(seq)
    elif 0 < seq < _LONG_STEP:
        kind |= seq << _STEP_SHIFT
        fields += _ONE_BYTE[back] if back < 0x80 else varint(back)
    else:
        kind |= _LONG_STEP << _STEP_SHIFT
        fields += varint(back) + varint(seq)
    fields += varint(round(age / TICK) if age < _OLDEST else _MOST_TICKS)
    if meta is not None:
        kind |= _META
        fields += varint(len(meta)) + meta
    if not has_value:
        return _ONE_BYTE[kind] + fields
    fields += _ONE_BYTE[size] if (size := len(coded)) < 0x80 else varint(size)
    return _ONE_BYTE[kind] + fields + coded


def encode_fragment(stream_id: int, back: int, total: int, unit: int, data: bytes) -> bytes:
    numbers = map(varint, (stream_id, back, total, unit, len(data)))
    return b"".join((_ONE_BYTE[FRAGMENT], *numbers, data))


def encode_queue(frame: QueueFrame) -> bytes:
    head, data = _ASK, b""
    numbers = [frame.queue, frame.known, frame.floor - frame.known, frame.lost]
    if (part := frame.part) is not None:
        head, data, age = _SEGMENT, part.data, min(round(part.age / TICK), _MOST_TICKS)
        numbers += part.position - frame.floor, part.values, age, part.size
        if len(data) < part.total:
            head, numbers = _PIECE, [*numbers, part.total, part.unit]
        numbers.append(len(data))
    return b"".join((_ONE_BYTE[head], *map(varint, numbers), data))


def encode_block(frames: bytes) -> bytes:
    coded = deltas.deflate(frames)
    return _ONE_BYTE[BLOCK] + varint(len(coded)) + coded


def encode_goodbye() -> bytes:
    return encode_stamp(0.0, 0.0) + _ONE_BYTE[GOODBYE]


Frame = UpdateFields | Fragment | QueueFrame | bytes | None
"""The bytes are a report of health, and None is a goodbye."""


def decode_frames(body: bytes, at: int) -> Iterator[Frame]:
    """The frames from `at` on. Those before a malformed one are good."""
    try:
        end = len(body)
        if at < end and body[at] == BLOCK:
            coded, at = read_bytes(body, at + 1)
            body = deltas.inflate(coded, b"", LONGEST_BLOCK) + body[at:]
            at, end = 0, len(body)
        for _ in _EACH_FRAME:
            if at == end:
                return
            head = body[at]
            frame: Frame
            if head & 7 < FRAGMENT:
                frame, at = _read_update(body, at, head)
            elif head == FRAGMENT:
                frame, at = _read_fragment(body, at + 1)
            elif head == GOODBYE:
                frame, at = None, end
            elif head in _QUEUE_HEADS:
                frame, at = _read_queue(body, at + 1, head)
            elif head == HEALTH:
                frame, at = read_bytes(body, at + 1)
            else:
                raise PacketError(Reason.UNSUPPORTED, f"a frame of kind {head}")
            yield frame
    except (IndexError, struct.error):
        raise PacketError(Reason.MALFORMED, "a frame that is cut short") from None
    if at != end:
        raise PacketError(Reason.MALFORMED, f"over {MAX_FRAMES} frames in a packet")


def decode_fragmented(body: bytes, at: int) -> UpdateFields:
    """The update in fragments that have been joined. It is their only frame, and in no block."""
    with contextlib.suppress(IndexError, struct.error):
        if body[at] & 7 < FRAGMENT:
            update, end = _read_update(body, at, body[at])
            if end == len(body):
                return update
    raise PacketError(Reason.MALFORMED, "fragments that are not one update")


def read_bytes(body: bytes, at: int) -> tuple[bytes, int]:
    size, at = (body[at], at + 1) if body[at] < 0x80 else read_varint(body, at)
    if at + size > len(body):
        raise IndexError
    return body[at : at + size], at + size


def _read_update(body: bytes, start: int, head: int) -> tuple[UpdateFields, int]:
    # Most numbers take one byte, which is read in place to save a call.
    stream_id, at = body[start + 1], start + 2
    if stream_id > 0x7F:
        stream_id, at = read_varint(body, at - 1)
    name, weight, expiry, meta, coded = None, 1.0, None, None, b""
    if head & _NAMED:
        name, weight, expiry, at = _read_name(body, at)
    back, seq = 0, head >> _STEP_SHIFT
    if seq:
        back, at = (body[at], at + 1) if body[at] < 0x80 else read_varint(body, at)
        if not back:
            raise PacketError(Reason.MALFORMED, "an update that is its own base")
    if not seq or seq == _LONG_STEP:
        seq, at = read_varint(body, at)
    age, at = (body[at], at + 1) if body[at] < 0x80 else read_varint(body, at)
    if head & _META:
        meta, at = read_bytes(body, at)
        if len(meta) > MAX_META + MAX_PREFACE:
            raise PacketError(Reason.OVERSIZE, f"over {MAX_META} bytes of metadata")
    kind = head & 7
    if kind != SAME and kind != REMOVAL:
        size, at = (body[at], at + 1) if body[at] < 0x80 else read_varint(body, at)
        coded = body[at : (at := at + size)]
        if at > len(body):
            raise IndexError
    size = at - start
    return (kind, stream_id, name, weight, back, seq, age * TICK, meta, coded, size, expiry), at


def _read_name(body: bytes, at: int) -> tuple[str, float, Expiry | None, int]:
    size, at = read_varint(body, at)
    end = at + size // 2
    (weight,) = _WEIGHT.unpack_from(body, end) if size & 1 else (1.0,)
    if not (0 < size // 2 <= MAX_NAME and 0 < abs(weight) < math.inf):
        raise PacketError(Reason.MALFORMED, "a name or weight that is out of range")
    after = end + (size & 1) * _WEIGHT.size
    expiry, after = read_expiry(body, after) if weight < 0 else (None, after)
    try:
        return body[at:end].decode(), abs(weight), expiry, after
    except UnicodeDecodeError:
        raise PacketError(Reason.MALFORMED, "a name that is not UTF-8") from None


def _read_fragment(body: bytes, at: int) -> tuple[Fragment, int]:
    stream_id, at = read_varint(body, at)
    back, at = read_varint(body, at)
    total, at = read_varint(body, at)
    unit, at = read_varint(body, at)
    data, at = read_bytes(body, at)
    end = unit * UNIT + len(data)
    if total > LONGEST_FRAGMENTED:
        raise PacketError(Reason.OVERSIZE, f"a fragment of an update of {total} bytes")
    if not data or end > total or (end < total and end % UNIT):
        raise PacketError(Reason.MALFORMED, "a fragment that does not fit its update")
    return Fragment(stream_id, back, total, unit, data), at


def _read_queue(body: bytes, at: int, head: int) -> tuple[QueueFrame, int]:
    numbers = []
    for _ in range({_ASK: 4, _SEGMENT: 8, _PIECE: 10}[head]):
        number, at = read_varint(body, at)
        numbers.append(number)
    queue, known, above, lost, *rest = numbers
    if head == _ASK:
        return QueueFrame(queue, known, known + above, lost, None), at
    data, at = read_bytes(body, at)
    ahead, values, age, size, total, unit = rest if head == _PIECE else (*rest, len(data), 0)
    end = unit * UNIT + len(data)
    if max(total, size) > LONGEST_FRAGMENTED or values > MAX_SEGMENT_VALUES:
        raise PacketError(Reason.OVERSIZE, f"a segment of {values} values, {size or total} bytes")
    if not data or end > total or (end < total and end % UNIT) or not 0 < values < (size or total):
        raise PacketError(Reason.MALFORMED, "a piece that does not fit its segment")
    part = Part(known + above + ahead, values, age * TICK, size, total, unit, data)
    return QueueFrame(queue, known, known + above, lost, part), at


def encode_resized(value: bytes, base: bytes) -> bytes:
    return varint(len(value)) + deltas.encode_sparse(value, base)


def decode_value(kind: int, coded: bytes, base: bytes, most: int) -> bytes:
    """The value in an update that is not WHOLE. It is refused if it has over `most` bytes."""
    size = len(base)
    if kind == SPARSE and 0 < size <= most:
        return deltas.decode_sparse(coded, base, size)
    if kind == DEFLATED:
        return deltas.inflate(coded, base, most)
    if kind == RESIZED:
        try:
            size, at = read_varint(coded, 0)
        except IndexError:
            size = at = 0
        coded = coded[at:]
    if not size:
        raise PacketError(Reason.MALFORMED, "a delta of no value")
    if size > most:
        raise PacketError(Reason.OVERSIZE, f"a frame that expands to over {most} bytes")
    return base if kind == SAME else deltas.decode_sparse(coded, base, size)
