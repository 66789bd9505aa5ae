"""Values that are no state, and so have no key: those that are queued, or have an expiry.

A queued value with no expiry is stored in a JetStream stream beside the bucket. A value with an
expiry is a plain NATS message, since whatever is stored can be read late.
"""

import asyncio
import contextlib
import logging
import math
from functools import partial
from typing import NoReturn

from aoi_service.connectors import Node
from aoi_service.connectors.brokers.holds import FIRST_HOLD
from aoi_service.connectors.brokers.queues import QueueHeads
from aoi_service.connectors.brokers.reconnect import until_one_fails
from aoi_service.connectors.brokers.stamp import PROPERTY
from aoi_service.connectors.brokers.streams import payload_of
from aoi_service.connectors.handover import Handover, Outcome
from aoi_service.connectors.nats.bucket import NO_STREAM, Bucket
from aoi_service.connectors.nats.keys import key_of
from aoi_service.connectors.nats.ledger import Clock, stamp_of
from aoi_service.connectors.nats.session import FORBIDDEN, Session
from aoi_service.connectors.nats.url import Target
from aoi_service.net.changes import ChangedStreams
from aoi_service.net.clock import wall
from aoi_service.net.events import Change
from aoi_service.net.throttle import ThrottledLog
from aoi_service.reasons import Reason

_KEPT_FOR = 7 * 86400 * 10**9
"""Nanoseconds for which a stream that we make keeps a message."""

_KEPT = 1_000_000
"""Messages that it keeps. A limit in bytes would have to be reserved on the server's disk."""

_LONGEST_PAUSE = 5.0
"""Seconds between tries of a message that is refused."""

_TOO_LARGE = 10054

log = logging.getLogger("aoi_service.nats")


class Messages:
    """Stay inside `taking` throughout, and `run` it on each connection."""

    def __init__(self, target: Target, node: Node, clock: Clock) -> None:
        self._target, self._node, self._clock = target, node, clock
        self._stream, self._subjects = f"AOI_{target.bucket}", f"aoi.{target.bucket}."
        self._handover = Handover(node, target)
        self._heads = QueueHeads(self._handover)
        self._log = ThrottledLog(log.name)
        self._newest: ChangedStreams[Change] = ChangedStreams(node.held, empty=True)
        """Of the streams that have an expiry and no queue."""
        self._opening = asyncio.Lock()
        self._opened_on: Session | None = None

    def is_busy(self) -> bool:
        return bool(self._heads or self._newest)

    def note(self, change: Change) -> None:
        self._newest.note(change)

    def taking(self) -> contextlib.AbstractContextManager[None]:
        return self._heads.taking()

    async def run(self, session: Session, bucket: Bucket) -> None:
        session.on_forbidden = self._forbidden
        queued = self._heads.run(partial(self._forward, session, bucket))
        await until_one_fails(queued, self._announce_newest(session, bucket))

    async def _announce_newest(self, session: Session, bucket: Bucket) -> NoReturn:
        while True:
            await self._newest.wait()
            while self._newest:
                change = self._newest.pop()
                if await self._announce(session, bucket, change, 0) is Outcome.EXPIRED:
                    self._handover.expired(change)
            await session.flush()

    async def _forward(self, session: Session, bucket: Bucket, change: Change, missed: int) -> None:
        if change.expires == math.inf:
            self._heads.finish(change, await self._store(session, bucket, change, missed))
            return
        try:
            if (
                outcome := await self._announce(session, bucket, change, missed)
            ) is Outcome.WRITTEN:
                await session.flush()
        except BaseException:  # It is in doubt, and must not go again.
            self._skip("doubt", f"{self._target} may not have got a value of {change.name!r}")
            self._heads.finish(change, Outcome.LOST)
            raise
        self._heads.finish(change, outcome)

    def _skip(self, kind: str, message: str) -> None:
        self._node.count(Reason.SINK_ERROR)
        self._log.warning(kind, message)

    def _forbidden(self, subject: str) -> None:
        if subject.startswith(f"{self._subjects}live.".lower()):
            self._skip("live", f"the user of {self._target} may not publish to {subject}")

    def _compose(
        self, bucket: Bucket, change: Change, missed: int
    ) -> tuple[bytes, dict[str, str]] | None:
        """The payload and the headers, unless they are too large."""
        headers = {PROPERTY: str(stamp_of(change, self._clock))}
        if missed:
            headers["aoi-missed"] = str(missed)
        if change.removed:
            return b"", headers | {"aoi-removed": "true"}
        if len(payload := payload_of(change.packed)) > bucket.largest_message:
            limit = f"{self._target} takes {bucket.largest_message}"
            self._skip("size", f"stream {change.name!r} has {len(payload)} bytes, and {limit}")
            return None
        return payload, headers

    async def _announce(
        self, session: Session, bucket: Bucket, change: Change, missed: int
    ) -> Outcome:
        if (message := self._compose(bucket, change, missed)) is None:
            return Outcome.LOST
        if change.expired:
            return Outcome.EXPIRED
        payload, headers = message
        headers["aoi-expires"] = f"{wall(change.expires):.6f}"
        await session.publish(f"{self._subjects}live.{key_of(change.name)}", payload, headers)
        return Outcome.WRITTEN

    async def _store(
        self, session: Session, bucket: Bucket, change: Change, missed: int
    ) -> Outcome:
        """The id makes another try harmless, also on another connection or at another receiver."""
        if (message := self._compose(bucket, change, missed)) is None:
            return Outcome.LOST
        (payload, headers), key, pause = message, key_of(change.name), FIRST_HOLD
        headers["Nats-Msg-Id"] = f"{change.peer.id.hex()} {change.seq} {key}"
        subject = f"{self._subjects}queued.{key}"
        async with self._opening:
            if self._opened_on is not session:
                await self._open(session, bucket)
                self._opened_on = session
        while error := (await session.request(subject, payload, headers)).get("error"):
            problem = f"{self._target} refuses a value of {change.name!r} ({error['description']})"
            if error.get("err_code") == _TOO_LARGE or error["code"] == FORBIDDEN:
                self._skip("refused", problem)
                return Outcome.LOST
            self._skip("held", f"{problem}, so queued values wait")
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
            await self._open(session, bucket)
        return Outcome.WRITTEN

    async def _open(self, session: Session, bucket: Bucket) -> None:
        """Makes the stream if there is none. The bucket is written whatever comes of it."""
        answer = await session.ask(f"{bucket.api}.STREAM.INFO.{self._stream}")
        if answer.get("error", {}).get("err_code") == NO_STREAM:
            config = {
                "name": self._stream,
                "subjects": [f"{self._subjects}queued.>"],
                "num_replicas": self._target.replicas or bucket.replicas,
                "max_age": _KEPT_FOR,
                "max_msgs": _KEPT,
            }
            answer = await session.ask(f"{bucket.api}.STREAM.CREATE.{self._stream}", config)
            if "error" not in answer:
                log.info("made the stream %s for queued values at %s", self._stream, self._target)
        if error := answer.get("error"):
            problem = f"cannot open the stream {self._stream} ({error['description']})"
            self._skip("open", f"{self._target} {problem}")
