"""The values that a receiver publishes itself."""

from collections.abc import Callable

from aoi_service import limits
from aoi_service.errors import InputError
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.handshake.keys import OPEN_KEY
from aoi_service.protocol.session.link import HEARTBEAT
from aoi_service.protocol.session.sharing.fanout import Fanout
from aoi_service.protocol.streams.guarantees import NO_GUARANTEES, Assignments, Guarantees
from aoi_service.protocol.streams.latest.store import Store, Stream
from aoi_service.protocol.streams.latest.suggestions import Suggestions
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.streams.queued.queue import Ticket, refuse_full
from aoi_service.protocol.streams.queued.readers import Delivery, Readers
from aoi_service.protocol.wire.packets import Hello
from aoi_service.protocol.wire.segments import Record
from aoi_service.reasons import PacketError, Reason
from aoi_service.values import check_name


class _LocalQueue:
    """The values of one queue that the receiver's own sinks have yet to take."""

    id = 0

    def __init__(self) -> None:
        self.values = self.bytes = 0

    def finish(self, delivery: Delivery) -> None:
        self.values, self.bytes = self.values - 1, self.bytes - delivery.record.size


class OwnStreams:
    """They are held by the rules for any sender's. This one started `now`, and has the id `run`."""

    def __init__(
        self,
        now: float,
        run: bytes,
        store: Store,
        fanout: Fanout,
        readers: Readers,
        guarantees: Guarantees = NO_GUARANTEES,
    ) -> None:
        self.peer = Peer(now, Hello(run, 0.0, HEARTBEAT, 0.0, False), OPEN_KEY)
        self.peer.local = True
        store.enrol(self.peer)
        self._store, self._fanout = store, fanout
        self.suggestions = Suggestions(Pacing())
        self.assignments = Assignments(guarantees, self.peer.streams)
        self.queued: Callable[[Stream], None] = lambda stream: None
        """Is told of each stream that a queued value changes."""
        self._readers = readers
        self._local: dict[str, _LocalQueue] = {}
        self._queued_seqs: dict[str, int] = {}
        """Each queued value takes a seq, even if another writer's value stands in the store."""
        self._highest = 0
        """Of all its seqs. A stream that it takes or takes back starts above this."""

    def check(self, name: str, size: int, meta: bytes = b"") -> None:
        """Raises InputError unless a stream can take a value of `size` bytes."""
        room = limits.MAX_VALUE - check_name(name)
        if size > room or len(meta) > limits.MAX_META:
            self._store.dropped[Reason.OVERSIZE] += 1
            if size > room:
                raise InputError(f"the value takes {size} bytes and only {room} fit")
            raise InputError(f"the metadata takes {len(meta)} bytes and only {limits.MAX_META} fit")

    def put(self, now: float, name: str, packed: bytes, born: float, meta: bytes) -> Stream | None:
        """With no `packed`, it ends the stream. None means that a later value stands.

        Raises InputError, having changed nothing, if the receiver cannot hold it.
        """
        peer, store = self.peer, self._store
        expiry = self.assignments.of(name).expiry if self.assignments.in_use else None
        seq = (held.seq if (held := peer.streams.get(name)) else self._highest) + 1
        peer.heard, born = now, min(born, now)
        try:
            if packed:
                stream = store.put(now, peer, name, seq, born, 0.0, packed, meta, expiry)
            else:
                stream = store.remove(now, peer, name, seq, born, 0.0, meta)
        except PacketError as error:
            raise self._refusal(error) from None
        if stream is not None:
            self._highest = max(self._highest, seq)
            if not packed:
                self._fanout.periods.pop(name, None)
            elif held is None:
                stream.weight, self._fanout.periods[name] = self.suggestions.take(name)
                self._prune()
            self._fanout.note(now, [stream])
        return stream

    def _refusal(self, error: PacketError) -> InputError:
        self._store.dropped[error.reason] += 1
        return InputError(
            error.detail + ": choose another name" * (error.reason is Reason.CONFLICT)
        )

    def has_room(self, stream: str, queue: str, size: int, values: int = 1) -> bool:
        """Whether a queue can take so many more values and bytes. Any thread may call it."""
        local = self._local.get(queue) or _LocalQueue()
        few = local.values + values <= limits.MAX_QUEUE_VALUES
        small = local.bytes + size <= limits.MAX_QUEUE_BYTES
        return few and small and self._fanout.backlogs.has_room(stream, queue, size, values)

    def answer_due(self, now: float, record: Record) -> float:
        return self._fanout.backlogs.answer_due(now, record)

    def enqueue(self, now: float, queue: str, record: Record, ticket: Ticket) -> None:
        """As `put`, for a queued stream. Raises QueueFullError too."""
        peer, name = self.peer, record.name
        self.check(name, len(record.packed), record.meta)
        # Removals have room of their own, since a source cannot take one back.
        needs = (record.size, 1) if record.packed else (0, -limits.MAX_QUEUE_VALUES)
        if not self.has_room(name, queue, *needs):
            refuse_full(self._store.losses, name, queue)
        seq = self._queued_seqs.get(name, self._highest) + 1
        record = record._replace(seq=seq, born=min(record.born, now))
        try:
            stream = self._store.put_queued(now, peer, record)
        except PacketError as error:
            raise self._refusal(error) from None
        peer.heard, self._highest, self._queued_seqs[name] = now, max(self._highest, seq), seq
        if len(self._queued_seqs) > 2 * limits.MAX_STREAMS_PER_SENDER:
            self._queued_seqs = {n: s for n, s in self._queued_seqs.items() if n in peer.streams}
        self._fanout.note(now, [stream] if stream else [])
        self._fanout.backlogs.publish(now, queue, record, ticket)
        local = self._local.setdefault(queue, _LocalQueue())
        local.values, local.bytes = local.values + 1, local.bytes + record.size
        self._readers.offer(Delivery(now, record, peer, local, 0))
        if stream is not None:
            self.queued(stream)

    def _prune(self) -> None:
        """A sender may have taken a stream over, or a client deleted it."""
        periods, streams = self._fanout.periods, self.peer.streams
        if len(periods) > 2 * len(streams):
            for name in periods.keys() - streams.keys():
                del periods[name]
