"""The streams that a receiver or a subscriber holds, as connectors may see them."""

import math
from collections.abc import Iterator, KeysView, Mapping
from typing import Any

from aoi_service.net.events import Peer, Removed, Updated
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.queued.readers import Delivery

_new = tuple.__new__


def freeze(stream: Stream) -> Any:
    """An `Updated` or a `Removed`. It is made for every update, so it skips their `__new__`."""
    meter, packed = stream.meter, stream.packed
    peer = Peer(stream.owner)
    return _new(
        Updated if packed else Removed,
        (
            stream.name,
            stream.seq,
            meter.born,
            stream.uncertainty,
            meter.last,
            packed,
            stream.meta,
            peer,
            math.inf if stream.expiry is None else stream.expires,
            stream.queued,
            0,
            None,
            None,
        ),
    )


def freeze_queued(delivery: Delivery, missed: int) -> Updated | Removed:
    name, seq, born, packed, meta, _, _, uncertainty = record = delivery.record
    fields = name, seq, born, uncertainty, delivery.arrived, packed, meta, Peer(delivery.peer)
    return (Updated if packed else Removed)(*fields, record.deadline, True, missed, delivery.order)


class Held(Mapping[str, Updated]):
    """It follows `streams`, and gives a frozen copy of each that is asked for."""

    def __init__(self, streams: dict[str, Stream]) -> None:
        self._streams = streams

    def __getitem__(self, name: str) -> Updated:
        update: Updated = freeze(self._streams[name])
        return update

    def get(self, name: str, default: Any = None) -> Any:
        stream = self._streams.get(name)
        return default if stream is None else freeze(stream)

    def __contains__(self, name: object) -> bool:
        return name in self._streams

    def __iter__(self) -> Iterator[str]:
        return iter(self._streams)

    def __len__(self) -> int:
        return len(self._streams)

    def keys(self) -> KeysView[str]:
        return self._streams.keys()
