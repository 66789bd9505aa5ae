import asyncio
import contextlib
import functools
import hashlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections import Counter

import psutil
import pytest

from aoi_service import Receiver, Sender
from aoi_service.connectors.sources.workload import Message, load_workload
from aoi_service.errors import InputError
from bench.netem.testbed import BenchError
from bench.state import needs, report, results, testbed
from bench.state.__main__ import main, parse, plan
from bench.state.cases import CASES, Link
from bench.state.downsample import LOAD, downsample, square_root_rates
from bench.state.run import ROOT
from bench.state.workloads import SYNTHETIC, as_line


@pytest.mark.parametrize(
    ("kind", "digest"), [("site", "daf8011efee1ac3e"), ("rover", "51b2131df9b3abf3")]
)
def test_a_seed_gives_the_workload_that_the_targets_were_set_on(kind, digest, tmp_path):
    messages = SYNTHETIC[kind](3, 2)
    text = "".join(as_line(message) + "\n" for message in messages)
    assert hashlib.sha256(text.encode()).hexdigest().startswith(digest)
    (tmp_path / "workload").write_text(text)
    assert load_workload(tmp_path / "workload") == messages


def out_of(link, data=()):
    """The way out of a test bed whose link began at time 100."""
    queue = testbed.Queue(link.model(data).start(0)[0], link.slot, began=100)
    return lambda size, now: (due := queue.offer(size, 100 + now)) and round(due - 100, 9)


def test_a_queue_serves_by_the_byte_and_drops_at_its_tail():
    offer = out_of(Link(kbit=8, delay=0.25, loss=0, buffer=1.5))
    assert [offer(500, now=1) for _ in range(4)] == [1.75, 2.25, 2.75, None]
    assert offer(250, now=10) == 10.5


def test_a_queue_with_slots_hands_packets_over_together():
    offer = out_of(Link(kbit=8, delay=0, loss=0, buffer=9, slot=0.5))
    assert [offer(200, now=1) for _ in range(3)] == [1.5, 1.5, 2]


def test_a_queue_loses_its_share():
    offer = out_of(Link(kbit=8, delay=0, loss=0.1, buffer=1))
    assert sum(offer(1, now) is None for now in range(5000)) == pytest.approx(500, rel=0.15)


def test_outages_count_from_the_workload_which_starts_4_s_after_the_link():
    offer = out_of(Link(kbit=8000, delay=0, loss=0, buffer=1, outage=(3, 2, 10)))
    assert [now for now in range(20) if offer(1, now) is None] == [7, 8, 17, 18]


def test_rows_replay_their_recordings(tmp_path):
    for name, text in {
        "carriers/b.txt": "100\nlost\n60",
        "mahimahi/ATT-LTE-driving-2016.up": "29000\n30500\n31000\n99000",
    }.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    offer = out_of(CASES["site-carrier"].link, [tmp_path])
    assert [offer(250, now) for now in (0.1, 0.3, 0.5)] == [0.151, None, 0.531]
    offer = out_of(CASES["site-lte-edge"].link, [tmp_path])
    assert [offer(60, now=0) for _ in range(2)] == [0.525, 1.025]
    offer = out_of(CASES["site-throttled"].link)
    assert sum(offer(1000, n / 100) is not None for n in range(1001)) in (149, 150)


def figures(age, **changes):
    own = dict.fromkeys(["wrong", "overruns", "link_late", "player_late", "sender_cpu"], 0)
    own |= {"added_age": age, "p99_added_age": age, "bytes_per_second": 900, "filled": 1}
    return own | {"least_rule_steps": 9, "upload_share": None} | changes


def test_only_aoi_is_repeated_and_its_figure_is_the_median_with_the_worst_faults():
    runs = plan(parse(["--case=site-lte", "--only=aoi", "--only=zenoh", "--runs=2"]))
    assert [(run.contender, run.seed) for run in runs] == [("aoi", 0), ("aoi", 1), ("zenoh", 0)]
    each = [figures(0.9), figures(0.1, wrong=2), figures(0.2, least_rule_steps=0)]
    both = results.combine(each)
    assert (both["added_age"], both["wrong"], both["least_rule_steps"]) == (0.2, 2, 0)
    assert results.combine([*each, {"error": "it stopped"}]) == {"error": "it stopped"}


def test_saved_results_are_merged_and_drawn(tmp_path, capsys):
    def save(name, **ages):
        own = {contender: results.combine([figures(age)]) for contender, age in ages.items()}
        row = {"upload": None, "tcp": "cubic", "link": {"buffer": 1}, "contenders": own}
        row |= {"target_age": 0.03, "target_bytes_per_second": None}
        rows = [
            row | {"case": case.name, "about": str(case.link), "moves": case.link.moves}
            for case in CASES.values()
        ]
        (tmp_path / name).write_text(json.dumps(rows))
        return f"--load={tmp_path / name}"

    files = save("old", aoi=0.5, zenoh=2), save("new", aoi=0.025)
    assert main([*files, f"--plot={tmp_path}/a.png"]) == 0
    assert "| 30.0 | 25.0 | 2,000 | met |" in capsys.readouterr().out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "new").write_text('[{"case": 1}]')
    with pytest.raises(InputError, match="not the output of"):
        main(list(files))


def test_rates_follow_the_square_root_rule_up_to_what_is_offered():
    offered, sizes = (
        {"small": 50, "large": 50, "rare": 1},
        {"small": 100, "large": 400, "rare": 100},
    )
    rates = square_root_rates(offered, sizes, budget=3100)
    assert rates == pytest.approx({"small": 10, "large": 5, "rare": 1})


def test_a_downsampled_workload_fits_the_link_and_ends_on_the_last_values():
    constants = [Message(0, f"constant/{number}", b"1") for number in range(300)]
    messages, rate = constants + SYNTHETIC["site"](0, 20), 12_000
    kept = downsample(messages, rate, seconds=20)
    assert {m.stream: m.payload for m in kept} == {m.stream: m.payload for m in messages}
    born = {(m.stream, m.payload): m.time for m in messages}
    assert all(m.time >= born[m.stream, m.payload] for m in kept)
    load = Counter()
    for message in kept:
        load[message.time // 5] += (len(message.payload) + 38) / 5 / rate
    assert [load[quarter] for quarter in range(4)] == pytest.approx([LOAD] * 4, abs=0.09)


def test_a_missing_recording_is_left_out_and_said(tmp_path, capsys):
    arguments = ["--case=rov-lte", "--case=rover-wifi", "--only=zenoh", "--only=zenoh-tuned"]
    (run,) = plan(parse([*arguments, "--buffer=0.05", f"--data={tmp_path}"]))
    assert (run.case.name, run.contender, run.case.link.buffer) == ("rover-wifi", "zenoh", 0.05)
    assert "rov-lte is left out: it needs the public recording" in capsys.readouterr().err


def test_it_names_what_the_machine_lacks(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(BenchError, match="need root"):
        needs.require(["aoi"], None)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr("shutil.which", lambda name: None if name == "iperf3" else name)
    with pytest.raises(BenchError, match="apt install iperf3"):
        needs.require(["aoi"], "cubic")


def test_each_target_can_be_missed():
    def misses(**changes):
        ours = {"added_age": 0.04, "bytes_per_second": 900, "wrong": 0} | changes
        row = {"target_age": 0.05, "target_bytes_per_second": 1000, "contenders": {"aoi": ours}}
        return report.misses(row)

    assert misses() == []
    assert misses(added_age=0.06) == ["added age"]
    assert misses(bytes_per_second=1001, wrong=1) == ["bytes", "last values"]
    assert misses(least_rule_steps=0) == ["rule steps"]
    assert misses(error="the sender stopped") == ["it failed"]


@pytest.fixture
def namespaces(program):
    program("ip")
    try:
        needs.require(["aoi"], None)
    except BenchError as error:
        pytest.skip(str(error))


def test_each_link_of_a_test_bed_has_its_own_delay_and_bytes_are_counted(namespaces):
    def echo(pipe):
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.bind(("", 7))
            pipe.send("ready")
            while True:
                sock.sendto(*sock.recvfrom(2000))

    def ask(pipe):
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            for link in (0, 1):
                sent = time.monotonic()
                sock.sendto(bytes(972), (testbed.address(1, link), 7))
                sock.recv(2000)
                pipe.send(time.monotonic() - sent)

    with contextlib.ExitStack() as cleanup:
        bed = testbed.Testbed(cleanup, [Link(800, 0.01, 0, 1), Link(800, 0.05, 0, 1)])
        bed.shape(time.monotonic())
        bed.far.fork(echo).recv()
        trips = bed.near.fork(ask)
        assert trips.recv() >= 2 * (0.01 + 0.01)
        assert trips.recv() >= 2 * (0.05 + 0.01)
        assert bed.totals()["bytes"] == 4000


def test_via_waits_for_its_interface_and_follows_its_new_address(namespaces):
    def exchange(pipe):
        async def run():
            url = f"udp://{testbed.address(1)}:7400?via=link0"
            async with Sender(url, f"tcp://{testbed.address(1)}:7400?via=absent0") as sender:
                for value in range(3):
                    sender.publish("s", value)
                    await sender.flush()
                    pipe.send([link.bytes_sent > 0 for link in sender._driver.links])
                    await asyncio.to_thread(pipe.recv)

        asyncio.run(run())

    def listen(pipe):
        async def run():
            async with Receiver("udp://0.0.0.0:7400", "tcp://0.0.0.0:7400", insecure=True):
                pipe.send("ready")
                await asyncio.Event().wait()

        asyncio.run(run())

    with contextlib.ExitStack() as cleanup:
        bed = testbed.Testbed(cleanup, [Link(800, 0.01, 0, 1)] * 2)
        bed.far.fork(listen).recv()
        bed.near.run("ip link set link1 down")
        sender = bed.near.fork(exchange)
        assert sender.recv() == [True, False]
        for step in (
            "link set link0 down\nlink set link1 name absent0\nlink set absent0 up\n"
            "route add 10.77.0.0/24 dev absent0 metric 9\n",
            "address flush dev absent0\naddress add 10.77.1.9/24 dev absent0\n"
            "route replace 10.77.0.0/24 dev absent0 metric 9\n",
        ):
            bed.near.run("ip -batch -", step)
            sender.send("go on")
            assert sender.poll(20)
            assert sender.recv() == [True, True]


def bench(*arguments, folder):
    command = [sys.executable, "-m", "bench.state", "--only=aoi", "--case=site-lte", *arguments]
    environment = os.environ | {"TMPDIR": str(folder)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # A shell's background job ignores Ctrl-C, and so would its children.
    heed = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    return subprocess.Popen(command, cwd=ROOT, env=environment, text=True, preexec_fn=heed, **pipes)


def test_a_short_run_from_end_to_end(namespaces, tmp_path):
    with bench("--duration=2", "--json", f"--plot={tmp_path}/a.png", folder=tmp_path) as process:
        output, errors = process.communicate()
    assert process.returncode == 0, errors
    (row,) = json.loads(output)
    figures = row["contenders"]["aoi"]
    assert CASES["site-lte"].link.delay < figures["added_age"] <= figures["p99_added_age"]
    assert figures["wrong"] == 0
    assert figures["bytes_per_second"] > 1000
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_ctrl_c_leaves_no_process_and_no_file(namespaces, tmp_path):
    def alive(processes):
        found = []
        for each in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                found += [each.cmdline()] * (each.status() != psutil.STATUS_ZOMBIE)
        return found

    with bench(folder=tmp_path) as process:
        family = []
        while not any("receive" in command for command in alive(family)):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
            family = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 130
    while alive(family):
        time.sleep(0.05)
    assert list(tmp_path.iterdir()) == []
