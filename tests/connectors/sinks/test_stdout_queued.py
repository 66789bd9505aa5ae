"""Queued streams and expiry at the stdout sink."""

import asyncio
import contextlib
import json
import os
import time

from aoi_service.connectors import Node
from aoi_service.connectors.sinks import stdout
from aoi_service.reasons import Reason
from tests.connectors.pair import running
from tests.ends import both_ends, deliver, eventually, waiting


class Pipe:
    def __init__(self):
        self.read_end, self.write_end = os.pipe()
        os.set_blocking(self.read_end, False)
        self._data = b""

    def lines(self):
        """All that has been written so far."""
        with contextlib.suppress(BlockingIOError):
            self._data += os.read(self.read_end, 1 << 20)
        return [json.loads(line) for line in self._data.split(b"\n")[:-1]]


@contextlib.asynccontextmanager
async def printing(**guarantees):
    pipe = Pipe()
    with open(pipe.read_end), open(pipe.write_end, "w"):  # noqa: ASYNC230
        async with (
            both_ends(**guarantees) as (sender, receiver),
            running(stdout.drain(Node(reading=receiver), pipe.write_end)),
        ):
            yield sender, receiver, pipe


async def test_a_slow_reader_pushes_back_and_then_gets_every_line_in_order():
    async with printing(queue=["e/*"]) as (sender, receiver, pipe):
        for number in range(600):
            sender.publish(f"e/{number % 3}", number)
        sender.remove("e/0")
        await eventually(lambda: waiting(receiver))
        sender.publish("state", 1)
        await sender.flush(["state"])
        assert waiting(sender)
        await eventually(lambda: len(pipe.lines()) == 602)
        events = [line for line in pipe.lines() if line["stream"] != "state"]
        assert [line["value"] for line in events] == [*range(600), None]
        assert events[-1]["removed"]
        await sender.flush()


async def test_what_expires_behind_an_unread_line_is_not_written_and_shows_as_a_gap():
    async with printing(queue=["cmd"], expire={"cmd": "1s", "set": "1s"}) as ends:
        sender, receiver, pipe = ends
        await deliver(sender, {"state": 0})
        for name in ("cmd", "cmd", "set"):
            sender.publish(name, "late")
        await asyncio.sleep(1.1)
        await eventually(lambda: pipe.lines() and receiver.core.dropped[Reason.EXPIRED] >= 3)
        sender.publish("cmd", "in time")
        await eventually(lambda: len(pipe.lines()) > 1)
        _, line = pipe.lines()
        assert (line["value"], line["missed"]) == ("in time", 2)
        assert 0 < time.time() + 1 - line["expires"] < 30


async def test_a_new_sink_replays_no_command(tmp_path):
    async with both_ends(queue=["event"], expire={"set": "1s"}) as (sender, receiver):
        with Node(reading=receiver).queued(lambda change: reader.done(change)) as reader:
            await deliver(sender, {"event": 1, "state": 1, "set": 1})
        await eventually(lambda: receiver.held["set"].expired)
        with (tmp_path / "out").open("wb") as file:
            async with running(stdout.drain(Node(reading=receiver), file.fileno())):
                await deliver(sender, {"event": 2})
                await eventually(lambda: (tmp_path / "out").read_text().count("\n") > 1)
    lines = map(json.loads, (tmp_path / "out").read_text().splitlines())
    assert sorted((line["stream"], line["value"]) for line in lines) == [("event", 2), ("state", 1)]
