"""Runs the receiver's state machine on real sockets."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Collection, Sequence
from typing import Self

from aoi_service.errors import InputError
from aoi_service.net import clock
from aoi_service.net.address import Address, Url, bind, format_address, is_loopback
from aoi_service.net.reading import ReadingDriver
from aoi_service.net.receiver_log import ReceiverLog
from aoi_service.net.sharing import SharingDriver
from aoi_service.net.tcp.listener import TcpListeners
from aoi_service.net.throttle import ThrottledLog
from aoi_service.net.turns import TurnsDriver
from aoi_service.net.udp.sockets import UdpListener
from aoi_service.protocol.connection.receiving import Receipt
from aoi_service.protocol.handshake.keys import OPEN_KEY, Key
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sharing.subscription import Route
from aoi_service.protocol.streams.guarantees import NO_GUARANTEES, Guarantees
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.patterns import check_pattern
from aoi_service.protocol.streams.queued.waiting import Waiting
from aoi_service.reasons import Dropped, Reason

log = logging.getLogger("aoi_service.receiver")

_NAMED_KEYS = 10
"""Keys that a log line names."""

_SWEEP = 2.0
"""Seconds between looks for connections that have gone silent."""

_PER_SENDER, _PER_STREAM = 500e-9, 50e-9
"""Seconds from one read of a UDP socket to the next: 5 ms for 10,000 senders or 100,000 streams.
A receiver of that size would otherwise spend a third of its time on waking."""

_ROUTINE = (Reason.REPLAY, Reason.UNKNOWN_CONNECTION, Reason.UNKNOWN_BASE)
"""What duplication and restarts cause in healthy use. These are counted and not logged."""


def _some(ids: Collection[bytes]) -> str:
    more = f" and {len(ids) - _NAMED_KEYS} more" if len(ids) > _NAMED_KEYS else ""
    return ", ".join(each.hex() for each in sorted(ids)[:_NAMED_KEYS]) + more


class ReceiverDriver(ReadingDriver):
    """Listens inside `async with`. Entering raises NetworkError, or InputError if it is unsafe.

    With `keyed`, it never does without a key, even while it has none.
    """

    core: ReceiverCore
    listens = True

    def __init__(
        self,
        urls: Sequence[Url],
        keys: Sequence[Key] = (),
        *,
        keyed: bool = False,
        insecure: bool = False,
        share: Sequence[str] = (),
        compress: bool = True,
        dscp: int = 0,
        synced: bool = False,
        guarantees: Guarantees = NO_GUARANTEES,
    ) -> None:
        if not urls:
            raise InputError("give a URL to listen on, such as udp://127.0.0.1:7400")
        self._keyed = keyed = keyed or bool(keys)
        if keyed and insecure:
            raise InputError("--insecure is for a receiver with no key: leave out one of the two")
        for pattern in share:
            check_pattern(pattern)
        core = ReceiverCore(
            keys if keyed else (OPEN_KEY,),
            share=share,
            compress=compress,
            synced=synced,
            wall=clock.wall,
        )
        super().__init__(core, urls, "receiver")
        self._loopback_only, self._dscp = not keyed and not insecure, dscp
        self._log = ThrottledLog("aoi_service.receiver")
        self._news = ReceiverLog(clock.now())
        core.sessions.on_join = self._news.joining.append
        self.publisher = SharingDriver(self, core, self._log, guarantees)
        self._turns = TurnsDriver(core, self._overflow)
        self._cleanup = contextlib.AsyncExitStack()

    @property
    def skipped(self) -> int:
        return self.core.fanout.skipped

    def waiting(self) -> list[Waiting]:
        return self.core.fanout.backlogs.read(clock.now()) + super().waiting()

    def readers(self) -> list[tuple[tuple[str, ...], tuple[str, ...]]]:
        """The patterns that each subscriber has asked for, and those that it may read. The
        streams that HTTP clients have lately asked for count as one more."""
        subscriptions = (feed.subscription for feed in self.core.fanout.feeds.values())
        found = [(tuple(each.patterns), each.key.read) for each in subscriptions]
        return [*found, (self.interest.patterns(clock.now()), ("*",))]

    async def __aenter__(self) -> Self:
        self.owner.claim()
        self.core.readers.begin()
        async with contextlib.AsyncExitStack() as cleanup:
            sockets = [sock for i in range(len(self.urls)) for sock in await self._bind(i, cleanup)]
            self._tcp = TcpListeners(self._answer_tcp, self.core.patience, self._drop, self._turns)
            cleanup.callback(self._turns.close)
            cleanup.callback(self._tcp.close)
            for sock in sockets:
                if sock.type == socket.SOCK_DGRAM:
                    udp = UdpListener(
                        sock, self._answer, self._drop, self._spacing, self.owner, self._turns
                    )
                    cleanup.callback(udp.close)
                else:
                    await self._tcp.listen(sock)
            await cleanup.enter_async_context(self.publisher)
            cleanup.callback(asyncio.create_task(self._sweep()).cancel)
            self._cleanup = cleanup.pop_all()
        self._closed = False
        return self

    async def _bind(self, index: int, cleanup: contextlib.AsyncExitStack) -> list[socket.socket]:
        url = self.urls[index]
        shared = sum((url.scheme, url.port) == (u.scheme, u.port) for u in self.urls) > 1
        bound = await bind(url, ipv6_only=shared and url.port != 0, dscp=self._dscp)
        sockets = [cleanup.enter_context(sock) for sock in bound]
        if self._loopback_only and not all(map(is_loopback, sockets)):
            raise InputError(
                f"other hosts can reach {url}: give --key-file (see 'aoi keygen'), "
                "or --insecure to let anyone write"
            )
        self.urls[index] = url._replace(port=sockets[0].getsockname()[1])
        return sockets

    async def __aexit__(self, *_: object) -> None:
        if self.owner.is_other():
            return
        try:
            async with self._cleanup:
                await self._stop_taking()
        finally:
            self._end_readers()
        await asyncio.sleep(0)  # The loop closes transports on its next turn.

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP)
            before = self.core.fanout.subscribers
            self._news.look(clock.now())
            self.core.expire(clock.now())
            if silent := before - self.core.fanout.subscribers:
                self._log.info("silent", f"subscribers dropped after falling silent: {silent}")
            self._tcp.expire(clock.now())
            self.publisher.wake()
            for reason, detail in self.core.take_evictions():
                self._log.warning(reason, f"dropped to make room ({reason}): {detail}")

    def use_keys(self, keys: Sequence[Key]) -> None:
        """Replaces the keys while it listens. Connections under one that is gone end now."""
        if not self._keyed:
            log.info("there are no keys to read again")
            return
        before = set(self.core.keys)
        ended, after = self.core.use_keys(keys), self.core.keys.keys()
        self._turns.keys_changed(ended)
        for key in ended:
            self._tcp.revoke(key)
        changes = {"added": after - before, "revoked": before - after, "changed": after & ended}
        told = [f"{what} {_some(ids)}" for what, ids in changes.items() if ids] or ["no change"]
        log.info("read the keys again, %d in force: %s", len(after), "; ".join(told))

    def _overflow(self, key: bytes, count: int) -> None:
        self.core.dropped[reason := Reason.CPU_LIMIT] += count
        whose = f"key {key.hex()}" if key else "no known key"
        self._log.warning(reason, f"dropped packets under {whose} ({reason}): too many wait")

    def _spacing(self) -> float:
        return max(_PER_SENDER * self.core.connections, _PER_STREAM * len(self.streams))

    def _answer_tcp(self, packet: bytes, origin: Address, route: Route) -> Receipt:
        return (None, None, []) if self.owner.is_other() else self._answer(packet, origin, route)

    def _answer(self, packet: bytes, origin: Address, route: Route | None) -> Receipt:
        if self._turns.is_shared:
            return self._turns.timed(packet, self._take, origin, route)
        return self._take(packet, origin, route)

    def _take(self, packet: bytes, origin: Address, route: Route | None) -> Receipt:
        reply, _, events = receipt = self.core.receive(clock.now(), packet, route)
        self.bytes_received += len(packet)
        if reply:
            self.bytes_sent += len(reply)
        if self._news.joining:
            self._news.came_from(origin)
        for event in events:
            if type(event) is Stream:
                if event.meter.updates == 1 and not event.removed:
                    self._log.info(
                        "new", f"new stream {event.name!r} from {format_address(origin)}"
                    )
                for watcher in self.watchers:
                    watcher(event)
            elif isinstance(event, Dropped) and event.reason not in _ROUTINE:
                self._report(*event, origin)
        if feeds := self.core.fanout.feeds:
            self.publisher.wake()
            if route is not None and (feed := feeds.get(receipt[1] or 0)) and not feed.announced:
                feed.announced, patterns = True, ", ".join(feed.subscription.patterns)
                self._log.info("subscriber", f"{format_address(origin)} subscribes to {patterns}")
        return receipt

    def discard(self, name: str) -> None:
        super().discard(name)
        self.publisher.wake()

    def _drop(self, reason: Reason, detail: str, origin: Address) -> None:
        self.count(reason)
        self._report(reason, detail, origin)

    def _report(self, reason: Reason, detail: str, origin: Address) -> None:
        self._log.warning(reason, f"refused {format_address(origin)} ({reason}): {detail}")
