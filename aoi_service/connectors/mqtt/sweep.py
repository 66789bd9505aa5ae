"""Ends the retained topics that a near broker lost while nobody could say so.

A source with `?retain=as-published` sends an inventory: its filters, and the number and digest of
the topics that its broker retains under them. When this run's streams add up to that, the
receiver knows the whole set. Any other topic under those filters with the same origin is left
over, whether the receiver still holds it or only the far broker does.
"""

import asyncio
import re
from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

from aoi_service.connectors import Node
from aoi_service.connectors.brokers.stamp import Stamp
from aoi_service.connectors.mqtt.ledger import Ledger, is_present, version
from aoi_service.connectors.mqtt.meta import PLAIN, Inventory, digest_of, is_retained, read_meta
from aoi_service.connectors.mqtt.replay import Replay
from aoi_service.connectors.mqtt.route import Route
from aoi_service.connectors.mqtt.session import Session
from aoi_service.connectors.mqtt.topics import filter_problem, has_wildcard, matches, under_prefix
from aoi_service.net.clock import now, wall
from aoi_service.net.events import Change
from aoi_service.values import decode_value

TICK = 0.5
"""Seconds between looks at an inventory that is not settled, at first."""

_LONGEST_WAIT = 30.0
"""Seconds between looks at most. The wait is a quarter of the time since the first."""

_SCANS = 5
"""Replays of the far broker that may be cut short before the rest is left for next time."""


@dataclass(frozen=True)
class _Claim:
    """An inventory as it stood when it was found to add up."""

    inventory: Inventory
    sender: bytes
    prefix: str
    origin: str
    heard: float
    route: Route
    stripped: str
    """What `--strip-prefix` has taken off the near broker's own names."""

    def near_topic(self, name: str) -> str:
        return self.stripped + name.removeprefix(self.prefix)

    def filters(self) -> list[str]:
        """As they read after `prefix` here."""
        stripped, filters = self.stripped, self.inventory.filters
        return [each.removeprefix(stripped) or each for each in filters]

    def covers(self, name: str) -> bool:
        topic = self.near_topic(name)
        return name.startswith(self.prefix) and any(
            matches(topics, topic) for topics in self.inventory.filters
        )


class Sweeper:
    """`delete` clears a topic at the broker, and `withdraw` takes that back."""

    def __init__(
        self,
        node: Node,
        ledger: Ledger,
        subscribed: Container[str],
        delete: Callable[[str, Route], None],
        withdraw: Callable[[str], None],
    ) -> None:
        self._node = node
        self._ledger = ledger
        self._subscribed = subscribed
        self._delete = delete
        self._withdraw = withdraw
        self._pending: dict[str, tuple[float, float]] = {}
        """Inventories by name, with the times of their first look and their next."""
        self._swept: dict[str, bytes] = {}
        """The run for which each was settled, on this connection."""
        self._scan: tuple[Replay, dict[str, Stamp]] | None = None
        self._scanned = ""
        """The run that the scan is for."""

    def note(self, name: str) -> None:
        stream = self._node.held.get(name)
        if stream is not None and self._swept.get(name) != stream.peer.id:
            self._pending[name] = now(), now()

    def found(self, name: str, stamp: Stamp | None, queued: bool) -> None:
        """Takes each retained message that the broker replays."""
        if self._scan is not None:
            replay, stamps = self._scan
            replay.note(name)
            if queued and stamp and stamp.sender == self._scanned:
                return  # Its deletion, if it has one, will come in its turn.
            # A deletion that is under way may be done and forgotten before the replay ends.
            if stamp and stamp.origin and name in replay.heard and name not in self._ledger.notices:
                stamps[name] = stamp

    def replaced(self, name: str) -> None:
        """Another client has published to a topic, or we delete it, so what was found is gone."""
        if self._scan is not None:
            self._scan[1].pop(name, None)

    async def run(self, session: Session, may_subscribe: Callable[[], bool]) -> NoReturn:
        try:
            while True:
                await asyncio.sleep(TICK)
                for name, (first, due) in list(self._pending.items()):
                    if due <= now():
                        wait = min((now() - first) / 4, _LONGEST_WAIT)
                        self._pending[name] = first, now() + wait
                        await self._sweep(name, session if may_subscribe() else None)
                for name in self._swept.keys() - self._node.held.keys():
                    del self._swept[name]
        finally:
            self._swept.clear()  # The broker may come back with an older store.

    async def _sweep(self, name: str, session: Session | None) -> None:
        stream = self._node.held.get(name)
        meta = read_meta(stream.meta) if stream else None
        if stream is None or meta is None or meta.inventory is None or meta.site is None:
            del self._pending[name]
            return
        # A sender that has left may have new topics by way of another receiver.
        if not stream.peer.is_live():
            return
        peer, heard = stream.peer, stream.arrived
        where = meta.prefix(name), meta.origin(name)
        # The inventory's name began with its first filter.
        stripped = "".join(meta.inventory.filters[:1])[: max(meta.length - len(name), 0)]
        claim = _Claim(meta.inventory, peer.id, *where, heard, meta.route, stripped)
        held = self._held_under(claim)
        current = [claim.near_topic(s.name) for s in held if s.peer.id == peer.id]
        if (len(current), digest_of(current)) != (
            decode_value(stream.packed),
            meta.inventory.digest,
        ):
            return
        earlier = [each for each in held if each.peer.id != peer.id]
        # One whose sender still seems to be there waits for the next look.
        left = [each for each in earlier if not is_present(each)]
        for each in left:
            if peer.may_write(each.name):
                self._end(each)
        if self._swept.get(name) != peer.id:
            self._swept[name] = peer.id
            if session is not None:
                await self._sweep_broker(session, claim, peer.may_write)
        stream = self._node.held.get(name) or stream
        if len(left) == len(earlier) and self._swept[name] == stream.peer.id:
            del self._pending[name]

    def _held_under(self, claim: _Claim) -> list[Change]:
        # A receiver may have many other sites' streams, and this test of them is quick.
        fixed = (re.split("/?[+#]", topics)[0] for topics in claim.filters())
        starts = tuple(claim.prefix + start for start in fixed)
        held = self._node.held
        near = [held[name] for name in held if name.startswith(starts)]
        return [stream for stream in near if self._is_under(claim, stream)]

    def _is_under(self, claim: _Claim, stream: Change) -> bool:
        if not stream.meta or not claim.covers(stream.name):
            return False
        meta = read_meta(stream.meta) or PLAIN
        return meta.retain and not meta.inventory and meta.origin(stream.name) == claim.origin

    def _end(self, stream: Change) -> None:
        """If another receiver has the topic now, the broker's stamp must decide."""
        beaten = self._ledger.topic(stream.name).beaten == version(stream)
        self._node.discard(stream.name)
        if beaten:
            self._withdraw(stream.name)

    async def _sweep_broker(
        self, session: Session, claim: _Claim, may_write: Callable[[str], bool]
    ) -> None:
        self._scanned = claim.sender.hex()
        wildcards = session.limits.wildcard_subscription_available
        for topics in {under_prefix(claim.prefix, each) for each in claim.filters()}:
            # No sink writes under $, and a broker may hang up on such a subscription to $share.
            unusable = filter_problem(topics) or topics.startswith("$")
            if unusable or (has_wildcard(topics) and not wildcards):
                continue
            for _ in range(_SCANS):
                stamps, whole = await self._read(session, topics)
                for name, stamp in stamps.items():
                    if may_write(name) and self._is_left_over(claim, name, stamp):
                        self._delete(name, claim.route)
                if whole:
                    break

    async def _read(self, session: Session, topics: str) -> tuple[dict[str, Stamp], bool]:
        """The stamps that have an origin under a filter, and whether those are all."""
        replay = Replay(session, partial(session.subscribe, no_local=True), self._subscribed)
        self._scan = replay, (stamps := dict[str, Stamp]())
        try:
            refused = await replay.ask([topics])
            whole = bool(refused.get(topics)) or await replay.confirm(topics)
            if topics not in self._subscribed:
                await session.unsubscribe([topics])
        finally:
            self._scan = None
        return stamps, whole

    def _is_left_over(self, claim: _Claim, name: str, stamp: Stamp) -> bool:
        if stamp.origin != claim.origin or stamp.time > wall(claim.heard) or not claim.covers(name):
            return False
        if name in self._ledger.notices:
            return False
        stream = self._node.held.get(name)
        return stream is None or not is_retained(stream)
