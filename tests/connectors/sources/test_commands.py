"""Lines and devices through the real command, and the examples of docs/sources.md."""

import base64
import contextlib
import os
import re
import shlex
import signal
import socket
import subprocess
import time
from functools import reduce
from pathlib import Path

import pytest

from bench.harness.daemons import AOI, Daemons, free_port
from tests.connectors.sources.devices import Plug

PAGE = (Path(__file__).parents[3] / "docs/sources.md").read_text()


class Bench:
    def __init__(self, daemons):
        self.daemons = daemons
        self.receiver = daemons.receive()
        self.groups = []

    def send(self, *flags, **options):
        options = {"stdin": subprocess.PIPE} | options
        return self.daemons.send(self.receiver.url, "--stream", "s", *flags, **options)

    def example(self, word, **swaps):
        """Runs the block of the page that holds `word`."""
        (script,) = (b for b in re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL) if word in b)
        for old, new in {"udp://127.0.0.1:7400": self.receiver.url, **swaps}.items():
            script = script.replace(old, new)
        script = f'aoi() {{ {shlex.join(AOI)} "$@"; }}\n{script}'
        shell = self.daemons.start(script, prefix=["sh", "-ec"], start_new_session=True)
        self.groups.append(shell.process.pid)
        return shell

    @property
    def values(self):
        return {update["stream"]: update["value"] for update in self.receiver.updates()}

    def expect(self, sender, values):
        sender.wait_for(lambda: self.values == values, f"{values}")


@pytest.fixture
def bench(tmp_path):
    with Daemons(tmp_path) as daemons:
        bench = Bench(daemons)
        yield bench
        for group in bench.groups:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(group, signal.SIGKILL)


@pytest.fixture
def plug(tmp_path):
    with Plug(tmp_path / "tty").plug() as plug:
        yield plug


def test_a_carriage_return_ends_a_line_at_once(bench):
    sender = bench.send("--source", "stdin")
    for value in (7.25, 7.5):
        sender.write(f"{value}\r")
        bench.expect(sender, {"s": value})


def test_no_finite_number_becomes_infinite(bench):
    sender = bench.send("--source", "stdin")
    sender.write("12e45678\n")
    bench.expect(sender, {"s": "12e45678"})


def to_json(data):
    text = {"text": data.decode()} if data.isascii() else {}
    return {"base64": base64.b64encode(data).decode(), **text}


def test_raw_keeps_the_bytes_of_every_source(bench, tmp_path):
    (tmp_path / "value").write_text("1.10\n")
    sources = ["--source", "stdin", "--source", "e=exec:echo ON", "--source", "f=file:value"]
    sender = bench.send(*sources, "--raw")
    sender.write(b"12e45678 \xb0\n")
    sent = {"s": b"12e45678 \xb0", "e": b"ON", "f": b"1.10"}
    bench.expect(sender, {name: to_json(data) for name, data in sent.items()})


def test_the_newest_of_each_kind_in_a_burst_arrives(bench):
    sender = bench.send("--source", "stdin", "--split-by", "class")
    sender.write("".join(f'{{"class":"TPV","n":{n}}}\n{{"class":"SKY"}}\nboot\n' for n in range(9)))
    bench.expect(sender, {"s/TPV": {"class": "TPV", "n": 8}, "s/SKY": {"class": "SKY"}})
    sender.process.stdin.close()
    assert sender.wait() == 0
    assert sender.log.count("no field class") == 1


def test_input_in_which_no_line_has_the_field_is_an_error(bench):
    sender = bench.send("--source", "stdin", "--split-by", "clas")
    sender.write('{"class":"TPV"}\n')
    sender.process.stdin.close()
    assert sender.wait() == 2
    assert "check --split-by" in sender.log


def test_a_source_given_twice_runs_both(bench):
    sender = bench.send("--source", "exec:echo 1", "--source", "exec:echo 2")
    bench.expect(sender, {"s/echo": 1, "s/echo-2": 2})


def test_file_reads_a_port_and_echoes_nothing(bench, plug):
    sender = bench.send("--source", "file:tty")
    sender.wait_for_log("reading lines")
    plug.say(b"7.25\r")
    bench.expect(sender, {"s": 7.25})
    assert plug.heard() == b""


def test_file_reads_a_fifo_past_its_first_writer(bench, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    sender = bench.send("--source", "file:fifo")
    sender.wait_for_log("reading lines")
    for value in (1, 2):
        (tmp_path / "fifo").write_text(str(value))
        bench.expect(sender, {"s": value})


def test_a_port_on_stdin_gets_no_echo_and_its_settings_back(bench, plug):
    sender = bench.send("--source", "stdin", stdin=plug.port)
    sender.wait_for(lambda: not plug.echoes, "the echo to be turned off")
    plug.say(b"7.25\r")
    bench.expect(sender, {"s": 7.25})
    assert plug.heard() == b""
    assert sender.stop() == 0
    assert plug.echoes


def test_each_silent_producer_gets_one_hint(bench, plug, tmp_path):
    os.mkfifo(tmp_path / "fifo")
    sources = ["stdin", "file:fifo", "serial:tty", "exec:sleep 20"]
    senders = [bench.send("--source", source) for source in sources]
    for sender, hint in zip(senders, ["stdbuf", "stdbuf", "baud rate", "stdbuf"], strict=True):
        sender.wait_for_log(hint)
    for sender in senders:
        assert sender.stop() == 0
        assert len(re.findall("stdbuf|baud rate", sender.log)) == 1


def test_the_example_of_several_sources(bench):
    shell = bench.example("--prefix")
    shell.wait_for(lambda: set(bench.values) == {"boat/host", "boat/disk", "boat/uptime"})


def test_the_example_of_a_fifo(bench):
    shell = bench.example("mkfifo")
    assert shell.wait() == 0, shell.log
    last = {"barn/door": "door open", "barn/fan": "fan off"}
    bench.receiver.wait_for(lambda: bench.values == last)


def test_the_example_of_a_table(bench):
    shell = bench.example("meminfo")
    shell.wait_for(lambda: {"memory/MemTotal:", "memory/MemFree:"} <= set(bench.values))


def burst(second):
    """What a GPS receiver says once a second."""
    clock = time.strftime("%H%M%S.00", time.gmtime(second))
    bodies = [
        f"GPGGA,{clock},5230.000,N,01315.000,E,1,04,0.9,35.0,M,44.0,M,,",
        "GPGSA,A,3,01,02,12,14,,,,,,,,,2.5,0.9,2.1",
        "GPGSV,1,1,04,01,40,083,46,02,17,308,41,12,07,344,39,14,22,228,45",
        f"GPRMC,{clock},A,5230.000,N,01315.000,E,2.4,84.4,010625,,,A",
    ]
    return [f"${body}*{reduce(int.__xor__, body.encode()):02X}" for body in bodies]


def talk(plug, daemon, condition):
    seconds = iter(range(43_200, 86_400))

    def step():
        if not plug.echoes:
            plug.say("".join(f"{line}\r\n" for line in burst(next(seconds))).encode())
        return condition()

    daemon.wait_for(step)


def test_nmea_gives_a_stream_for_each_sentence(bench, plug):
    shell = bench.example("baud=4800", **{"/dev/ttyUSB0": str(plug.path)})
    talk(plug, shell, lambda: len(bench.values) >= 4)
    plug.say("".join(f"{line}\r\n" for line in burst(0)).encode())
    bench.expect(shell, {f"gps/{line[:6]}": line for line in burst(0)})
    assert plug.heard() == b""


def test_gpsd_gives_a_stream_for_each_class(bench, plug, program):
    port = free_port()
    flags = ["--foreground", "--nowait", "--readonly", "-S", port, os.ttyname(plug.port)]
    gpsd = bench.daemons.start(*flags, prefix=[program("gpsd")])

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    gpsd.wait_for(listens)
    shell = bench.example("gpspipe", **{"gpspipe -w": f"{program('gpspipe')} -w 127.0.0.1:{port}"})
    classes = {"gps/VERSION", "gps/DEVICES", "gps/WATCH", "gps/SKY", "gps/TPV"}
    talk(plug, shell, lambda: classes <= set(bench.values) and "lat" in bench.values["gps/TPV"])
    values = bench.values
    assert (values["gps/TPV"]["lat"], values["gps/TPV"]["lon"]) == (52.5, 13.25)
    assert all(stream == f"gps/{value['class']}" for stream, value in values.items())


def test_the_pages_expression_sorts_a_meters_telegram(bench):
    sender = bench.send("--source", "stdin", "--match", re.search(r"--match '(.*?)'", PAGE)[1])
    sender.process.stdin.write(b"/ISK5\r\n\r\n1-0:1.7.0(00.001*kW)\r\n!B7D2\r\n")
    sender.process.stdin.flush()
    bench.expect(sender, {"s/1-0:1.7.0": "1-0:1.7.0(00.001*kW)"})
