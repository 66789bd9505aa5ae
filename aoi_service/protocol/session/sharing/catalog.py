"""The streams that a receiver shares, each made ready once for all of its subscribers."""

import math
from collections import OrderedDict
from typing import Final, Generic, TypeVar

from aoi_service import limits
from aoi_service.protocol.streams.expiry import Expiry
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.patterns import matcher, root_of
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.wire import subscriptions
from aoi_service.protocol.wire.frames import TICK
from aoi_service.protocol.wire.packets import ID_SIZE
from aoi_service.protocol.wire.subscriptions import SEQS, Preface

_LONGEST_STEP: Final = 1 << 20
"""Seqs. A sender's longer jump counts as one step, so that no sender can use the seqs up."""

_MARGIN: Final = 1 / 32
_LEAST_MARGIN: Final = 10
"""A share, and ticks. An uncertainty is stated this much too high, and stands until it is wrong
or four margins too high. So it seldom changes, and costs no bytes until it does."""

NOBODY: Final = bytes(ID_SIZE)
"""The origin of a removal that no sender made."""

_NO_PREFACE: Final = Preface(b"", 0, 0)

Reader = TypeVar("Reader")


class Shared(Generic[Reader]):
    """A stream as subscribers get it. `packed` is None once it has been removed."""

    __slots__ = (
        "_is_event",
        "_own_meta",
        "_preface",
        "arrived",
        "born",
        "expiry",
        "meta",
        "name",
        "owner",
        "packed",
        "readers",
        "seq",
        "weight",
    )

    def __init__(self, name: str, seq: int, owner: Peer) -> None:
        self.name, self.owner = name, owner
        self.seq = seq
        """It rises with each change, whoever makes it."""
        self.packed: bytes | None = None
        self.meta = self._own_meta = b""
        self._is_event = False
        self.expiry: Expiry | None = None
        self.born = self.arrived = -math.inf
        self.weight = 1.0
        self.readers: dict[Reader, None] = {}
        self._preface = _NO_PREFACE

    @property
    def once(self) -> bool:
        """Whether a subscriber that comes later must not have it."""
        return self._is_event or self.expiry is not None

    def update(self, now: float, stream: Stream) -> None:
        last, origin, seq = self._preface, stream.owner.origin, stream.seq
        step = seq - (self.seq - last.lead) % SEQS
        self.born, self.arrived, self.expiry = stream.meter.born, now, stream.expiry
        if stream.removed and origin == last.origin and step <= 0:
            origin, seq, self.born = NOBODY, self.seq + 1, now
        self.seq += step if 0 < step <= _LONGEST_STEP and origin == last.origin else 1
        self.owner, self.packed, self.weight = stream.owner, stream.packed or None, stream.weight
        preface = origin, (self.seq - seq) % SEQS, _stated(stream.uncertainty, last.ticks)
        if stream.meta != self._own_meta:
            self._own_meta, self._is_event = stream.meta, subscriptions.is_once(stream.meta)
        elif preface == last:
            return
        self._preface = Preface(*preface)
        self.meta = subscriptions.encode_preface(self._preface) + stream.meta

    def step(self) -> None:
        """Takes a new seq for the same value, so that one reader can lose or regain it."""
        self.seq += 1
        self._preface = self._preface._replace(lead=(self._preface.lead + 1) % SEQS)
        self.meta = subscriptions.encode_preface(self._preface) + self._own_meta

    def withdraw(self, now: float) -> None:
        self.packed, self.meta, self._preface = None, b"", _NO_PREFACE
        self.seq, self.born, self.arrived = self.seq + 1, now, now


def _stated(uncertainty: float, before: int) -> int:
    ticks = math.ceil(uncertainty / TICK)
    margin = ticks and max(int(ticks * _MARGIN), _LEAST_MARGIN)
    return before if ticks <= before <= ticks + 4 * margin else min(ticks + margin, SEQS - 1)


class Catalog(Generic[Reader]):
    """Holds the streams that match `share`, and the last removals among them."""

    def __init__(self, share: tuple[str, ...]) -> None:
        self.streams: dict[str, Shared[Reader]] = {}
        self.removed: OrderedDict[str, Shared[Reader]] = OrderedDict()
        self.shares = matcher(share)
        self._roots: dict[str, dict[str, Shared[Reader]]] = {}
        """Both of those again, so that a vehicle need not look through the whole fleet's."""
        self._first_seq = 0
        """Where a new stream's seq starts: above that of any removal, which it may follow."""

    def note(self, now: float, stream: Stream) -> tuple[Shared[Reader] | None, bool]:
        """Takes a change. Returns the stream if it is shared, and whether it was not held."""
        name = stream.name
        shared = held = self.streams.get(name)
        if shared is None:
            if not self.shares(name):
                return None, False
            shared = self.removed.pop(name, None) or Shared(name, self._first_seq, stream.owner)
            self.streams[name] = self._roots.setdefault(root_of(name), {})[name] = shared
        shared.update(now, stream)
        if shared.packed is None:
            self._end(name)
        return shared, held is None

    def withdraw(self, now: float, name: str) -> Shared[Reader] | None:
        """The receiver has forgotten a stream to make room. Returns it if it was shared."""
        if shared := self.streams.get(name):
            shared.withdraw(now)
            self._end(name)
        return shared

    def _end(self, name: str) -> None:
        self.removed[name] = self.streams.pop(name)
        if len(self.removed) > limits.MAX_REMOVED:
            name, oldest = self.removed.popitem(last=False)
            self._first_seq = max(self._first_seq, oldest.seq)
            del self._roots[root := root_of(name)][name]
            if not self._roots[root]:
                del self._roots[root]

    def under(self, roots: set[str] | None) -> list[Shared[Reader]]:
        """The streams and removals that have these roots, or all."""
        found: list[Shared[Reader]] = []
        for root in self._roots if roots is None else sorted(roots & self._roots.keys()):
            found += self._roots[root].values()
        return found
