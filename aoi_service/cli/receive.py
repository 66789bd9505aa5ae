"""`aoi receive`."""

import asyncio
import contextlib
import logging
import socket
from functools import partial
from typing import Annotated

from typer import Argument, Context, Option

from aoi_service.cli import common_flags, daemon, daemon_flags
from aoi_service.cli.running import feed_and_drain, reread_key, serving
from aoi_service.cli.settings import ReceiveSettings
from aoi_service.connectors import Connector, Node
from aoi_service.connectors.ros2.asking import speak_for
from aoi_service.connectors.running import drain_all, find_bridges, find_sinks, streams_of
from aoi_service.connectors.sources.attach import Job, attach_sources
from aoi_service.errors import AoiError
from aoi_service.net.keyfile import load_key
from aoi_service.net.keyring import Keyring
from aoi_service.net.link_url import with_dscp
from aoi_service.net.race import race
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.upstream import Upstream
from aoi_service.protocol.handshake.keys import OPEN_KEY
from aoi_service.text import printable

log = logging.getLogger("aoi_service.receiver")


def command(
    context: Context,
    url: Annotated[
        list[str] | None,
        Argument(metavar="URL...", help="Where to listen: udp://HOST:PORT or tcp://HOST:PORT."),
    ] = None,
    sink: common_flags.Sink = None,
    bridge: common_flags.Bridge = None,
    strip_prefix: common_flags.StripPrefix = None,
    key_file: Annotated[
        list[str] | None,
        Option("--key-file", metavar="FILE", help="A key from 'aoi keygen'. May be repeated."),
    ] = None,
    key_dir: Annotated[
        list[str] | None,
        Option("--key-dir", metavar="DIR", help="Take every *.key in it, and follow its changes."),
    ] = None,
    insecure: Annotated[
        bool,
        Option("--insecure", help="With no key, let anyone who can reach it write and subscribe."),
    ] = False,
    share: Annotated[
        list[str] | None,
        Option(
            "--share",
            metavar="PATTERN",
            help="Let subscribers read these streams. May be repeated. Default: none.",
        ),
    ] = None,
    source: Annotated[
        list[str] | None,
        Option(
            "--source",
            metavar="[NAME=]SOURCE",
            help="Values of its own to share, from any source of 'aoi send'. May be repeated.",
        ),
    ] = None,
    upstream: Annotated[
        list[str] | None,
        Option("--upstream", metavar="URL", help="Also hold what this other receiver shares."),
    ] = None,
    upstream_key_file: Annotated[
        str | None,
        Option("--upstream-key-file", metavar="FILE", help="A key that the upstream has."),
    ] = None,
    subscribe: Annotated[
        list[str] | None,
        Option(
            "--subscribe",
            metavar="PATTERN",
            help="The streams to take from the upstream. May be repeated. Default: all.",
        ),
    ] = None,
    queue: daemon_flags.Queue = None,
    expire: daemon_flags.Expire = None,
    no_compress: Annotated[
        bool,
        Option("--no-compress", help="Send subscribers each value whole, with no compression."),
    ] = False,
    state_file: Annotated[
        str | None,
        Option("--state-file", metavar="FILE", help="Keep the last values here, for a restart."),
    ] = None,
    dscp: common_flags.Dscp = None,
    http: daemon_flags.Http = None,
    http_token_file: daemon_flags.HttpTokenFile = None,
    metrics: daemon_flags.Metrics = None,
    clock: daemon_flags.Clock = None,
    config: daemon_flags.Config = None,
) -> None:
    """Hold the newest value of each stream, and pass it on."""
    settings = ReceiveSettings.load(context.params)
    sinks = find_sinks(settings.sink)
    bridges = find_bridges(settings.bridge, strip=settings.strip_prefix)
    ring = Keyring(settings.key_file, settings.key_dir)
    driver = ReceiverDriver(
        settings.url,
        ring.keys,
        keyed=bool(settings.key_dir),
        insecure=settings.insecure,
        share=[*settings.share, *streams_of(bridges)],
        compress=not settings.no_compress,
        dscp=settings.dscp,
        synced=settings.clock == "synced",
        guarantees=settings.guarantees,
    )
    if (settings.queue or settings.expire) and not (settings.source or bridges):
        log.warning(
            "--queue and --expire do nothing here: they cover only what a daemon itself "
            "publishes, so give them to the sender"
        )
    for doubt in settings.doubts():
        log.warning("%s", doubt)
    feed = None
    if settings.source:
        feed = attach_sources(settings.source, socket.gethostname(), driver.publisher)
    chained = _chain(settings, driver) if settings.upstream else None
    daemon.raise_file_limit()
    daemon.run(_receive(settings, driver, ring, feed, sinks + bridges, chained))


def _chain(settings: ReceiveSettings, driver: ReceiverDriver) -> Upstream:
    key = load_key(settings.upstream_key_file) if settings.upstream_key_file else OPEN_KEY
    links = with_dscp(settings.upstream, settings.dscp)
    return Upstream(driver, links, settings.subscribe, key, synced=settings.clock == "synced")


async def _receive(
    settings: ReceiveSettings,
    driver: ReceiverDriver,
    ring: Keyring,
    feed: Job | None,
    readers: list[Connector],
    upstream: Upstream | None,
) -> None:
    def read_keys_again() -> None:
        ring.read_again()
        if upstream is not None and settings.upstream_key_file:
            reread_key(settings.upstream_key_file, [upstream])

    chained = upstream or contextlib.nullcontext()
    with daemon.on_hangup(read_keys_again):
        async with _keeping(settings, driver), driver, serving(driver, settings), chained:
            if not driver.core.keys:
                log.warning("there are no keys yet, so nobody can connect: see 'aoi keygen'")
            log.info("listening on %s", " and ".join(map(str, driver.urls)))
            drain = drain_all(readers, driver, driver.publisher, settings.strip_prefix)
            jobs = [feed_and_drain(partial(_feed, feed), drain), ring.watch(driver.use_keys)]
            if driver.core.fanout.shares:
                jobs.append(_speak_for_readers(settings, driver))
            await race([asyncio.create_task(job) for job in jobs])


async def _speak_for_readers(settings: ReceiveSettings, driver: ReceiverDriver) -> None:
    """A sink asks for everything, unless it is only there by default."""
    has_sink = "sink" in settings.model_fields_set and set(settings.sink) - {"none"}
    sinks = [(("*",), ("*",))] if has_sink else []
    await speak_for(lambda: driver.readers() + sinks, Node(None, driver), Node(driver.publisher))


def _keeping(
    settings: ReceiveSettings, driver: ReceiverDriver
) -> contextlib.AbstractAsyncContextManager[None]:
    if not settings.state_file:
        return contextlib.nullcontext()
    from aoi_service.net.state.keeping import keeping
    from aoi_service.net.state.values import LastValues

    return keeping(settings.state_file, LastValues(driver))


async def _feed(feed: Job | None) -> None:
    """Senders and subscribers still need a receiver whose own source has failed."""
    try:
        if feed is not None:
            await feed()
    except AoiError as error:
        log.warning("a source has failed: %s", printable(str(error), 600))
