"""A receiver that also holds what another receiver, its upstream, shares.

Each value keeps its origin, seq and birth time, so this receiver's readers and subscribers see the
sender's own. A sender that connects here outranks the upstream for as long as it is live.

No value goes round a ring of receivers. The upstream is not sent what came from it, and an
origin's seq of a stream is taken only once, whether it comes from the sender or from upstream.
"""

from collections.abc import Callable
from weakref import WeakKeyDictionary, WeakValueDictionary

from aoi_service import limits
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sharing.catalog import NOBODY
from aoi_service.protocol.session.subscriber import SubscriberCore
from aoi_service.protocol.streams.latest.mirror import Mirror
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.streams.queued.inbox import Seen
from aoi_service.protocol.streams.queued.readers import Delivery, Reader
from aoi_service.protocol.wire.segments import Record
from aoi_service.reasons import PacketError, Reason

_LONG_AGO = 1e9
"""Seconds. A relayed sender counts as started so long ago that any direct one outranks it."""


class Relayed(Peer):
    """A sender beyond the upstream. Whether it is live is read from `source`, the mirror's."""

    def __init__(self, now: float, source: Peer, mirror: Mirror) -> None:
        self.source, self._mirror = source, mirror
        self.sender = self.origin = source.origin
        self.started, self.local, self.bonded, self.streams = now - _LONG_AGO, False, True, {}

    def __getattr__(self, name: str) -> object:
        """Python asks this for each slot that `__init__` left unset."""
        return getattr(self.source, name)

    @property
    def is_relayed(self) -> bool:
        return True

    def is_same(self, other: Peer) -> bool:
        """When the sender itself connects, its streams must be offered to the upstream again."""
        return other.is_relayed and super().is_same(other)

    def comes_from(self, run: bytes, key: Key) -> bool:
        return run == self._mirror.receiver or super().comes_from(run, key)

    def is_live(self, now: float) -> bool:
        return self.source.is_live(now)


class _Order:
    """One of the upstream's queues. A value is taken there once this receiver's readers have it."""

    def __init__(self, number: int, reader: Reader) -> None:
        self.id, self._reader = number, reader
        self.taken_from: dict[Delivery, Delivery] = {}

    def finish(self, delivery: Delivery) -> None:
        fate = None if delivery.taken else delivery.failure
        self._reader.done(self.taken_from.pop(delivery), fate)


class Chain:
    """Passes what `subscriber` gets into `hub`. Each method returns the streams that it changed.

    `wake` is called when `take_queued` has work, and must only take note.
    """

    def __init__(
        self, now: float, hub: ReceiverCore, subscriber: SubscriberCore, wake: Callable[[], None]
    ) -> None:
        self._hub, self._store, self._mirror = hub, hub.store, subscriber.mirror
        self._began = now
        self._reader = subscriber.readers.open(lambda *_: True, wake, limits.MAX_QUEUE_VALUES)
        self._peers: WeakValueDictionary[Peer, Relayed] = WeakValueDictionary()
        self._orders: WeakKeyDictionary[object, _Order] = WeakKeyDictionary()
        self._seen = Seen(limits.MAX_STREAMS)
        self._refused: set[str] = set()

    def _relayed(self, now: float, source: Peer) -> Relayed:
        return self._peers.get(source) or self._peers.setdefault(
            source, Relayed(now, source, self._mirror)
        )

    def _is_echo(self, now: float, origin: bytes, name: str, seq: int) -> bool:
        """Whether this receiver has had that update, or a later one, from the sender itself. What
        it has restored from its last run does not count, so that the upstream takes that over."""
        if (last := self._store.last(name)) is None:  # It may just have been deleted here.
            sender = self._store.by_origin.get(origin)
            # Any key may claim the origin's id, and must not hide names that it may not write.
            return sender is not None and sender.is_live(now) and sender.may_write(name)
        return last.owner.origin == origin and seq <= last.seq and last.owner.heard >= self._began

    def take(self, now: float, stream: Stream) -> list[Stream]:
        """Takes a change in the mirror of a stream that is not queued."""
        name, origin = stream.name, stream.owner.origin
        self._refused.discard(name)
        was_taken = stream.seq <= abs(self._seen.seqs.get((origin, name), 0))
        if stream.removed and (was_taken or origin == NOBODY):
            return self._discard(now, name)
        if was_taken or self._is_echo(now, origin, name, stream.seq):
            return []
        try:
            held = self._copy(now, stream)
        except PacketError as error:
            if error.reason is not Reason.EXPIRED and not stream.removed:
                self._refused.add(name)
            self._count(error, name)
            return []
        if held is None:
            return []
        self._seen.note(Record(name, held.seq, now, held.packed, origin=origin))
        self._hub.fanout.note(now, [held])
        return [held]

    def _copy(self, now: float, stream: Stream) -> Stream | None:
        peer, born = self._relayed(now, stream.owner), stream.meter.born
        update = now, peer, stream.name, stream.seq, born, stream.uncertainty
        if stream.removed:
            return self._store.remove(*update, stream.meta)
        if held := self._store.put(*update, stream.packed, stream.meta, stream.expiry):
            held.weight = stream.weight
        return held

    def _discard(self, now: float, name: str) -> list[Stream]:
        """No sender ended it: it was deleted upstream, or is not there after a restart."""
        if (held := self._store.streams.get(name)) is None or not held.owner.is_relayed:
            return []
        self._seen.seqs.pop((held.owner.origin, name), None)
        self._hub.discard(now, name)
        return [held]

    def _count(self, error: PacketError, name: str) -> None:
        why = (
            "a sender of this receiver owns it" if error.reason is Reason.CONFLICT else error.detail
        )
        self._hub.losses.add(error.reason, f"refused the upstream's value of {name!r}: {why}")

    def take_queued(self, now: float) -> list[Stream]:
        """Takes the next queued value, if there is one."""
        if (found := self._reader.pop(now)) is None:
            return []
        theirs, missed = found
        record, peer = theirs.record, self._relayed(now, theirs.peer)
        if self._is_echo(now, peer.origin, record.name, record.seq):
            self._reader.done(theirs)
            return []
        try:
            held = self._store.put_queued(now, peer, record)
        except PacketError as error:
            self._count(error, record.name)
            self._reader.done(theirs, error.reason)
            return []
        changed = [held] if held else []
        self._hub.fanout.note(now, changed)
        order = self._orders.setdefault(theirs.order, _Order(theirs.order.id, self._reader))
        ours = Delivery(now, record, peer, order, missed)
        order.taken_from[ours] = theirs
        ours.taken = self._hub.intake.relay(now, ours, order.id)
        self._hub.readers.offer(ours)
        return changed

    @property
    def has_queued(self) -> bool:
        return bool(self._reader)

    def review(self, now: float) -> list[Stream]:
        """Call it every few seconds. It drops what the upstream has withdrawn, and takes what was
        refused for a sender that has since gone."""
        offered = self._mirror.streams
        for peer in list(self._peers.values()):
            for name in peer.streams.keys() - offered.keys():
                if not peer.streams[name].queued:
                    self._seen.seqs.pop((peer.origin, name), None)
                    self._store.forget(peer.streams[name])
        self._refused &= offered.keys()
        held = self._store.streams
        free = [n for n in self._refused if n not in held or not held[n].owner.is_live(now)]
        changed = [each for name in free for each in self.take(now, offered[name])]
        self._refused.difference_update(free)  # A value that is too old by now stays so.
        return changed
