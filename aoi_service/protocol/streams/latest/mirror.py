"""A subscriber's streams: the receiver's own, with the seq and the owner that they have there.

The receiver has already chosen between senders, so a stream changes owner when it says so. A value
that comes again, on another link or after a restart, is known by its origin and seq, and ignored.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakValueDictionary

from aoi_service.protocol.health.report import Parts, Report, State
from aoi_service.protocol.streams.expiry import Expiry
from aoi_service.protocol.streams.latest.store import Store, Stream
from aoi_service.protocol.streams.peer import Origin, Peer
from aoi_service.protocol.wire.subscriptions import SEQS, decode_preface, is_once
from aoi_service.reasons import Reason

Written = Callable[[str], float]
"""The birth time of what this program itself last sent under a name, or −∞."""


class _Unwrapped(NamedTuple):
    """An update's metadata, taken apart. It is kept, since the next update's is mostly the same."""

    whole: bytes
    origin: Peer
    lead: int
    uncertainty: float
    meta: bytes
    replaced: tuple[bytes, int]
    """The origin that had the stream before this one, and its last seq. A receiver that has
    restarted may hear from that one first."""


_Place = tuple[bytes, int, _Unwrapped]
"""The run of the receiver that a stream last came from, its seq there, and its metadata."""


class Mirror(Store):
    """The `peer` of an update is the receiver, and its key allows what was subscribed to."""

    def __init__(
        self, now: float, dropped: Counter[Reason], heartbeat: float, written: Written | None
    ) -> None:
        super().__init__(dropped)
        self.heard, self.heartbeat = now, heartbeat
        self.receiver = b""
        """The run of the receiver that last answered."""
        self._written = written
        self._origins: WeakValueDictionary[bytes, Origin] = WeakValueDictionary()
        self._places: dict[str, _Place] = {}
        self._doubts: dict[Peer, tuple[str, dict[str, _Place]]] = {}
        """For a new subscription, the name that ends its list, and the streams yet to be in it."""
        self.ended: list[Stream] = []
        """Streams that a list turned out to lack. Whoever tells of them clears this."""

    def doubt(self, peer: Peer, end: str) -> None:
        """A subscription begins. What it has not brought by the withdrawal of `end` is gone."""
        self.receiver = peer.sender
        # Values that are queued or that expire are in no list.
        listed = (name for name, s in self.streams.items() if not (s.queued or s.expiry))
        self._doubts[peer] = end, {name: self._places[name] for name in listed}

    def stop_doubting(self, peer: Peer) -> None:
        self._doubts.pop(peer, None)

    def _end_list(self, now: float, peer: Peer) -> None:
        for name, place in self._doubts.pop(peer)[1].items():
            stream = self.streams.get(name)
            # Another link may have brought it since, and events are in no list.
            if (
                stream is None
                or stream.queued
                or self._places[name][:2] != place[:2]
                or is_once(stream.meta)
            ):
                continue
            del self._places[name]
            if self._written and self._written(name) > -math.inf:
                self._let_go(stream)  # Our own value stands there, and never comes back.
            else:
                self.discard(name)
                stream.meta, stream.meter.born = b"", now
                self.ended.append(stream)

    def put(
        self,
        now: float,
        peer: Peer,
        name: str,
        seq: int,
        born: float,
        error: float,
        packed: bytes,
        meta: bytes,
        expiry: Expiry | None = None,
    ) -> Stream | None:
        place = self._places.get(name)
        if self._doubts and peer in self._doubts:
            self._doubts[peer][1].pop(name, None)
        if not self._is_next(place, peer, name, seq, born):
            return None
        known = place and place[2]
        if not (known and known.whole == meta):
            known = self._unwrap(now, peer, name, seq, meta)
        if known is None:
            return None
        _, origin, lead, inherited, meta, _ = known
        own_seq = (seq - lead) % SEQS or SEQS
        error += inherited
        if origin.gone and born - error > origin.heard + self.heartbeat:  # It is back.
            self.take_health(now, peer, origin.sender, Report(State.OK), {})
        stream = Store.put(self, now, origin, name, own_seq, born, error, packed, meta, expiry)
        self._places[name] = peer.sender, seq, known
        if place is None:
            self._prune()
        return stream

    def remove(
        self, now: float, peer: Peer, name: str, seq: int, born: float, error: float, meta: bytes
    ) -> Stream | None:
        """With no preface, the stream has not ended. It is only withdrawn, and no sink is told."""
        place, stream = self._places.get(name), None
        if peer in self._doubts and name == self._doubts[peer][0]:
            self._end_list(now, peer)
        if not self._is_next(place, peer, name, seq, born if meta else math.inf):
            return None
        if meta:
            if (known := self._unwrap(now, peer, name, seq, meta)) is None:
                return None
            _, origin, lead, inherited, meta, _ = known
            own_seq = (seq - lead) % SEQS or SEQS
            stream = super().remove(now, origin, name, own_seq, born, error + inherited, meta)
        elif place is not None and name in self.streams:
            known = place[2]
            self._let_go(self.streams[name])
        else:
            return None
        self._places[name] = peer.sender, seq, known
        self._prune()
        return stream

    def _unwrap(
        self, now: float, peer: Peer, name: str, seq: int, whole: bytes
    ) -> _Unwrapped | None:
        """None if another origin has since replaced this very update."""
        preface, meta = decode_preface(whole)
        place, held = self._places.get(name), self.streams.get(name) or self._removed.get(name)
        replaced = place[2].replaced if place else (b"", 0)
        if preface.origin == replaced[0] and (seq - preface.lead) % SEQS <= replaced[1]:
            return None
        if held is not None and held.owner.sender != preface.origin:
            replaced = held.owner.sender, held.seq
        origin = self.writer(now, peer, preface.origin)
        return _Unwrapped(whole, origin, preface.lead, preface.uncertainty, meta, replaced)

    def take_health(
        self, at: float, peer: Peer, origin: bytes, report: Report, parts: Parts
    ) -> None:
        if (known := self._origins.get(origin)) is not None:
            known.health.take(at, report, parts, len(known.streams))
            known.gone = not known.health.report.state.is_up

    def writer(self, now: float, peer: Peer, origin: bytes) -> Peer:
        if (known := self._origins.get(origin or peer.sender)) is None:
            known = Origin(now, origin or peer.sender, self, peer.key)
            self._origins[known.sender] = known
        return known

    def _is_next(self, place: _Place | None, peer: Peer, name: str, seq: int, born: float) -> bool:
        """A slower link may bring an older update, and our own may have crossed this one."""
        if place is not None and seq <= place[1] and place[0] == peer.sender:
            return False
        return self._written is None or born >= self._written(name)

    def _prune(self) -> None:
        if len(self._places) > 2 * (len(self.streams) + len(self._removed)):
            kept = self._places.keys() & (self.streams.keys() | self._removed.keys())
            self._places = {name: self._places[name] for name in kept}

    def _may_take(self, now: float, peer: Peer, stream: Stream, earliest: float) -> bool:
        return True
