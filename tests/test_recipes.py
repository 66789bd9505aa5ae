"""The recipes of docs/recipes.md run as they are written, with every host on loopback."""

import base64
import contextlib
import json
import os
import re
import shlex
import signal
import socket
import sys
from pathlib import Path

import pytest
from pymavlink.dialects.v20 import common

from bench.harness.brokers import Mosquitto
from bench.harness.daemons import AOI, Daemons, free_port, wait_until

PAGE = (Path(__file__).parents[1] / "docs/recipes.md").read_text(encoding="utf-8")
# tests/connectors/ros2/check_real.py runs the one for ROS 2.
PYTHON, ROBOT, _, BOAT, DRONE, MAVLINK = (
    re.findall(r"^\w+\$ (.*)", block.replace("\\\n", ""), re.MULTILINE)
    for block in re.findall(r"```console\n(.*?)```", PAGE, re.DOTALL)
)
PICTURE = b"\xff\xd8\xff" + bytes(range(256)) * 20
PROGRAMS = {
    "aoi": f'exec {shlex.join(AOI)} "$@"',
    "telemetry": """while echo '{"topic": "odom", "x": 1.5}'; do sleep 0.1; done""",
    "joystick": """while echo '{"speed": 0.5}'; do sleep 0.1; done""",
    "drive": "exec cat",
    "python": f'exec {shlex.quote(sys.executable)} "$@"',
}


@pytest.fixture
def run(tmp_path):
    """Runs a recipe's three lines, and gives the receiver and the sender once both are up."""
    for name, script in PROGRAMS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "camera.jpg").write_bytes(PICTURE)
    local = {port: str(free_port()) for port in ("7400", "9400", "9401")}
    local |= {"wwan0": "127.0.0.2", "wwan1": "127.0.0.3"}

    def localise(text):
        text = re.sub(r"0\.0\.0\.0|\w+\.example", "127.0.0.1", text)
        return re.sub(rf"\b({'|'.join(local)})\b", lambda word: local[word[0]], text)

    (tmp_path / "rover.py").write_text(localise(re.search(r"```python\n(.*?)```", PAGE, re.S)[1]))

    def start(line):
        line = localise(line)
        env = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
        shell = daemons.start(line, prefix=["sh", "-c"], env=env, start_new_session=True)
        stack.callback(end_group, shell.process.pid)
        if http := re.search(r"--http (\S+)", line):
            shell.http = f"http://{http[1]}"
            shell.wait_for_log("serving")
        return shell

    def run(keygen, receive, send):
        assert start(keygen).wait() == 0
        return start(receive), start(send)

    with Daemons(tmp_path) as daemons, contextlib.ExitStack() as stack:
        yield run


def end_group(pid):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(pid, signal.SIGKILL)


def assert_state_and_picture_arrive(receiver, prefix):
    def values():
        streams = json.loads(receiver.get("/v1/streams"))["streams"]
        return {each["stream"]: each["value"] for each in streams}

    receiver.wait_for(lambda: {f"{prefix}/state/odom", f"{prefix}/camera"} <= set(values()))
    assert values()[f"{prefix}/state/odom"] == {"topic": "odom", "x": 1.5}
    assert base64.b64decode(values()[f"{prefix}/camera"]["base64"]) == PICTURE


def test_the_python_program(run):
    base, _ = run(*PYTHON)
    update = base.wait_for_update()
    assert (update["stream"], update["value"].keys()) == ("rover/pose", {"x", "y"})


def test_the_robot(run):
    base, robot = run(*ROBOT)
    assert_state_and_picture_arrive(base, "robot-7")
    setpoint = robot.wait_for_update()
    assert (setpoint["stream"], setpoint["value"]) == ("cmd/drive", {"speed": 0.5})


def test_the_boat(run, program, tmp_path):
    keygen, receive, send = BOAT
    with Mosquitto(program, tmp_path) as aboard, Mosquitto(program, tmp_path) as ashore:
        aboard.publish("battery/soc", b"87.5", "-r")
        shore, _ = run(
            keygen,
            receive.replace("mqtt://localhost:1883", ashore.url),
            send.replace("mqtt://localhost:1883", aboard.url),
        )
        wanted = {"boat-7/battery/soc": b"87.5", "boat-7/link": b"online"}
        wait_until(lambda: ashore.retained() == wanted, ashore.retained)
        assert not shore.metric("aoi_dropped_total", reason="forbidden")

        def heard():
            ashore.publish("boat-7/R/abc/keepalive", b"1")
            return aboard.received("R/abc/keepalive")

        wait_until(heard, aboard.history)
        ashore.publish("boat-7/lamp/wanted", b"on", "-r")
        wanted = {"battery/soc": b"87.5", "lamp/wanted": b"on"}
        wait_until(lambda: aboard.retained() == wanted, aboard.retained)
        assert not [each for each in ashore.history() if "boat-7/boat-7" in each[0]]


def test_the_drone(run):
    ground, drone = run(*DRONE)
    assert_state_and_picture_arrive(ground, "drone-1")
    drone.wait_for(lambda: drone.metric("aoi_sender_link_up") == 2, "both links")


def test_the_mavlink_vehicle(run):
    keygen, receive, send = MAVLINK
    beat = common.MAVLink_heartbeat_message(0, 0, 0, 0, 0, 3)
    with contextlib.ExitStack() as stack:
        station = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        station.bind(("127.0.0.1", 0))
        line, device = os.openpty()
        stack.callback(os.close, line)
        send = send.replace("/dev/ttyACM0", os.ttyname(device))
        os.close(device)
        _, vehicle = run(keygen, receive.replace("14550", str(station.getsockname()[1])), send)
        vehicle.wait_for_log("opened serial")
        station.setblocking(False)
        os.set_blocking(line, False)

        def answered():
            os.write(line, beat.pack(common.MAVLink(None, 1, 1)))
            with contextlib.suppress(BlockingIOError):
                station.sendto(beat.pack(common.MAVLink(None, 255, 190)), station.recvfrom(300)[1])
            with contextlib.suppress(BlockingIOError):
                return common.MAVLink(None).parse_buffer(os.read(line, 300))

        assert vehicle.wait_for(answered)[0].get_srcSystem() == 255
