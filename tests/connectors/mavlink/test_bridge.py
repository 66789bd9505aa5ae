"""Real daemons, with MAVSDK and pymavlink at their endpoints."""

import contextlib
import itertools
import json
import os
import signal
import socket
import subprocess
import time
import tty
from pathlib import Path

import pytest
from pymavlink.dialects.v10 import ardupilotmega as v1
from pymavlink.dialects.v20 import ardupilotmega as v2

from aoi_service.connectors.running import find_bridges
from aoi_service.errors import InputError
from bench.harness.daemons import Daemons, free_port, wait_until
from bench.mavlink.parts import command

ROOT = Path(__file__).parents[3]

PATIENT = "--expire", "*=25s"
"""A busy machine must not make a command late."""


@pytest.fixture
def daemons(tmp_path):
    with Daemons(tmp_path) as started:
        yield started


def bridges(*endpoints):
    return [word for each in endpoints for word in ("--bridge", f"mavlink:{each}")]


@contextlib.contextmanager
def part(name, **arguments):
    with subprocess.Popen(command(name, **arguments), stdout=subprocess.PIPE, cwd=ROOT) as process:
        try:
            yield map(json.loads, process.stdout)
        finally:
            process.kill()


def test_mavsdk_reads_parameters_transfers_a_mission_and_gives_commands(daemons):
    air, ground = free_port(), free_port()
    receiver = daemons.receive("--sink", "none", *bridges(f"udpout:127.0.0.1:{ground}"))
    sender = daemons.send(receiver.url, *bridges(f"udpin:127.0.0.1:{air}"))
    sender.wait_for_log("subscribed to")
    sender.wait_for_log("opened udpin")
    steps = ["discover", "params", "set", "upload", "download", "commands"]
    with part("vehicle.vehicle", to=["127.0.0.1", air]) as started:
        next(started)
        for _ in range(5):  # MAVSDK's timeouts are fixed, and a busy machine can run them out.
            with part("station.station", port=ground, steps=steps, commands=2, pause=0) as lines:
                rows = list(lines)
            errors, calls = [row["error"] for row in rows], [call[3] for call in rows[-1]["calls"]]
            if "timeout" not in errors and all(calls):
                break
    assert (errors, calls) == ([None] * len(steps), [True, True]), receiver.log + sender.log


class Peer:
    """pymavlink on a descriptor."""

    def __init__(self, descriptor, system, dialect=v2):
        os.set_blocking(descriptor, False)
        self._descriptor, self._got = descriptor, []
        self.mav = dialect.MAVLink(self, system, 1)

    def write(self, data):
        os.write(self._descriptor, data)

    def of(self, name):
        with contextlib.suppress(BlockingIOError):
            while data := os.read(self._descriptor, 65536):
                self._got += self.mav.parse_buffer(data) or []
        return [each for each in self._got if each.get_type() == name]

    def meet(self, other):
        def is_heard():
            self.mav.heartbeat_send(0, 0, 0, 0, 0)
            return self.mav.srcSystem in [each.get_srcSystem() for each in other.of("HEARTBEAT")]

        wait_until(is_heard)


def assert_shows(daemons, daemon, stream, fields):
    [value] = json.loads(daemon.get(f"/page/values?stream={stream}"))
    assert value["text"].startswith(fields)
    assert fields in daemons.run("top", daemon.http, env={"COLUMNS": "250"}).output


def test_a_noisy_serial_line_and_tcp_peers_are_routed_by_target(daemons):
    with contextlib.ExitStack() as stack:
        line, device = os.openpty()
        stack.callback(os.close, line)
        tty.setraw(device)
        path, port = os.ttyname(device), free_port()
        os.close(device)
        server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        receiver = daemons.receive(
            "--sink", "none", *bridges(f"tcpin:127.0.0.1:{port}"), *PATIENT, http=True
        )
        endpoints = f"serial:{path}?baud=115200", f"tcp:127.0.0.1:{server.getsockname()[1]}"
        sender = daemons.send(receiver.url, *bridges(*endpoints), *PATIENT, http=True)
        sender.wait_for_log("opened serial")
        receiver.wait_for_log("opened tcpin")
        first = Peer(line, 1, v1)
        second = Peer(stack.enter_context(server.accept()[0]).fileno(), 2)
        client = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
        station = Peer(client.fileno(), 255)
        for vehicle in first, second:
            vehicle.meet(station)
        station.meet(second)

        first.write(b"boot \xfd\xff\x00 noise")
        first.mav.statustext_send(6, b"ready")
        station.mav.command_long_send(2, 1, 400, 0, 1, 0, 0, 0, 0, 0, 0)
        assert wait_until(lambda: station.of("STATUSTEXT"))[0].text == "ready"
        assert len(wait_until(lambda: second.of("COMMAND_LONG"))) == 1
        assert sender.metric("aoi_dropped_total", reason="source_error") == 1
        assert {each.get_srcSystem() for each in second.of("HEARTBEAT")} <= {1, 255}
        assert_shows(daemons, receiver, "mavlink/1/1/STATUSTEXT", '{"severity": 6, "text": "ready"')
        assert (sender.stop(), receiver.stop()) == (0, 0)
        assert "Traceback" not in sender.log + receiver.log


def test_a_command_that_waited_for_a_stalled_daemon_is_not_carried_out(daemons):
    air, ground = free_port(), free_port()
    flags = "--sink", "none", *bridges(f"udpin:127.0.0.1:{ground}"), "--expire", "*/SET_MODE=1s"
    receiver = daemons.receive(*flags)
    sender = daemons.send(receiver.url, *bridges(f"udpin:127.0.0.1:{air}"))
    sender.wait_for_log("subscribed to")
    for daemon in receiver, sender:  # A datagram to a port that is not yet open fails a later read.
        daemon.wait_for_log("opened udpin")
    with socket.socket(type=socket.SOCK_DGRAM) as one, socket.socket(type=socket.SOCK_DGRAM) as two:
        one.connect(("127.0.0.1", air))
        two.connect(("127.0.0.1", ground))
        vehicle, station = Peer(one.fileno(), 1), Peer(two.fileno(), 255)
        vehicle.mav.heartbeat_send(0, 0, 0, 0, 0)
        station.meet(vehicle)
        receiver.process.send_signal(signal.SIGSTOP)
        for mode in range(200):
            station.mav.set_mode_send(1, 0, mode)
        time.sleep(1.1)  # The stall itself.
        receiver.process.send_signal(signal.SIGCONT)
        modes = itertools.count(1000)
        wait_until(lambda: station.mav.set_mode_send(1, 0, next(modes)) or vehicle.of("SET_MODE"))
        assert vehicle.of("SET_MODE")[0].custom_mode >= 1000


@pytest.mark.parametrize(
    ("endpoints", "problem"),
    [
        (["udp:127.0.0.1:14550"], "give udpin:HOST:PORT"),
        (["udpin:14550"], "such as udpin:127.0.0.1:14550"),
        (["serial:/dev/ttyS0?baud=fast"], "not a baud rate"),
        (["tcp:127.0.0.1:5760?baud=9600"], "'baud' is no option"),
        (["tcp:127.0.0.1:5760?signing-key=missing"], "cannot read the signing key"),
        (["tcp:127.0.0.1:5760"] * 2, "given twice"),
    ],
)
def test_a_bad_endpoint_is_refused_with_its_cause(endpoints, problem):
    with pytest.raises(InputError, match=problem):
        find_bridges(f"mavlink:{each}" for each in endpoints)
