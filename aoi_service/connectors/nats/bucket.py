"""A key-value bucket on one connection: opening it, its clock, and reading and writing a key.

A bucket is a stream with a subject for each key. The client's KeyValue class can neither set nor
show headers, so this speaks to the stream as that class does.
"""

import base64
import json
import logging
import re
from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple

import nats.errors

from aoi_service.connectors.brokers.reconnect import BrokerError, until_one_fails
from aoi_service.connectors.brokers.stamp import PROPERTY, Stamp, parse_stamp
from aoi_service.connectors.nats.session import PATIENCE, UNAVAILABLE, Answer, Session
from aoi_service.connectors.nats.url import Target
from aoi_service.net.clock import now

NO_STREAM, _NO_MESSAGE, _NOT_STORED = 10059, 10037, 10077
_WRONG_REVISION = (10071, 10164)

_ATOMIC_FROM = (2, 9, 21)
"""An older cluster checks the revision before it replicates a write, so two can pass at once."""

_ENVELOPE = 200
"""Bytes of headers with a value, at most. The server's limits count them, and the client's not."""

_MESSAGE_ENVELOPE = 1024
"""The same for a message outside the bucket, whose id holds its key."""

_HEADER = re.compile(r"^([\w-]+): *(.*?)\r$", re.MULTILINE)
_PROBE = {"deliver_policy": "new", "ack_policy": "explicit", "num_replicas": 1, "mem_storage": True}
_PROBE_LIFE = 10**9
"""Nanoseconds after which the server drops a consumer that was made only to be dated."""

log = logging.getLogger("aoi_service.nats")


class Entry(NamedTuple):
    """What a key holds. One that holds nothing has revision 0 and no stamp."""

    revision: int
    stamp: Stamp | None = None
    deleted: bool = False


class Reading(NamedTuple):
    """The bucket's clock showed `time` at some moment from `asked` to `answered` on ours."""

    time: float
    asked: float
    answered: float


class Bucket:
    def __init__(self, target: Target, session: Session) -> None:
        self._target = target
        self._session = session
        self._stream = f"KV_{target.bucket}"
        self._prefix = f"$KV.{target.bucket}."
        self.api = f"$JS.{target.domain}.API" if target.domain else "$JS.API"
        # A leaf node passes on only what is addressed to another domain.
        self._writes = f"{self.api}.{self._prefix}" if target.domain else self._prefix
        version = session.client.connected_server_version
        self._version = version.major, version.minor, version.patch
        self.version = ".".join(map(str, self._version))
        self.created = ""
        """It tells the bucket from another of the same name."""
        self.replicas = 1
        self.largest = 0
        """Bytes in a value."""
        self.largest_message = session.client.max_payload - _MESSAGE_ENVELOPE
        """The same outside the bucket."""
        self.reading: Reading | None = None
        """From the last look. Servers before 2.10 give none."""

    async def open(self) -> None:
        """Makes the bucket if there is none. Raises BrokerError."""
        try:
            await self.look()
        except BrokerError as error:
            if error.code != NO_STREAM:
                raise
            await until_one_fails(self._create())  # The client can swallow a cancellation.
            await self.look()
            await self._report_creation()

    async def _report_creation(self) -> None:
        """Through a leaf node, the bucket that the user means may be in another domain."""
        account = {} if self._target.domain else await self._session.ask("$JS.API.INFO")
        if domain := account.get("domain"):
            advice = "if it belongs in another, add ?domain=NAME"
            log.warning("made the bucket %s in the domain %r: %s", self._target, domain, advice)
        else:
            log.info("made the bucket %s", self._target)

    async def _create(self) -> None:
        streams = self._session.client.jetstream(prefix=self.api, timeout=PATIENCE / 2)
        try:
            await streams.create_key_value(
                bucket=self._target.bucket, replicas=self._target.replicas or 1
            )
        except nats.errors.Error as error:
            cause = getattr(error, "description", None) or "no answer, or no permission"
            raise BrokerError(f"it cannot make the bucket ({cause})") from None

    async def look(self) -> None:
        """Raises BrokerError unless the bucket is there, and can be written."""
        asked = now()
        info = await self._session.ask(f"{self.api}.STREAM.INFO.{self._stream}")
        if error := info.get("error"):
            raise BrokerError(error["description"], error.get("err_code"))
        config, cluster = info.get("config", {}), info.get("cluster", {})
        if config.get("subjects") != [self._prefix + ">"]:
            raise BrokerError(f"the stream {self._stream} is no bucket, or mirrors another")
        if cluster.get("replicas") and not cluster.get("leader"):
            raise BrokerError("the bucket has no leader")
        self.created, self.replicas = info["created"], config["num_replicas"]
        limits = self._session.client.max_payload, config.get("max_msg_size", -1)
        self.largest = min(limit for limit in limits if limit > 0) - _ENVELOPE
        self.reading = Reading(_seconds(info["ts"]), asked, now()) if "ts" in info else None

    async def probe_clock(self) -> Reading | None:
        """Any server dates a new consumer. None if that is refused. Raises BrokerError."""
        config = _PROBE | {"inactive_threshold": _PROBE_LIFE}
        asked, request = now(), {"stream_name": self._stream, "config": config}
        info = await self._session.ask(f"{self.api}.CONSUMER.CREATE.{self._stream}", request)
        if not (error := info.get("error")):
            return Reading(_seconds(info["created"]), asked, now())
        if error["code"] == UNAVAILABLE:
            raise BrokerError(error["description"])
        return None

    async def read(self, key: str, answered: Callable[[Answer], None]) -> None:
        """Only the leader answers this. A direct get could come from a replica that is behind."""
        request = json.dumps({"last_by_subj": self._prefix + key}).encode()
        await self._session.send(f"{self.api}.STREAM.MSG.GET.{self._stream}", request, answered)

    async def write(
        self, key: str, entry: Entry, payload: bytes, answered: Callable[[Answer], None]
    ) -> None:
        """It takes effect only if the key still has `entry`'s revision."""
        revision = str(entry.revision)
        headers = {"Nats-Expected-Last-Subject-Sequence": revision, PROPERTY: str(entry.stamp)}
        if entry.deleted:
            headers["KV-Operation"] = "DEL"
        if self._version < _ATOMIC_FROM and self.replicas > 1 and entry.revision:
            # Duplicates are found after replication, so only one write can follow each revision.
            headers["Nats-Msg-Id"] = f"aoi-{revision}"
        await self._session.send(self._writes + key, payload, answered, headers)


def entry_in(answer: Answer) -> Entry:
    """From the answer to a read. Another client's entry is dated by the server."""
    if error := answer.get("error"):
        if error.get("err_code") == _NO_MESSAGE:
            return Entry(0)
        raise BrokerError(error["description"])
    message = answer["message"]
    text = base64.b64decode(message.get("hdrs", "")).decode(errors="replace")
    headers = dict(_HEADER.findall(text))
    stamp = parse_stamp(headers.get(PROPERTY, "")) or Stamp("", 0, _seconds(message["time"]))
    return Entry(message["seq"], stamp, "KV-Operation" in headers)


def outcome_of(answer: Answer) -> int | str | None:
    """From the answer to a write: the new revision, the reason for a refusal of this write alone,
    or None if another came first. Raises BrokerError if no write can succeed."""
    if not (error := answer.get("error")):
        return None if answer.get("duplicate") else int(answer["seq"])
    if error.get("err_code") in _WRONG_REVISION:
        return None
    if error["code"] == UNAVAILABLE and error.get("err_code") != _NOT_STORED:
        raise BrokerError(error["description"])
    return str(error["description"])


def _seconds(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()
