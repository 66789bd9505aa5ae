"""`aoi send`."""

import contextlib
import logging
import time
from functools import partial
from typing import Annotated

from typer import Argument, Context, Option

from aoi_service.cli import common_flags, daemon, daemon_flags
from aoi_service.cli.pacing_flags import with_pacing_flags
from aoi_service.cli.running import feed_and_drain, rereading_key, serving
from aoi_service.cli.settings import SendSettings
from aoi_service.connectors import Connector
from aoi_service.connectors.kinds import forms
from aoi_service.connectors.running import drain_all, find_bridges, find_sinks, streams_of
from aoi_service.connectors.sources.attach import Job, attach_sources
from aoi_service.connectors.sources.lines import Format
from aoi_service.connectors.sources.spec import name_sources, parse_spec
from aoi_service.errors import InputError
from aoi_service.lab.solve.record import Recorder
from aoi_service.net.keyfile import load_key
from aoi_service.net.link_url import with_dscp
from aoi_service.net.sender import SenderDriver
from aoi_service.net.subscriber import SubscriberDriver
from aoi_service.protocol.events import Acknowledged
from aoi_service.protocol.handshake.keys import OPEN_KEY

log = logging.getLogger("aoi_service.sender")


@with_pacing_flags
def command(
    context: Context,
    url: Annotated[
        list[str] | None,
        Argument(
            metavar="URL...",
            help="The receiver: udp://HOST:PORT or tcp://HOST:PORT. Each URL is a link to it, and "
            "may end in ?via=wwan0&name=lte&budget=50MB/day&only=status/*&standby.",
        ),
    ] = None,
    stream: Annotated[
        str | None,
        Option("--stream", metavar="NAME", help="The value's name. Default: this host's name."),
    ] = None,
    source: Annotated[
        list[str] | None,
        Option(
            "--source",
            metavar="[NAME=]SOURCE",
            help=f"{forms('source')}. May be repeated. Default: system.",
        ),
    ] = None,
    prefix: Annotated[
        str | None, Option("--prefix", metavar="TEXT", help="Goes before every stream's name.")
    ] = None,
    split_by: Annotated[
        list[str] | None,
        Option(
            "--split-by",
            metavar="FIELD[,FIELD]",
            help="Send each line to the stream NAME/VALUE. A JSON key, or a column from 1.",
        ),
    ] = None,
    match: Annotated[
        str | None,
        Option(
            "--match",
            metavar="REGEX",
            help="Send only the part of a line that matches. Its first group names the stream.",
        ),
    ] = None,
    raw: Annotated[
        bool, Option("--raw", help="Send lines and outputs as bytes, unparsed.")
    ] = False,
    queue: daemon_flags.Queue = None,
    expire: daemon_flags.Expire = None,
    subscribe: Annotated[
        list[str] | None,
        Option(
            "--subscribe",
            metavar="PATTERN",
            help="Also read these streams from the receiver, into --sink. May be repeated.",
        ),
    ] = None,
    sink: common_flags.Sink = None,
    bridge: common_flags.Bridge = None,
    strip_prefix: common_flags.StripPrefix = None,
    key_file: common_flags.KeyFile = None,
    dscp: common_flags.Dscp = None,
    record: Annotated[
        str | None,
        Option("--record", metavar="FILE", help="Append each round trip to a CSV for 'aoi solve'."),
    ] = None,
    state_file: Annotated[
        str | None,
        Option("--state-file", metavar="FILE", help="Keep what is spent of each budget here."),
    ] = None,
    budget_both_ways: Annotated[
        bool, Option("--budget-both-ways", help="--budget also covers what --subscribe brings.")
    ] = False,
    http: daemon_flags.Http = None,
    http_token_file: daemon_flags.HttpTokenFile = None,
    metrics: daemon_flags.Metrics = None,
    clock: daemon_flags.Clock = None,
    config: daemon_flags.Config = None,
    **_pacing: object,
) -> None:
    """Keep values fresh at a receiver."""
    _start(SendSettings.load(context.params))


def _start(settings: SendSettings) -> None:
    if settings.record and len(settings.url) > 1:
        raise InputError("a record holds the round trips of one link: give --record one URL")
    budget = settings.pacing.budget if settings.budget_both_ways else None
    if settings.budget_both_ways and not (budget and budget.in_bytes):
        raise InputError("--budget-both-ways needs a --budget in bytes, such as 50MB/day")
    key = load_key(settings.key_file) if settings.key_file else OPEN_KEY
    links, synced = with_dscp(settings.url, settings.dscp), settings.clock == "synced"
    driver = SenderDriver(
        links,
        settings.pacing,
        key,
        synced=synced,
        cruise=not settings.record,  # A record wants every round trip.
        prefix=settings.prefix,
        guarantees=settings.guarantees,
    )
    form = Format(settings.raw, settings.split_by, settings.match)
    bridges = find_bridges(settings.bridge, settings.prefix, settings.strip_prefix)
    has_aliases = any(each.kind == "ros2" for each in bridges)  # Its topics have no prefix.
    for doubt in settings.doubts("" if has_aliases else settings.prefix):
        log.warning("%s", doubt)
    sources = settings.source if "source" in settings.model_fields_set or not bridges else ()
    feed = attach_sources(sources, settings.stream, driver, form)
    way_back = None
    if patterns := [*settings.subscribe, *streams_of(bridges)]:
        specs = name_sources([parse_spec(text) for text in sources], settings.stream)
        own = {settings.prefix + spec.name for spec in specs if spec.name}
        way_back = SubscriberDriver(
            links, patterns, key, synced=synced, beside=driver.core, own=own, budget=budget
        )
        sinks = find_sinks(settings.sink) if settings.subscribe else []
        feed = partial(_both_ways, feed, driver, way_back, sinks + bridges, settings.strip_prefix)
    daemon.run(_send(settings, driver, feed, way_back))


async def _send(
    settings: SendSettings, driver: SenderDriver, feed: Job, way_back: SubscriberDriver | None
) -> None:
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(rereading_key(settings.key_file, filter(None, [driver, way_back])))
        if settings.state_file:
            from aoi_service.net.state.budgets import Budgets
            from aoi_service.net.state.keeping import keeping

            metered = way_back if settings.budget_both_ways else None
            await stack.enter_async_context(keeping(settings.state_file, Budgets(driver, metered)))
        if settings.record:
            _record(driver, stack.enter_context(Recorder(settings.record)))
        async with serving(driver, settings, way_back), driver:
            await feed()


async def _both_ways(
    feed: Job,
    sender: SenderDriver,
    subscriber: SubscriberDriver,
    readers: list[Connector],
    strip: str,
) -> None:
    async with subscriber:
        await feed_and_drain(feed, drain_all(readers, subscriber, sender, strip))


def _record(driver: SenderDriver, recorder: Recorder) -> None:
    def write(ack: Acknowledged) -> None:
        if ack.stream is None:
            return
        window = driver.core.pacer.window
        recorder.write(time.time() - ack.rtt, ack.stream, ack.seq, ack.rtt, ack.lost, window)

    driver.watchers.append(write)
