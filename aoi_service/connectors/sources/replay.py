"""The replay source: plays a workload in real time."""

import asyncio
import contextlib
from collections.abc import Iterable
from itertools import chain, groupby
from operator import attrgetter

from aoi_service.connectors import Connector, Node
from aoi_service.connectors.sources.workload import Workload
from aoi_service.connectors.sources.workload_lines import Message, Recorded
from aoi_service.errors import InputError
from aoi_service.net.clock import FineTimer, now
from aoi_service.net.throttle import ThrottledLog


class Replay(Connector):
    def check(self) -> None:
        workload = Workload(self.target)
        self._head, self._rest = workload.head(), workload.rest

    async def source(self, node: Node) -> None:
        # The first queue or expiry makes a sender connect again, which is best done at the start.
        for _, stream, payload in self._head:
            if isinstance(payload, Recorded) and (payload.queue or payload.expire):
                with contextlib.suppress(InputError):  # It is reported at its time.
                    node.suggest(stream, queue=payload.queue, expire=payload.expire)
                break
        await feed(chain(self._head, self._rest), node)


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
                    if isinstance(payload, Recorded):
                        await _publish(node, stream, payload, due, log)
                    else:
                        await node.room(stream, len(payload))
                        node.publish(stream, payload, due)
                    refusals.pop(stream, None)
                except InputError as error:
                    refusals[stream] = f"message of stream {stream!r} was not sent: {error}"
                    log.warning("message", f"a {refusals[stream]}")
    await node.flush()
    if refusals:
        raise InputError(f"the last {next(iter(refusals.values()))}")


async def _publish(
    node: Node, stream: str, payload: Recorded, due: float, log: ThrottledLog
) -> None:
    if payload.queue or payload.expire:
        try:
            node.suggest(stream, queue=payload.queue, expire=payload.expire)
        except InputError as error:
            log.warning("queue", f"{stream!r} is not replayed in its recorded queue: {error}")
            node.suggest(stream, expire=payload.expire)
    await node.room(stream, len(payload) + len(payload.meta))
    if payload.removed:
        node.remove(stream, due - payload.age, meta=payload.meta)
    else:
        node.publish(stream, payload.value, due - payload.age, meta=payload.meta)
