import contextlib
import os
import sys
import time

import pytest

from aoi_service.connectors.sources.attach import attach_sources
from aoi_service.connectors.sources.command import Command
from aoi_service.connectors.sources.parsing import parse_contents
from aoi_service.connectors.sources.system import system_source
from aoi_service.errors import AoiError
from aoi_service.limits import MAX_VALUE
from aoi_service.reasons import Reason
from tests.connectors.pair import pair, running, until


@contextlib.asynccontextmanager
async def sending(source):
    async with pair() as ends:
        feed = attach_sources([source], "s", ends.sender)
        async with ends.sender, running(feed()):
            yield ends


def test_system_readings_agree_with_psutil():
    ours, theirs = system_source()(), system_source(portable=True)()
    assert ours.keys() == theirs.keys()
    assert ours["time"] == pytest.approx(time.time(), abs=30)
    assert ours["memory_percent"] == pytest.approx(theirs["memory_percent"], abs=5)
    assert ours["load"] == pytest.approx(theirs["load"], abs=2)
    assert ours["cpu_percent"] == pytest.approx(theirs["cpu_percent"], abs=10)


def test_system_sees_a_busy_processor():
    read = system_source()
    started = time.monotonic()
    while time.monotonic() - started < 1.2:
        reading = read()
    assert reading["cpu_percent"] >= round(50 / os.cpu_count(), 1)


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("""echo '{"a":' 1}""", {"a": 1}),
        ("echo one; echo two; echo noise >&2", "one\ntwo"),
        (r"printf '\377\330'", b"\xff\xd8"),
    ],
)
def test_a_commands_output_is_the_value(line, value):
    assert parse_contents(Command(line).read()) == value


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("echo half; echo no sensor >&2; exit 3", "status 3: no sensor"),
        ("no-such-program", "status 127.*not found"),
        ("cat", "printed nothing"),
        ("yes", "printed too much"),
    ],
)
def test_a_failing_command_says_why(line, said):
    with pytest.raises(AoiError, match=said):
        Command(line).read()


@pytest.mark.parametrize("line", ["sleep 600", "exec >&- 2>&-; sleep 600"])
def test_a_hung_command_is_killed(line):
    with pytest.raises(AoiError, match="ran for 100ms"):
        Command(line, timeout=0.1).read()


async def test_a_command_is_run_again_until_it_works(tmp_path, caplog):
    async with sending(f"exec:cat {tmp_path}/value") as ends:
        await until(lambda: "No such file" in caplog.text)
        for value in (1, 2):
            (tmp_path / "value").write_text(str(value))
            await until(lambda value=value: ends.value == value)


async def test_a_file_ages_from_its_modification_and_is_sent_once(tmp_path):
    path = tmp_path / "value"
    path.write_bytes('{\r\n"a": 1}\r\n'.encode("utf-16"))
    os.utime(path, (0, 0))
    async with sending(f"file:{path}") as ends:
        await until(lambda: ends.value == {"a": 1})
        assert ends.age == pytest.approx(time.time(), abs=30)
        (tmp_path / "new").write_text("renamed\n")
        (tmp_path / "new").replace(path)
        await until(lambda: ends.value == "renamed")
        assert ends.age < 30
        await until(lambda: ends.age > 0.3)
        assert ends.receiver.core.streams["s"].seq == 2


async def test_a_file_may_come_late_vanish_and_be_too_large(tmp_path, caplog):
    path = tmp_path / "value"
    async with sending(f"file:{path}") as ends:
        dropped = ends.sender.core.dropped
        await until(lambda: "No such file" in caplog.text)
        path.write_text("1")
        await until(lambda: ends.value == 1)
        path.unlink()
        await until(lambda: dropped[Reason.SOURCE_ERROR] == 2)
        path.write_text("x" * MAX_VALUE)
        await until(lambda: dropped[Reason.OVERSIZE])
        assert ends.value == 1
        path.write_text("2")
        await until(lambda: ends.value == 2)


async def test_a_kernel_file_is_sampled():
    async with sending("file:/proc/uptime") as ends:
        await until(lambda: ends.value)
        first = ends.value
        await until(lambda: ends.value != first)
        assert ends.age < 30


@pytest.mark.parametrize("name", ["plain", "coroutine", "sensor.read"])
async def test_a_function_from_the_current_directory(tmp_path, monkeypatch, name):
    (tmp_path / "my_sensors.py").write_text(
        "import types\n"
        "def plain(): return 'plain'\n"
        "async def coroutine(): return 'coroutine'\n"
        "sensor = types.SimpleNamespace(read=lambda: 'sensor.read')\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    async with sending(f"python:my_sensors:{name}") as ends:
        await until(lambda: ends.value == name)
    del sys.modules["my_sensors"]
