"""Runs a connector in its role, and the sinks and bridges of a daemon together."""

import asyncio
import glob
import os
from collections.abc import Iterable

from aoi_service.connectors import kinds
from aoi_service.connectors.connector import Connector
from aoi_service.connectors.node import Node, Publishing, Reading
from aoi_service.errors import AoiError, InputError
from aoi_service.net.race import race
from aoi_service.values import check_name


async def run(connector: Connector, node: Node) -> None:
    """Whatever an installed connector raises becomes an AoiError that names it."""
    try:
        await getattr(connector, connector.role)(node)
    except (Exception, SystemExit) as error:
        ours = isinstance(error, AoiError) or connector.kind in kinds.BUILT_IN
        if ours or os.environ.get("AOI_TRACEBACK"):
            raise
        failure = f"the {connector.kind} {connector.role} failed: {kinds.describe(error)}"
        raise AoiError(f"{failure}. AOI_TRACEBACK=1 shows where.") from None


def find_sinks(texts: Iterable[str]) -> list[Connector]:
    """Raises InputError if one is unusable."""
    return [kinds.find(text, "sink") for text in texts]


def find_bridges(texts: Iterable[str], prefix: str = "", strip: str = "") -> list[Connector]:
    """Raises InputError if one is unusable."""
    bridges: list[Connector] = []
    for found in (kinds.find(text, "bridge", prefix, strip) for text in texts):
        if not any(each.kind == found.kind and each.join(found) for each in bridges):
            bridges.append(found)
    for bridge in bridges:
        try:
            if not isinstance(bridge.streams, list | tuple) or not bridge.streams:
                raise InputError(f"give a list of patterns, such as ['{bridge.kind}/*']")
            for pattern in bridge.streams:
                check_name(pattern)
        except InputError as error:
            raise InputError(f"the {bridge.kind} bridge has unusable `streams`: {error}") from None
    return bridges


def streams_of(bridges: Iterable[Connector]) -> list[str]:
    """The patterns that a receiver must share for them, and a sender subscribe to.

    Each also holds after the daemon's own prefix or, if it has none, after any sender's.
    """
    patterns = []
    for bridge in bridges:
        own = glob.escape(bridge.prefix)
        starts = "", own or "*/", glob.escape(bridge.strip_prefix)
        for each in bridge.streams:
            is_whole = each.startswith("*") or (own and each.startswith(own))
            patterns += [each] if is_whole else [start + each for start in starts]
    return list(dict.fromkeys(patterns))


async def drain_all(
    connectors: Iterable[Connector],
    reading: Reading,
    publishing: Publishing | None = None,
    strip: str = "",
) -> None:
    """Runs sinks and bridges until one ends, and raises what it raised. With none, it waits."""
    tasks = []
    for each in connectors:
        bridges = each.role == "bridge"
        node = (
            Node(publishing, reading, streams_of([each]), strip)
            if bridges
            else Node(None, reading, (), strip)
        )
        tasks.append(asyncio.create_task(run(each, node)))
    if not tasks:
        await asyncio.Event().wait()
    await race(tasks)
