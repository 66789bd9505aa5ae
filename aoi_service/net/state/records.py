"""What the state file's pages hold, in version 1. Each page is a msgpack array of records.

Page 0 has the `Head`. Times are on the clock of the head's `moment`. Decoders raise DamagedError
and nothing else.
"""

from collections.abc import Iterable
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, cast

import msgpack
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from aoi_service.net.state.file import DamagedError
from aoi_service.values import UNPACK_ERRORS

HEAD = 0

_FARTHEST = 1e12
"""Seconds, or 30,000 years. The bound keeps every sum of times within the protocol's fields."""

_Time = Annotated[float, Field(ge=-_FARTHEST, le=_FARTHEST)]
_Span = Annotated[float, Field(ge=0, le=_FARTHEST)]
_Id = Annotated[bytes, Field(min_length=8, max_length=8)]

Role = Literal["receiver", "sender"]


class Head(NamedTuple):
    role: Role
    pages: int
    """How many others there are."""
    moment: tuple[str, _Time, _Time, _Span | None]


class Value(NamedTuple):
    name: str
    seq: Annotated[int, Field(ge=0, lt=1 << 63)]
    born: _Time
    uncertainty: _Span
    first: _Time
    """When the stream's first value came."""
    weight: Annotated[float, Field(gt=0, allow_inf_nan=False)]
    packed: bytes
    meta: bytes


class Run(NamedTuple):
    """One run of a sender, and some of its values."""

    key: _Id
    """The key's id. No secret is stored."""
    sender: _Id
    started: _Time
    heard: _Time
    heartbeat: Annotated[float, Field(ge=0, allow_inf_nan=False)]
    values: tuple[Value, ...]


class Balance(NamedTuple):
    budget: str
    rate: Annotated[float, Field(ge=1e-12, le=1e18)]
    in_bytes: bool
    paid_until: _Time
    """When all that was spent will have been earned. What lies before the present is saved up."""
    spent: tuple[tuple[_Time, Annotated[float, Field(ge=0, le=1e30)]], ...]
    """As from `Ledger.spent`."""


Record = TypeVar("Record", Head, Run, Balance)


def encode(records: Iterable[tuple[object, ...]]) -> bytes:
    packed: bytes = msgpack.packb(list(records))
    return packed


@cache
def _reader(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(tuple[kind, ...], config=ConfigDict(strict=True))


def decode(kind: type[Record], page: bytes) -> tuple[Record, ...]:
    try:
        # unpackb allocates whatever lengths are claimed; skipping first proves them true.
        unpacker = msgpack.Unpacker(max_buffer_size=len(page))
        unpacker.feed(page)
        unpacker.skip()
        fields = msgpack.unpackb(page, use_list=False, max_map_len=0)
        records: tuple[Record, ...] = _reader(cast(Any, kind)).validate_python(fields)
    except (*UNPACK_ERRORS, ValidationError):
        raise DamagedError("a record is malformed") from None
    return records


def decode_head(pages: dict[int, bytes]) -> Head:
    """Takes the head out of `pages`."""
    heads = decode(Head, pages.pop(HEAD)) if HEAD in pages else ()
    if len(heads) != 1 or heads[0].pages != len(pages):
        raise DamagedError("a page is missing")
    return heads[0]
