"""The Python API. docs/python.md describes it; whatever that page leaves out is private."""

import asyncio
import contextlib
import logging
import math
import os
import socket
import weakref
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NoReturn, Self, cast

from aoi_service.connectors.sources.function import load_rule
from aoi_service.errors import AoiError, InputError, RefusedError
from aoi_service.net.address import parse_url
from aoi_service.net.clock import now
from aoi_service.net.dscp import parse_dscp
from aoi_service.net.events import Updated
from aoi_service.net.keyfile import StrPath, load_key
from aoi_service.net.link_url import parse_links, with_dscp
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.net.subscriber import SubscriberDriver
from aoi_service.pacing.rules.filtered import Rule
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.handshake.keys import OPEN_KEY
from aoi_service.protocol.streams.guarantees import Guarantees
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.units import parse_time
from aoi_service.values import decode_value

_LINGER = 5.0
"""Seconds that leaving a sender waits for the last values to be acknowledged."""

_PACED_LINGER = 60.0
"""The same while the receiver answers, if the user's own rate or budget may be holding them."""

_log = logging.getLogger("aoi_service.sender")

Clock = Literal["estimated", "synced"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Update:
    """A stream's newest value, or the next of a queued stream."""

    stream: str
    seq: int
    """Rises with each value sent, and starts again when the sender does."""
    age: float
    """Seconds from when the value was taken to when this object was made."""
    value: Any
    uncertainty: float = 0.0
    """The most that `age` can be wrong by, over all the hops that the value has crossed."""
    missed: int = 0
    """Values of a queued stream that never reached this reader, right before this one."""


def _is_synced(clock: str) -> bool:
    if clock not in ("estimated", "synced"):
        raise InputError(f"clock: {clock!r} is not estimated or synced")
    return clock == "synced"


async def _start(
    driver: SenderDriver | ReceiverDriver | SubscriberDriver,
    http: str | None,
    token_file: StrPath | None,
) -> contextlib.AsyncExitStack:
    async with contextlib.AsyncExitStack() as stack:
        if http is not None:
            from aoi_service.observe.http import serve_http

            await stack.enter_async_context(serve_http(driver, http, token_file))
        await stack.enter_async_context(driver)
        return stack.pop_all()


class _Unentered:
    """Warns when `end` is dropped or the program ends, if it was given values and never entered."""

    def __init__(self) -> None:
        self._warning: weakref.finalize[..., object] | None = None
        self._entered = False

    def note_value(self, end: object) -> None:
        if not (self._entered or self._warning):
            message = "a %s was dropped with values that it never sent: use it inside 'async with'"
            self._warning = weakref.finalize(end, _log.warning, message, type(end).__name__)

    def enter(self) -> None:
        self._entered = True
        if self._warning:
            self._warning.detach()


class _NotBlockingError(AoiError, TypeError):
    """It is a TypeError, as Python's own would be."""


class _Asynchronous:
    """Tells one who uses a plain `with` or `for` what to use. A type checker still refuses both."""

    def _refuse(self, statement: str) -> NoReturn:
        kinds = (each for each in type(self).__mro__ if each.__module__ == __name__)
        raise _NotBlockingError(
            f"aoi_service.{(name := next(kinds).__name__)} needs 'async {statement}'. "
            f"For a plain '{statement}', use aoi_service.sync.{name}"
        )

    if not TYPE_CHECKING:

        def __enter__(self):
            self._refuse("with")

        def __exit__(self, *_):
            """Python looks for it before it calls `__enter__`."""


class Sender(_Asynchronous):
    """Keeps streams fresh at the receiver at `url`, inside `async with`.

    `more` URLs are further links to the same receiver, and each URL may have options after a `?`.
    Give a `source` to have it sampled for `stream` at the best moments, or call `publish`. The
    other arguments are those of `aoi send`, and `policy` may also be a waiting rule or its class.
    Raises InputError if one is unusable. An absent receiver is no error: the sender keeps trying.
    """

    def __init__(
        self,
        url: str,
        *more: str,
        stream: str | None = None,
        source: Callable[[], object] | None = None,
        key_file: StrPath | None = None,
        policy: str | Rule | Callable[..., Rule] = "online",
        cost: float | None = None,
        interval: float | str | None = None,
        window: int | Literal["auto"] = "auto",
        max_rate: float | str | None = "auto",
        budget: float | str | None = None,
        threshold: float | str | None = None,
        mean_lower: float | str | None = None,
        second_moment_upper: float | None = None,
        limits: Mapping[str, float | str] | None = None,
        weights: Mapping[str, float] | None = None,
        queues: str | Iterable[str] = (),
        expires: Mapping[str, float | str] | None = None,
        on_change: bool = False,
        compress: bool = True,
        prefix: str = "",
        dscp: int | str = 0,
        clock: Clock = "estimated",
        http: str | None = None,
        http_token_file: StrPath | None = None,
    ) -> None:
        pacing = Pacing.of(
            load_rule,
            policy=policy,
            cost=cost,
            interval=interval,
            window=window,
            max_rate=max_rate,
            budget=budget,
            threshold=threshold,
            mean_lower=mean_lower,
            second_moment_upper=second_moment_upper,
            limit=limits,
            weight=weights,
            on_change=on_change,
            no_compress=not compress,
        )
        key = OPEN_KEY if key_file is None else load_key(key_file)
        if not isinstance(prefix, str):
            raise InputError(f"prefix must be text, not {type(prefix).__name__}")
        synced = _is_synced(clock)
        links = with_dscp(parse_links([url, *more]), parse_dscp(dscp))
        self._driver = SenderDriver(
            links,
            pacing,
            key,
            synced=synced,
            prefix=prefix,
            guarantees=Guarantees.of(queues, expires),
        )
        if source is not None:
            self.sample(socket.gethostname() if stream is None else stream, source)
        self._published, self._unentered = False, _Unentered()
        self._is_paced = bool(pacing.update_spacing or pacing.budget)
        self._http = http, http_token_file

    async def __aenter__(self) -> Self:
        self._running = await _start(self._driver, *self._http)
        self._unentered.enter()
        return self

    async def __aexit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        """After a clean exit from the block, published values get time to be acknowledged."""
        if self._driver.owner.is_other():
            return
        try:
            if error_type is None and self._published:
                await self._deliver_last_values()
        except (TimeoutError, RefusedError, InputError) as error:
            _log.warning("closing undelivered: %s", error)
        finally:
            await self._running.aclose()

    async def _deliver_last_values(self) -> None:
        driver, began = self._driver, now()
        driver.wind_up()
        flush, progress = asyncio.create_task(driver.flush()), driver.core.queues.progress
        try:
            while not (await asyncio.wait([flush], timeout=_LINGER))[0]:
                if progress != (progress := driver.core.queues.progress):
                    began = now()
                    continue
                waited = now() - began
                if driver.core.is_live(now()) and any(each.values for each in driver.waiting()):
                    raise TimeoutError(f"{driver.url} took no queued value in {waited:.0f} s")
                if not (self._is_paced and driver.core.is_live(now())):
                    raise TimeoutError(f"no ACK from {driver.url} in {waited:.0f} s")
                if waited >= _PACED_LINGER:
                    cause = "the sender's own max_rate, interval, cost or budget"
                    raise TimeoutError(f"{cause} held values for {waited:.0f} s: flush first")
            flush.result()
        finally:
            flush.cancel()

    def publish(self, stream: str, value: object, *, age: float | str = 0.0) -> None:
        """Makes `value`, taken `age` seconds ago, the newest of `stream`.

        It never blocks, and any thread may call it. Raises InputError, and leaves the last value
        in place, if the name or the value cannot be sent. A queued stream's value joins its queue,
        and QueueFullError says that it could not.
        """
        self._driver.publish(stream, value, now() - parse_time(age) if age else None)
        if not self._published:
            self._note_value()

    async def deliver(self, stream: str, value: object, *, age: float | str = 0.0) -> None:
        """Waits for room, publishes, and returns once the receiver has the value. If the stream is
        not queued, a newer value may arrive in its place.

        Raises ExpiredError if its time runs out, RefusedError if the receiver will not take it,
        and InputError as `publish` does. Cancelling the wait does not take the value back.
        """
        self._note_value()
        await self._driver.deliver(stream, value, now() - parse_time(age))

    def sample(self, stream: str, function: Callable[[], object]) -> None:
        """Calls `function` for `stream`'s value whenever it is that stream's turn.

        Call it before `async with`, or inside it on the event loop. Raises InputError if the name
        is unusable.
        """
        if not callable(function):
            raise InputError("source must be a function that returns the value")
        self._driver.sample(stream, function)

    def remove(self, stream: str) -> None:
        """Ends `stream` at the receiver, in its metrics and in its sinks, and stops its source.

        It never blocks, and any thread may call it. Raises InputError if the name is unusable.
        """
        self._driver.remove(stream)
        self._note_value()

    def _note_value(self) -> None:
        self._published = True
        self._unentered.note_value(self)

    async def flush(self) -> None:
        """Waits, however long, until all that was published is acknowledged or superseded there.

        Raises RefusedError if the receiver will not take a stream, and InputError if a value from
        another thread turned out to have no place.
        """
        await self._driver.flush()


class _Reader(_Asynchronous):
    """Holds the newest value of each stream, inside `async with`."""

    _driver: ReceiverDriver | SubscriberDriver
    _http: tuple[str | None, StrPath | None]

    async def __aenter__(self) -> Self:
        self._running = await _start(self._driver, *self._http)
        return self

    async def __aexit__(self, *_: object) -> None:
        if not self._driver.owner.is_other():
            await self._running.aclose()

    def latest(self, stream: str, max_age: float | str | None = None) -> Update | None:
        """The newest value and its age now, or None if there has been none.

        With `max_age`, it is also None if the value may be older than that: if its age and its
        uncertainty add up to more. That needs no link, so it holds when the link is down.
        The same goes for a value that has expired. Raises InputError if `max_age` is not a time.
        """
        limit = math.inf if max_age is None else parse_time(max_age)
        held = self._driver.streams.get(stream)
        update = None if held is None else _update(held)
        return update if update and update.age + update.uncertainty <= limit else None

    if not TYPE_CHECKING:

        def __iter__(self):
            self._refuse("for")

    async def __aiter__(self) -> AsyncIterator[Update]:
        """The values now held, then each new one. A slow reader skips to the newest, but gets
        every value of a queued stream."""
        async with contextlib.aclosing(self._driver.changes()) as changes:
            async for each in changes:
                yield update_of(each)


class Receiver(_Reader):
    """Listens on `urls`, inside `async with`, and holds the newest value of each stream.

    `key_file` is one path or several, and subscribers may read the streams that match `share`.
    Raises InputError if an argument is unusable, or if other hosts could reach it with neither a
    key nor `insecure`, and NetworkError if it cannot listen.
    """

    _driver: ReceiverDriver

    def __init__(
        self,
        *urls: str,
        key_file: StrPath | Iterable[StrPath] | None = None,
        insecure: bool = False,
        share: str | Iterable[str] = (),
        queues: str | Iterable[str] = (),
        expires: Mapping[str, float | str] | None = None,
        compress: bool = True,
        dscp: int | str = 0,
        clock: Clock = "estimated",
        http: str | None = None,
        http_token_file: StrPath | None = None,
    ) -> None:
        paths = [key_file] if isinstance(key_file, str | os.PathLike) else key_file or ()
        several = isinstance(share, Iterable) and not isinstance(share, str)
        self._driver = ReceiverDriver(
            [parse_url(url, listen=True) for url in urls],
            [load_key(path) for path in paths],
            insecure=insecure,
            share=list(share) if several else [cast(str, share)],
            guarantees=Guarantees.of(queues, expires),
            compress=compress,
            dscp=parse_dscp(dscp),
            synced=_is_synced(clock),
        )
        self._http = http, http_token_file
        self._unentered = _Unentered()

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        self._unentered.enter()
        return self

    @property
    def urls(self) -> list[str]:
        """Where it listens, with the real port in place of 0."""
        return [str(url) for url in self._driver.urls]

    def publish(self, stream: str, value: object, *, age: float | str = 0.0) -> None:
        """Makes `value`, taken `age` seconds ago, the newest of `stream`, for subscribers to read.

        It never blocks, and any thread may call it. Raises InputError, and leaves the last value
        in place, if the name or the value is unusable, or a sender owns the name.
        """
        self._driver.publisher.publish(stream, value, now() - parse_time(age) if age else None)
        self._unentered.note_value(self)

    async def deliver(self, stream: str, value: object, *, age: float | str = 0.0) -> None:
        """As `Sender.deliver`, for a queued stream. It returns once a subscriber has it."""
        if isinstance(stream, str) and not self._driver.core.fanout.is_shared(stream):
            raise InputError(f"no subscriber can read {stream!r}: add it to `share`")
        await self._driver.publisher.deliver(stream, value, now() - parse_time(age))


class Subscriber(_Reader):
    """Reads the streams that match `patterns` from the receiver at `url`, inside `async with`.

    Raises InputError if an argument is unusable. An absent receiver is no error, nor is one that
    refuses: the subscriber logs that, and keeps trying.
    """

    def __init__(
        self,
        url: str,
        *patterns: str,
        key_file: StrPath | None = None,
        dscp: int | str = 0,
        clock: Clock = "estimated",
        http: str | None = None,
        http_token_file: StrPath | None = None,
    ) -> None:
        self._driver = SubscriberDriver(
            with_dscp(parse_links([url]), parse_dscp(dscp)),
            patterns,
            OPEN_KEY if key_file is None else load_key(key_file),
            synced=_is_synced(clock),
        )
        self._http = http, http_token_file


def update_of(change: Updated, also_missed: int = 0) -> Update:
    return Update(
        stream=change.name,
        seq=change.seq,
        value=change.value,
        age=change.age,
        uncertainty=change.uncertainty,
        missed=change.missed + also_missed,
    )


def _update(stream: Stream) -> Update | None:
    """None if it has expired, or has been removed, which another thread may see happen."""
    # The loop sets the value and then its birth time, so read in this order it is never too young.
    expires, born, uncertainty, seq, packed = (
        stream.expires,
        stream.meter.born,
        stream.uncertainty,
        stream.seq,
        stream.packed,
    )
    if not packed:
        return None
    value = decode_value(packed)
    if now() > expires:
        return None
    return Update(
        stream=stream.name, seq=seq, age=now() - born, value=value, uncertainty=uncertainty
    )
