"""The contents of a health frame. docs/protocol.md is the specification.

The decoder raises PacketError and nothing else.
"""

import math
from collections.abc import Iterable
from typing import Final

from aoi_service.limits import MAX_HEALTH_FRAME, MAX_LINKS
from aoi_service.protocol.health.report import (
    TAG_BITS,
    Limit,
    LinkHealth,
    LinkState,
    Parts,
    Report,
    State,
)
from aoi_service.protocol.wire.frames import HEALTH, read_bytes, read_varint, varint
from aoi_service.protocol.wire.packets import ID_SIZE
from aoi_service.reasons import PacketError, Reason

_TAG_SIZE = TAG_BITS // 8
_AGE_SIZE = 2
PART_SIZE: Final = _TAG_SIZE + _AGE_SIZE

_STATES = (
    State.OK,
    State.DOWN,
    State.LEFT,
    State.LOSS,
    State.LINK_FULL,
    State.BUDGET,
    State.LINK_DOWN,
    State.SOURCE_SILENT,
    State.SOURCE_SLOW,
    *[State.UNKNOWN] * 7,
)
_LIMITS = None, Limit.LINK, Limit.BUDGET, Limit.SETTINGS
_LINK_STATES = LinkState.UP, LinkState.STANDBY, LinkState.DOWN, LinkState.DOWN
_LIMIT_SHIFT, _ORIGIN, _CULPRIT = 4, 0x40, 0x80

_UNKNOWN = 255
_Scale = tuple[float, int, int]
"""What the code 0 stands for, the codes to a doubling, and the last code, which is unknown."""
_TIME, _RATE = (1e-4, 12, _UNKNOWN), (1.0, 8, _UNKNOWN)
"""They end at 235 s and 3 GB/s."""
_AGE = 1e-4, 1024, 0xFFFF
"""Any age, and finely, since what a source's part leaves out is put down to the link."""
_TENTHS = 10
_LONGEST_NAME = 16
"""Bytes of a link's name that are sent."""


def _scaled(value: float | None, scale: _Scale) -> int:
    least, steps, unknown = scale
    if value is None:
        return unknown
    return round(min(steps * math.log2(max(value / least, 1.0)), unknown - 1))


def _unscaled(code: int, scale: _Scale) -> float | None:
    least, steps, unknown = scale
    return None if code == unknown else least * 2 ** (code / steps)


def _percent(share: float | None) -> int:
    return _UNKNOWN if share is None else round(100 * min(share, 1.0))


def _share(code: int) -> float:
    return min(code / 100, 1.0)


def encode_health(
    origin: bytes, report: Report, parts: Iterable[tuple[int, float | None]] = (), *, named: bool
) -> bytes:
    """The whole frame. `origin` is empty from a sender. The links' names go only if `named`."""
    head = _STATES.index(report.state) | _LIMITS.index(report.limit) << _LIMIT_SHIFT
    head |= _ORIGIN * bool(origin) | _CULPRIT * bool(report.culprit)
    body = bytes([head]) + origin + varint(round(min(report.seconds * _TENTHS, 1 << 62)))
    if report.culprit:
        body += report.culprit.to_bytes(_TAG_SIZE) + bytes([_percent(report.share)])
    figures = _scaled(report.rtt, _TIME), _percent(report.loss), _scaled(report.rate, _RATE)
    body += bytes([*figures, len(report.links)])
    for link, state, rtt, loss in report.links:
        name = link.encode()[: _LONGEST_NAME * named].decode(errors="ignore").encode()
        body += bytes([_LINK_STATES.index(state), _scaled(rtt, _TIME), _percent(loss), len(name)])
        body += name
    for tag, part in parts:
        body += tag.to_bytes(_TAG_SIZE) + _scaled(part, _AGE).to_bytes(_AGE_SIZE)
    return bytes([HEALTH]) + varint(len(body)) + body


def decode_health(body: bytes) -> tuple[bytes, Report, Parts]:
    """The origin, the report and the parts, from a frame's counted bytes."""
    try:
        if len(body) <= MAX_HEALTH_FRAME:
            return _decode(body)
    except (IndexError, ValueError):
        pass
    raise PacketError(Reason.MALFORMED, "a health report that is cut short or too long")


def _decode(body: bytes) -> tuple[bytes, Report, Parts]:
    head = body[0]
    origin = body[1 : 1 + ID_SIZE] if head & _ORIGIN else b""
    tenths, at = read_varint(body, 1 + len(origin))
    culprit, share = 0, 0.0
    if head & _CULPRIT:
        culprit, share = int.from_bytes(body[at : at + _TAG_SIZE]), _share(body[at + _TAG_SIZE])
        at += _TAG_SIZE + 1
    rtt, loss, rate, count = body[at : (at := at + 4)]
    if count > MAX_LINKS:
        raise ValueError
    links = []
    for _ in range(count):
        state, own_rtt, own_loss = body[at : at + 3]
        name, at = read_bytes(body, at + 3)
        text = name[:_LONGEST_NAME].decode(errors="replace")
        figures = _unscaled(own_rtt, _TIME), _share(own_loss)
        links.append(LinkHealth(text, _LINK_STATES[state & 3], *figures))
    if (len(body) - at) % PART_SIZE:
        raise ValueError
    parts: Parts = {}
    for start in range(at, len(body), PART_SIZE):
        age = int.from_bytes(body[start + _TAG_SIZE : start + PART_SIZE])
        parts[int.from_bytes(body[start : start + _TAG_SIZE])] = _unscaled(age, _AGE)
    report = Report(
        _STATES[head & 15],
        tenths / _TENTHS,
        culprit,
        share,
        _LIMITS[head >> _LIMIT_SHIFT & 3],
        _unscaled(rtt, _TIME),
        None if loss == _UNKNOWN else _share(loss),
        _unscaled(rate, _RATE),
        tuple(links),
    )
    return origin, report, parts
