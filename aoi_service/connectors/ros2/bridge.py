"""The connector, which joins the router to the daemon and to the agent."""

import asyncio
import contextlib
import glob
import logging
import math
import re
import secrets
import socket
from typing import Any

from aoi_service.connectors import Connector, Node, Removed, Updated, now
from aoi_service.connectors.ros2 import child, names
from aoi_service.connectors.ros2.agent.pipe import clock
from aoi_service.connectors.ros2.router import Router
from aoi_service.connectors.ros2.sides import Endpoint, Graph, Terms, Value
from aoi_service.connectors.ros2.target import parse_target
from aoi_service.errors import AoiError, InputError, QueueFullError, RefusedError

log = logging.getLogger("aoi_service.ros2")

_TICK = 0.25
"""Seconds between the router's turns."""

_ANSWER = 4.0
"""Seconds, and as long again as the manifest took, in which a far end that can answer it does."""

_MOST_WARNINGS = 1000
"""Texts that are remembered, so that each is logged once."""

_QUIET = 10.0
"""Seconds between further ones."""


class Ros2(Connector):
    def check(self) -> None:
        self.settings = parse_target(self.target)
        if names.ROOT in self.prefix.split("/"):
            raise InputError(f"the ros2 bridge adds {names.ROOT}/ itself: choose another --prefix")
        self._slash = "/" if self.prefix and not self.prefix.endswith("/") else ""
        # A robot with a prefix must not be sent what passes between the base and other robots.
        self.streams = [glob.escape(self.prefix) + self._slash + each for each in names.PATTERNS]

    def join(self, other: Connector) -> bool:
        assert isinstance(other, Ros2)
        ours, theirs = self.settings, other.settings
        if ours[1:] != theirs[1:]:
            raise InputError("a daemon bridges one ROS domain: give each ros2: the same options")
        self.settings = ours._replace(patterns=ours.patterns + theirs.patterns)
        return True

    async def bridge(self, node: Node) -> None:
        run = secrets.token_hex(6)
        async with child.start(self.settings.python, self.settings.domain, run) as agent:
            log.info("bridging ROS domain %d", agent.domain)
            driver = _Driver(self, node, agent, self._slash, run)
            try:
                async with asyncio.TaskGroup() as tasks:
                    for job in driver.read, driver.listen, driver.tick, driver.greet:
                        tasks.create_task(job())
            except ExceptionGroup as errors:
                raise errors.exceptions[0] from None
            finally:
                driver.close()


class _Driver:
    """It is the router's `Link` and `Ros`. The router knows nothing of this daemon's own prefix."""

    def __init__(
        self, connector: Ros2, node: Node, agent: child.Agent, slash: str, run: str
    ) -> None:
        self._node, self._agent = node, agent
        self._read_prefix = connector.prefix + slash
        self._slash, self._strip = slash, "" if connector.prefix else connector.strip_prefix
        self._warned: set[str] = set()
        self._quiet_until = -math.inf
        self._flushing: asyncio.Handle | None = None
        host = re.sub(r"[^\w.-]", "_", socket.gethostname())
        end = f"{host}-{agent.domain}"
        self._router = Router(self, self, connector.settings, end, run, now())

    def close(self) -> None:
        if self._flushing:
            self._flushing.cancel()
        self._router.close()

    async def read(self) -> None:
        loop = asyncio.get_running_loop()
        async for event in self._node.events():
            if isinstance(event, Updated | Removed) and event.name.startswith(self._read_prefix):
                name = event.name[len(self._read_prefix) :]
                data = event.value if isinstance(event, Updated) else None
                times = event.born, event.uncertainty, event.expires
                self._router.arrived(Value(name, data, event.meta, *times, event.queued), now())
                self._flushing = self._flushing or loop.call_soon(self._flush)
                await self._agent.drain()

    def _flush(self) -> None:
        self._flushing = None
        self._router.flush()

    async def listen(self) -> None:
        while report := await self._agent.hear():
            match report:
                case "graph", topics, services, bridges:
                    self._router.saw(_graph(topics, services, bridges), now())
                    self._router.advance(now())
                case "problem", text:
                    self.warn(text)
                case "late", name:
                    self._node.count("sink_error")
                    self.warn(f"a value for {name} expired before ROS took it")
                case kind, key, born, *details:
                    self._router.heard(kind, key, born + now() - clock(), *details, now=now())
        raise AoiError("the ros2 bridge's ROS node has stopped")

    async def tick(self) -> None:
        while True:
            # A bridge has no events for what its own receiver publishes.
            for prefix in self._router.prefixes if self._node.listens else ():
                held = self._node.held.get(prefix + names.stream_of(names.ASKED))
                self._router.ask(prefix, held.value if held else None)
            self._router.advance(now())
            await asyncio.sleep(_TICK)

    async def greet(self) -> None:
        """A receiver that shares none of our streams cannot ask, so it is sent every topic."""
        began = now()
        self._router.advance(began)
        with contextlib.suppress(RefusedError):  # The daemon logs why.
            await self._node.flush([self._named(self._router.home.stream)])
            await asyncio.sleep(_ANSWER + min(now() - began, _ANSWER))
            if not self._router.is_answered and not self._node.listens:
                log.info("the receiver does not say which topics it wants, so all of them cross")
                self._router.sends_all = True

    def send(self, *command: Any) -> None:
        if command[0] in ("publish", "call") and command[2] < math.inf:
            verb, key, deadline, *rest = command
            command = verb, key, deadline + clock() - now(), *rest
        self._agent.send(*command)

    def _named(self, stream: str) -> str:
        return self._slash + (self._strip if stream.startswith(f"{names.ROOT}/") else "") + stream

    def begin(self, stream: str, alias: str, terms: Terms) -> bool:
        try:
            self._node.suggest(self._named(stream), alias=alias, **terms._asdict())
        except InputError as error:
            self.warn(f"{alias or stream} cannot cross: {error}")
            return False
        return True

    def publish(self, stream: str, value: object, born: float, meta: bytes = b"") -> None:
        try:
            self._node.publish(self._named(stream), value, born, meta=meta)
        except QueueFullError:
            pass  # The daemon counts and logs it.
        except InputError as error:
            self._node.count("source_error")
            self.warn(f"dropping values of {stream}", f": {error}")

    def remove(self, stream: str) -> None:
        with contextlib.suppress(AoiError):
            self._node.remove(self._named(stream))

    def is_queued(self, stream: str, alias: str) -> bool:
        with contextlib.suppress(InputError):  # Then `begin` fails too, and says why.
            return self._node.is_queued(self._named(stream), alias)
        return False

    def expires(self, stream: str, alias: str) -> bool:
        with contextlib.suppress(InputError):
            return self._node.expiry_of(self._named(stream), alias) is not None
        return False

    def warn(self, text: str, detail: str = "") -> None:
        if text in self._warned:
            return
        if len(self._warned) < _MOST_WARNINGS:
            self._warned.add(text)
        elif now() < self._quiet_until:
            return
        self._quiet_until = now() + _QUIET
        log.warning("%s%s", text, detail)


def _graph(topics: dict[str, Any], services: dict[str, str], bridges: list[str]) -> Graph:
    publishers, subscribers = (
        {
            name: [Endpoint(*each) for each in both[side]]
            for name, both in topics.items()
            if both[side]
        }
        for side in (0, 1)
    )
    return Graph(publishers, subscribers, services, bridges)
