"""A receiver's last values, as pages of the state file.

Invariant: each stream is on one page. When one changes, its page is dropped and its streams are
written again, those that changed last together. So the few that move soon share a few pages, and
the rest are left alone. A packet only notes the page's number.
"""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from operator import attrgetter

from aoi_service.net import clock
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.state import records
from aoi_service.net.state.downtime import Downtime
from aoi_service.net.state.keeping import Changes, Page
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.wire.packets import Hello
from aoi_service.protocol.wire.subscriptions import is_once
from aoi_service.reasons import PacketError
from aoi_service.units import format_time

UNKNOWN = 1e9
"""Seconds, or 32 years: the uncertainty of an age that cannot be known. JSON has no infinity."""

_PAGE_STREAMS, _PAGE_BYTES = 128, 64 << 10
"""A page ends at either. Smaller ones take more calls, and larger ones rewrite more in vain."""

_SORTED = 4096
"""Streams that are put in order at once, which takes about a slice."""

_SLICE = 0.002
"""Seconds of making pages, after which packets get a turn."""

_arrival = attrgetter("meter.last")
_value = attrgetter(
    "name", "seq", "meter.born", "uncertainty", "meter.first", "weight", "packed", "meta"
)

log = logging.getLogger("aoi_service.state")


@dataclass(frozen=True)
class _AbsentKey(Key):
    """Stands for a key that the receiver no longer has. Only its id, in `secret`, is known."""

    @property
    def id(self) -> bytes:
        return self.secret


class LastValues:
    role: records.Role = "receiver"
    period = 3.5
    """It leaves 1.5 s for the disk, of the 5 s by which the file may be behind."""

    def __init__(self, receiver: ReceiverDriver) -> None:
        self._core, self._streams = receiver.core, receiver.streams
        self._keys = receiver.core.keys
        self._pages: dict[int, list[str]] = {}
        self._page_of: dict[str, int] = {}
        self._changed: set[int | None] = set()
        """Pages. None stands for streams that are on none."""
        receiver.watchers.append(self._note)

    def restore(self, pages: Iterable[bytes], then: float, now: float, down: Downtime) -> None:
        runs: dict[tuple[bytes, bytes], list[records.Run]] = {}
        for run in chain.from_iterable(records.decode(records.Run, page) for page in pages):
            runs.setdefault((run.key, run.sender), []).append(run)
        for parts in sorted(runs.values(), key=lambda parts: max(run.heard for run in parts)):
            self._restore_run(parts, now, now - down.seconds - then, down.error)
        if not (total := sum(len(run.values) for parts in runs.values() for run in parts)):
            return
        if (held := len(self._streams)) < total:
            log.warning("%d saved values are past their keys' scopes or the limits", total - held)
        if down.error is None:
            log.warning(
                "restored %d values, but cannot know their ages: the host has restarted, and its "
                "clock is not known to be right. No max_age passes them until they are replaced",
                held,
            )
        else:
            log.info("restored %d values, saved %s ago", held, format_time(down.seconds))

    def _restore_run(
        self, parts: list[records.Run], now: float, shift: float, error: float | None
    ) -> None:
        store, run = self._core.store, max(parts, key=lambda run: run.heard)
        sender, uptime = run.sender, now - (run.started + shift)
        if error is None:
            # As an earlier run, it gives way even to the same value, which then has a true age.
            sender, uptime, error = bytes(byte ^ 0xFF for byte in sender), UNKNOWN, UNKNOWN
        key = self._keys.get(run.key) or _AbsentKey(run.key)
        peer = Peer(now, Hello(sender, uptime, run.heartbeat, 0.0, False), key)
        store.enrol(peer)
        restored = []
        for name, seq, born, uncertainty, first, weight, packed, meta in chain.from_iterable(
            part.values for part in parts
        ):
            uncertainty = min(uncertainty + error, UNKNOWN)
            try:
                stream = store.put(now, peer, name, seq, born + shift, uncertainty, packed, meta)
            except PacketError:
                continue
            if stream is not None:
                stream.weight, stream.meter.first = weight, min(first + shift, now)
                restored.append(stream)
        if isinstance(key, _AbsentKey):
            peer.key = _AbsentKey(run.key, (), ())
        peer.heard = min(run.heard + shift, now)
        self._core.fanout.note(now, restored)
        store.depart(peer)

    def _note(self, stream: Stream) -> None:
        self._changed.add(self._page_of.get(stream.name))

    async def changes(self, numbers: Iterator[int], last: bool) -> Changes:
        streams, page_of = self._streams, self._page_of
        changed, self._changed = self._changed, set()
        names: list[str] = []
        if None in changed or len(page_of) != len(streams):  # Nobody is told of one forgotten.
            names += [name for name in streams if name not in page_of]
            changed.update(page_of[name] for name in page_of.keys() - streams.keys())
        dropped = sorted(self._pages.keys() & changed)
        added, turn_ends = [], clock.now() + _SLICE
        for group in _groups(self._by_arrival(names, dropped)):
            added.append((number := next(numbers), _page(group)))
            self._pages[number] = members = [stream.name for stream in group]
            page_of.update(dict.fromkeys(members, number))
            if clock.now() > turn_ends:
                await asyncio.sleep(0)
                turn_ends = clock.now() + _SLICE
        return Changes(dropped, added)

    def failed(self, changes: Changes) -> None:
        self._changed.update(number for number, _ in changes.added)

    def _by_arrival(self, new: list[str], dropped: list[int]) -> Iterator[Stream]:
        """Takes the `dropped` pages apart as it goes, while packets change the streams."""
        names = chain(chain.from_iterable(map(self._pages.pop, dropped)), new)
        while some := list(islice(names, _SORTED)):
            for name in some:
                self._page_of.pop(name, None)
            held = sorted(filter(None, map(self._streams.get, some)), key=_arrival)
            yield from (stream for stream in held if self._streams.get(stream.name) is stream)


def _groups(streams: Iterable[Stream]) -> Iterator[list[Stream]]:
    group: list[Stream] = []
    size = 0
    for stream in streams:
        group.append(stream)
        size += len(stream.packed) + len(stream.meta)
        if len(group) >= _PAGE_STREAMS or size >= _PAGE_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group


def _page(streams: list[Stream]) -> Page:
    """Plain tuples in the order of `Run` and `Value`, which take a third of the time to make.

    The receiver's own values are read anew at each start, and a command must not be given twice.
    """
    owners: defaultdict[Peer, list[Stream]] = defaultdict(list)
    for stream in streams:
        if not (stream.queued or stream.expiry or (stream.meta and is_once(stream.meta))):
            owners[stream.owner].append(stream)
    return [
        (peer.key.id, peer.sender, peer.started, peer.heard, peer.heartbeat, [*map(_value, own)])
        for peer, own in owners.items()
        if not peer.local
    ]
