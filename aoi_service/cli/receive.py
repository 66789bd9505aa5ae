"""`aoi receive`."""

import contextlib
import logging
from typing import Annotated

from typer import Argument, Context, Option

from aoi_service.cli import daemon, daemon_flags
from aoi_service.cli.settings import ReceiveSettings
from aoi_service.connectors.sinks.attach import Sink, drain_all, find_sinks
from aoi_service.net.keyfile import load_key
from aoi_service.net.receiver import ReceiverDriver

log = logging.getLogger("aoi_service.receiver")


def command(
    context: Context,
    url: Annotated[
        list[str] | None,
        Argument(metavar="URL...", help="Where to listen: udp://HOST:PORT or tcp://HOST:PORT."),
    ] = None,
    sink: Annotated[
        list[str] | None,
        Option(
            "--sink",
            metavar="SINK",
            help="stdout (default, JSON lines), none or mqtt://HOST:PORT. May be repeated.",
        ),
    ] = None,
    key_file: Annotated[
        list[str] | None,
        Option("--key-file", metavar="FILE", help="A key from 'aoi keygen'. May be repeated."),
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="With no key, let anyone who can reach it write.")
    ] = False,
    http: daemon_flags.Http = None,
    http_token_file: daemon_flags.HttpTokenFile = None,
    metrics: daemon_flags.Metrics = None,
    clock: daemon_flags.Clock = None,
    config: daemon_flags.Config = None,
) -> None:
    """Hold the newest value of each stream, and pass it on."""
    settings = ReceiveSettings.load(context.params)
    sinks = find_sinks(settings.sink)
    driver = ReceiverDriver(
        settings.url,
        [load_key(path) for path in settings.key_file],
        insecure=settings.insecure,
        synced=settings.clock == "synced",
    )
    daemon.raise_file_limit()
    daemon.run(_receive(settings, driver, sinks))


async def _receive(settings: ReceiveSettings, driver: ReceiverDriver, sinks: list[Sink]) -> None:
    async with driver, contextlib.AsyncExitStack() as stack:
        if settings.http:
            from aoi_service.observe.http import serve_http

            await stack.enter_async_context(
                serve_http(driver, settings.http, settings.http_token_file, settings.metrics)
            )
        log.info("listening on %s", " and ".join(map(str, driver.urls)))
        await drain_all(sinks, driver)
