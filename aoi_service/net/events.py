"""What a connector is told. Each is frozen, and docs/connectors.md describes them."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from aoi_service.errors import AoiError
from aoi_service.limits import SILENT_HEARTBEATS
from aoi_service.net.clock import now
from aoi_service.values import decode_value


class _Session(Protocol):
    sender: bytes
    local: bool
    gone: bool
    started: float
    heard: float
    heartbeat: float

    def may_write(self, name: str) -> bool: ...


class Peer:
    """One run of a sender. Nothing can be changed through it, and it tells of the present."""

    __slots__ = ("_session",)

    def __init__(self, session: _Session) -> None:
        self._session = session

    @property
    def id(self) -> bytes:
        return self._session.sender

    @property
    def local(self) -> bool:
        """Whether it is this receiver itself."""
        return self._session.local

    @property
    def started(self) -> float:
        return self._session.started

    @property
    def heard(self) -> float:
        return self._session.heard

    def is_live(self, heartbeats: float = SILENT_HEARTBEATS) -> bool:
        """Whether it has not left, and was heard within so many of its heartbeats."""
        session = self._session
        recent = now() - session.heard < heartbeats * session.heartbeat
        return session.local or (recent and not session.gone)

    def may_write(self, name: str) -> bool:
        return self._session.may_write(name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Peer) and self._session is other._session

    def __hash__(self) -> int:
        return id(self._session)

    def __repr__(self) -> str:
        return f"Peer({self.id.hex()})"


class Change(NamedTuple):
    """A stream as it was at one moment. Times are on the clock of `now`."""

    name: str
    seq: int
    born: float
    uncertainty: float
    arrived: float
    packed: bytes
    """The value as msgpack, or nothing if the stream was removed."""
    meta: bytes
    peer: Peer
    expires: float = math.inf
    """After then it must not be acted on."""
    queued: bool = False
    missed: int = 0
    """Values of a queued stream that never reached this reader, right before this one."""
    order: Hashable = None
    """The same for the queued values that keep their order among each other."""
    handle: object = None
    """For the reader that must say when it is done with it."""

    @property
    def expired(self) -> bool:
        return now() > self.expires

    @property
    def removed(self) -> bool:
        return not self.packed

    @property
    def age(self) -> float:
        return now() - self.born


class Updated(Change):
    __slots__ = ()

    @property
    def value(self) -> Any:
        """A new copy each time."""
        return decode_value(self.packed)


class Removed(Change):
    __slots__ = ()


@dataclass(frozen=True, slots=True)
class PeerJoined:
    peer: Peer


@dataclass(frozen=True, slots=True)
class PeerLeft:
    peer: Peer


Event = Updated | Removed | PeerJoined | PeerLeft

Settled = Callable[[AoiError | None], object]
"""Is given None once a queued value has been taken, or else why it never will be."""
