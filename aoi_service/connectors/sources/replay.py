"""The replay source: plays a workload in real time."""

import asyncio
import contextlib
from collections.abc import Iterable
from itertools import groupby
from operator import attrgetter

from aoi_service.connectors import Connector, Node
from aoi_service.connectors.sources.workload import Message, load_workload
from aoi_service.errors import InputError
from aoi_service.net.clock import FineTimer, now
from aoi_service.net.throttle import ThrottledLog


class Replay(Connector):
    def check(self) -> None:
        self._messages = load_workload(self.target)

    async def source(self, node: Node) -> None:
        await feed(self._messages, node)


async def feed(messages: Iterable[Message], node: Node) -> None:
    """Time 0 is now. Returns once each stream's last message is acknowledged.

    If one of those cannot be sent, it delivers all that can, and raises InputError.
    """
    log = ThrottledLog("aoi_service.source")
    refusals: dict[str, str] = {}
    woken = asyncio.Event()
    start = now()
    with contextlib.closing(FineTimer(woken.set)) as timer:
        for time, together in groupby(messages, attrgetter("time")):
            due = start + time
            if now() >= due:
                await asyncio.sleep(0)  # A replay that has fallen behind must still let ACKs in.
            while now() < due:
                woken.clear()
                timer.set(due)
                await woken.wait()
            for _, stream, payload in together:
                try:
                    await node.room(stream, len(payload))
                    node.publish(stream, payload, due)
                    refusals.pop(stream, None)
                except InputError as error:
                    refusals[stream] = f"message of stream {stream!r} was not sent: {error}"
                    log.warning("message", f"a {refusals[stream]}")
    await node.flush()
    if refusals:
        raise InputError(f"the last {next(iter(refusals.values()))}")
