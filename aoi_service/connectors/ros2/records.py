"""What bridges tell one another besides messages. It is all checked, since a peer wrote it."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any, TypeVar

import msgpack
from pydantic import BaseModel, ConfigDict, Field, StringConstraints, ValidationError

from aoi_service.connectors.ros2.names import ROS_NAME, TYPE_NAME

MOST_NAMES = 2000
"""Topics that one end may offer. It may offer as many services."""

_LARGEST_TAG = 1024
"""Bytes."""

RosName = Annotated[str, StringConstraints(pattern=f"^{ROS_NAME}$", max_length=255)]
TypeName = Annotated[str, StringConstraints(pattern=f"^{TYPE_NAME}$", max_length=255)]
Run = Annotated[str, StringConstraints(pattern="^[0-9a-f]{1,32}$")]
"""One run of a bridge."""


class _Record(BaseModel):
    """Fields that it does not know are ignored, so a later release may add some."""

    model_config = ConfigDict(frozen=True)

    def plain(self) -> dict[str, Any]:
        return self.model_dump(exclude_defaults=True)


@dataclass(frozen=True, slots=True)
class Offer:
    """A topic, as the far end is to publish it."""

    type: TypeName
    hash: Annotated[str, StringConstraints(max_length=16)] = ""
    """The start of its type hash, where ROS has those."""
    reliable: bool = True
    latched: bool = False
    queued: bool = False


class Manifest(_Record):
    run: Run
    edition: int = 0
    """It rises each time, so that `--on-change` holds back no renewal."""
    topics: Annotated[dict[RosName, Offer], Field(max_length=MOST_NAMES)] = {}
    services: Annotated[dict[RosName, TypeName], Field(max_length=MOST_NAMES)] = {}
    wants: Annotated[list[RosName], Field(max_length=MOST_NAMES)] = []
    """The far topics that have a subscriber at this end."""


class Tag(_Record):
    """The metadata of a message."""

    run: Run
    offer: Offer

    def pack(self) -> bytes:
        packed: bytes = msgpack.packb({"ros2": self.plain()})
        return packed


class Envelope(_Record):
    """A request or a response. Only the run that it is addressed to acts on it."""

    to: Run
    sender: Run
    ticket: Annotated[int, Field(ge=0)]
    data: Annotated[bytes, Field(strict=True)]


R = TypeVar("R", bound=_Record)


def read(kind: type[R], value: object) -> R | None:
    try:
        return kind.model_validate(value)
    except ValidationError:
        return None


def read_tag(meta: bytes) -> Tag | None:
    return _read_tag(meta) if len(meta) <= _LARGEST_TAG else None


@lru_cache(maxsize=MOST_NAMES)
def _read_tag(meta: bytes) -> Tag | None:
    try:
        return read(Tag, msgpack.unpackb(meta, strict_map_key=False)["ros2"])
    except Exception:  # msgpack's errors have no common base.
        return None
