"""The values that a receiver publishes itself."""

from aoi_service import limits
from aoi_service.errors import InputError
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.handshake.keys import OPEN_KEY
from aoi_service.protocol.session.link import HEARTBEAT
from aoi_service.protocol.session.sharing.fanout import Fanout
from aoi_service.protocol.streams.latest.store import Peer, Store, Stream
from aoi_service.protocol.streams.latest.suggestions import Suggestions
from aoi_service.protocol.wire.packets import Hello
from aoi_service.reasons import PacketError, Reason
from aoi_service.values import check_name


class OwnStreams:
    """They are held by the rules for any sender's. This one started `now`, and has the id `run`."""

    def __init__(self, now: float, run: bytes, store: Store, fanout: Fanout) -> None:
        self.peer = Peer(now, Hello(run, 0.0, HEARTBEAT, 0.0, False), OPEN_KEY)
        self.peer.local = True
        store.enrol(self.peer)
        self._store, self._fanout = store, fanout
        self.suggestions = Suggestions(Pacing())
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
        seq = (held.seq if (held := peer.streams.get(name)) else self._highest) + 1
        peer.heard, born = now, min(born, now)
        try:
            if packed:
                stream = store.put(now, peer, name, seq, born, 0.0, packed, meta)
            else:
                stream = store.remove(now, peer, name, seq, born, 0.0, meta)
        except PacketError as error:
            store.dropped[error.reason] += 1
            advice = ": choose another name" * (error.reason is Reason.CONFLICT)
            raise InputError(error.detail + advice) from None
        if stream is not None:
            self._highest = max(self._highest, seq)
            if not packed:
                self._fanout.periods.pop(name, None)
            elif held is None:
                stream.weight, self._fanout.periods[name] = self.suggestions.take(name)
                self._prune()
            self._fanout.note(now, [stream])
        return stream

    def _prune(self) -> None:
        """A sender may have taken a stream over, or a client deleted it."""
        periods, streams = self._fanout.periods, self.peer.streams
        if len(periods) > 2 * len(streams):
            for name in periods.keys() - streams.keys():
                del periods[name]
