import asyncio
import contextlib
import io
import os
import pty
import re
import select
import termios
from types import SimpleNamespace

import pytest
from rich.cells import cell_len
from rich.console import Console

from aoi_service.cli import main, top
from aoi_service.cli.sparkline import sparkline
from aoi_service.cli.top_board import Board
from aoi_service.cli.top_rates import Count
from aoi_service.cli.top_text import shortened
from aoi_service.net.address import parse_url
from aoi_service.net.link_url import parse_links
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.subscriber import SubscriberDriver
from aoi_service.observe.http import serve_http
from bench.harness.daemons import Daemons, free_port, wait_until
from tests.ends import both_ends, deliver, eventually, new_sender


def test_a_sparkline_runs_from_zero_to_the_largest_shown():
    assert sparkline([99, 0, 1, None, 7], 4) == "▁▂ █"
    assert sparkline([0, 0], 3) == " ▁▁"
    assert sparkline([1], 0) == ""


def listing(age, updates, name="pose"):
    stream = {"stream": name, "age": age, "average_age": 0.1, "updates": updates, "value": "x" * 99}
    stream |= {"seq": updates, "clock_uncertainty": None, "link_up": False}
    return {"role": "receiver", "connections": 1, "count": 1, "streams": [stream]}


def lines(board, width, height=None):
    console = Console(file=io.StringIO(), width=width)
    console.print(board.render(width, height))
    return console.file.getvalue().splitlines()


def test_each_of_a_senders_links_has_a_line():
    board = Board("http://daemon")
    link = {"link": "lte\x1b", "up": True, "idle": False, "rtt": 0.07, "loss": 0.01, "first": 0.8}
    link |= {"bytes_received": 0, "budget_left_bytes": 2e6, "budget_left_updates": None}
    link |= {"budget": "50MB/day"}
    sender = {"role": "sender", "rtt": 0.07, "threshold": 0.01, "window": 8}
    for time in (0, 1):
        links = [link | {"bytes_sent": 500 * time}]
        links.append(links[0] | {"link": "sat", "idle": True, "budget_left_bytes": 0})
        board.add(time, listing(1, 1) | sender | {"links": links})
    _, _, lte, sat, titles, _ = lines(board, 110)
    assert lte.endswith(
        "up, rtt 70ms, loss 1.0%, first 80%, out 500B/s, budget 50MB/day (2MB saved up)"
    )
    assert "\x1b" not in lte
    assert sat.startswith("link sat: standby")
    assert sat.endswith("budget 50MB/day (used as it is earned)")
    assert titles.startswith("STREAM")
    assert board.rows(24) == 19


def test_a_row_has_the_rate_and_the_rising_age_and_survives_a_restart():
    board = Board("http://daemon")
    for second, age in enumerate([0, 1, 7]):
        board.add(second, listing(age, 20 * second))
    assert lines(board, 100)[-1].split()[:7] == ["pose", "7s", "100ms", "20.0", "-", "down", "▁▂█"]
    board.add(3, listing(0, -1))
    assert lines(board, 100)[-1].split()[3] == "-"


def test_a_senders_gamma_and_window_fit_a_narrow_terminal():
    board = Board("http://127.0.0.1:9401")
    sender = {"role": "sender", "rtt": 0.0712, "threshold": 0.01, "window": 8}
    board.add(0, listing(1, 1) | sender | {"rule_threshold": 0.0345})
    assert "window 8, γ 34.5ms" in lines(board, 80)[0]


def busy_sender(second, link_rate):
    streams = [
        listing(0.1, second, name)["streams"][0] | {"bytes": size * second}
        for name, size in (("scan", 1500), ("pose", 100))
    ]
    figures = {"rtt": 0.1, "threshold": 0.1, "window": 1, "link_rate": link_rate, "moving": 88}
    figures |= {"bytes_sent": 2000 * second, "bytes_received": 40 * second, "count": 2779}
    return {"role": "sender", "weighted_mean_age": 0.25, "streams": streams, **figures}


@pytest.mark.parametrize(("rate", "link"), [(2400, "about 2.4kB/s"), (1e9, "mostly idle")])
def test_it_shows_who_takes_the_link_and_only_a_rate_that_was_put_to_the_test(rate, link):
    board = Board("http://daemon")
    for second in range(3):
        board.add(second, busy_sender(second, rate))
    summary, traffic, _, scan, pose = lines(board, 120)
    assert "2,779 streams (the busiest 2)" in summary
    assert traffic.startswith(f"88 moving, mean age 250ms, out 2kB/s, in 40B/s, link {link}")
    assert (scan.split()[4:6], pose.split()[4:6]) == (["1.5kB", "75.0%"], ["100B", "5.0%"])
    board.add(3, listing(0, 0))  # A released daemon takes the address.
    assert board.ranking == "stalest"
    assert "SHARE" not in "".join(lines(board, 120))


@pytest.mark.parametrize("width", [30, 50, 64, 80, 200])
def test_a_long_name_leaves_room_for_the_age_at_any_width(width):
    board = Board("http://daemon")
    board.add(0, listing(0.123, 1, "温度" * 40 + "/7"))
    shown = lines(board, width)
    assert len(shown) == 4
    assert max(map(cell_len, shown)) <= width
    assert shown[-1].split()[0].endswith("温度/7")
    assert {"123ms", "down"} <= set(shown[-1].split())


@pytest.mark.parametrize("width", [24, 40])
@pytest.mark.parametrize(
    "boats",
    [
        ("aurora", "borealis"),
        ("fleet/north/aurora", "fleet/north/borealis"),
        ("aurora-of-southampton-harbour", "borealis-of-southampton-harbour"),
    ],
)
def test_two_boats_long_names_say_whose_they_are(boats, width):
    names = [f"{boat}/N/c0619ab1/battery/512/History/TimeSinceLastFullCharge" for boat in boats]
    first, second = shortened(names, width)
    assert ("aurora" in first, "borealis" in second) == (True, True)
    assert first.endswith("FullCharge")
    assert max(map(cell_len, (first, second))) <= width
    assert "aurora" in shortened(names[:1], width, boats)[0]


@pytest.mark.parametrize("gap", [0.05, 1.3, 4.0])
def test_a_rate_is_steady_however_far_apart_the_packets_are_and_falls_when_they_stop(gap):
    count, rates = Count(), {}
    for look in range(120):
        count.add(now := look / 2, 300 * gap * (min(now, 40) // gap))
        rates[now] = count.rate
    assert [rates[look / 2] for look in range(20, 80)] == pytest.approx([300] * 60, rel=0.15)
    assert rates[50] == 0


def test_a_sender_counts_a_value_once_and_gives_no_age_for_one_that_never_arrived():
    board = Board("http://daemon")
    for second in range(3):
        answer = busy_sender(second, None)
        answer["streams"][0] |= {"seq": 10 * second, "updates": 20 * second}
        answer["streams"][1] |= {"delivered": False}
        board.add(second, answer)
    scan, pose = (line.split() for line in lines(board, 120)[-2:])
    assert (scan[1:4], pose[1:3]) == (["100ms", "100ms", "10.0"], ["-", "-"])


def test_a_large_rare_value_has_its_share_between_two_arrivals():
    board = Board("http://daemon")
    for second in range(3):
        answer = busy_sender(second, None) | {"bytes_sent": 1000 * second}
        answer["streams"][0] |= {"bytes": 600_000, "byte_rate": 19_000}
        board.add(second, answer)
    scan, pose = (line.split()[4:6] for line in lines(board, 120)[-2:])
    assert (scan, pose) == (["19kB", "95.0%"], ["100B", "0.5%"])


def test_senders_in_trouble_keep_their_lines_in_a_small_terminal():
    sender = {"id": 1, "up": True, "age": 0.5, "source_age": 0.1, "link_age": 0.4, "rtt": 0.07}
    sender |= {"links": [], "state": "ok", "verdict": "healthy"}
    ill = sender | {"name": "a\x1b", "state": "link_full", "verdict": "link full: \x07 takes 81%"}
    senders = [ill, *(sender | {"name": f"robot-{number}"} for number in range(19))]
    board = Board("http://daemon")
    board.add(0, listing(1, 1) | {"senders": senders, "sender_states": {"link_full": 1, "ok": 19}})
    assert lines(board, 100, 24)[2:4] == [
        r"sender a\x1b: link full: \x07 takes 81%; "
        "mean age 500ms (source 100ms, link 400ms), rtt 70ms",
        "19 other senders: all healthy",
    ]
    assert board.rows(24) == 24 - 5
    assert sum(line.startswith("sender ") for line in lines(board, 100)) == 20


@pytest.fixture
def run_top(capsys, monkeypatch):
    monkeypatch.setattr(top, "_PERIOD", 0.01)

    async def run(*args):
        status = await asyncio.to_thread(main.run, ["top", *map(str, args)])
        return status, "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(("end", "summary"), [(0, "threshold"), (1, "1 connection")])
async def test_piped_it_prints_one_plain_table_of_either_end(run_top, end, summary):
    async with both_ends() as ends, serve_http(ends[end], "127.0.0.1:0") as url:
        await deliver(ends[0], {"[bold]a\x1b[2J": b"21.5\x07", "b": {"°C": 1}})
        status, output = await run_top(url)
    assert status == 0
    assert summary in output
    first, second = (line.split() for line in output.splitlines()[4:])
    assert (first[0], first[-1]) == (r"[bold]a\x1b[2J", r"21.5\x07")
    assert second[-2:] == ['{"°C":', "1}"]


@pytest.mark.parametrize("start", [0.2, 1.9, 3.7])
async def test_piped_it_waits_for_a_narrow_links_packets(run_top, monkeypatch, start):
    """1,200 bytes leave every 4 s, on a clock that only its own sleeps move."""
    clock = SimpleNamespace(now=start, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)

    def look(*_):
        return busy_sender(0, 300) | {"rtt": 4.0, "bytes_sent": 1200 * (clock.now // 4)}

    monkeypatch.setattr(top, "time", clock)
    monkeypatch.setattr(top._Daemon, "look", look)
    assert "out 300B/s, in 0B/s, link about 300B/s" in (await run_top("127.0.0.1:9"))[1]


async def test_a_sender_that_subscribes_has_a_table_for_each_direction(run_top):
    hub = ReceiverDriver([parse_url("udp://127.0.0.1:0", listen=True)], share=["*"])
    async with hub, new_sender(hub) as sender, new_sender(hub) as operator:
        way_back = SubscriberDriver(parse_links([str(hub.urls[0])]), ["*"], beside=sender.core)
        async with way_back, serve_http(sender, "127.0.0.1:0", way_back=way_back) as url:
            await deliver(sender, {"pose": "here"})
            await deliver(operator, {"goal": "there"})
            await eventually(lambda: way_back.streams)
            sent, received = (await run_top(url))[1].split("received by subscription")
    assert re.search(r"\npose .* here\n$", sent)
    assert re.search(r"\ngoal .* there\n$", received)


async def test_the_stalest_that_it_asks_for_are_streams_that_should_move():
    async with both_ends() as (sender, receiver), serve_http(receiver, "127.0.0.1:0") as url:
        await deliver(sender, {"setting": 0, "pose": 0})
        await deliver(sender, {"pose": 1})
        daemon, board = top._Daemon(str(url), None), Board(str(url))
        board.add(0, await asyncio.to_thread(daemon.look))
        board.order = "stalest"
        board.add(1, await asyncio.to_thread(daemon.look, board.ranking, 1))
    shown = lines(board, 200)
    assert "(the stalest 1)" in shown[0]
    assert shown[-2].split()[:5] == ["STREAM", "AGE", "MEAN", "SOURCE", "+LINK"]
    assert shown[-1].startswith("pose")
    assert "VALUE" in lines(board, 100)[-2]


async def test_values_are_shown_only_with_the_token(run_top, tmp_path):
    right, wrong = tmp_path / "right", tmp_path / "wrong"
    right.write_text("r" * 16)
    wrong.write_text("w" * 16)
    async with both_ends() as ends, serve_http(ends[1], "127.0.0.1:0", right) as url:
        await deliver(ends[0], {"pose": "secret"})
        assert "secret" in (await run_top(url, "--http-token-file", right))[1]
        status, output = await run_top(url)
        assert (status, "pose" in output, "secret" in output) == (0, True, False)
        status, output = await run_top(url, "--http-token-file", wrong)
        assert (status, "refuses the token" in output) == (2, True)
        status, output = await run_top(f"{url}/elsewhere")
        assert (status, "status 404" in output) == (1, True)


@pytest.mark.parametrize(
    ("url", "status", "cause"),
    [
        ("udp://127.0.0.1:7400", 2, "--http"),
        ("http://[", 2, "--http"),
        ("127.0.0.1:{port}", 1, "refused"),
    ],
)
async def test_a_wrong_address_is_one_line(run_top, url, status, cause):
    outcome, output = await run_top(url.format(port=free_port()))
    assert (outcome, output.count("\n")) == (status, 1)
    assert cause in output


def test_in_a_terminal_it_outlives_the_daemon_and_q_restores_the_modes(tmp_path):
    ours, theirs = pty.openpty()
    modes, screen = termios.tcgetattr(theirs), bytearray()

    def shows(text):
        while select.select([ours], [], [], 0)[0]:
            screen.extend(os.read(ours, 65536))
        return text.encode() in screen

    with contextlib.ExitStack() as cleanup, Daemons(tmp_path) as daemons:
        cleanup.callback(os.close, ours)
        cleanup.callback(os.close, theirs)
        receiver = daemons.receive("--sink", "none", http=True)
        daemons.send(receiver.url, "--stream", "pose", "--max-rate", "10")
        env = {"TERM": "xterm", "COLUMNS": "160", "LINES": "9", "PYTHONUTF8": "1"}
        view = daemons.start("top", receiver.http, env=env, preexec_fn=lambda: os.login_tty(theirs))
        wait_until(lambda: shows("pose") and shows("█"))
        receiver.kill()
        wait_until(lambda: shows("still trying"))
        os.write(ours, b"q")
        wait_until(lambda: shows("\x1b[?1049l"))
        assert view.wait() == 0
        assert termios.tcgetattr(theirs) == modes
