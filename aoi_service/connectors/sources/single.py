"""The sources that are given a stream's name, and that `--raw` and `--split-by` apply to.

A sampled source is read when the pacer allows an update. A pushed one makes values in its own
time, and each ages from then.
"""

import asyncio
import os
import sys
from collections.abc import Awaitable, Callable
from functools import partial

from aoi_service.connectors import Connector, Node
from aoi_service.connectors.sources import file, stdin, table
from aoi_service.connectors.sources.command import Command
from aoi_service.connectors.sources.device import gives_lines
from aoi_service.connectors.sources.function import load_function
from aoi_service.connectors.sources.lines import LineWriter
from aoi_service.connectors.sources.parsing import parse_contents
from aoi_service.connectors.sources.system import system_source
from aoi_service.errors import InputError


class Single(Connector):
    """Call `attach` before the daemon starts, so that a first sample is in the first packet."""

    pushed = False
    is_text = False
    """Whether `--split-by` can cut its whole output into lines."""
    _feed: Callable[[], Awaitable[None]] | None = None

    @property
    def path(self) -> str:
        """That of a file or a device, or else whatever messages may call it."""
        return self.target or self.kind

    def shared_input(self) -> str | None:
        """What it reads lines from, if a second reader would take some of them."""
        return None

    def attach(self, writer: LineWriter, split: bool) -> None:
        """With `split`, a command's output and a file's contents are lines too."""
        raise NotImplementedError

    async def source(self, node: Node) -> None:
        await (self._feed() if self._feed else asyncio.Event().wait())

    def _sample(self, read: Callable[[], bytes], writer: LineWriter, split: bool) -> None:
        if split:
            self._feed = partial(table.feed, read, writer)
        else:
            writer.node.sample(writer.stream, lambda: parse_contents(read(), writer.form.raw))


class System(Single):
    def attach(self, writer: LineWriter, split: bool) -> None:
        writer.node.sample(writer.stream, system_source())


class Python(Single):
    def attach(self, writer: LineWriter, split: bool) -> None:
        writer.node.sample(writer.stream, load_function(self.target))


class Stdin(Single):
    pushed = True

    def shared_input(self) -> str:
        return "stdin"

    def attach(self, writer: LineWriter, split: bool) -> None:
        if sys.stdin is None:
            raise InputError("stdin is closed: pipe lines into it, or choose another --source")
        self._feed = partial(stdin.feed, writer)


class Serial(Single):
    pushed = True

    @property
    def path(self) -> str:
        return self.target.partition("?")[0]

    def shared_input(self) -> str:
        return os.path.realpath(self.path)

    def attach(self, writer: LineWriter, split: bool) -> None:
        from aoi_service.connectors.sources.serial_port import feed, parse_address

        self._feed = partial(feed, parse_address(self.target), writer)


class Exec(Single):
    is_text = True

    def attach(self, writer: LineWriter, split: bool) -> None:
        self._command = Command(self.target)
        self._sample(self._command.read, writer, split)

    async def source(self, node: Node) -> None:
        try:
            await super().source(node)
        finally:
            self._command.close()


class File(Single):
    is_text = True

    def shared_input(self) -> str | None:
        return os.path.realpath(self.path) if gives_lines(self.path) else None

    def attach(self, writer: LineWriter, split: bool) -> None:
        file.check(self.path)
        if file.is_live(self.path):
            self._sample(partial(file.read, self.path), writer, split)
        else:
            self.pushed, self._feed = True, partial(file.feed, self.path, writer, split)
