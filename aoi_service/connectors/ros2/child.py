"""Starts the agent under a Python that has rclpy, and talks with it."""

import asyncio
import contextlib
import shutil
import socket
import subprocess
import sys
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any

from aoi_service.connectors.ros2.agent import pipe
from aoi_service.errors import AoiError

_START = (
    "import sys; sys.path.insert(0, sys.argv.pop(1)); from agent.main import main; "
    "sys.path[:] = filter(None, sys.path[1:]); main(*sys.argv[1:])"
)
"""It imports the agent without the rest of our package, which that Python may be unable to run."""

_EXIT = 0.5
"""Seconds that the agent gets to leave the ROS graph."""


class Agent:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self.domain = 0

    def send(self, *command: object) -> None:
        if not self._writer.is_closing():
            self._writer.write(pipe.pack(*command))

    async def drain(self) -> None:
        """Waits while the agent is behind."""
        with contextlib.suppress(ConnectionError):  # `hear` tells of it.
            await self._writer.drain()

    async def hear(self) -> tuple[Any, ...]:
        """Its next report, or nothing once it has ended."""
        try:
            (size,) = pipe.LENGTH.unpack(await self._reader.readexactly(pipe.LENGTH.size))
            return pipe.unpack(await self._reader.readexactly(size))
        except (asyncio.IncompleteReadError, ConnectionError):
            return ()


@contextlib.asynccontextmanager
async def start(python: str | None, domain: int | None, run: str) -> AsyncIterator[Agent]:
    """Raises AoiError if ROS cannot start."""
    usual = filter(None, map(shutil.which, [sys.executable, "python3", "/usr/bin/python3"]))
    tried = []
    for each in [python] if python else dict.fromkeys(usual):
        async with _running(each, domain, run) as agent:
            match await agent.hear():
                case "ready", number:
                    agent.domain = number
                    yield agent
                    return
                case "failed", why:
                    raise AoiError(f"ROS 2 cannot start: {why}")
                case "absent", why:
                    tried.append(f"{each} ({why})")
                case _:
                    tried.append(f"{each} (it stopped)")
    raise AoiError(
        "the ros2 bridge found no rclpy: source your ROS's setup.bash, or name its Python with "
        f"?python=PATH. It tried {', '.join(tried)}"
    )


@contextlib.asynccontextmanager
async def _running(python: str, domain: int | None, run: str) -> AsyncIterator[Agent]:
    ours, theirs = socket.socketpair()
    arguments = Path(__file__).parent, theirs.fileno(), "" if domain is None else domain, run
    with theirs:
        try:
            # Ctrl-C does not reach its own session, and our standard output may be a sink's.
            process = subprocess.Popen(  # noqa: ASYNC220 - only the fork blocks
                [python, "-c", _START, *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=sys.stderr,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        except OSError as error:
            ours.close()
            raise AoiError(f"the ros2 bridge cannot run {python}: {error.strerror}") from None
    reader, writer = await asyncio.open_connection(sock=ours)
    try:
        yield Agent(reader, writer)
    finally:
        writer.transport.abort()
        try:
            await asyncio.to_thread(process.wait, _EXIT)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
