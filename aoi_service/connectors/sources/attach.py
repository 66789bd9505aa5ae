"""From the texts of `--source` to what runs them.

A sampled source is read when the pacer allows an update. A pushed one makes values in its own
time, and each ages from then.
"""

import asyncio
import contextlib
import logging
import os
import sys
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

from aoi_service.connectors.sources import file, stdin, table
from aoi_service.connectors.sources.command import Command
from aoi_service.connectors.sources.device import gives_lines
from aoi_service.connectors.sources.function import load_function
from aoi_service.connectors.sources.lines import Format, LineWriter
from aoi_service.connectors.sources.parsing import parse_contents
from aoi_service.connectors.sources.scope import Scope
from aoi_service.connectors.sources.spec import Spec, name_sources, parse_spec
from aoi_service.connectors.sources.system import system_source
from aoi_service.errors import AoiError, InputError, RefusedError
from aoi_service.net.outlet import Outlet
from aoi_service.text import printable

Job = Callable[[], Awaitable[None]]
"""Await it while the driver runs. It returns once the source has ended and all is delivered."""

_LINGER = 0.4
"""Seconds that a sender which is told to stop waits for its last pushed value's ACK."""

log = logging.getLogger("aoi_service.source")


class _Attached(NamedTuple):
    feed: Job
    pushed: bool = True


def attach_sources(
    texts: Sequence[str], stream: str, driver: Outlet, form: Format | None = None
) -> Job:
    """Call it before entering the driver. Raises InputError if a source is unusable.

    `stream` names the sources that have no name. The feed ends when all of them have.
    """
    form = form or Format()
    specs = name_sources([parse_spec(text) for text in texts], stream)
    inputs = _inputs_of_lines(specs)
    # Beside a source of lines, a command or a file is one reading, with other fields or none.
    split = bool(form.split_by) and not inputs
    if split and not any(spec.kind in ("exec", "file") for spec in specs):
        raise InputError("--split-by needs lines: give --source stdin, serial:, file: or exec:")
    writers = {spec.name: spec for spec in specs if spec.name and not spec.names_its_streams}
    attached = {}
    for spec in specs:
        prefix = f"{spec.name.removesuffix('/')}/" if spec.name and spec.names_its_streams else ""
        shared = len(specs) > 1 or prefix
        scope = cast(Outlet, Scope(driver, spec, writers, prefix)) if shared else driver
        if spec.names_its_streams:
            attached[spec] = _Attached(_many_streams(spec, scope))
        else:
            attached[spec] = _one_name(spec, scope, form, split)
    run = partial(_run_all, {spec: each.feed for spec, each in attached.items()})
    return partial(_linger, driver, run) if any(each.pushed for each in attached.values()) else run


def _inputs_of_lines(specs: Sequence[Spec]) -> set[str]:
    """Raises InputError if two sources share one."""
    inputs = set()
    for spec in specs:
        if spec.kind == "stdin":
            name = "stdin"
        elif spec.kind == "serial" or (spec.kind == "file" and gives_lines(spec.path)):
            name = os.path.realpath(spec.path)
        else:
            continue
        if name in inputs:
            raise InputError(f"two sources would read {name}, and each would miss lines: keep one")
        inputs.add(name)
    return inputs


def _many_streams(spec: Spec, driver: Outlet) -> Job:
    if spec.kind == "replay":
        from aoi_service.connectors.sources.replay import feed
        from aoi_service.connectors.sources.workload import load_workload

        return partial(feed, load_workload(spec.target), driver)
    from aoi_service.connectors.mqtt import bridge

    bridge.check_url(spec.source, source=True)
    return partial(bridge.feed, spec.source, driver)


def _one_name(spec: Spec, driver: Outlet, form: Format, split: bool) -> _Attached:
    """With `split`, a command's output and a file's contents are lines too."""
    assert spec.name is not None
    if spec.kind in ("system", "python"):
        driver.sample(spec.name, load_function(spec.target) if spec.target else system_source())
        return _Attached(_forever, pushed=False)
    origin = spec.label if spec.kind == "exec" else spec.path or spec.kind
    writer = LineWriter(spec.name, driver, form, origin)
    if spec.kind == "stdin":
        if sys.stdin is None:
            raise InputError("stdin is closed: pipe lines into it, or choose another --source")
        return _Attached(partial(stdin.feed, writer))
    if spec.kind == "serial":
        from aoi_service.connectors.sources.serial_port import feed, parse_address

        return _Attached(partial(feed, parse_address(spec.target), writer))
    if spec.kind == "exec":
        command = Command(spec.target)
        sampling = _sample(command.read, writer, split)
        return _Attached(partial(_then, sampling, command.close), pushed=False)
    file.check(spec.path)
    if file.is_live(spec.path):
        return _Attached(_sample(partial(file.read, spec.path), writer, split), pushed=False)
    return _Attached(partial(file.feed, spec.path, writer, split))


def _sample(read: Callable[[], bytes], writer: LineWriter, split: bool) -> Job:
    if split:
        return partial(table.feed, read, writer)
    writer.driver.sample(writer.stream, lambda: parse_contents(read(), writer.form.raw))
    return _forever


async def _forever() -> None:
    await asyncio.Event().wait()


async def _then(feed: Job, close: Callable[[], None]) -> None:
    try:
        await feed()
    finally:
        close()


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


async def _linger(driver: Outlet, feed: Job) -> None:
    try:
        await feed()
    except asyncio.CancelledError:
        with contextlib.suppress(RefusedError):  # The driver has logged it.
            try:
                await asyncio.wait_for(driver.flush(), _LINGER)
            except TimeoutError:
                log.warning("stopping before %s acknowledged the last value", driver.url)
        raise
