"""Runs the sender's state machine on real sockets and a real clock."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Final, Self

from aoi_service.errors import AoiError, ExpiredError, InputError, RefusedError
from aoi_service.net import clock
from aoi_service.net.address import Url
from aoi_service.net.link_driver import LinkDriver
from aoi_service.net.link_url import LinkUrl
from aoi_service.net.owner import Owner
from aoi_service.net.publisher import Publisher
from aoi_service.net.sampler import Source
from aoi_service.net.throttle import ThrottledLog
from aoi_service.pacing.budget import Ledger
from aoi_service.pacing.settings import STREAM_RATE, Pacing, make_pacer
from aoi_service.protocol.events import Acknowledged, Refused, Rejected, SampleDue
from aoi_service.protocol.handshake.keys import OPEN_KEY, Key
from aoi_service.protocol.session.sender import SenderCore
from aoi_service.protocol.streams.guarantees import NO_GUARANTEES, Guarantees
from aoi_service.protocol.streams.latest.outbox import Slot
from aoi_service.protocol.streams.queued.queues import explain
from aoi_service.protocol.streams.queued.waiting import Waiting
from aoi_service.protocol.wire.segments import Record
from aoi_service.reasons import Reason
from aoi_service.units import format_time
from aoi_service.values import check_name

_SLICE: Final = 0.002
"""Seconds of sending on a link, after which ACKs and the rest of the program get a turn."""

_BLOCKED = 1.0
"""Seconds by which the timer is late before the event loop is reported as blocked."""

_NOT_REFUSALS = (None, Reason.EXPIRED, Reason.LOST, Reason.QUEUE_FULL)
"""Fates of a queued value that the receiver is not to blame for."""


class SenderDriver(Publisher):
    """Sends inside `async with`. Leaving stops at once: `flush` first to see the last arrive."""

    def __init__(
        self,
        url: Url | Sequence[LinkUrl],
        pacing: Pacing,
        key: Key = OPEN_KEY,
        *,
        synced: bool = False,
        cruise: bool = True,
        prefix: str = "",
        guarantees: Guarantees = NO_GUARANTEES,
    ) -> None:
        targets = [LinkUrl.plain(url)] if isinstance(url, Url) else url
        self.urls = [target.url for target in targets]
        self.url = self.urls[0]
        self.ledger = Ledger(clock.now(), pacing.budget) if pacing.budget else None
        new_pacer = partial(
            make_pacer, pacing, cruise=cruise, on_fault=self._rule_failed, ledger=self.ledger
        )
        self.core = SenderCore(
            clock.now(),
            pacing,
            *(new_pacer(original=n == 0) for n in range(len(targets))),
            options=[target.options for target in targets],
            guarantees=guarantees,
            key=key,
            synced=synced,
            wall=clock.wall,
        )
        self.links = [LinkDriver(self.core, n, target) for n, target in enumerate(targets)]
        self.watchers: list[Callable[[Acknowledged], None]] = []
        """Called with each ACK."""
        log, outbox = ThrottledLog("aoi_service.sender"), self.core.outbox
        super().__init__(
            Owner("sender"),
            self.core.dropped,
            log,
            outbox.suggestions,
            outbox.slots,
            outbox.slots,
            self.core.assignments,
            self.core,
            self.core.queues.losses,
            prefix,
        )
        self.core.queues.losses.log = self._log_loss
        self._refusal: str | None = None
        """Why the receiver has turned a queued value away, since the last flush."""
        self._pumping = self._soon = False
        self._due = self._pumped = math.inf
        """When the timer is set for, and when all that was due was last done."""
        self._answered = asyncio.Event()

    @property
    def skipped(self) -> int:
        """Values that a newer one replaced before they were sent."""
        return self.core.outbox.skipped

    def waiting(self) -> list[Waiting]:
        return [queue.read(clock.now()) for queue in self.core.queues.queues.values()]

    def _skip(self, stream: str, count: int) -> None:
        self.core.outbox.skip(stream, count)

    def _log_loss(self, reason: Reason, detail: str) -> None:
        self._log.warning(reason, detail)
        if reason not in _NOT_REFUSALS:
            self._refusal = detail

    @property
    def peer_is_released(self) -> bool:
        """Whether the receiver speaks only format 1, which has no metadata and no removals."""
        return any(link.peer_is_released for link in self.links)

    @property
    def bytes_sent(self) -> int:
        return sum(link.bytes_sent for link in self.links)

    @property
    def bytes_received(self) -> int:
        return sum(link.bytes_received for link in self.links)

    async def __aenter__(self) -> Self:
        if self._closed or self._thread is not None:
            raise AoiError("a sender runs once: make a new one")
        self.owner.claim()
        for link in self.links:
            link.open(partial(self._receive, link), partial(self._path_opened, link))
        self._timer = clock.FineTimer(self._pump)
        self._start()
        for link in self.links:
            link.dialer.dial()
        self._pump()
        return self

    async def __aexit__(self, *_: object) -> None:
        if self.owner.is_other():
            return
        self._answered.set()
        if self._soon or not self._batch.closed:  # What was just published still gets its packet.
            self._pump()
        self._closed = True
        self._batch.forbid()
        self._queueing.close("sender")
        if left := sum(each.values for each in self.waiting()) + len(self._queueing.pending):
            self._log.warning("left", f"closing with {left} queued values not known to be taken")
        self._timer.close()
        for link in self.links:
            link.close()
        await self._sources.close()
        await asyncio.sleep(0)  # The loop closes transports on its next turn.

    def _check(self, stream: str, size: int, meta: bytes) -> None:
        self.core.check(stream, size)
        if meta:
            self.core.outbox.check_meta(meta)

    def _check_removal(self, stream: str, meta: bytes) -> None:
        self.core.outbox.check_meta(meta)
        check_name(stream)

    def _put(
        self, now: float, stream: str, packed: bytes, born: float, meta: bytes, once: bool
    ) -> None:
        self.core.publish(now, stream, packed, born, meta, once)

    def _end(self, now: float, stream: str, born: float, meta: bytes) -> None:
        self.core.remove(now, stream, born, meta)

    def _add_source(self, stream: str, source: Source) -> None:
        self.core.add_source(clock.now(), stream)
        self._sources.add(stream, source)

    def _take_batch(self) -> None:
        self._pump()

    async def flush(self, streams: Collection[str] | None = None) -> None:
        """Returns once each stream's value as of now, or a newer one, has been acknowledged.

        It waits as long as that takes, but only for `streams` if they are given. Raises
        RefusedError if the receiver turned one away, and InputError if one was never taken.
        """
        self.owner.check()
        if self._thread is None:
            raise AoiError("the sender has not started: flush inside its 'async with'")
        self._pump()
        slots = (*self.core.slots.values(), *self.core.outbox.ending.values())
        entries = [entry for queue in self.core.queues.queues.values() for entry in queue]
        if streams is not None:
            wanted = set(map(self._named, streams))
            slots = tuple(slot for slot in slots if slot.name in wanted)
            entries = [entry for entry in entries if entry.record.name in wanted]
        refusal, owed = None, [(s, s.seq + s.unsent) for s in slots if not s.settled]
        for name, ticket in [(each.record.name, each.ticket) for each in entries if each.ticket]:
            while not ticket.settled:
                await self._next_answer(name)
            if ticket.fate is not None and ticket.fate not in _NOT_REFUSALS:
                refusal = explain(name, ticket.fate)
        for slot, seq in owed:
            while slot.acknowledged_seq < seq and slot.refusal is None:
                await self._next_answer(slot.name)
            if slot.acknowledged_seq < seq and slot.refusal is not None:
                refusal = self.links[0].news.explain(slot.name, slot.refusal)
        if streams is None:
            refusal, self._refusal = refusal or self._refusal, None
        if refusal:
            raise RefusedError(refusal)
        if streams is None and (lost := self._lost):
            self._lost = None
            raise InputError(lost)

    async def _deliver_latest(self, record: Record) -> None:
        """A newer value that arrives stands for this one."""
        name, core = record.name, self.core
        self._submit(name, (record.packed, record.born, record.meta, False))
        slot = core.slots[name]
        seq, sent = slot.seq + slot.unsent, slot.meter.updates
        self._pump()
        while slot.delivered_seq < seq:
            if slot.refusal is not None:
                raise RefusedError(self.links[0].news.explain(name, slot.refusal))
            if record.expiry is None and slot.acknowledged_seq >= seq:
                return  # Its removal has arrived.
            now, in_doubt = clock.now(), slot.meter.updates > sent
            due = core.answer_due(now, record) if in_doubt else record.deadline
            if now > due:
                raise ExpiredError(
                    explain(name, Reason.LOST if in_doubt else Reason.EXPIRED), in_doubt
                )
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(due - now if record.expiry else None):
                    await self._next_answer(name)

    async def _next_answer(self, stream: str) -> None:
        if self._closed:
            raise AoiError(f"the sender closed before {stream!r} was acknowledged")
        self._answered.clear()
        await self._answered.wait()

    def wind_up(self) -> None:
        self._apply_pending()
        now = clock.now()
        for scheduler in (link.scheduler for link in self.core.links):
            for slot, turn in list(scheduler.turns.items()):
                if not slot.settled and slot.refusal is None and not self._sources.has(slot.name):
                    slot.limit_to(min(slot.period, 1 / STREAM_RATE))
                    turn.hold(min(turn.not_before, now))
                    scheduler.offer(now, turn)

    def _rule_failed(self, fault: str) -> None:
        self._log.warning("rule", f"{fault}; the default rule answers whenever it fails")

    def _sampled(self, stream: str, value: object, born: float) -> None:
        self.core.sampled(clock.now(), stream, self._encode(value), born)
        self._pump()

    def _changed(self) -> None:
        """Values published in one turn of the loop share a packet."""
        if self._soon or self._pumping:
            return
        if self.core.deadline() <= clock.now():
            self._soon = True
            self._loop.call_soon(self._pump)
        else:
            self._plan(latest=self._due)

    def _plan(self, earliest: float = -math.inf, latest: float = math.inf) -> None:
        """Sets the timer, and lets values wait in the batch for as long as they could not leave."""
        self._apply_pending()  # No other thread sets the timer from here until `allow`.
        self._due = min(max(self.core.deadline(), earliest), latest)
        self._timer.set(self._due)
        size, gain, opens = self.core.spare()
        if size > 0:
            self._batch.allow(size, gain, opens, self._wake_for)

    def _wake_for(self, slot: Slot, opens: float) -> float:
        """Has the timer fire once a stream's value could leave, as `Batch.allow` asks."""
        now, turn = clock.now(), self.core.links[0].scheduler.turns.get(slot)
        due = opens if turn is None else max(opens, turn.not_before)
        if due < self._due:
            self._due = max(due, now)
            self._timer.set_threadsafe(self._due)
        return self._due if self._due > now else -math.inf

    def _pump(self) -> None:
        """Does all that is due, and sets the timer for what is not."""
        self._soon = False
        if self._closed or self._pumping or self.owner.is_other():
            return
        self._apply_pending()
        self._pumping, core, began = True, self.core, clock.now()
        self._note_lateness(began)
        ending = len(core.outbox.ending)
        if core.assignments.in_use:
            core.agree_on_queues()
            self._answered.set()  # A value that expires is settled with no ACK.
        try:
            now = began
            for link in self.links:
                while now - began < _SLICE and (output := link.port.poll(now)) is not None:
                    if isinstance(output, bytes):
                        link.send(output)
                    elif isinstance(output, SampleDue):
                        self._sources.ask(output.stream)
                    elif isinstance(output, Refused):
                        link.news.refused(output.slot)
                        self._answered.set()
                    else:
                        link.redial(output.silence)
                    now = clock.now()
                link.flush()
                began = now
        finally:
            self._pumping = False
        if len(core.outbox.ending) < ending:  # Format 1 ends a stream with no ACK.
            self._answered.set()
        self._pumped = now
        self._plan()

    def _note_lateness(self, now: float) -> None:
        if (late := now - max(self._due, self._pumped)) > _BLOCKED:
            for link in self.links:
                link.news.was_blocked()
            self._log.warning(
                "blocked",
                f"nothing was sent for {format_time(late)}, because the event loop was blocked or "
                "the process was paused: move blocking code to a thread",
            )

    def _receive(self, link: LinkDriver, packet: bytes, resent: bool) -> bool:
        if self.owner.is_other():
            return False
        self._apply_pending()
        event = link.receive(now := clock.now(), packet, resent)
        if event is None:
            return False
        self._note_lateness(now)  # After a block, an ACK may be read before the timer fires.
        # The timer does the sending, once the dialer has settled on the address that answered.
        self._plan(earliest=now)
        if isinstance(event, Rejected):
            return False
        if isinstance(event, Acknowledged):
            for watcher in self.watchers:
                watcher(event)
        elif names := self.core.links[self.links.index(link)].given_up:
            self._log.warning(
                "once",
                f"a new connection began before {len(names)} unretained values were acknowledged, "
                f"such as that of {names[0]!r}: they may be lost, and are not sent twice",
            )
        self._answered.set()
        self._queueing.moved.set()
        return True

    def _path_opened(self, link: LinkDriver) -> None:
        if not self.owner.is_other():
            link.path_opened()
            self._pump()
