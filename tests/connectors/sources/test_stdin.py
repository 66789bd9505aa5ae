import asyncio
import os
import time

import pytest

from aoi_service.connectors import Node
from aoi_service.connectors.sources import stdin
from aoi_service.connectors.sources.lines import Format, LineWriter
from aoi_service.connectors.sources.parsing import LARGEST_INPUT
from aoi_service.errors import InputError
from aoi_service.limits import MAX_VALUE
from tests.connectors.pair import pair, running, until


def feed(ends, descriptor):
    return stdin.feed(LineWriter("s", Node(ends.sender), Format(), "stdin"), descriptor)


async def send_file(path, ends):
    with open(path, "rb") as file:  # noqa: ASYNC230
        async with ends.sender:
            await feed(ends, file.fileno())


@pytest.mark.parametrize(
    ("data", "value"),
    [
        (b'{"a": [1, 2.5, null]}\n', {"a": [1, 2.5, None]}),
        (b"1\n2\n3", 3),
        (b"not JSON\r\n\n  \n", "not JSON"),
        (b"25\xb0C\n", "25\ufffdC"),
        (b"89014103211118510720\n", "89014103211118510720"),
        (b'"\\ud800"\n', '"\\ud800"'),
        (b"[" * 100 + b"]" * 100, "[" * 100 + "]" * 100),
        ("7\r\n".encode("utf-8-sig"), 7),
        ("1\r\né\r\n".encode("utf-16"), "é"),
        (b"".join(b"%d\n" % n for n in range(100_000)), 99_999),
    ],
    ids=range(10),
)
async def test_the_last_line_is_delivered(tmp_path, data, value):
    (tmp_path / "in").write_bytes(data)
    async with pair() as ends:
        await send_file(tmp_path / "in", ends)
        assert ends.value == value


async def test_a_file_ages_from_its_modification(tmp_path):
    (tmp_path / "in").write_text("old\n")
    os.utime(tmp_path / "in", (0, time.time() - 3600))
    async with pair() as ends:
        await send_file(tmp_path / "in", ends)
        assert ends.age == pytest.approx(3600, abs=30)


async def test_no_input_ends_at_once_and_says_so(caplog):
    async with pair() as ends:
        await send_file(os.devnull, ends)
        assert ends.value is None
    assert "no line to send" in caplog.text


@pytest.mark.parametrize("size", [MAX_VALUE, 3 * LARGEST_INPUT])
async def test_a_huge_line_is_reported_and_blocks_nothing(tmp_path, caplog, size):
    (tmp_path / "in").write_bytes(b"x" * size + b"\nafter\n")
    async with pair() as ends:
        await send_file(tmp_path / "in", ends)
        assert ends.value == "after"
    assert "was not sent" in caplog.text


async def test_a_last_line_that_cannot_be_sent_is_an_error_after_the_one_before(tmp_path):
    (tmp_path / "in").write_bytes(b"before\n" + b"x" * MAX_VALUE)
    async with pair() as ends:
        with pytest.raises(InputError, match="fit"):
            await send_file(tmp_path / "in", ends)
        assert ends.value == "before"


async def test_tcp_carries_a_long_line(tmp_path):
    (tmp_path / "in").write_text("x" * 1_000_000)
    async with pair("tcp") as ends:
        await send_file(tmp_path / "in", ends)
        assert ends.value == "x" * 1_000_000


@pytest.mark.parametrize("kind", ["pipe", "non-blocking pipe", "terminal"])
async def test_a_silent_producer_ages(kind):
    reader, writer = os.openpty()[::-1] if kind == "terminal" else os.pipe()
    os.set_blocking(reader, kind != "non-blocking pipe")
    async with pair() as ends, ends.sender, running(feed(ends, reader)) as task:
        os.write(writer, b"one\n")
        await until(lambda: ends.value == "one")
        await asyncio.sleep(0.1)
        assert ends.age >= 0.1
        os.write(writer, b"two\n\x04" if kind == "terminal" else b"two\n")
        if kind == "terminal":
            await task
        os.close(writer)
        await task
        assert ends.value == "two"
    os.close(reader)
