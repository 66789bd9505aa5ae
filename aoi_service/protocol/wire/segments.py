"""Queued values on the wire: the records in a segment, and the reports of what became of them.

Decoders raise PacketError and nothing else. docs/protocol.md is the specification.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from aoi_service import limits
from aoi_service.protocol.streams.expiry import Expiry, deadline
from aoi_service.protocol.wire import frames
from aoi_service.protocol.wire.frames import TICK, read_bytes, read_varint, varint
from aoi_service.protocol.wire.packets import ID_SIZE, REFUSALS
from aoi_service.reasons import PacketError, Reason

_NAME, _META, _EXPIRY, _ORIGIN = 1, 2, 4, 8
"""A record's flags, each set if that field differs from the record before."""

_FATES = (*REFUSALS, Reason.GAP, Reason.SINK_ERROR)
"""By their codes."""

_MOST_TICKS = 1 << 60

Fate = Reason | None
"""Why a value was not taken, if it was not."""


class Record(NamedTuple):
    """One value of a queued stream, or with no `packed` its removal."""

    name: str
    seq: int
    born: float
    packed: bytes
    meta: bytes = b""
    expiry: Expiry | None = None
    origin: bytes = b""
    """The run of the sender that made it, if it is passed on."""
    uncertainty: float = 0.0

    @property
    def size(self) -> int:
        return len(self.packed) + len(self.meta)

    @property
    def deadline(self) -> float:
        return deadline(self.expiry, self.born, self.uncertainty)


class Report(NamedTuple):
    """What became of a queue's values from `start` on, as runs of a count and their fate."""

    queue: int
    start: int
    runs: Sequence[tuple[int, Fate]]


def encode_records(records: Sequence[Record]) -> bytes:
    """Their birth times count from the first one's."""
    parts: list[bytes] = []
    seqs: dict[str, int] = {}
    last, ticks = Record("", 0, 0.0, b""), 0
    for record in records:
        flags, fields = 0, b""
        if record.name != last.name:
            name = record.name.encode()
            flags, fields = _NAME, varint(len(name)) + name
        if record.meta != last.meta:
            flags, fields = flags | _META, fields + varint(len(record.meta)) + record.meta
        if record.expiry != last.expiry:
            flags, fields = flags | _EXPIRY, fields + frames.encode_expiry(record.expiry)
        if record.origin != last.origin or record.uncertainty != last.uncertainty:
            doubt = min(math.ceil(record.uncertainty / TICK), _MOST_TICKS)
            origin = varint(len(record.origin)) + record.origin
            flags, fields = flags | _ORIGIN, fields + origin + varint(doubt)
        later = round((record.born - records[0].born) / TICK) - ticks
        later = max(min(later, _MOST_TICKS), -_MOST_TICKS)
        step = (record.seq - seqs.get(record.name, 0)) % (1 << 63)
        numbers = varint(step) + varint(2 * later if later >= 0 else -2 * later - 1)
        parts += varint(flags), fields, numbers, varint(len(record.packed)), record.packed
        last, seqs[record.name], ticks = record, record.seq, ticks + later
    return b"".join(parts)


def decode_records(body: bytes, count: int, born: float, uncertainty: float) -> list[Record]:
    """Exactly `count` of them. The first was `born` then, within `uncertainty`."""
    records: list[Record] = []
    seqs: dict[str, int] = {}
    name, meta, expiry, origin, doubt, at, ticks = "", b"", None, b"", 0, 0, 0
    try:
        for _ in range(count):
            flags, at = read_varint(body, at)
            if flags & _NAME:
                text, at = read_bytes(body, at)
                name = text.decode()
            if flags & _META:
                meta, at = read_bytes(body, at)
            if flags & _EXPIRY:
                expiry, at = frames.read_expiry(body, at)
            if flags & _ORIGIN:
                origin, at = read_bytes(body, at)
                doubt, at = read_varint(body, at)
            step, at = read_varint(body, at)
            later, at = read_varint(body, at)
            packed, at = read_bytes(body, at)
            ticks += ~(later >> 1) if later & 1 else later >> 1
            seq = seqs[name] = (seqs.get(name, 0) + step) % (1 << 63)
            if flags >= 2 * _ORIGIN or not seq or not 0 < len(name) <= limits.MAX_NAME:
                raise PacketError(Reason.MALFORMED, "a record with no name, or no seq")
            if len(origin) not in (0, ID_SIZE):
                raise PacketError(Reason.MALFORMED, "a record whose origin is no id")
            if len(packed) > limits.MAX_VALUE or len(meta) > limits.MAX_META:
                raise PacketError(Reason.OVERSIZE, "a queued value that is too large")
            error = uncertainty + doubt * TICK
            records.append(
                Record(name, seq, born + ticks * TICK, packed, meta, expiry, origin, error)
            )
    except (IndexError, UnicodeDecodeError):
        raise PacketError(Reason.MALFORMED, "a record that is cut short or misnamed") from None
    if at != len(body):
        raise PacketError(Reason.MALFORMED, "a segment with more than its records")
    return records


def encode_report(queue: int, start: int, runs: Iterable[tuple[int, Fate]], room: int) -> bytes:
    """With as many of the runs as fit in `room` bytes, or nothing if none does."""
    head, coded, taken = varint(queue) + varint(start), b"", 0
    for count, fate in runs:
        run = varint(count) + varint(_FATES.index(fate))
        if len(head) + len(varint(taken + 1)) + len(coded) + len(run) > room:
            break
        coded, taken = coded + run, taken + 1
    return head + varint(taken) + coded if taken else b""


def decode_reports(body: bytes) -> list[Report]:
    reports, at = [], 0
    try:
        while at < len(body):
            queue, at = read_varint(body, at)
            start, at = read_varint(body, at)
            total, at = read_varint(body, at)
            runs = []
            for _ in range(total):
                count, at = read_varint(body, at)
                code, at = read_varint(body, at)
                runs.append((count, _FATES[code] if code < len(_FATES) else Reason.UNSUPPORTED))
            reports.append(Report(queue, start, runs))
    except IndexError:
        raise PacketError(Reason.MALFORMED, "a report that is cut short") from None
    return reports
