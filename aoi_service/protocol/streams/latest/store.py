"""The receiver's streams: the newest value of each, who may replace it, and what is forgotten.

One name has one owner. A sender that started later takes it at once, which is what a restart
looks like. One that started earlier is refused until the owner has left or gone silent, and then
needs a value that is certainly newer. So two live senders never alternate.

Writers that also read a name are the exception, since each sees what the other wrote. They take
turns, and the value that was born last stands.

When the store is full, the key that holds most gives way: first with its departed senders'
streams, and then by being refused, or by losing its oldest to a key that holds less.
"""

import hmac
from collections import Counter, OrderedDict
from collections.abc import Callable
from weakref import WeakValueDictionary

from aoi_service import limits
from aoi_service.errors import InputError
from aoi_service.protocol.health.report import Parts, Report
from aoi_service.protocol.health.unreported import Unreported
from aoi_service.protocol.shares import Shares
from aoi_service.protocol.streams.age import AgeMeter
from aoi_service.protocol.streams.expiry import Expiry, deadline
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.wire.segments import Record
from aoi_service.reasons import Losses, PacketError, Reason
from aoi_service.values import check_name, check_value

_BRIEF = 60.0
"""Seconds. Streams fed for less are forgotten first, so churn cannot push out a real outage."""


class Stream:
    """One stream's newest value, still as msgpack. It changes in place with each update."""

    __slots__ = (
        "expiry",
        "meta",
        "meter",
        "name",
        "owner",
        "packed",
        "queued",
        "seq",
        "uncertainty",
        "weight",
    )

    def __init__(self, now: float, name: str, owner: Peer) -> None:
        self.name = name
        self.owner = owner
        self.seq = 0
        self.packed = self.meta = b""
        self.uncertainty = 0.0
        self.weight = 1.0
        self.expiry: Expiry | None = None
        self.queued = False
        """Its readers get each value from its queue, and not from here."""
        self.meter = AgeMeter(now)

    @property
    def expires(self) -> float:
        """After then its value must not be handed over."""
        return deadline(self.expiry, self.meter.born, self.uncertainty)

    @property
    def removed(self) -> bool:
        return not self.packed


class Store:
    def __init__(self, dropped: Counter[Reason]) -> None:
        self.streams: dict[str, Stream] = {}
        self.dropped, self.losses = dropped, Losses(dropped)
        self.reads: Callable[[Peer, str], bool] = lambda peer, name: False
        """Whether a writer also reads a name."""
        self.on_forget: Callable[[str], None] = lambda name: None
        self.unreported = Unreported()
        self._stored = 0
        self._bytes: Counter[bytes] = Counter()
        self._owned: Shares[Stream] = Shares()
        # Departed peers that still own streams.
        self._brief: Shares[Peer] = Shares()
        self._lasting: Shares[Peer] = Shares()
        self.by_origin: WeakValueDictionary[bytes, Peer] = WeakValueDictionary()
        self._removed: OrderedDict[str, Stream] = OrderedDict()

    def enrol(self, peer: Peer) -> None:
        """Gives a new peer another origin if a sender with another key has its id."""
        while not self.by_origin.setdefault(peer.origin, peer).is_same(peer):
            peer.origin = hmac.digest(peer.key.id, peer.origin, "sha256")[: len(peer.origin)]
        self.by_origin[peer.origin] = peer
        if not peer.health.reports:
            self.unreported.add(peer)

    def take_health(
        self, at: float, peer: Peer, origin: bytes, report: Report, parts: Parts
    ) -> None:
        """Takes a report that `peer` made at `at`. A sender may speak only of itself."""
        if origin or not report.state.is_up:
            raise PacketError(Reason.MALFORMED, "a report that only a hub may make")
        peer.health.take(at, report, parts, len(peer.streams))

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
        """The stream if it took the value. None if it has it or a newer one from this sender.

        Raises PacketError, having changed nothing, to refuse it.
        """
        stream, size = peer.streams.get(name), len(packed) + len(meta)
        if expiry is not None:
            if stream is not None and seq <= stream.seq:
                return None  # Copies are sent on purpose.
            if not expiry.admits(now, born, error):
                self._authorise(peer, name)
                raise PacketError(Reason.EXPIRED, f"a value of {name!r} arrived too late")
        if size > limits.MAX_META and len(meta) > limits.MAX_META:
            raise PacketError(Reason.OVERSIZE, f"over {limits.MAX_META} bytes of metadata")
        if stream is None:
            self._authorise(peer, name)
        if stream is None or packed != stream.packed:
            try:
                check_value(packed)
            except InputError as problem:
                raise PacketError(Reason.BAD_VALUE, f"stream {name!r}: {problem}") from None
        if stream is None:
            stream = self._claim(now, peer, name, seq, born, error, size)
        if stream is None or seq <= stream.seq:
            self.dropped[Reason.STALE] += not peer.bonded
            return None
        growth = size - len(stream.packed) - len(stream.meta)
        if growth:
            self._make_room(peer, 0, growth)
            self._bytes[peer.key.id] += growth
            self._stored += growth
        meter = stream.meter
        meter.updates += 1
        if peer.cost:
            # Lost updates cost too, and the gap in seq counts them.
            meter.spent += peer.cost * (seq - stream.seq)
        stream.seq = seq
        stream.packed, stream.meta = packed, meta
        stream.uncertainty, stream.expiry, stream.queued = error, expiry, False
        meter.deliver(now, born if born < now else now)
        return stream

    def writer(self, now: float, peer: Peer, origin: bytes) -> Peer:
        """Whose a queued value is that came from `peer`, and names `origin`."""
        return peer

    def put_queued(self, now: float, peer: Peer, record: Record) -> Stream | None:
        """Makes a queued value, or a removal, its stream's newest by the rules of `put`."""
        name, seq, born, packed, meta, expiry, _, error = record
        if packed:
            stream = Store.put(self, now, peer, name, seq, born, error, packed, meta)
        else:
            stream = Store.remove(self, now, peer, name, seq, born, error, meta)
        if stream is not None:
            stream.expiry, stream.queued = expiry, True
        return stream

    def remove(
        self, now: float, peer: Peer, name: str, seq: int, born: float, error: float, meta: bytes
    ) -> Stream | None:
        """Ends a stream, held or not, by the rules of `put`. The stream returned is `removed`."""
        self._authorise(peer, name)
        if not self._is_news(now, peer, name, seq, born, error):
            self.dropped[Reason.STALE] += not peer.bonded
            return None
        stream = self.discard(name) or Stream(now, name, peer)
        stream.owner, stream.seq, stream.meter.born = peer, seq, min(born, now)
        stream.meta = meta if len(meta) <= limits.MAX_REMOVAL_META else b""
        stream.uncertainty, stream.expiry, stream.queued = error, None, False
        self._removed.pop(name, None)
        self._removed[name] = stream
        if len(self._removed) > limits.MAX_REMOVED:
            self._removed.popitem(last=False)
        return stream

    def last(self, name: str) -> Stream | None:
        """A stream that is held, or its removal if that is remembered."""
        return self.streams.get(name) or self._removed.get(name)

    def discard(self, name: str) -> Stream | None:
        """Ends a stream if it is held. Its next update starts it again."""
        stream = self.streams.pop(name, None)
        if stream is not None:
            self._release(stream)
            self._stored -= len(stream.packed) + len(stream.meta)
            stream.packed = b""
        return stream

    def _authorise(self, peer: Peer, name: str) -> None:
        try:
            check_name(name)
        except InputError as problem:
            raise PacketError(Reason.MALFORMED, str(problem)) from None
        if not peer.may_write(name):
            raise PacketError(Reason.FORBIDDEN, f"key {peer.key.id.hex()} may not write {name!r}")

    def _is_news(
        self, now: float, peer: Peer, name: str, seq: int, born: float, error: float
    ) -> bool:
        """Whether `seq` is past what this sender last did to `name`. Raises PacketError if
        another's claim stands against a value born within `error` of `born`."""
        stream = self.last(name)
        if stream is None:
            return True
        if stream.owner.is_same(peer):
            if not stream.removed:
                self._release(stream)
                self._own(peer, stream)
            return seq > stream.seq
        owner = stream.owner
        if self.reads(peer, name) and self.reads(owner, name):
            restarted = not owner.local and peer.started > owner.heard
            return restarted or born > stream.meter.born
        if not self._may_take(now, peer, stream, born - error):
            raise PacketError(Reason.CONFLICT, f"a sender that started later owns {name!r}")
        return True

    def _may_take(self, now: float, peer: Peer, stream: Stream, earliest: float) -> bool:
        owner = stream.owner
        if peer.started > owner.started:
            return True
        if peer.is_relayed and (owner.is_relayed or owner.origin == peer.origin):
            return True  # The receiver upstream has chosen between them.
        if stream.removed:
            return earliest > stream.meter.born
        return not owner.is_live(now) and earliest > stream.meter.born + stream.uncertainty

    def _claim(
        self, now: float, peer: Peer, name: str, seq: int, born: float, error: float, size: int
    ) -> Stream | None:
        """Makes `peer` the owner of `name`. None means that the update is no news."""
        if len(peer.streams) >= limits.MAX_STREAMS_PER_SENDER:
            most = limits.MAX_STREAMS_PER_SENDER
            raise PacketError(Reason.STREAM_LIMIT, f"a sender may have {most} streams")
        if not self._is_news(now, peer, name, seq, born, error):
            return None
        self._make_room(peer, name not in self.streams, size)
        self._removed.pop(name, None)
        stream = self.streams.get(name)
        if stream is None:
            stream = self.streams[name] = Stream(now, name, peer)
            stream.seq = seq - 1
        else:
            if not stream.owner.is_same(peer):
                stream.seq = seq - 1
            self._release(stream)
        self._own(peer, stream)
        return stream

    def _own(self, peer: Peer, stream: Stream) -> None:
        stream.owner, peer.streams[stream.name] = peer, stream
        self._owned.add(peer.key.id, stream)
        self._bytes[peer.key.id] += len(stream.packed) + len(stream.meta)

    def _release(self, stream: Stream) -> None:
        owner, key = stream.owner, stream.owner.key.id
        del owner.streams[stream.name]
        self._owned.discard(key, stream)
        self._bytes[key] -= len(stream.packed) + len(stream.meta)
        if not self._owned.of(key):
            del self._bytes[key]
        if not owner.streams:
            self._brief.discard(key, owner)
            self._lasting.discard(key, owner)

    def _make_room(self, peer: Peer, streams: int, size: int) -> None:
        own = peer.key.id
        while len(self.streams) + streams > limits.MAX_STREAMS:
            self._give_way(self._owned.yields_to(own) or own, own)
        while self._stored + size > limits.MAX_STORED:
            largest = max(self._bytes, key=self._bytes.__getitem__, default=own)
            self._give_way(largest if self._bytes[largest] > self._bytes[own] + size else own, own)

    def _give_way(self, key: bytes, asking: bytes) -> None:
        if departed := self._brief.of(key) or self._lasting.of(key):
            self.forget(next(iter(next(iter(departed)).streams.values())))
        elif key != asking:
            self.forget(self._owned.oldest(key))
        else:
            held = f"{len(self.streams)} streams in {self._stored} bytes"
            detail = f"the receiver is full, with {held}, and key {key.hex()} has its share"
            raise PacketError(Reason.STREAM_LIMIT, detail)

    def forget(self, stream: Stream) -> None:
        """Drops a stream that has not ended."""
        self._let_go(stream)
        self.dropped[Reason.FORGOTTEN] += 1
        self.on_forget(stream.name)

    def _let_go(self, stream: Stream) -> None:
        self._release(stream)
        del self.streams[stream.name]
        self._stored -= len(stream.packed) + len(stream.meta)

    def welcome_back(self, peer: Peer, heartbeat: float) -> None:
        """The peer has another connection, so its streams are no longer the first to make way."""
        peer.gone, peer.heartbeat = False, max(peer.heartbeat, heartbeat)
        self._brief.discard(peer.key.id, peer)
        self._lasting.discard(peer.key.id, peer)

    def depart(self, peer: Peer) -> None:
        """The peer has no connection left. Its streams stay, and age, while there is room."""
        peer.stop()
        if not peer.streams:
            return
        since = min(stream.meter.first or 0.0 for stream in peer.streams.values())
        (self._brief if peer.heard - since < _BRIEF else self._lasting).add(peer.key.id, peer)
        if len(self._brief) > limits.MAX_BRIEF_SENDERS:
            for stream in list(self._brief.oldest(self._brief.largest()).streams.values()):
                self.forget(stream)
