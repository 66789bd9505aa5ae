"""A file's path, size and time do not always tell whether it has changed, or is whole."""

import asyncio
import mmap
import os
import time

import pytest

from aoi_service.connectors.sources import file
from tests.connectors.pair import until
from tests.connectors.sources.test_devices import sending


def write_slowly(path, byte):
    with open(path, "wb", buffering=0) as picture:
        for _ in range(10):
            picture.write(bytes([byte]) * 500)
            time.sleep(0.002)


@pytest.mark.parametrize("anew", [False, True])
async def test_a_file_that_is_written_in_place_arrives_whole(tmp_path, anew):
    write_slowly(path := tmp_path / "camera.jpg", 0x80)
    async with sending(f"file:{path}") as ends:
        await until(lambda: ends.value)
        seen = []
        ends.receiver.watchers.append(lambda _: seen.append(ends.value))
        for byte in range(0x81, 0x89):
            if anew:
                path.unlink()
            await asyncio.to_thread(write_slowly, path, byte)
            await until(lambda byte=byte: ends.value == bytes([byte]) * 5000)
    assert {len(each) for each in seen} == {5000}


async def test_a_writer_that_never_rests_between_versions_gives_no_part_of_one(
    tmp_path, monkeypatch
):
    """The source's clock moves only with the writes, so that no pause makes one too long."""

    def write_on():
        moment = file.now()
        with monkeypatch.context() as patch:
            patch.setattr(file, "now", lambda: moment)
            for byte in range(0x81, 0xC0):
                write_slowly(path, byte)
                moment += 0.02

    monkeypatch.setattr("aoi_service.connectors.sources.writes._LONGEST_WRITE", 0.5)
    write_slowly(path := tmp_path / "camera.jpg", 0x80)
    async with sending(f"file:{path}") as ends:
        await until(lambda: ends.value)
        seen = []
        ends.receiver.watchers.append(lambda _: seen.append(ends.value))
        await asyncio.to_thread(write_on)
        await until(lambda: ends.value == b"\xbf" * 5000)
    assert {len(each) for each in seen} == {5000}


async def test_a_writer_that_never_closes_the_file_is_heard(tmp_path, monkeypatch):
    monkeypatch.setattr("aoi_service.connectors.sources.writes._LONGEST_WRITE", 0.1)
    with (path := tmp_path / "level").open("wb", buffering=0) as level:
        async with sending(f"file:{path}") as ends:
            for value in (1, 2, 3):
                os.pwrite(level.fileno(), b"%d" % value, 0)
                await until(lambda value=value: ends.value == value)


def test_with_no_word_of_a_close_it_waits_for_quiet_but_not_for_ever():
    from aoi_service.connectors.sources.writes import Progress, State

    progress = Progress(0)
    looks = [(0, True), (0.01, True), (0.02, False), (0.05, False), (0.06, True)]
    looks += [(0.5, True), (1.1, True), (1.11, True), (1.2, False), (1.21, True)]
    whole = [now for now, moved in looks if progress.is_whole(now, State.UNKNOWN, moved)]
    assert whole == [0.05, 1.1, 1.11, 1.2]


async def test_a_change_that_moves_neither_size_nor_time_is_sent_as_new(tmp_path):
    (path := tmp_path / "level").write_bytes(b"1")
    with path.open("r+b") as level, mmap.mmap(level.fileno(), 1) as mapped:
        mapped[:] = b"2"
        os.utime(path, (1e9, 1e9))
        async with sending(f"file:{path}") as ends:
            await until(lambda: ends.value == 2)
            assert ends.age > 1e6
            mapped[:] = b"3"
            os.utime(path, (1e9, 1e9))
            await until(lambda: ends.value == 3)
            assert ends.age < 30


@pytest.mark.parametrize("late", [False, True])
async def test_a_kernel_file_is_fresh_wherever_it_is_mounted(tmp_path, monkeypatch, caplog, late):
    monkeypatch.setattr(file.os.path, "realpath", str)  # So the link stands for a mount.
    if not late:
        (tmp_path / "proc").symlink_to("/proc")
    async with sending(f"file:{tmp_path}/proc/uptime") as ends:
        if late:
            await until(lambda: "No such file" in caplog.text)
            (tmp_path / "proc").symlink_to("/proc")
        await until(lambda: ends.value)
        first = ends.value
        await until(lambda: ends.value != first)
        assert ends.age < 30
