"""The connector, which joins the router to its endpoints and to the daemon."""

import asyncio
import contextlib
import math
import random
import time
from collections.abc import Callable

from aoi_service.connectors import Connector, Node, Updated, now
from aoi_service.connectors.mavlink import ports
from aoi_service.connectors.mavlink.endpoints import Endpoint, parse_endpoint
from aoi_service.connectors.mavlink.frames import Frame
from aoi_service.connectors.mavlink.outbox import Outbox
from aoi_service.connectors.mavlink.router import Router, Value
from aoi_service.connectors.mavlink.signing import Signer
from aoi_service.connectors.mavlink.stalls import TICK, Stalls
from aoi_service.connectors.mavlink.streams import ROOT, Terms
from aoi_service.errors import AoiError, InputError, QueueFullError
from aoi_service.net.race import race
from aoi_service.net.throttle import ThrottledLog


class Mavlink(Connector):
    streams = (f"{ROOT}*", f"*/{ROOT}*")  # The second is for a sender with a --prefix.

    def check(self) -> None:
        self._endpoints = [parse_endpoint(self.target)]

    def join(self, other: Connector) -> bool:
        assert isinstance(other, Mavlink)
        for endpoint in other._endpoints:
            if any(endpoint.text == each.text for each in self._endpoints):
                raise InputError(f"the MAVLink endpoint {endpoint.text} is given twice")
            self._endpoints.append(endpoint)
        return True

    async def bridge(self, node: Node) -> None:
        with contextlib.closing(_Driver(node)) as driver:
            jobs = (
                driver.read(),
                driver.tick(),
                *(ports.run(driver, each) for each in self._endpoints),
            )
            await race([asyncio.create_task(job) for job in jobs])


class _Driver:
    """It is the router's `Link` and the ports' `Host`."""

    def __init__(self, node: Node) -> None:
        self._node, self._loop = node, asyncio.get_running_loop()
        self._log = ThrottledLog("aoi_service.mavlink")
        self._router = Router(self, random.SystemRandom(), now())
        self._stalls = Stalls(now())
        self._wakers: dict[Outbox, Callable[[], None]] = {}
        self._signers: dict[bytes, Signer] = {}
        self._timer: asyncio.Handle | None = None
        self._due = math.inf

    def close(self) -> None:
        self._due = -math.inf
        if self._timer:
            self._timer.cancel()

    async def read(self) -> None:
        async for event in self._node.events():
            if isinstance(event, Updated):
                times = event.born, event.uncertainty, event.expires
                value = Value(event.name, event.value, event.peer.id, event.queued, *times)
                self._router.arrived(value, now())
                self._advance_at(0.0)

    async def tick(self) -> None:
        while True:
            await asyncio.sleep(TICK)
            self._stalls.tick(now())

    def left_unread(self) -> None:
        self._stalls.left_unread(now())

    def _advance_at(self, due: float) -> None:
        """0 stands for as soon as all that came together has been read."""
        if due < self._due:
            if self._timer:
                self._timer.cancel()
            self._due = due
            self._timer = self._loop.call_later(max(due - now(), 0), self._advance)

    def _advance(self) -> None:
        self._due = math.inf
        self._advance_at(self._router.advance(now()))
        for outbox, wake in self._wakers.items():
            if outbox.due < math.inf:
                wake()

    def attach(self, endpoint: Endpoint, wake: Callable[[], None]) -> Outbox:
        key = endpoint.key
        signer = self._signers.setdefault(key, Signer(key, time.time)) if key else None
        outbox = Outbox(lambda reason: self.dropped(reason, f"{endpoint.text} is too slow"), signer)
        self._wakers[outbox] = wake
        self._router.routes.open(outbox)
        return outbox

    def detach(self, outbox: Outbox) -> None:
        del self._wakers[outbox]
        self._router.routes.close(outbox)

    def heard(self, outbox: Outbox, frames: list[Frame], garbage: int) -> None:
        for _ in range(garbage):
            self.dropped("source_error", "an endpoint sends bytes that are not MAVLink")
        for frame in frames:
            self._router.heard(outbox, frame, self._stalls.arrived(now()))
            self._advance_at(0.0)

    def begin(self, stream: str, terms: Terms) -> None:
        with contextlib.suppress(InputError):  # Then `publish` fails too, and says why.
            self._node.suggest(stream, **terms._asdict())

    def publish(self, stream: str, value: bytes, born: float, settled: Callable[[], None]) -> None:
        def told(error: AoiError | None) -> None:
            settled()  # The daemon counts and logs what expires or is refused.
            self._advance_at(0.0)

        try:
            if self._node.is_queued(stream):
                return self._node.publish(stream, value, born, settled=told)
            self._node.publish(stream, value, born)
        except QueueFullError:
            pass
        except InputError as error:
            self._node.count("source_error")
            self._log.warning("refused", f"dropping MAVLink frames: {error}")
        return settled()

    def remove(self, stream: str) -> None:
        with contextlib.suppress(InputError):
            self._node.remove(stream)

    def dropped(self, reason: str, why: str) -> None:
        self._node.count(reason)
        self.warn(f"dropping MAVLink data: {why}")

    def warn(self, text: str) -> None:
        self._log.warning(text, text)
