"""Format 1 at the receiver: a packet holds one whole update, and needs nothing kept."""

import math

from aoi_service.protocol.streams.latest.store import Peer, Store, Stream
from aoi_service.protocol.wire import packets
from aoi_service.reasons import Dropped, PacketError, Reason


class SingleInbox:
    """It stands in for an `Decoder`."""

    size = 0

    def __init__(self, store: Store, peer: Peer, opened: float) -> None:
        self.said_goodbye = False
        self._store, self.peer, self._opened = store, peer, opened

    def take(
        self, now: float, number: int, body: bytes, events: list[Stream | Dropped]
    ) -> tuple[float, list[Reason | None]]:
        try:
            message = packets.decode_data(body)
            if not isinstance(message, int):
                name, seq, born, uncertainty, packed, quiet = message
                born += self._opened
                stream = self._store.put(now, self.peer, name, seq, born, uncertainty, packed, b"")
                if stream is not None:
                    stream.weight = 1.0
                    stream.meter.bytes += len(body)
                    events.append(stream)
                return born + quiet, []
            if message == packets.GOODBYE:
                self.said_goodbye = True
            elif message != packets.HEARTBEAT:
                raise PacketError(Reason.UNSUPPORTED, f"a message of kind {message}")
        except PacketError as error:
            events.append(Dropped(error.reason, error.detail))
            return -math.inf, [error.reason]
        return -math.inf, []
