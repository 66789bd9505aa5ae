"""The agent's own decisions, on a mock of rclpy. `check_real.py` runs it on the real one."""

import math
import queue
import socket
import sys
import time
from importlib import import_module
from unittest.mock import MagicMock

import pytest

from aoi_service.connectors.ros2.agent import main, pipe

KEY, DATA = ("", "/chat", ""), b"\0\1\0\0hello"
TOPIC = KEY, "/chat", "std_msgs/msg/String", True, False, 5


@pytest.fixture
def agent(monkeypatch):
    """Its `Node`, the mock of the ROS node under that, and what it has told the daemon."""
    for name in ("impl.implementation_singleton", "qos", "serialization"):
        monkeypatch.setitem(sys.modules, f"rclpy.{name}", MagicMock())
    module = import_module("aoi_service.connectors.ros2.agent.node")
    monkeypatch.setattr(module, "interfaces", MagicMock())
    ros, told = MagicMock(), []
    ready = module.rclpy_implementation.WaitSet().get_ready_entities
    ready.return_value = [ros.create_subscription().handle.pointer]
    return module.Node(ros, lambda *report: told.append(report)), ros, told


def test_a_command_that_is_late_by_any_margin_is_not_published(agent):
    node, ros, told = agent
    node.advertise(*TOPIC)
    node.publish(KEY, pipe.clock() - 1e-6, b"late")
    node.publish(KEY, math.inf, DATA)
    ros.create_publisher().publish.assert_called_once_with(DATA)
    assert told == [("late", "/chat")]


def test_a_call_that_expires_while_its_server_is_not_ready_is_never_sent(agent, monkeypatch):
    node, ros, told = agent
    client = ros.create_client()
    client.service_is_ready.return_value = False
    node.connect(KEY, "/chat", "std_srvs/srv/Trigger")
    node.call(KEY, deadline := pipe.clock() + 600, "ticket", DATA)
    client.service_is_ready.return_value = True
    monkeypatch.setattr(f"{type(node).__module__}.clock", lambda: deadline + 1e-6)
    node.send_calls()
    client.handle.send_request.assert_not_called()
    assert told == [("late", client.srv_name)]


def test_the_last_message_of_a_publisher_that_has_gone_is_not_sent_back(agent):
    node, ros, told = agent
    waiting = []

    def deliver(data):
        waiting.append((data, {"source_timestamp": time.time_ns(), "received_timestamp": 0}))

    ros.create_publisher().publish = deliver
    ros.create_subscription().handle.take_message = lambda *_: waiting.pop(0) if waiting else None
    node.subscribe(*TOPIC)
    node.advertise(*TOPIC)
    node.publish(KEY, math.inf, DATA)
    node.unadvertise(KEY)
    deliver(b"\0\1\0\0another's")
    node.wait(0)
    assert [report[3] for report in told] == [b"\0\1\0\0another's"]


def test_the_daemon_may_go_before_the_agent_has_spoken(monkeypatch):
    monkeypatch.setitem(sys.modules, "rclpy", None)
    ours, theirs = socket.socketpair()
    ours.close()
    assert main.main(str(theirs.detach()), "", "1") is None


def test_the_reader_outlives_the_node_quietly(monkeypatch):
    monkeypatch.setattr(main.threading, "Timer", MagicMock())
    guard, commands = MagicMock(**{"trigger.side_effect": RuntimeError("destroyed")}), queue.Queue()
    ours, theirs = socket.socketpair()
    with ours:
        ours.sendall(pipe.pack("unsubscribe", KEY))
    with theirs:
        main._read(theirs, commands, guard)
    assert list(commands.queue) == [("unsubscribe", KEY), ()]
