"""Sources of queued streams: those that wait for room, and those that cannot."""

import asyncio
import contextlib
import os

import pytest

from aoi_service.connectors import Node, now
from aoi_service.connectors.sources import replay, stdin
from aoi_service.connectors.sources.attach import attach_sources
from aoi_service.connectors.sources.lines import Format, LineWriter
from aoi_service.connectors.sources.workload import Message
from aoi_service.errors import ExpiredError, InputError
from aoi_service.limits import MAX_QUEUE_BYTES, MAX_VALUE
from aoi_service.reasons import Reason
from tests.connectors.pair import running
from tests.ends import both_ends, eventually, new_receiver, new_sender, waiting

LARGE = 1 << 19
FIT = MAX_QUEUE_BYTES // LARGE
LINES = [b"%03d" % number + b"x" * LARGE for number in range(FIT + 4)]


async def read(take, count):
    return [await take() for _ in range(count)]


@contextlib.asynccontextmanager
async def stalled(**guarantees):
    """The reader takes a value only when the test does."""
    arrived = asyncio.Queue()
    async with both_ends("tcp", **guarantees) as (sender, receiver):
        with Node(reading=receiver).queued(arrived.put_nowait) as reader:

            async def take():
                reader.done(change := await arrived.get())
                return change

            yield sender, take


@pytest.mark.parametrize("kind", ["stdin", "fifo", "replay"])
async def test_a_source_that_can_wait_loses_nothing_to_a_full_queue(tmp_path, kind):
    os.mkfifo(fifo := tmp_path / "fifo")

    async def feed(sender):
        if kind == "replay":
            return await replay.feed([Message(0.0, "s", line) for line in LINES], Node(sender))
        if kind == "fifo":
            return await attach_sources([f"s=file:{fifo}"], "", sender, Format(raw=True))()
        with await asyncio.to_thread(fifo.open) as pipe:
            writer = LineWriter("s", Node(sender), Format(raw=True), "stdin")
            return await stdin.feed(writer, pipe.fileno())

    write = asyncio.to_thread(fifo.write_bytes, b"\n".join(LINES)) if kind != "replay" else None
    async with (
        stalled(queue=["s"]) as (sender, take),
        running(feed(sender)),
        running(write or asyncio.Event().wait()) as writing,
    ):
        await eventually(lambda: waiting(sender) >= FIT - 1)
        assert not writing.done()
        assert [each.value for each in await read(take, len(LINES))] == LINES
        assert not sender.core.dropped[Reason.QUEUE_FULL]


async def test_a_source_that_cannot_wait_counts_and_logs_what_it_drops(caplog):
    async with stalled(queue=["s"]) as (sender, take):
        LineWriter("s", Node(sender), Format(raw=True), "a port").publish(LINES, now())
        kept = len(LINES) - sender.core.dropped[Reason.QUEUE_FULL]
        assert kept == FIT - 1
        assert [each.value for each in await read(take, kept)] == LINES[:kept]
    assert "full" in caplog.text


async def test_split_lines_keep_their_order_across_streams_and_state_still_skips():
    async with stalled(queue=["s/[ab]"]) as (sender, take):
        lines = [b"%s %d" % (b"abbca"[n % 5 :][:1], n) for n in range(50)]
        LineWriter("s", Node(sender), Format(True, ("1",)), "a port").publish(lines, now())
        queued = [line for line in lines if line[:1] != b"c"]
        assert [each.value for each in await read(take, len(queued))] == queued
        await sender.flush()
        assert (sender.core.slots["s/c"].seq, sender.skipped) == (1, 9)


async def test_a_line_that_waited_in_the_pipe_does_not_pass_for_new():
    async with stalled(queue=["s"]) as (sender, take):
        writer = LineWriter("s", Node(sender), Format(raw=True), "stdin")
        writer.start()

        def publish():
            writer.publish(LINES[: FIT + 1], now(), wait=True)
            writer.publish([b"behind"], now(), wait=True)

        async with running(asyncio.to_thread(publish)):
            await eventually(lambda: waiting(sender) >= FIT - 1)
            full = now()
            await asyncio.sleep(0.3)
            last = (await read(take, FIT + 2))[-1]
        assert (last.value, last.born - last.uncertainty < full) == (b"behind", True)


async def test_a_queued_line_that_is_too_large_fails_stdin_after_the_rest(tmp_path):
    (tmp_path / "in").write_bytes(b"1\n" + b"x" * (MAX_VALUE + 1) + b"\n2\n")
    async with new_receiver() as receiver, new_sender(receiver, queue=["s"]) as sender:
        with (tmp_path / "in").open() as file, pytest.raises(InputError, match="a queued line"):
            await stdin.feed(LineWriter("s", Node(sender), Format(), "stdin"), file.fileno())
        assert receiver.held["s"].value == 2


async def test_a_queued_line_that_expires_fails_stdin(tmp_path):
    (path := tmp_path / "in").write_bytes(b"1\n2\n")
    os.utime(path, (0, 0))
    async with both_ends(queue=["s"], expire={"s": "1min"}) as (sender, receiver):
        with path.open() as file, pytest.raises(ExpiredError, match="2 of stdin's lines"):
            await stdin.feed(LineWriter("s", Node(sender), Format(), "stdin"), file.fileno())
        assert not receiver.held
