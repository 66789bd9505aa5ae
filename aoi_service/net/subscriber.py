"""Runs the subscriber's state machine on real sockets and a real clock."""

import asyncio
import math
from collections.abc import Container, Iterable, Sequence
from functools import partial
from typing import Self

from aoi_service.errors import AoiError, InputError
from aoi_service.net import clock
from aoi_service.net.dial import make_dialer
from aoi_service.net.dialer import Dialer
from aoi_service.net.link_url import LinkUrl
from aoi_service.net.reading import ReadingDriver
from aoi_service.net.throttle import ThrottledLog
from aoi_service.pacing.budget import Budget
from aoi_service.protocol.events import Connected, Rejected
from aoi_service.protocol.handshake.keys import OPEN_KEY, Key
from aoi_service.protocol.session.metered_link import MeteredLink
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sender import SenderCore
from aoi_service.protocol.session.subscriber import SubscriberCore
from aoi_service.protocol.session.subscriber_link import SubscriberLink
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.reasons import Reason
from aoi_service.units import format_time

_WORRYING_SILENCE = 2.5
"""Seconds without an answer before it is reported: longer than a few losses in a row."""

_NO_MATCH = 5.0
"""Seconds after subscribing at which it is reported that no stream has come."""

_ADVICE = {
    Reason.VERSION: "it runs an older aoi, which has no subscriptions: upgrade it, "
    "and give it --share PATTERN",
    Reason.UNKNOWN_KEY: "the keys differ: give both ends the same --key-file",
    Reason.NOT_SHARED: "it shares nothing: give it --share PATTERN",
    Reason.FORBIDDEN: "this key may read nothing: see `read` in the receiver's key file",
    Reason.SUBSCRIBER_LIMIT: "it has all the subscribers that it can take",
    Reason.UNSUPPORTED: "it gives a reason that this version does not know",
}
_HUB_ADVICE = _ADVICE | {
    Reason.UNKNOWN_KEY: "the keys differ: give --upstream-key-file a key that the upstream has"
}


class _Dialled:
    """One link's sockets and log."""

    def __init__(self, link: SubscriberLink, target: LinkUrl, advice: dict[Reason, str]) -> None:
        self.link, self.target, self._advice = link, target, advice
        self.log = ThrottledLog("aoi_service.subscriber")
        self.silent = False
        self.refusal: str | None = None
        """Why the receiver turned it away, if that was its last answer."""
        self.dialer: Dialer

    def redial(self, silence: float) -> None:
        if silence >= _WORRYING_SILENCE and not (self.silent or self.log.is_quiet("silence")):
            self.silent = True
            cause = f" ({self.dialer.problem})" if self.dialer.problem else ""
            self.log.warning("silence", f"no answer from {self.target}{cause}; still trying")
        self.dialer.dial()

    def report(self, news: Connected | Rejected | None) -> None:
        """None is data, after a silence."""
        if isinstance(news, Rejected):
            if news.reason in self._advice:
                self.silent = True
                self.refusal = f"cannot subscribe to {self.target}: {self._advice[news.reason]}"
                self.log.warning(news.reason, self.refusal)
            return
        self.refusal, self.dialer.problem = None, ""
        # The last line must be true, so news that the log would hold back waits for its turn.
        if self.silent and self.log.is_quiet("back" if news is None else "up"):
            return
        self.silent = False
        if news is None:
            self.log.info("back", f"{self.target} answers again")
        else:
            self.log.info("up", f"subscribed to {self.target}, round trip {format_time(news.rtt)}")


class SubscriberDriver(ReadingDriver):
    """Subscribes inside `async with`. Raises InputError if the patterns or links are unusable.

    `beside`, `own`, `budget` and `peeks` are as for `SubscriberCore`. So are the id and the counts
    of `hub`, a receiver that it subscribes for.
    """

    core: SubscriberCore

    def __init__(
        self,
        targets: Sequence[LinkUrl],
        patterns: Iterable[str],
        key: Key = OPEN_KEY,
        *,
        synced: bool = False,
        beside: SenderCore | None = None,
        own: Container[str] = (),
        budget: Budget | None = None,
        hub: ReceiverCore | None = None,
        peeks: bool = False,
    ) -> None:
        # The receiver paces a subscription, and knows nothing of these options.
        usable = [each for each in targets if not (each.options.quota or each.options.only)]
        if not usable:
            raise InputError("a subscription cannot keep to budget= or only=: give a URL without")
        all_standby = all(each.options.standby for each in usable)
        core = SubscriberCore(
            clock.now(),
            patterns,
            key=key,
            standbys=[each.options.standby and not all_standby for each in usable],
            beside=beside,
            own=own,
            budget=budget,
            run=hub.fanout.id if hub and hub.fanout.shares else None,
            dropped=hub.dropped if hub else None,
            peeks=peeks,
            tcp=any(each.options.tcp for each in usable),
            synced=synced,
            wall=clock.wall,
        )
        super().__init__(core, [each.url for each in usable], "subscriber")
        advice = _HUB_ADVICE if hub else _ADVICE
        self._links = [_Dialled(*pair, advice) for pair in zip(core.links, usable, strict=True)]
        self._started = False
        self._due = math.inf
        self._hint: asyncio.TimerHandle | None = None

    @property
    def refusal(self) -> str | None:
        """Why the receiver has turned it away, if it has."""
        return next((each.refusal for each in self._links if each.refusal), None)

    @property
    def problem(self) -> str:
        """What the sockets have said of why there is no answer, if anything."""
        return next((each.dialer.problem for each in self._links if each.dialer.problem), "")

    async def __aenter__(self) -> Self:
        if self._started:
            raise AoiError("a subscriber runs once: make a new one")
        self.owner.claim()
        self._started = True
        for each in self._links:
            callbacks = partial(self._receive, each), partial(self._path_opened, each)
            each.dialer = make_dialer(each.target, *callbacks, subscribes=True)
        self._timer = clock.FineTimer(self._pump)
        for each in self._links:
            each.dialer.dial()
        self._pump()
        return self

    async def __aexit__(self, *_: object) -> None:
        if self.owner.is_other():
            return
        try:
            await self._stop_taking()
        finally:
            self._close()
        await asyncio.sleep(0)  # The loop closes transports on its next turn.

    def _close(self) -> None:
        self._end_readers()
        self._timer.close()
        if self._hint is not None:
            self._hint.cancel()
        for each in self._links:
            if goodbye := each.link.close():
                each.dialer.send(goodbye)
            each.dialer.close()

    def _pump(self) -> None:
        if self._closed or self.owner.is_other():
            return
        for each in self._links:
            while (output := each.link.poll(clock.now())) is not None:
                if not isinstance(output, bytes):
                    each.redial(output.silence)
                elif each.dialer.send(output):
                    self.bytes_sent += len(output)
        self._due = math.inf
        self._wake()

    def _wake(self) -> None:
        """Each packet puts the deadline off. A timer that is then too early is left to fire."""
        if (deadline := self.core.deadline()) < self._due:
            self._due = deadline
            self._timer.set(deadline)

    def _path_opened(self, each: _Dialled) -> None:
        if not (self._closed or self.owner.is_other()):
            each.link.path_opened(clock.now())
            self._wake()

    def _receive(self, each: _Dialled, packet: bytes, _resent: bool) -> bool:
        if self._closed or self.owner.is_other():
            return False
        self.bytes_received += len(packet)
        authentic, ack, changes, news = each.link.receive(clock.now(), packet)
        if ack is not None:
            each.dialer.reply = ack
            self.bytes_sent += len(ack)
        for change in changes:
            if isinstance(change, Stream):
                self.tell(change)
            elif change.reason is not Reason.UNKNOWN_BASE:
                refusal = f"refused an update from {each.target} ({change.reason}): {change.detail}"
                each.log.warning(change.reason, refusal)
        if isinstance(each.link, MeteredLink) and each.link.has_overrun:
            each.log.warning(
                "budget",
                f"{each.target} sends more than the budget allows, so the subscription pauses: "
                "upgrade it",
            )
        if news is not None or (each.silent and ack is not None):
            each.report(news)
            if self._hint is None and isinstance(news, Connected):
                self._hint = asyncio.get_running_loop().call_later(_NO_MATCH, self._no_match, each)
        self._wake()
        return authentic

    def _no_match(self, each: _Dialled) -> None:
        if not (self.streams or self.core.readers.in_use):
            each.log.info(
                "match",
                f"no stream matches {', '.join(self.core.patterns)} so far, of those that "
                f"{each.target} shares and this key may read",
            )
