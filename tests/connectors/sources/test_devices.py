import asyncio
import contextlib
import fcntl
import logging
import os
import sys
import termios
import threading

import pytest

from aoi_service.connectors.sources import device
from aoi_service.connectors.sources.attach import attach_sources
from aoi_service.connectors.sources.lines import Format
from aoi_service.errors import InputError
from aoi_service.reasons import Reason
from tests.connectors.pair import pair, running, until
from tests.connectors.sources.devices import Plug

PORTS = pytest.mark.parametrize("source", ["serial:{}?baud=4800", "file:{}"])


@contextlib.asynccontextmanager
async def sending(*sources, **form):
    async with pair() as ends:
        feed = attach_sources(sources, "s", ends.sender, Format(**form))
        async with ends.sender, running(feed()):
            yield ends


async def repeat(act, condition):
    """A port's reader takes only what comes after it has opened."""
    await until(lambda: condition() or act())


@PORTS
async def test_a_device_may_come_late_go_and_come_back(tmp_path, caplog, source):
    with Plug(tmp_path / "tty") as plug:
        async with sending(source.format(plug.path), split_by=("1",), raw=True) as ends:
            await until(lambda: "No such file" in caplog.text)
            for name in ("a", "b"):
                plug.plug()
                await until(lambda: not plug.echoes)
                line = f"{name},\x03\x04\x11\x13\x7f\xff".encode("latin-1")
                await repeat(
                    lambda line=line: plug.say(line + b"\r"),
                    lambda name=name, line=line: ends.values.get(f"s/{name}") == line,
                )
                plug.say(f"{name},last\rcut,7.".encode())
                await until(lambda name=name: ends.values[f"s/{name}"].endswith(b"last"))
                assert plug.heard() == b""
                assert plug.speed == (termios.B4800 if "baud" in source else termios.B38400)
                failures = ends.sender.core.dropped[Reason.SOURCE_ERROR]
                plug.unplug()
                await until(lambda n=failures: ends.sender.core.dropped[Reason.SOURCE_ERROR] > n)
            assert set(ends.values) == {"s/a", "s/b"}


@PORTS
async def test_a_line_under_way_at_the_open_is_dropped(tmp_path, monkeypatch, source):
    monkeypatch.setattr(device, "_QUIET", 30)
    with Plug(tmp_path / "tty").plug() as plug:
        async with sending(source.format(plug.path), split_by=("1",)) as ends:
            await repeat(lambda: plug.say(b"807.038,N\nwhole,1\n4"), lambda: ends.values)
            assert "s/807.038" not in ends.values


@PORTS
async def test_the_first_line_of_a_quiet_device_is_kept(tmp_path, caplog, source):
    caplog.set_level(logging.INFO)
    with Plug(tmp_path / "tty").plug() as plug:
        async with sending(source.format(plug.path)) as ends:
            await until(lambda: "reading lines" in caplog.text)
            plug.say(b"7.25\r")
            await until(lambda: ends.value == 7.25)


async def test_a_second_reader_of_a_port_is_told(tmp_path, caplog):
    with Plug(tmp_path / "tty").plug() as plug:
        async with sending(f"serial:{plug.path}"), sending(f"serial:{plug.path}"):
            await until(lambda: "another program has locked it" in caplog.text)
        with pytest.raises(InputError, match="two sources would read /dev/"):
            async with sending(f"serial:{plug.path}", f"file:{plug.path}"):
                pass


async def test_a_fifo_outlives_its_writers_and_its_file(tmp_path):
    path = tmp_path / "fifo"
    async with sending(f"file:{path}", split_by=("1",)) as ends:
        for name in ("a", "b"):
            os.mkfifo(path)
            for number in range(50):
                await asyncio.to_thread(path.write_text, f"{name}{number} 1\n")
            await asyncio.to_thread(path.write_text, f"{name} unfinished")
            await until(lambda name=name: f"s/{name}" in ends.values)
            path.unlink()
        assert len(ends.values) == 102
        path.write_text("c plain")
        await until(lambda: "s/c" in ends.values)


async def test_a_shells_process_substitution_is_a_pipe():
    reader, writer = os.pipe()
    async with sending(f"file:/dev/fd/{reader}") as ends:
        os.write(writer, b"1\n2")
        await until(lambda: ends.value == 1)
        os.close(writer)
        await until(lambda: ends.value == 2)
    os.close(reader)


async def test_a_stopped_source_leaves_no_thread(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    before = set(threading.enumerate())
    async with sending(f"file:{tmp_path}/fifo") as ends:
        await asyncio.to_thread((tmp_path / "fifo").write_text, "1")
        await until(lambda: ends.value == 1)
        (watcher,) = (t for t in set(threading.enumerate()) - before if t.name == "aoi-watch")
    await until(lambda: not watcher.is_alive())


@pytest.mark.parametrize("source", ["exec:cat {}", "file:{}"])
async def test_an_output_is_split_when_no_source_gives_lines(tmp_path, source):
    path = tmp_path / "table"
    async with sending(source.format(path), split_by=("1",)) as ends:
        await until(lambda: ends.sender.core.dropped[Reason.SOURCE_ERROR])
        for value in "12":
            path.write_text(f"a 0\rb {value}\ra {value}")
            await until(lambda v=value: ends.values == {"s/a": f"a {v}", "s/b": f"b {v}"})


async def test_an_output_stays_whole_beside_a_source_of_lines(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    async with sending(f"file:{tmp_path}/fifo", "t=exec:echo 45", split_by=("1",)) as ends:
        await asyncio.to_thread((tmp_path / "fifo").write_text, "a 1")
        await until(lambda: ends.values == {"s/a": "a 1", "t": 45})


async def test_exec_says_that_it_cannot_work_on_windows(monkeypatch):
    async with pair() as ends:
        with monkeypatch.context() as patch:
            patch.setattr(sys, "platform", "win32")
            with pytest.raises(InputError, match="exec: does not work on Windows"):
                attach_sources(["exec:date"], "s", ends.sender)


def claim(how, plug, folder, held):
    if how == "TIOCEXCL":
        fcntl.ioctl(plug.port, termios.TIOCEXCL if held else termios.TIOCNXCL)
    elif how == "flock":
        fcntl.flock(plug.port, fcntl.LOCK_EX if held else fcntl.LOCK_UN)
    else:  # A lock file that names no process is left over.
        (folder / f"LCK..{plug.path.resolve().name}").write_text(f"{1 if held else 1 << 30:10}\n")


@PORTS
@pytest.mark.parametrize("how", ["TIOCEXCL", "flock", "lock file"])
async def test_a_port_that_is_claimed_is_left_alone(tmp_path, caplog, monkeypatch, source, how):
    if how == "lock file":
        monkeypatch.setattr("aoi_service.connectors.sources.holders._LOCK_FOLDER", tmp_path)
    with Plug(tmp_path / "tty") as plug:
        claim(how, plug.plug(), tmp_path, held=True)
        plug.say(b"theirs\n")
        async with sending(source.format(plug.path)) as ends:
            await until(lambda: "another program" in caplog.text or "busy" in caplog.text)
            assert (plug.echoes, plug.speed) == (True, termios.B38400)
            assert os.read(plug.port, 99) == b"theirs\n"
            claim(how, plug, tmp_path, held=False)
            await repeat(lambda: plug.say(b"7\n"), lambda: ends.value == 7)


@PORTS
async def test_a_port_is_given_up_to_a_later_claim(tmp_path, caplog, source):
    with Plug(tmp_path / "tty") as plug:
        async with sending(source.format(plug.plug().path)) as ends:
            await repeat(lambda: plug.say(b"7\n"), lambda: ends.value == 7)
            claim("TIOCEXCL", plug, tmp_path, held=True)
            await until(lambda: "TIOCEXCL" in caplog.text)
