"""`aoi get`."""

import asyncio
import contextlib
import logging
import math
import sys
from typing import Annotated

from typer import Argument, Option

from aoi_service.errors import AoiError, InputError
from aoi_service.net.clock import now
from aoi_service.net.events import Updated
from aoi_service.net.keyfile import check_path, load_key
from aoi_service.net.link_url import parse_links
from aoi_service.net.subscriber import SubscriberDriver
from aoi_service.observe.jsonform import packed_json
from aoi_service.protocol.handshake.keys import OPEN_KEY
from aoi_service.protocol.streams.patterns import pattern_of
from aoi_service.text import printable
from aoi_service.units import format_time, parse_time
from aoi_service.values import check_name

_LOOK = 0.05
"""Seconds between looks for a refusal."""


def command(
    url: Annotated[
        str, Argument(metavar="URL", help="The receiver: udp://HOST:PORT or tcp://HOST:PORT.")
    ],
    stream: Annotated[str, Argument(metavar="STREAM", help="Its whole name. It is no pattern.")],
    max_age: Annotated[
        str | None,
        Option(metavar="T", help="Wait for a value that is certainly no older than this."),
    ] = None,
    timeout: Annotated[str, Option(metavar="T", help="Exit 1 if there is none by then.")] = "5s",
    raw: Annotated[
        bool, Option("--raw", help="Print text or bytes as they are, and not as JSON.")
    ] = False,
    key_file: Annotated[
        str | None, Option(metavar="FILE", envvar="AOI_KEY_FILE", help="A key from 'aoi keygen'.")
    ] = None,
) -> None:
    """Print one value from a receiver that shares it."""
    if sys.stdout is None:
        raise InputError("stdout is closed: redirect it")
    check_name(stream)
    oldest = math.inf if max_age is None else _time("--max-age", max_age)
    patience = _time("--timeout", timeout)
    key = load_key(check_path(key_file.strip())) if key_file else OPEN_KEY
    subscriber = SubscriberDriver(parse_links([url]), [pattern_of(stream)], key, peeks=True)
    logging.getLogger("aoi_service").setLevel(logging.ERROR)  # One line says all, at the end.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        runner.run(_get(subscriber, stream, oldest, patience, raw))


def _time(flag: str, text: str) -> float:
    try:
        if seconds := parse_time(text):
            return seconds
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    raise InputError(f"{flag} is 0, which no value can meet: give a time such as 2s")


async def _get(
    subscriber: SubscriberDriver, stream: str, max_age: float, patience: float, raw: bool
) -> None:
    changed, until = asyncio.Event(), now() + patience
    subscriber.watchers.append(lambda _: changed.set())
    async with subscriber:
        while True:
            if update := subscriber.held.get(stream):
                output = _output(update, raw)  # A large value takes time, so it is judged after.
                if not update.expired and update.age + update.uncertainty <= max_age:
                    sys.stdout.buffer.write(output)
                    sys.stdout.flush()
                    return
            if subscriber.refusal or now() >= until:
                raise AoiError(subscriber.refusal or _explain(subscriber, stream, patience))
            changed.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(changed.wait(), min(_LOOK, until - now()))


def _output(update: Updated, raw: bool) -> bytes:
    if raw and isinstance(value := update.value, str | bytes):
        data = value if isinstance(value, bytes) else f"{value}\n".encode()
        if not sys.stdout.isatty():
            return data
        lines = data.decode(errors="backslashreplace").splitlines()
        return "".join(printable(line, len(data) * 4) + "\n" for line in lines).encode()
    return f"{packed_json(update.packed)}\n".encode()


def _explain(subscriber: SubscriberDriver, stream: str, patience: float) -> str:
    url, waited = subscriber.urls[0], format_time(patience)
    if (update := subscriber.held.get(stream)) is not None:
        if update.expired:
            return f"the value of {stream!r} has expired, and no other came in {waited}"
        doubt = f", give or take {format_time(update.uncertainty)}"
        return (
            f"the value of {stream!r} is too old for --max-age: {format_time(update.age)}{doubt}. "
            f"No newer one came in {waited}"
        )
    if not subscriber.core.connections:
        cause = f" ({subscriber.problem})" if subscriber.problem else ""
        return f"no answer from {url} in {waited}{cause}"
    return (
        f"no value of {stream!r} came in {waited}: {url} has no such stream, or does not share it "
        "with this key, or its value has expired or is still crossing the link"
    )
