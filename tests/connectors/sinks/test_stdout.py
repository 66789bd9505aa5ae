import asyncio
import contextlib
import json
import math
import os
from datetime import UTC, datetime

import msgpack
import numpy as np
import pytest

from aoi_service.connectors import Node
from aoi_service.connectors.sinks import stdout
from aoi_service.errors import AoiError
from aoi_service.reasons import Reason
from tests.connectors.pair import pair, running, until

KINDS = [
    (None, None),
    (True, True),
    (-(2**63), -(2**63)),
    (2**64 - 1, 2**64 - 1),
    (0.1, 0.1),
    ([math.nan, math.inf, -math.inf], ["NaN", "Infinity", "-Infinity"]),
    ("a\nb\x1b[2J\x9b\u2028é😀", "a\nb\x1b[2J\x9b\u2028é😀"),
    (b"\xff\x00", {"base64": "/wA="}),
    ({1: 2, None: 3, 1.5: 4}, {"1": 2, "null": 3, "1.5": 4}),
    ({b"\xff": {}}, {'{"base64": "/w=="}': {}}),
    (datetime(2020, 1, 2, tzinfo=UTC), "2020-01-02T00:00:00Z"),
    (msgpack.ExtType(5, b"\xff"), {"ext": 5, "base64": "/w=="}),
    (np.float32(0.5), 0.5),
    (np.arange(4).reshape(2, 2), [[0, 1], [2, 3]]),
    ("x" * 1_000_000, "x" * 1_000_000),
]


@contextlib.asynccontextmanager
async def printing(descriptor, scheme="udp"):
    async with (
        pair(scheme) as ends,
        ends.sender,
        running(stdout.drain(Node(reading=ends.receiver), descriptor)) as ends.task,
    ):
        yield ends


async def deliver(ends, value, stream="s"):
    ends.sender.publish(stream, value)
    await ends.sender.flush()


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


async def test_every_kind_of_value_is_one_line_of_plain_json(tmp_path):
    path = tmp_path / "out"
    with path.open("wb") as file:
        async with printing(file.fileno(), "tcp") as ends:
            for n, (value, _) in enumerate(KINDS):
                await deliver(ends, value, f'"\n\x1b{n}')
            await until(lambda: path.read_bytes().count(b"\n") == len(KINDS))
    lines = path.read_text("ascii").splitlines()
    assert all(line.isprintable() for line in lines)
    updates = [json.loads(line, parse_constant=refuse) for line in lines]
    assert [list(update) for update in updates] == [["stream", "seq", "age", "value"]] * len(KINDS)
    assert [update["value"] for update in updates] == [shown for _, shown in KINDS]
    assert updates[0]["stream"] == '"\n\x1b0'


async def test_a_removal_is_a_line_with_every_field_and_differs_from_a_null(tmp_path):
    path = tmp_path / "out"
    with path.open("wb") as file:
        async with printing(file.fileno()) as ends:
            await deliver(ends, None)
            await until(path.read_bytes)
            ends.sender.remove("s")
            await ends.sender.flush()
    null, removal = map(json.loads, path.read_text().splitlines())
    assert list(null) == ["stream", "seq", "age", "value"]
    assert 0 <= removal["age"] < 30
    assert removal == null | {"seq": null["seq"] + 1, "age": removal["age"], "removed": True}


async def test_a_reader_that_keeps_up_gets_every_update(tmp_path, monkeypatch):
    monkeypatch.setattr(stdout, "_SLOW", 60)  # A loaded machine is not a slow reader.
    with (tmp_path / "out").open("wb") as file:
        async with printing(file.fileno()) as ends:
            for n in range(200):
                await deliver(ends, n)
    lines = (tmp_path / "out").read_text().splitlines()
    assert [json.loads(line)["value"] for line in lines] == list(range(200))


@pytest.mark.parametrize("blocking", [True, False])
async def test_a_stopped_reader_delays_nothing_and_then_gets_the_newest(blocking):
    reader, writer = os.pipe()
    os.set_blocking(writer, blocking)

    async def read():
        data = await asyncio.to_thread(os.read, reader, 1 << 20)
        return [json.loads(line)["value"][0] for line in data.splitlines()]

    async with printing(writer) as ends:
        await deliver(ends, [-1])
        await until(lambda: ends.age > 0.05)
        for n in range(300):
            await deliver(ends, [n, "x" * 1000])
        await asyncio.sleep(2 * stdout._SLOW)
        assert len(await read()) < 60, "the pipe was filled with stale lines"
        assert await read() == [299]
    os.close(reader)
    os.close(writer)


async def test_a_reader_that_has_gone_ends_the_sink():
    reader, writer = os.pipe()
    async with printing(writer) as ends:
        for _ in range(10):
            await deliver(ends, "x" * 1000)
        os.close(reader)
        assert await ends.task is None
    os.close(writer)


async def test_a_full_disk_is_reported_and_tried_again(caplog):
    with open("/dev/full", "wb") as file:  # noqa: ASYNC230
        async with printing(file.fileno()) as ends:
            await deliver(ends, 1)
            await until(lambda: ends.receiver.core.dropped[Reason.SINK_ERROR] >= 2)
            await deliver(ends, 2)
    assert caplog.text.count("No space left on device") == 1


async def test_an_unwritable_stdout_is_an_error():
    with open(os.devnull, "rb") as file:  # noqa: ASYNC230
        async with printing(file.fileno()) as ends:
            await deliver(ends, 1)
            with pytest.raises(AoiError, match="cannot write to stdout: Bad file"):
                await ends.task
