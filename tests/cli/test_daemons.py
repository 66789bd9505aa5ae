"""`aoi send` and `aoi receive` as real processes."""

import contextlib
import csv
import json
import os
import resource
import signal
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from aoi_service.net.keyfile import create_key
from bench.harness.daemons import AOI, Daemons, free_port, wait_until

PIPE = subprocess.PIPE


@pytest.fixture
def daemons(tmp_path):
    with Daemons(tmp_path) as started:
        yield started


def redirected(redirection):
    return ("sh", "-c", f'exec "$@" {redirection}', "sh", *AOI)


def port_of(url):
    return int(url.rpartition(":")[2])


@pytest.mark.parametrize(("scheme", "how"), [("udp", signal.SIGTERM), ("tcp", signal.SIGINT)])
def test_defaults_across_a_link_then_a_clean_stop(daemons, tmp_path, scheme, how):
    create_key(tmp_path / "key")
    receiver = daemons.receive("--key-file", "key", url=f"{scheme}://127.0.0.1:0", http=True)
    link = daemons.link(receiver.url, '[forward]\ndelay = "20ms"')
    sender = daemons.send(link.url, "--record", "r.csv", env={"AOI_KEY_FILE": "key"})
    update = receiver.wait_for_update(lambda update: update["seq"] >= 5)
    assert update["stream"] == socket.gethostname()
    assert 0 < update["value"]["memory_percent"] < 100
    for daemon in (sender, receiver):
        loaded = Path(f"/proc/{daemon.process.pid}/maps").read_text()
        assert "uvloop" in loaded
        assert "numpy" not in loaded

    with contextlib.ExitStack() as idle_clients:
        for url in [receiver.http] + [receiver.url, link.url] * (scheme == "tcp"):
            idle_clients.enter_context(socket.create_connection(("127.0.0.1", port_of(url))))
        for daemon in (sender, link, receiver):
            assert daemon.stop(how) == 0
            assert all(" info " in line for line in daemon.log.splitlines()), daemon.log
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    assert min(float(row["rtt_s"]) for row in rows) >= 0.02


def test_a_record_makes_the_sender_ask_for_its_acks(daemons, tmp_path):
    receiver = daemons.receive()
    # ACKs that a busy host delays pass for a narrow way back, where even a record gets few.
    wide = (
        "import runpy; from aoi_service.pacing.controllers import acks; acks.REVERSE_WAITS = 0.0;"
        "runpy.run_module('aoi_service', run_name='__main__')"
    )
    flags = "--record", "r.csv", "--max-rate", "200"
    sender = daemons.send(receiver.url, *flags, prefix=(sys.executable, "-c", wide))
    receiver.wait_for_update(lambda update: update["seq"] >= 400)
    assert sender.stop() == 0
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    # Without --record it is about one in eight.
    assert len(rows) > 0.5 * int(rows[-1]["seq"])


def test_the_last_line_reaches_a_receiver_that_starts_later_without_uvloop(daemons, tmp_path):
    (tmp_path / "uvloop.py").write_text("raise ImportError")
    url, env = f"udp://127.0.0.1:{free_port()}", {"PYTHONPATH": str(tmp_path)}
    sender = daemons.send(url, "--source", "stdin", stdin=PIPE, env=env)
    sender.write('1\n{"last": true}')
    sender.process.stdin.close()
    sender.wait_for_log("no answer from")
    receiver = daemons.receive(url=url, env=env)
    assert sender.wait() == 0
    assert receiver.stop() == 0
    [update] = receiver.updates()
    assert update["value"] == {"last": True}
    assert update["age"] > 2


def test_a_wrong_key_is_named_at_both_ends(daemons, tmp_path):
    create_key(tmp_path / "right")
    wrong = create_key(tmp_path / "wrong")
    receiver = daemons.receive("--key-file", "right")
    flags = ("--key-file", "wrong", "--source", "stdin")
    sender = daemons.send(receiver.url, *flags, stdin=PIPE, http=True)
    assert sender.metric("aoi_updates_total") is None
    sender.write("secret\n")
    sender.wait_for(lambda: sender.metric("aoi_updates_total") == 0, "the line to be read")
    sender.wait_for_log("the keys differ")
    receiver.wait_for_log(f"key {wrong.id.hex()}, which is in no --key-file")
    assert sender.stop() == 0
    assert "stopping before" in sender.log
    assert receiver.output == ""


def test_a_port_in_use_gets_one_line(daemons):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        for flags in ([f"tcp://{address}"], ["udp://127.0.0.1:0", "--http", address]):
            receiver = daemons.run("receive", *flags)
            assert receiver.wait() == 1
            [line] = receiver.log.splitlines()
            assert f"{address}: Address already in use" in line


def test_closed_standard_streams(daemons):
    url = f"udp://127.0.0.1:{free_port()}"
    no_out = daemons.run("receive", url, prefix=redirected(">&-"))
    assert (no_out.wait(), no_out.log.count("\n")) == (2, 1)
    assert "stdout is closed" in no_out.log
    no_in = daemons.run("send", url, "--source", "stdin", prefix=redirected("<&-"))
    assert (no_in.wait(), no_in.log.count("\n")) == (2, 1)
    assert "stdin is closed" in no_in.log

    receiver = daemons.receive(url=url, stdout=PIPE)
    sender = daemons.send(url, prefix=redirected("<&- >&- 2>&-"))
    assert json.loads(receiver.process.stdout.readline())["seq"] >= 1
    receiver.process.stdout.close()
    assert receiver.wait() == 0
    assert all(" info " in line for line in receiver.log.splitlines())
    assert sender.stop() == 0


def test_a_full_pipe_on_stdout_and_stderr_delays_neither_acks_nor_a_stop(daemons):
    reader, writer = os.pipe()
    os.write(writer, bytes(65536))
    url = f"udp://127.0.0.1:{free_port()}"
    receiver = daemons.start("receive", url, stdout=writer, stderr=writer)
    sender = daemons.send(url, "--source", "stdin", stdin=PIPE)
    sender.process.communicate(b"value\n", timeout=30)
    assert (sender.wait(), receiver.stop()) == (0, 0)
    os.close(reader)
    os.close(writer)


def test_a_stop_ends_a_hung_command_and_a_blocked_loop(daemons, tmp_path):
    (tmp_path / "stuck.py").write_text(
        "import time\nasync def read():\n    print('stuck', flush=True)\n    time.sleep(600)"
    )

    def few_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, 512))

    receiver = daemons.receive("--sink", "none", preexec_fn=few_files)
    assert resource.prlimit(receiver.process.pid, resource.RLIMIT_NOFILE) == (512, 512)

    hung = daemons.send(receiver.url, "--source", "exec:sleep 600; true")
    stuck = daemons.send(receiver.url, "--source", "python:stuck:read")
    hung.wait_for_log("the source is slow")
    children = psutil.Process(hung.process.pid).children(recursive=True)
    assert len(children) == 2
    stuck.wait_for(lambda: "stuck" in stuck.output)
    assert (hung.stop(), stuck.stop()) == (0, 0)

    def ended(child):
        with contextlib.suppress(psutil.NoSuchProcess):
            return child.status() == psutil.STATUS_ZOMBIE
        return True

    wait_until(lambda: all(map(ended, children)))


def test_ping_shows_up_and_ages_while_it_is_paused(daemons, program):
    receiver = daemons.receive(http=True)
    command = ("-i", "0.2", "-c", "300", "127.0.0.1")
    ping = daemons.start(*command, prefix=[program("ping")], stdout=PIPE)
    daemons.send(receiver.url, "--stream", "ping", "--source", "stdin", stdin=ping.process.stdout)
    receiver.wait_for_update(lambda update: "bytes from 127.0.0.1" in update["value"])
    ping.process.send_signal(signal.SIGSTOP)
    receiver.wait_for(lambda: receiver.metric("aoi_age_seconds", stream="ping") > 1.5)
    ping.process.send_signal(signal.SIGCONT)
    receiver.wait_for(lambda: receiver.metric("aoi_age_seconds", stream="ping") < 1)
