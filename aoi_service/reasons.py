"""Why a packet or a value was dropped: the `reason` label of `aoi_dropped_total`."""

from collections import Counter
from collections.abc import Callable
from enum import StrEnum
from typing import NamedTuple


class Reason(StrEnum):
    MALFORMED = "malformed"
    VERSION = "version"
    UNKNOWN_KEY = "unknown_key"
    UNKNOWN_CONNECTION = "unknown_connection"
    UNAUTHENTIC = "unauthentic"
    REPLAY = "replay"
    STALE = "stale"
    CONFLICT = "conflict"
    FORBIDDEN = "forbidden"
    BAD_VALUE = "bad_value"
    OVERSIZE = "oversize"
    UNSUPPORTED = "unsupported"
    STREAM_LIMIT = "stream_limit"
    CONNECTION_LIMIT = "connection_limit"
    HANDSHAKE_LIMIT = "handshake_limit"
    FORGOTTEN = "forgotten"
    LOST = "lost"
    BACKLOG = "backlog"
    SOURCE_ERROR = "source_error"
    SINK_ERROR = "sink_error"
    HTTP_LIMIT = "http_limit"
    UNKNOWN_BASE = "unknown_base"
    MEMORY_LIMIT = "memory_limit"
    CPU_LIMIT = "cpu_limit"
    NOT_SHARED = "not_shared"
    SUBSCRIBER_LIMIT = "subscriber_limit"
    EXPIRED = "expired"
    QUEUE_FULL = "queue_full"
    GAP = "gap"


class Dropped(NamedTuple):
    reason: Reason
    detail: str


class Losses:
    """Counts the values that a promise covered and that were dropped, and has each logged."""

    def __init__(self, dropped: Counter[Reason]) -> None:
        self._dropped = dropped
        self.log: Callable[[Reason, str], None] = lambda reason, detail: None

    def add(self, reason: Reason, detail: str, count: int = 1) -> None:
        self._dropped[reason] += count
        self.log(reason, detail)


class PacketError(Exception):
    """The peer, or the link, is at fault for a packet. It never leaves the state machines."""

    def __init__(self, reason: Reason, detail: str = "") -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail
