"""`aoi subscribe`."""

from typing import Annotated

from typer import Argument, Context

from aoi_service.cli import common_flags, daemon, daemon_flags
from aoi_service.cli.running import rereading_key, serving
from aoi_service.cli.settings import SubscribeSettings
from aoi_service.connectors import Connector
from aoi_service.connectors.running import drain_all, find_sinks
from aoi_service.net.keyfile import load_key
from aoi_service.net.link_url import with_dscp
from aoi_service.net.subscriber import SubscriberDriver
from aoi_service.protocol.handshake.keys import OPEN_KEY


def command(
    context: Context,
    url: Annotated[
        str | None,
        Argument(metavar="URL", help="The receiver: udp://HOST:PORT or tcp://HOST:PORT."),
    ] = None,
    subscribe: Annotated[
        list[str] | None,
        Argument(metavar="PATTERN...", help="The streams to read, such as 'robot-7/*'."),
    ] = None,
    sink: common_flags.Sink = None,
    strip_prefix: common_flags.StripPrefix = None,
    key_file: common_flags.KeyFile = None,
    dscp: common_flags.Dscp = None,
    http: daemon_flags.Http = None,
    http_token_file: daemon_flags.HttpTokenFile = None,
    metrics: daemon_flags.Metrics = None,
    clock: daemon_flags.Clock = None,
    config: daemon_flags.Config = None,
) -> None:
    """Read the streams that a receiver shares, and pass them on."""
    settings = SubscribeSettings.load(context.params)
    sinks = find_sinks(settings.sink)
    driver = SubscriberDriver(
        with_dscp(settings.url, settings.dscp),
        settings.subscribe,
        load_key(settings.key_file) if settings.key_file else OPEN_KEY,
        synced=settings.clock == "synced",
    )
    daemon.run(_subscribe(settings, driver, sinks))


async def _subscribe(
    settings: SubscribeSettings, driver: SubscriberDriver, sinks: list[Connector]
) -> None:
    with rereading_key(settings.key_file, [driver]):
        async with serving(driver, settings), driver:
            await drain_all(sinks, driver, strip=settings.strip_prefix)
