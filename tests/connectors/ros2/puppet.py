"""An ordinary rclpy node, which knows nothing of aoi. It runs under ROS's Python.

Each line of its input is JSON: a method of `Puppet` and its arguments. It prints what it hears.
A number that it publishes is `time.monotonic()`, unless it is told another.
"""

import json
import queue
import sys
import threading
import time
from importlib import import_module

import rclpy
from rclpy.action import ActionClient, ActionServer
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy


def say(name, value, sent=None):
    """`at` is when a message was published in this domain, or else now."""
    at = time.monotonic() - (time.time() - sent["source_timestamp"] / 1e9 if sent else 0)
    print(json.dumps({"name": name, "at": at, "value": value}), flush=True)


def find(kind):
    module, _, name = kind.replace("/", ".").rpartition(".")
    return getattr(import_module(module), name)


def fill(message, fields):
    for name, value in fields.items():
        value = time.monotonic() if value == "now" else value
        if isinstance(value, dict):
            fill(getattr(message, name), value)
        elif value and isinstance(value, list) and isinstance(value[0], dict):
            package, kind = message.get_fields_and_field_types()[name][9:-1].split("/")
            setattr(message, name, [fill(find(f"{package}/msg/{kind}")(), each) for each in value])
        else:
            setattr(message, name, value)
    return message


def plain(value):
    if hasattr(value, "get_fields_and_field_types"):
        return {name: plain(getattr(value, name)) for name in value.get_fields_and_field_types()}
    return value if isinstance(value, str | int | float) else list(map(plain, value[:50]))


def profile(latched=False, reliable=True):
    return QoSProfile(
        depth=200,
        reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
        durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
    )


class Puppet:
    def __init__(self, node):
        self.node, self.ends, self.timers = node, {}, {}
        self.lines = queue.Queue()

    def publish(self, topic, kind, messages, hertz=0, wait=False, **qos):
        """Back to back, once or at a rate. With `wait`, only once it has a subscriber."""
        publisher = self.ends[topic] = self.node.create_publisher(find(kind), topic, profile(**qos))

        def send():
            if not wait or publisher.get_subscription_count():
                if not hertz:
                    timer.cancel()
                for each in messages:
                    publisher.publish(fill(find(kind)(), each))

        timer = self.timers[topic] = self.node.create_timer(1 / (hertz or 20), send)

    def unpublish(self, topic):
        self.node.destroy_timer(self.timers.pop(topic))
        self.node.destroy_publisher(self.ends.pop(topic))

    def subscribe(self, topic, kind, label=None, **qos):
        self.ends[label or topic] = self.node.create_subscription(
            find(kind), topic, lambda it, info: say(label or topic, plain(it), info), profile(**qos)
        )
        say("subscribed", label or topic)

    def unsubscribe(self, topic):
        self.node.destroy_subscription(self.ends.pop(topic))

    def publishers(self, topic):
        infos = self.node.get_publishers_info_by_topic(topic)
        say("publishers", [[each.topic_type, each.qos_profile.reliability.name] for each in infos])

    def log(self, lines):
        """Only once it has a subscriber, since /rosout keeps a line for just 10 s."""
        while not self.node.count_subscribers("/rosout"):
            time.sleep(0.05)
        for line in lines:
            self.node.get_logger().info(line)

    def serve(self, name):
        def double(request, response):
            say("served", request.int32_value)
            response.int32_value = 2 * request.int32_value
            return response

        self.node.create_service(find("test_msgs/srv/BasicTypes"), name, double)

    def call(self, name, numbers):
        kind = find("test_msgs/srv/BasicTypes")
        if name not in self.ends:
            self.ends[name] = self.node.create_client(kind, name, qos_profile=profile())
            self.ends[name].wait_for_service()
        for number in numbers:
            self.ends[name].call_async(kind.Request(int32_value=number)).add_done_callback(
                lambda it, asked=number: say("answer", [asked, it.result().int32_value])
            )
        say("called", numbers)

    def serve_action(self, name):
        kind = find("test_msgs/action/Fibonacci")

        def execute(goal):
            sequence = [0, 1]
            while len(sequence) < goal.request.order:
                sequence.append(sum(sequence[-2:]))
            while self.lines.empty():
                goal.publish_feedback(kind.Feedback(sequence=sequence))
                time.sleep(0.2)
            goal.succeed()
            return kind.Result(sequence=sequence)

        self.ends[name] = ActionServer(self.node, kind, name, execute)

    def finish(self):
        """A goal under way has ended on seeing this line."""

    def send_goal(self, name, order):
        kind = find("test_msgs/action/Fibonacci")
        client = self.ends[name] = ActionClient(self.node, kind, name)
        client.wait_for_server()

        def accepted(it):
            result = it.result().get_result_async()
            result.add_done_callback(lambda it: say("result", plain(it.result().result.sequence)))

        goal = client.send_goal_async(
            kind.Goal(order=order), lambda it: say("feedback", plain(it.feedback.sequence))
        )
        goal.add_done_callback(accepted)


def main():
    rclpy.init(domain_id=int(sys.argv[1]))
    puppet = Puppet(rclpy.create_node(sys.argv[2]))
    lines = puppet.lines

    def obey():
        while not lines.empty():
            method, arguments, options = json.loads(lines.get())
            getattr(puppet, method)(*arguments, **options)

    def read():
        for line in sys.stdin:
            lines.put(line)
            guard.trigger()

    guard = puppet.node.create_guard_condition(obey)
    threading.Thread(target=read, daemon=True).start()
    rclpy.spin(puppet.node)


main()
