"""A subscriber's streams: the receiver's own, with the seq and the owner that they have there.

The receiver has already chosen between senders, so a stream changes owner when it says so. A value
that comes again, on another link or after a restart, is known by its origin and seq, and ignored.
"""

import math
from collections import Counter
from collections.abc import Callable
from weakref import WeakValueDictionary

from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.reasons import PacketError, Reason
from aoi_service.protocol.streams.store import Peer, Store, Stream
from aoi_service.protocol.wire.packets import Hello
from aoi_service.protocol.wire.subscriptions import SEQS, decode_preface

Written = Callable[[str], float]
"""The birth time of what this program itself last sent under a name, or −∞."""


class _Origin(Peer):
    """A sender beyond the receiver. We hear of it for as long as we hear the receiver."""

    def __init__(self, now: float, sender: bytes, mirror: "Mirror", key: Key) -> None:
        super().__init__(now, Hello(sender, 0.0, mirror.heartbeat, 0.0, False), key)
        self.bonded, self.started = True, -math.inf  # The receiver does not say when it started.
        self._mirror = mirror

    @property
    def heard(self) -> float:
        return self._mirror.heard

    @heard.setter
    def heard(self, _: float) -> None:
        pass


class Mirror(Store):
    """The `peer` of an update is the receiver, and its key allows what was subscribed to."""

    def __init__(
        self, now: float, dropped: Counter[Reason], heartbeat: float, written: Written | None
    ) -> None:
        super().__init__(dropped)
        self.heard, self.heartbeat = now, heartbeat
        self._written = written
        self._origins: WeakValueDictionary[bytes, _Origin] = WeakValueDictionary()
        self._places: dict[str, tuple[bytes, int]] = {}
        """The run of the receiver that each stream last came from, and its seq there."""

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
    ) -> Stream | None:
        origin, own_seq, inherited, meta = self._unwrap(now, peer, seq, meta)
        if not self._is_next(peer, name, seq, born):
            return None
        stream = super().put(now, origin, name, own_seq, born, error + inherited, packed, meta)
        self._place(peer, name, seq)
        return stream

    def remove(
        self, now: float, peer: Peer, name: str, seq: int, born: float, error: float, meta: bytes
    ) -> Stream | None:
        """With no preface, the stream has not ended. It is only withdrawn, and no sink is told."""
        if not meta:
            if name in self.streams and self._is_next(peer, name, seq, math.inf):
                self._let_go(self.streams[name])
                self._place(peer, name, seq)
            return None
        origin, own_seq, inherited, meta = self._unwrap(now, peer, seq, meta)
        if not self._is_next(peer, name, seq, born):
            return None
        stream = super().remove(now, origin, name, own_seq, born, error + inherited, meta)
        self._place(peer, name, seq)
        return stream

    def _unwrap(
        self, now: float, peer: Peer, seq: int, meta: bytes
    ) -> tuple[Peer, int, float, bytes]:
        preface, meta = decode_preface(meta)
        if not (seq := (seq - preface.lead) % SEQS):
            raise PacketError(Reason.MALFORMED, "an update with no seq")
        origin = self._origins.get(preface.origin)
        if origin is None:
            origin = self._origins[preface.origin] = _Origin(now, preface.origin, self, peer.key)
        return origin, seq, preface.uncertainty, meta

    def _is_next(self, peer: Peer, name: str, seq: int, born: float) -> bool:
        """A slower link may bring an older update, and our own may have crossed this one."""
        place = self._places.get(name)
        if place is not None and seq <= place[1] and place[0] == peer.sender:
            return False
        return self._written is None or born >= self._written(name)

    def _place(self, peer: Peer, name: str, seq: int) -> None:
        self._places[name] = peer.sender, seq
        if len(self._places) > 2 * (len(self.streams) + len(self._removed)):
            kept = self._places.keys() & (self.streams.keys() | self._removed.keys())
            self._places = {name: self._places[name] for name in kept}

    def _may_take(self, now: float, peer: Peer, stream: Stream, earliest: float) -> bool:
        return True
