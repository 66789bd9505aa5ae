"""From the texts of `--source` to what runs them."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from aoi_service.connectors import Connector, Node, kinds
from aoi_service.connectors.node import Publishing
from aoi_service.connectors.running import run
from aoi_service.connectors.sources.lines import Format, LineWriter
from aoi_service.connectors.sources.scope import Scope
from aoi_service.connectors.sources.single import Single
from aoi_service.connectors.sources.spec import Spec, name_sources, parse_spec
from aoi_service.errors import AoiError, InputError, RefusedError
from aoi_service.text import printable

Job = Callable[[], Awaitable[None]]
"""Await it while the driver runs. It returns once the source has ended and all is delivered."""

_LINGER = 0.4
"""Seconds that a sender which is told to stop waits for its last pushed value's ACK."""

log = logging.getLogger("aoi_service.source")


def attach_sources(
    texts: Sequence[str], stream: str, publishing: Publishing, form: Format | None = None
) -> Job:
    """Call it before entering the driver. Raises InputError if a source is unusable.

    `stream` names the sources that have no name. The feed ends when all of them have.
    """
    form = form or Format()
    specs = name_sources([parse_spec(text) for text in texts], stream)
    sources = {spec: kinds.make(spec.kind, spec.target, "source") for spec in specs}
    singles = [each for each in sources.values() if isinstance(each, Single)]
    # Beside a source of lines, a command or a file is one reading, with other fields or none.
    split = not _shared_inputs(singles) and bool(form.sorting)
    if split and not any(each.is_text for each in singles):
        raise InputError(
            f"{form.sorting} needs lines: give --source stdin, serial:, file: or exec:"
        )
    writers = {spec.name: spec for spec in specs if spec.name and not spec.names_its_streams}
    feeds: dict[Spec, Job] = {}
    for spec, source in sources.items():
        prefix = f"{spec.name.removesuffix('/')}/" if spec.name and spec.names_its_streams else ""
        shared = len(specs) > 1 or prefix
        node = Node(Scope(publishing, spec, writers, prefix) if shared else publishing)
        if isinstance(source, Single):
            assert spec.name is not None
            # A command may hold a password.
            origin = spec.label if spec.kind == "exec" else source.path
            source.attach(LineWriter(spec.name, node, form, origin), split)
        feeds[spec] = partial(_feed, source, node)
    pushed = len(singles) < len(sources) or any(each.pushed for each in singles)
    job = partial(_run_all, feeds)
    return partial(_linger, publishing, job) if pushed else job


def _shared_inputs(sources: Sequence[Single]) -> set[str]:
    """Raises InputError if two sources read lines from one."""
    inputs = set()
    for name in filter(None, (source.shared_input() for source in sources)):
        if name in inputs:
            raise InputError(f"two sources would read {name}, and each would miss lines: keep one")
        inputs.add(name)
    return inputs


async def _feed(source: Connector, node: Node) -> None:
    await run(source, node)
    await node.flush()


async def _run_all(feeds: dict[Spec, Job]) -> None:
    """A source that ends or fails leaves the others running. The first failure is raised last."""
    running = {asyncio.ensure_future(feed()): spec for spec, feed in feeds.items()}
    if len(running) > 1:
        log.info("reading %s", printable(", ".join(spec.label for spec in feeds), 2000))
    failures: list[AoiError] = []
    try:
        while running:
            done, _ = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                label = running.pop(task).label
                try:
                    task.result()
                except AoiError as error:
                    failures.append(error)
                    if running or len(failures) > 1:
                        log.warning("%s has failed: %s", label, printable(str(error), 600))
                else:
                    if running:
                        log.info("%s has ended; the others carry on", label)
    finally:
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)
    if failures:
        raise failures[0]


async def _linger(publishing: Publishing, feed: Job) -> None:
    try:
        await feed()
    except asyncio.CancelledError:
        publishing.wind_up()
        with contextlib.suppress(RefusedError, InputError):  # The driver has logged it.
            try:
                await asyncio.wait_for(publishing.flush(), _LINGER)
            except TimeoutError:
                log.warning("stopping before %s acknowledged the last value", publishing.urls[0])
        raise
