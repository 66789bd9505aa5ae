"""Queued streams as messages: every one, in order."""

import asyncio
import math
from collections.abc import Callable
from functools import partial

from aoi_service.connectors.brokers.holds import FIRST_HOLD, STRIKES
from aoi_service.connectors.handover import Outcome
from aoi_service.connectors.mqtt.codec import reason_text
from aoi_service.connectors.mqtt.echoes import Echoes
from aoi_service.connectors.mqtt.ledger import Item, Ledger, Notice, version
from aoi_service.connectors.mqtt.meta import QUEUED, Meta, meta_of
from aoi_service.connectors.mqtt.topics import topic_problem
from aoi_service.connectors.mqtt.window import DISCARDED, HUNG_UP, OVER_QUOTA
from aoi_service.connectors.mqtt.writer import LONGEST_PAUSE, TopicWriter
from aoi_service.net.address import Url
from aoi_service.net.clock import now
from aoi_service.net.events import Change

MISSED = "aoi-missed"
"""The user property that shows a gap."""


class QueueWriter:
    """`skip` takes a kind of problem and its text."""

    def __init__(
        self,
        url: Url,
        ledger: Ledger,
        echoes: Echoes,
        writer: TopicWriter,
        skip: Callable[[str, str], None],
    ) -> None:
        self._url = url
        self._ledger = ledger
        self._echoes = echoes
        self._writer = writer
        self._skip = skip

    async def forward(self, change: Change, missed: int) -> Outcome:
        """It outlasts the connections, so that the value waits while there is none."""
        if (meta := meta_of(change)) is None:
            self._skip("meta", f"stream {change.name!r} has metadata that is not for MQTT")
            return Outcome.LOST
        if meta.inventory or (change.removed and not meta.retain):
            return Outcome.WRITTEN
        if meta.retain and (problem := topic_problem(change.name)):
            self._skip("name", f"stream {change.name!r} cannot be an MQTT topic: {problem}")
            return Outcome.LOST
        outcome, is_echo = Outcome.WRITTEN, self._echoes.is_echo(change, meta)
        if not is_echo or await self._mends(change, meta):
            item: Item = change
            if change.removed:
                item = Notice(change.name, b"", self._ledger.own_stamp(now()), meta)
            outcome = await self._publish(item, _marked(meta, missed))
            if meta.retain and outcome is Outcome.WRITTEN:
                self._ledger.topic(change.name).standing = None if is_echo else hash(change.packed)
        if meta.retain and not change.removed:
            self._ledger.topic(change.name).handed = version(change)
        return outcome

    async def _mends(self, echo: Change, meta: Meta) -> bool:
        mends = partial(self._echoes.mends, echo, meta)
        return mends() and await self._writer.barrier() and mends()

    async def _publish(self, item: Item, meta: Meta) -> Outcome:
        expires = not isinstance(item, Notice) and item.expires < math.inf
        strikes, pause = 0, FIRST_HOLD
        while not isinstance(reason := await self._writer.write(item, meta), Outcome):
            if reason == OVER_QUOTA:
                self._skip("quota", f"{self._url} is over its quota, so queued messages wait")
                await asyncio.sleep(pause)
                pause = min(2 * pause, LONGEST_PAUSE)
            elif reason != HUNG_UP or expires or (strikes := strikes + 1) == STRIKES:
                how = _FAILURES.get(reason) or reason_text(reason)
                self._skip("queued", f"gave up a message in {item.name!r} at {self._url} ({how})")
                return Outcome.LOST
        return reason


_FAILURES = {HUNG_UP: "it hung up with no answer", DISCARDED: "it sent no PUBACK"}


def _marked(meta: Meta, missed: int) -> Meta:
    marks = [QUEUED] * meta.retain + [(MISSED, str(missed))] * bool(missed)
    pairs = [*meta.properties.get("user_properties", ()), *marks]
    return meta._replace(properties=meta.properties | {"user_properties": pairs})
