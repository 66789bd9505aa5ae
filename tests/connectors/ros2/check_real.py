"""Real daemons between ordinary rclpy nodes in two domains. `make test-ros` runs it.

A busy machine only makes these slow. `python -m bench ros2` has the targets for speed.
"""

import base64
import itertools
import json
import os
import re
import shlex
import signal
import socket
import subprocess
import time
from collections import Counter
from functools import partial
from pathlib import Path
from urllib.parse import quote

import psutil
import pytest

from aoi_service.connectors.ros2 import cdr
from aoi_service.connectors.ros2.definitions import PACKAGES
from bench.harness import daemons as harness
from bench.harness.daemons import Daemons, free_port

PYTHON = os.environ.get("ROS_PYTHON", "")
TF, TWIST, TEXT = "tf2_msgs/msg/TFMessage", "geometry_msgs/msg/Twist", "std_msgs/msg/String"
PICTURE = "sensor_msgs/msg/CompressedImage"
JPEG = [0xFF, 0xD8, 0xFF, *range(256), *range(256)]
DRIVE = [{"linear": {"x": "now"}}]

PATIENCE = 120
"""Seconds. Fast DDS is slow to find a node that is short of CPU."""

wait_until = partial(harness.wait_until, timeout=PATIENCE)

_domains = itertools.count(1 + 25 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]))


class Node:
    def __init__(self, daemons, domain, name):
        prefix = [PYTHON, str(Path(__file__).with_name("puppet.py"))]
        self.daemon = daemons.start(domain, name, prefix=prefix, stdin=subprocess.PIPE)
        self._lines = []

    def __getattr__(self, method):
        return lambda *args, **options: self.daemon.write(
            json.dumps([method, args, options]) + "\n"
        )

    def heard(self, name, since=0.0):
        self._lines += map(json.loads, self.daemon.output.split("\n")[len(self._lines) : -1])
        return [each for each in self._lines if each["name"] == name and each["at"] > since]

    def values(self, name, since=0.0):
        return [each["value"] for each in self.heard(name, since)]

    def hears(self, name, count=1, since=0.0):
        what = f"{count} of {name}"
        self.daemon.wait_for(lambda: len(self.heard(name, since)) >= count, what, PATIENCE)
        return self.heard(name, since)


class Site:
    """A ROS domain with a node in it."""

    def __init__(self, daemons):
        self.domain = next(_domains)
        self.node = Node(daemons, self.domain, "puppet")

    def bridge(self, patterns=""):
        return "--bridge", f"ros2:{patterns}?domain={self.domain}&python={PYTHON}"


@pytest.fixture
def daemons(tmp_path):
    if [name for _, name in socket.if_nameindex() if psutil.net_if_stats()[name].isup] != ["lo"]:
        pytest.fail("DDS would reach other hosts: run 'make test-ros'")
    with Daemons(tmp_path) as daemons:
        yield daemons
        for log in sorted(tmp_path.glob("*.err")):
            print(log.name, log.read_text())
            assert "Traceback" not in log.read_text()


@pytest.fixture
def robot(daemons):
    return Site(daemons)


@pytest.fixture
def base(daemons):
    return Site(daemons)


def frames(*children):
    return {"transforms": [{"child_frame_id": each} for each in children]}


def children(messages):
    return [each["child_frame_id"] for message in messages for each in message["transforms"]]


def test_transforms_share_a_narrow_link_and_static_ones_reach_a_late_joiner(daemons, robot, base):
    receiver = daemons.receive(*base.bridge(), "--sink", "none")
    link = daemons.link(receiver.url, "[forward]\nrate = '40kbit'\ndelay = '20ms'")
    daemons.send(link.url, *robot.bridge("/tf,/tf_static,/diagnostics,/notes"))
    second = Node(daemons, robot.domain, "second")
    stamped = [{"transform": {"translation": {"x": "now"}}, "child_frame_id": c} for c in "abc"]
    robot.node.publish("/tf", TF, [{"transforms": [each]} for each in stamped], hertz=100)
    for node, names in ((robot.node, ["laser", "imu"]), (second, ["camera"])):
        node.publish("/tf_static", TF, [frames(*names)], latched=True)
        node.publish("/notes", TEXT, [{"data": names[0]}], latched=True)
        statuses = [{"name": each} for each in names]
        kind = "diagnostic_msgs/msg/DiagnosticArray"
        node.publish("/diagnostics", kind, [{"status": statuses}], hertz=2)
    base.node.subscribe("/tf", TF)
    base.node.subscribe("/diagnostics", kind)
    since = base.node.hears("/tf", 30)[-1]["at"]

    def is_fair():
        counts = Counter(children(base.node.values("/tf", since)))
        return 150 < max(counts.values(), default=0) <= 1.1 * min(counts[each] for each in "abc")

    wait_until(is_fair, "rates within 10% of one another")

    def statuses():
        return {each["name"] for it in base.node.values("/diagnostics") for each in it["status"]}

    wait_until(lambda: statuses() == {"laser", "imu", "camera"})
    for label in ("first", "late"):
        base.node.subscribe("/tf_static", TF, label, latched=True)
        base.node.subscribe("/notes", TEXT, f"{label} notes", latched=True)
        wait_until(lambda: len(children(base.node.values(label)[-1:])) == 3)  # noqa: B023
        notes = base.node.hears(f"{label} notes", 2)
        assert sorted(each["value"]["data"] for each in notes) == ["camera", "laser"]
    assert sorted(children(base.node.values("late"))) == ["camera", "imu", "laser"]
    assert receiver.stop() == 0
    since = time.monotonic()
    daemons.receive(*base.bridge(), "--sink", "none", url=receiver.url)
    wait_until(lambda: len(children(base.node.values("late", since)[-1:])) == 3)


def test_no_stale_command_after_an_outage_or_a_restart(daemons, robot, base):
    def start_base():
        return daemons.receive(*base.bridge("/cmd_vel,/goal"), "--sink", "none", url=url)

    def start_robot():
        return daemons.send(link.url, *robot.bridge())

    def drives_again():
        robot.node.hears("/cmd_vel", 3, since=time.monotonic())

    url = f"udp://127.0.0.1:{free_port()}"
    receiver, link = start_base(), daemons.link(url, "[forward]\ndelay = '20ms'")
    sender = start_robot()
    robot.node.subscribe("/cmd_vel", TWIST)
    robot.node.subscribe("/goal", TEXT)
    base.node.publish("/cmd_vel", TWIST, DRIVE, hertz=20)
    base.node.publish("/goal", TEXT, [{"data": "once"}], wait=True)
    drives_again()
    robot.node.hears("/goal")
    # A stopped process, unlike a dead link, hands over all that waited once it wakes.
    agents = [psutil.Process(each.process.pid).children()[0] for each in (receiver, sender)]
    for process, seconds in (
        (psutil.Process(link.process.pid), 5),
        *((each, 1) for each in agents),
    ):
        process.suspend()
        time.sleep(seconds)
        process.resume()
        drives_again()
    sender.kill()
    sender = start_robot()
    drives_again()
    receiver.kill()
    receiver = start_base()
    drives_again()
    base.node.unpublish("/cmd_vel")
    agents = psutil.Process(sender.process.pid).children()
    assert sender.stop(signal.SIGINT) == 0
    assert not psutil.wait_procs(agents, timeout=10)[1]
    time.sleep(1)
    stopped = time.monotonic()
    start_robot()
    base.node.publish("/cmd_vel", TWIST, DRIVE, wait=True, hertz=1)
    robot.node.hears("/cmd_vel", since=stopped)

    heard = robot.node.heard("/cmd_vel")
    ages = [each["at"] - each["value"]["linear"]["x"] for each in heard]
    print(f"the oldest of {len(ages)} commands: {max(ages):.3f} s")
    # A process can lose the CPU between its look at the clock and DDS's, which makes that one
    # command seem late. With no such look, each stop above would let ten through.
    assert sum(age >= 0.5 for age in ages) <= 3
    assert len({each["value"]["linear"]["x"] for each in heard}) == len(heard)
    assert len(robot.node.heard("/goal")) == 1


def test_a_topic_crosses_only_while_it_is_wanted(daemons, robot, base):
    def streams():
        return {each["stream"]: each for each in json.loads(receiver.get("/v1/streams"))["streams"]}

    receiver = daemons.receive(*base.bridge(), http=True)
    sender = daemons.send(receiver.url, *robot.bridge("*"))
    picture = {"format": "jpeg", "data": JPEG}
    robot.node.publish("/camera", PICTURE, [picture], hertz=10, reliable=False)
    robot.node.publish("/speed", "std_msgs/msg/Float64", [{"data": 1.5}], hertz=10)

    def publishers():
        since = time.monotonic()
        base.node.publishers("/camera")
        return base.node.hears("publishers", since=since)[0]["value"]

    wait_until(lambda: publishers() == [[PICTURE, "BEST_EFFORT"]])
    wait_until(lambda: all("/@" in name for name in streams()))
    base.node.subscribe("/camera", PICTURE, reliable=False)
    first = base.node.hears("/camera")[0]
    print(f"it flowed after {first['at'] - base.node.heard('subscribed')[0]['at']:.2f} s")
    assert first["value"]["data"] == JPEG[:50]
    (shown,) = json.loads(receiver.get("/page/values?whole=ros2/camera"))
    assert (shown["kind"], base64.b64decode(shown["base64"])) == ("jpeg", bytes(JPEG))

    reader = daemons.start("subscribe", receiver.url, "ros2/speed")
    reader.wait_for_update()
    assert streams()["ros2/speed"]["fields"] == {"data": 1.5}
    reader.stop()
    wait_until(lambda: "ros2/speed" not in streams())
    manifest = next(name for name in streams() if name.endswith(f"-{robot.domain}"))
    assert streams()[manifest]["value"]["topics"].keys() == {"/camera", "/speed"}
    receiver.get(f"/page/values?whole={quote(manifest)}")
    wait_until(lambda: "ros2/speed" in streams())
    assert sender.stop(signal.SIGINT) == 0
    wait_until(lambda: not publishers())


def test_a_plain_receiver_gets_everything(daemons, robot):
    receiver = daemons.receive()
    daemons.send(receiver.url, *robot.bridge("/chat"))
    robot.node.publish("/chat", TEXT, [{"data": "hello"}], hertz=5)
    receiver.wait_for_update(lambda update: update["stream"] == "ros2/chat")


def test_calls_over_loss_run_once_and_an_expired_one_never(daemons, robot, base):
    expiries = "--expire", "/urgent=500ms", "--expire", f"/double={PATIENCE}s"
    receiver = daemons.receive(*base.bridge(), "--sink", "none", *expiries)
    way = "delay = '20ms'\nloss = 0.1"
    link = daemons.link(receiver.url, f"[forward]\n{way}\n[reverse]\n{way}")
    daemons.send(link.url, *robot.bridge("/double,/urgent"))
    robot.node.serve("/double")
    robot.node.serve("/urgent")
    for first in range(0, 100, 5):
        base.node.call("/double", list(range(first, first + 5)))
        base.node.hears("answer", first + 5)
    assert sorted(base.node.values("answer")) == [[each, 2 * each] for each in range(100)]

    link.process.send_signal(signal.SIGSTOP)
    base.node.call("/urgent", [-1])
    base.node.hears("called", 21)
    time.sleep(1)
    link.process.send_signal(signal.SIGCONT)
    base.node.call("/double", [100])
    base.node.hears("answer", 101)
    assert robot.node.values("served") == list(range(101))


def test_an_action(daemons, robot, base):
    flags = "--sink", "none", "--expire", f"/count/*={PATIENCE}s"
    daemons.send(daemons.receive(*base.bridge(), *flags).url, *robot.bridge("/count"))
    robot.node.serve_action("/count")
    base.node.send_goal("/count", 12)
    base.node.hears("feedback")
    robot.node.finish()
    assert base.node.hears("result")[0]["value"] == [0, 1, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89]


def test_both_ends_offer_one_topic_through_a_hub_with_no_echo(daemons, robot, base):
    hub = daemons.receive("--share", "*")
    for site, name in ((robot, "robot"), (base, "base")):
        daemons.send(hub.url, *site.bridge("*"), "--queue", "/events")
        site.node.subscribe("/chat", "geometry_msgs/msg/PointStamped")
        message = {"header": {"frame_id": name}, "point": {"x": "now"}}
        site.node.publish("/chat", "geometry_msgs/msg/PointStamped", [message], hertz=20)
    base.node.subscribe("/events", TEXT)
    robot.node.publish("/events", TEXT, [{"data": str(n)} for n in range(150)], wait=True)
    assert [int(each["value"]["data"]) for each in base.node.hears("/events", 150)] == [*range(150)]
    hub.kill()
    since = time.monotonic()
    daemons.receive("--share", "*", url=hub.url)
    for site, far in ((robot, "base"), (base, "robot")):

        def senders(node=site.node):
            return Counter(each["header"]["frame_id"] for each in node.values("/chat", since))

        wait_until(lambda: senders()[far] >= 20)  # noqa: B023
        assert max(Counter(map(json.dumps, site.node.values("/chat"))).values()) == 1


def test_ends_in_one_domain_say_so_and_send_no_command_round(daemons, robot):
    receiver = daemons.receive(*robot.bridge("/cmd_vel"), "--sink", "none")
    sender = daemons.send(receiver.url, *robot.bridge("*"))
    robot.node.subscribe("/cmd_vel", TWIST)
    robot.node.publish("/cmd_vel", TWIST, DRIVE, hertz=20)
    wait_until(lambda: all("different domains" in each.log for each in (receiver, sender)))
    since = time.monotonic()
    heard = robot.node.hears("/cmd_vel", 40, since)
    assert len({each["value"]["linear"]["x"] for each in heard}) == len(heard)


def test_a_type_that_differs_gets_one_message_and_other_topics_carry_on(daemons, robot, base):
    receiver = daemons.receive(*base.bridge(), "--sink", "none")
    daemons.send(receiver.url, *robot.bridge("*"))
    for topic in ("/odd", "/fine"):
        robot.node.publish(topic, TEXT, [{"data": "hello"}], hertz=10)
    base.node.subscribe("/odd", TWIST)
    base.node.subscribe("/fine", TEXT)
    offers = {"/alien": {"type": "alien_msgs/msg/Ray"}, "/trap": {"type": "antigravity/msg/Up"}}
    forger = daemons.send(receiver.url, "--source", "ros2/@bridge/@x=stdin", stdin=subprocess.PIPE)

    def is_refused():
        forger.write(json.dumps({"run": "1", "topics": offers}) + "\n")
        return "package antigravity is missing" in receiver.log

    wait_until(is_refused)
    receiver.wait_for_log("/odd gets nothing")
    base.node.hears("/fine", 10, since=time.monotonic())
    assert receiver.log.count("alien_msgs is missing") == receiver.log.count("/odd") == 1


def test_an_operators_key_lets_it_drive_and_nothing_else(daemons, robot, base):
    page = (Path(__file__).parents[3] / "docs/ros2.md").read_text(encoding="utf-8")
    daemons.run(*shlex.split(re.search(r"hub\$ aoi (.*)", page.replace("\\\n", ""))[1]))
    daemons.run("keygen", "robot.key", "--stream", "robot1/*", "--read", "robot1/*")
    hub = daemons.receive("--share", "*ros2/*", "--key-dir", ".")
    daemons.send(
        hub.url, *robot.bridge("*,/rosout"), "--key-file", "robot.key", "--prefix", "robot1/"
    )
    flags = "--key-file", "operator.key", "--strip-prefix", "robot1/"
    operator = daemons.send(hub.url, *base.bridge("/cmd_vel,/arm"), *flags)
    robot.node.serve("/double")
    for topic in ("/cmd_vel", "/arm"):
        robot.node.subscribe(topic, TWIST)
        base.node.publish(topic, TWIST, DRIVE, hertz=10)
    base.node.subscribe("/rosout", "rcl_interfaces/msg/Log", latched=True)
    robot.node.log(["one", "two", "two"])
    assert [each["value"]["msg"] for each in base.node.hears("/rosout", 3)] == ["one", "two", "two"]
    base.node.call("/double", [1])
    operator.wait_for_log("forbidden")
    robot.node.hears("/cmd_vel", 10, since=base.node.hears("called")[0]["at"])
    assert robot.node.heard("/arm") == robot.node.heard("served") == []


def test_our_layouts_agree_with_those_of_ros():
    kinds = [f"{package}/msg/{name}" for package, each in PACKAGES.items() for name in each]
    program = [PYTHON, Path(__file__).with_name("samples.py"), *kinds]
    lines = subprocess.run(program, capture_output=True, check=True).stdout.splitlines()
    for kind, (data, names) in zip(kinds, map(json.loads, lines), strict=True):
        message = cdr.decode(kind, data := bytes.fromhex(data), 10_000)
        assert list(message) == names
        assert cdr.decode(kind, cdr.encode(kind, message), 10_000) == message
        assert 0 <= len(data) - len(cdr.encode(kind, message)) < 4


def test_the_recipe_with_two_robots(daemons, base, tmp_path):
    page = (Path(__file__).parents[3] / "docs/recipes.md").read_text(encoding="utf-8")
    block = re.search(r"## A ROS 2 robot.*?```console\n(.*?)```", page, re.DOTALL)[1]
    lines = re.findall(r"^\w+\$ aoi (.*)", block.replace("\\\n", ""), re.MULTILINE)
    ports = {port: str(free_port()) for port in ("7400", "9400")}

    def start(line, site, name="robot1"):
        line = re.sub(r"0\.0\.0\.0|\w+\.example", "127.0.0.1", line).replace("robot1", name)
        path = f"{Path(PYTHON).parent}{os.pathsep}{os.environ['PATH']}"
        return daemons.start(
            *shlex.split(re.sub("7400|9400", lambda port: ports[port[0]], line)),
            env={"ROS_DOMAIN_ID": str(site.domain), "PATH": path},
        )

    keygen, receive, send = lines
    robots = {name: Site(daemons) for name in ("robot1", "robot2")}
    (tmp_path / "keys").mkdir()
    assert [start(keygen, base, name).wait() for name in robots] == [0, 0]
    start(receive, base)
    for speed, (name, site) in enumerate(robots.items(), 1):
        (tmp_path / f"{name}.key").hardlink_to(tmp_path / f"keys/{name}.key")
        start(send, site, name)
        site.node.publish("/odom", "nav_msgs/msg/Odometry", [{"child_frame_id": name}], hertz=10)
        site.node.subscribe("/cmd_vel", TWIST)
        base.node.subscribe(f"/{name}/odom", "nav_msgs/msg/Odometry")
        base.node.publish(f"/{name}/cmd_vel", TWIST, [{"linear": {"x": float(speed)}}], hertz=10)
    for speed, (name, site) in enumerate(robots.items(), 1):
        odometry = base.node.hears(f"/{name}/odom", 5)
        assert {each["value"]["child_frame_id"] for each in odometry} == {name}
        assert {each["value"]["linear"]["x"] for each in site.node.hears("/cmd_vel", 5)} == {speed}
