"""The daemon's part, with no ROS."""

import re
import signal
import sys
from pathlib import Path

import psutil
import pytest

from aoi_service.connectors import Node, ros2
from aoi_service.net.address import Url
from aoi_service.net.interest import Interest
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.streams.guarantees import Guarantees
from bench.harness.daemons import Daemons
from tests.connectors.pair import until


@pytest.fixture
def daemons(tmp_path):
    script = tmp_path / "python"
    stand_in = Path(__file__).with_name("stand_in.py")
    script.write_text(f'#!/bin/sh\nexec "{sys.executable}" "{stand_in}" "$@"\n')
    script.chmod(0o755)
    with Daemons(tmp_path) as daemons:
        yield daemons


def bridge(domain):
    return "--bridge", f"ros2:*?python=./python&domain={domain}"


def test_a_hub_that_restarts_repeats_no_message(daemons):
    hub = daemons.receive("--share", "*", "--sink", "none")
    robot = daemons.send(hub.url, *bridge(2), env={"ROLE": "listener"})
    robot.wait_for_log("bridging")
    daemons.send(hub.url, *bridge(1), env={"ROLE": "talker"})
    robot.wait_for_log("published /goal")
    hub.kill()
    daemons.receive("--share", "*", "--sink", "none", url=hub.url)
    robot.wait_for_log(r"(?s)has restarted(.*?published /tick){10}")
    assert robot.log.count("published /goal") == 1


def test_it_stops_in_one_line_when_its_child_dies_and_takes_the_child_along_otherwise(daemons):
    ends = [daemons.receive(*bridge(1), "--sink", "none", env={"ROLE": "talker"}) for _ in "ab"]
    for end in ends:
        end.wait_for_log("bridging")
    (victim,), (other,) = (psutil.Process(end.process.pid).children() for end in ends)
    victim.kill()
    other.suspend()
    assert (ends[0].wait(), ends[1].stop(signal.SIGINT)) == (1, 0)
    (line,) = [each for each in ends[0].log.splitlines() if " info " not in each]
    assert "ROS node has stopped" in line
    assert not other.is_running()


def test_it_imports_nothing_of_the_daemon():
    code = "".join(each.read_text("utf-8") for each in Path(ros2.__file__).parent.rglob("*.py"))
    parts = set(re.findall(r"(?:from|import) aoi_service\.(\w+(?:\.\w+)?)", code))
    assert parts == {"connectors", "connectors.ros2", "errors"}


@pytest.mark.parametrize(
    ("python", "why"), [(sys.executable, "found no rclpy"), ("/no/python", "cannot run /no/python")]
)
def test_without_rclpy_it_says_so_in_one_line(tmp_path, python, why):
    (tmp_path / "rclpy.py").write_text("raise ImportError('not built for this Python')")
    with Daemons(tmp_path) as daemons:
        done = daemons.run("receive", "udp://127.0.0.1:0", "--bridge", f"ros2:?python={python}")
    assert done.process.returncode == 1
    (line,) = [each for each in done.log.splitlines() if " info " not in each]
    assert why in line


async def test_the_users_patterns_match_an_alias():
    async with ReceiverDriver([Url("udp", "127.0.0.1", 0)]) as receiver:
        given = Guarantees.of(["/events"], {"/cmd_vel": "2s"})
        pacing = Pacing.of(weight={"/tf": 7}, limit={"/tf": 4})
        async with SenderDriver(receiver.urls[0], pacing, prefix="r/", guarantees=given) as sender:
            node = Node(sender)
            assert (node.is_queued("a", "/events"), node.is_queued("a")) == (True, False)
            for stream, alias in (("a", "/events"), ("b", "/cmd_vel"), ("c", "/tf")):
                node.suggest(stream, alias=alias, expire="9s" if stream == "b" else None)
                node.publish(stream, 1)
            await until(lambda: {"r/b", "r/c"} <= receiver.streams.keys())
            assert (node.is_queued("a"), node.expiry_of("b")) == (True, 2.0)
            assert (receiver.streams["r/c"].weight, sender.core.slots["r/c"].period) == (7, 0.25)


def test_an_http_clients_interest_is_literal_and_fades():
    interest = Interest()
    interest.note(["ros2/*"], 0.0)
    assert (interest.patterns(19.0), interest.patterns(21.0)) == (("ros2/[*]",), ())
    interest.note(map(str, range(500)), 30.0)
    assert len(interest.patterns(30.0)) == 100
