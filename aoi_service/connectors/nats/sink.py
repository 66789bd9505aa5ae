"""Streams as keys: which to write, and when. Only names wait, so a slow bucket costs no memory."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NoReturn

from aoi_service.connectors import Node
from aoi_service.connectors.brokers.holds import Holds
from aoi_service.connectors.brokers.reconnect import BrokerError, lingering, until_one_fails
from aoi_service.connectors.brokers.streams import has_sender, is_state, payload_of
from aoi_service.connectors.nats.bucket import Bucket, Entry, Reading, entry_in, outcome_of
from aoi_service.connectors.nats.keys import key_of
from aoi_service.connectors.nats.ledger import Clock, Key, Version, replaces, stamp_of, version
from aoi_service.connectors.nats.messages import Messages
from aoi_service.connectors.nats.session import Answer, Session, stay_connected
from aoi_service.connectors.nats.url import Target
from aoi_service.limits import MAX_STREAMS
from aoi_service.net.changes import ChangedStreams
from aoi_service.net.clock import now, wall
from aoi_service.net.events import Change
from aoi_service.net.throttle import ThrottledLog
from aoi_service.reasons import Reason

IN_FLIGHT = 256
"""Unanswered requests, one at most for each key. That is 12,800 a second over 20 ms."""

_IN_FLIGHT_BYTES = 1 << 20
"""Bytes of unanswered values past which no more are sent."""

TICK = 0.25
"""Seconds between the batches of a review."""

LOOK = 5.0
"""Seconds between looks at whether the bucket is still the same one."""

_PROBE = 60.0
"""Seconds between readings of an older server's clock, which each make a consumer."""

_BATCH = 500
"""Streams that are looked over in one turn of the loop."""

_PER_TURN = 32
"""Requests made in one turn of the loop, so that the link is served between."""


class Sink:
    def __init__(self, target: Target, node: Node) -> None:
        self._target = target
        self._node = node
        self._streams = node.held
        self._log = ThrottledLog("aoi_service.nats")
        self._said: set[str] = set()
        self._keys: dict[str, Key] = {}
        self._removed: dict[str, Change] = {}
        """Ended streams, until their keys are deleted."""
        self._clock = Clock()
        self._messages = Messages(target, node, self._clock)
        self._probed = -math.inf
        self._holds = Holds(self._retry)
        # These last for one connection.
        self._connected = False
        self._due: ChangedStreams[Change] = ChangedStreams(self._streams, empty=True)
        self._deletions = ChangedStreams(self._removed)
        self._flights: dict[str, int] = {}
        """The bytes of each unanswered request, by its stream."""
        self._bytes = 0
        self._wake = asyncio.Event()

    async def run(self) -> None:
        try:
            with self._node.watch(self._changed), self._messages.taking():
                connecting = stay_connected(self._target, self._use, self._failed)
                await lingering(self._is_busy, connecting)
        finally:
            self._holds.close()

    def _is_busy(self) -> bool:
        return bool(self._due or self._deletions or self._flights) or self._messages.is_busy()

    def _failed(self) -> None:
        self._node.count(Reason.SINK_ERROR)

    def _skip(self, kind: str, message: str) -> None:
        self._failed()
        self._log.warning(kind, message)

    def _say_once(self, kind: str, message: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            self._log.warning(kind, f"{self._target} {message}")

    def _get(self, name: str) -> Change | None:
        stream = self._streams.get(name) or self._removed.get(name)
        return stream if stream and is_state(stream) else None

    def _has(self, name: str) -> bool:
        return name in self._streams or name in self._removed

    def _changed(self, stream: Change) -> None:
        if not is_state(stream):
            self._messages.note(stream)
            return
        name = stream.name
        self._removed.pop(name, None)
        if stream.removed:
            if len(self._removed) >= MAX_STREAMS:
                problem = f"{MAX_STREAMS} deletions wait for {self._target}"
                self._skip("backlog", f"{problem}, so {name!r} may stay there")
                return
            self._removed[name] = stream
        self._offer(stream)

    def _offer(self, stream: Change) -> None:
        if self._connected and stream.name not in self._flights:
            (self._deletions if stream.removed else self._due).note(stream)
            self._wake.set()

    def _retry(self, name: str) -> None:
        if stream := self._get(name):
            self._offer(stream)

    async def _use(self, session: Session, connected: Callable[[str], None]) -> None:
        bucket = Bucket(self._target, session)
        await bucket.open()
        await self._set_clock(bucket)
        connected(f"NATS {bucket.version}")
        if self._target.replicas not in (None, bucket.replicas):
            self._say_once(
                "replicas", f"already exists with replicas={bucket.replicas}, and stays so"
            )
        self._connected = True
        try:
            await until_one_fails(
                self._pump(bucket),
                self._refill(),
                self._watch(bucket),
                self._messages.run(session, bucket),
            )
        finally:
            self._connected, self._bytes = False, 0
            for names in (self._due, self._deletions, self._flights):
                names.clear()

    async def _set_clock(self, bucket: Bucket) -> None:
        reading = bucket.reading
        if reading is None and now() - self._probed > _PROBE:
            try:
                reading = await bucket.probe_clock()
            except BrokerError:
                if self._clock.offset is None:
                    raise
                return
            self._probed = moment = now()
            if reading is None:
                effect = "so keep the clocks of the receivers that feed it right"
                self._say_once("clock", f"lets us make no consumer to read its clock, {effect}")
                reading = Reading(wall(moment), moment, moment)
        if reading is not None:
            self._clock.learn(reading)

    async def _watch(self, bucket: Bucket) -> NoReturn:
        created = bucket.created
        while True:
            await asyncio.sleep(LOOK)
            await bucket.look()
            if bucket.created != created:
                raise BrokerError("the bucket was made anew")
            await self._set_clock(bucket)
            if len(self._keys) > 2 * (len(self._streams) + len(self._removed)):
                for name in [name for name in self._keys if not self._has(name)]:
                    del self._keys[name]
                    self._holds.clear(name)

    async def _refill(self) -> None:
        """Offers what has changed since the last connection, and then reviews the rest slowly.

        The bucket may have lost them. One whose sender has left waits until it is back, since
        another receiver may have had a newer value, or deleted the key.
        """
        review: deque[tuple[str, Version]] = deque()
        for index, name in enumerate([*self._removed, *self._streams], 1):
            key, stream = self._keys.get(name), self._get(name)
            if stream and key and key.settled == version(stream):
                review.append((name, key.settled))
            elif stream:
                self._offer(stream)
            if not index % _BATCH:
                await asyncio.sleep(0)
        while review:
            for _ in range(min(_BATCH, len(review))):
                name, then = review.popleft()
                held, key = self._streams.get(name), self._keys.get(name)
                if held is None or key is None or version(held) != then:
                    continue
                if has_sender(held):
                    key.entry = key.settled = None
                    self._offer(held)
                else:
                    review.append((name, then))
            await asyncio.sleep(TICK)

    async def _pump(self, bucket: Bucket) -> NoReturn:
        while True:
            await self._wake.wait()
            for _ in range(_PER_TURN):
                due = self._deletions or self._due
                if not due or len(self._flights) >= IN_FLIGHT or self._bytes >= _IN_FLIGHT_BYTES:
                    self._wake.clear()
                    break
                name = due.pop().name
                if name not in self._flights and (stream := self._get(name)):
                    await self._start(bucket, stream)
            else:
                await asyncio.sleep(0)

    async def _start(self, bucket: Bucket, stream: Change) -> None:
        name, current = stream.name, version(stream)
        key = self._keys.get(name) or self._keys.setdefault(name, Key(key_of(name)))
        if key.settled == current:
            self._settle(name, key, current)
            return
        if self._holds.records and self._holds.is_held(name, 0):
            return
        if key.entry is None:
            self._flights[name] = 0
            await bucket.read(key.text, partial(self._read, name, key))
            return
        stamp = stamp_of(stream, self._clock)
        if not replaces(stream, stamp, key, self._clock):
            self._settle(name, key, current)
            return
        payload = b"" if stream.removed else payload_of(stream.packed)
        if len(payload) > bucket.largest:
            limit = f"{self._target} takes {bucket.largest}"
            self._skip("size", f"stream {name!r} has {len(payload)} bytes, and {limit}")
            self._settle(name, key, current)
            return
        # Until the answer comes, nobody knows what the key holds.
        key.sent, key.entry = Entry(key.entry.revision, stamp, stream.removed), None
        self._flights[name] = len(payload)
        self._bytes += len(payload)
        await bucket.write(key.text, key.sent, payload, partial(self._written, name, key, current))

    def _read(self, name: str, key: Key, answer: Answer) -> None:
        key.entry = entry_in(answer)
        if key.sent and key.sent.revision == key.entry.revision:
            # Our write failed although the entry stands: it was refused, or another is under way.
            self._holds.refused(name, overloaded=True)
        self._landed(name)

    def _written(self, name: str, key: Key, written: Version, answer: Answer) -> None:
        assert key.sent is not None
        outcome = outcome_of(answer)
        if isinstance(outcome, int):
            key.entry = Entry(outcome, key.sent.stamp, key.sent.deleted)
            self._settle(name, key, written)
        elif outcome is not None:
            self._skip("refused", f"{self._target} refuses the stream {name!r} ({outcome})")
        self._landed(name)

    def _landed(self, name: str) -> None:
        self._bytes -= self._flights.pop(name, 0)
        stream, key = self._get(name), self._keys.get(name)
        if stream and (key is None or key.settled != version(stream)):
            self._offer(stream)
        elif self._due or self._deletions:
            self._wake.set()

    def _settle(self, name: str, key: Key, settled: Version) -> None:
        key.settled = settled
        if self._holds.records:
            self._holds.clear(name)
        if (stream := self._removed.get(name)) and version(stream) == settled:
            del self._removed[name]
            self._keys.pop(name, None)
