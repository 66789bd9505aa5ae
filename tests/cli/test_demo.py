import contextlib
import os
import re
import signal

import pytest

from aoi_service.cli.main import run
from aoi_service.lab.demo.race import Lag
from aoi_service.lab.demo.workloads import site
from aoi_service.lab.simulator.added_age import Window, measure
from bench.harness.daemons import Daemons

ROW = re.compile(r"^  (\S.*?) +([\d,]+) ms +(\d+) +([\d.]+) +([\d.]+)", re.MULTILINE)


def test_it_ends_with_what_it_measured_and_a_plot(tmp_path):
    with Daemons(tmp_path) as daemons:
        flags = ("--duration", "3s", "--plot", "demo.svg")
        demo = daemons.start("demo", *flags, http=True, env={"PYTHONIOENCODING": "ascii"})
        assert "<title>aoi" in demo.get("/")
        demo.wait_for(lambda: "site/north" in demo.get("/page/state"), "streams")
        assert demo.wait() == 0
    assert demo.http in demo.log
    assert "\x1b" not in demo.output + demo.log
    rows = [
        (name, *(float(figure.replace(",", "")) for figure in figures))
        for name, *figures in ROW.findall(demo.output)
    ]
    assert [row[0] for row in rows] == ["aoi", "every message", "timer 1 Hz"] * 2
    assert all(updates > 0 and size > 0 for _, _, updates, size, _ in rows)
    assert min(row[4] for row in rows[:3]) == min(row[4] for row in rows[3:]) == 1
    # What the links impose on any machine: their delay, and a queue for whoever sends too much.
    assert all(age >= 20 for _, age, *_ in rows)
    assert rows[4][1] > 2 * rows[1][1]
    assert rows[4][2] < rows[1][2]
    assert "added age (ms)" in (tmp_path / "demo.svg").read_text()


def test_on_a_terminal_it_is_live_and_ctrl_c_gives_the_table(tmp_path):
    screen, terminal = os.openpty()
    shown = b""
    with Daemons(tmp_path) as daemons:
        env = {"TERM": "xterm", "PYTHONIOENCODING": "utf-8"}
        demo = daemons.start(
            "demo", "--duration", "100s", stdout=terminal, stderr=terminal, env=env
        )
        os.close(terminal)
        while "█".encode() not in shown:
            shown += os.read(screen, 65536)
        demo.process.send_signal(signal.SIGINT)
        with contextlib.suppress(OSError):  # how a terminal reports its end
            while data := os.read(screen, 65536):
                shown += data
        assert demo.wait() == 0
    os.close(screen)
    assert b"age/least" in shown.rpartition(b"\x1b[?25h")[2], "no table after the cursor is back"


def test_its_meter_agrees_with_the_benchmarks():
    messages = site(0, 10, topics=1)
    sightings = [(time + 0.3, stream, value) for time, stream, value in messages[::2]]
    lag = Lag(0)
    events = [(time, lag.published, value) for time, _, value in messages]
    events += [(time, lag.arrived, value) for time, _, value in sightings if time < 10]
    for time, note, value in sorted(events, key=lambda event: event[0]):
        note(time, value)
    expected = measure(messages, sightings, Window(0, 0, 10)).mean
    assert lag.area(10) / 10 == pytest.approx(expected)
    assert expected > 0.25


@pytest.mark.parametrize(
    "flags",
    [
        ["--duration", "0"],
        ["--duration", "soon"],
        ["--http", "9400"],
        ["--plot", "absent/demo.png"],
    ],
)
def test_bad_flags_are_refused_before_the_run(flags, capsys):
    assert run(["demo", *flags]) == 2
    assert capsys.readouterr().err.count("\n") == 1
