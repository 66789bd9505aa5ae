"""An ordinary rclpy node that plays or watches the rover: nodes.py play|watch FILE QOS.

It runs under ROS's Python. The player prints a line when it has advertised, and another when each
topic has a subscriber. It reads the monotonic time of the workload's second 0. The watcher prints
when it subscribed and when its first message came, and saves what it saw when it reads a line.
"""

import gc
import pickle
import struct
import sys
import threading
import time
from pathlib import Path

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from rclpy.qos import QoSProfile, qos_profile_sensor_data
from sensor_msgs.msg import BatteryState, CompressedImage, Imu, JointState, LaserScan, NavSatFix
from tf2_msgs.msg import TFMessage

_BODY = 24
"""Where a payload of the workload has its numbers, after its stamp and its frame."""

_DISCOVERY = 3.5
"""Seconds. Fast DDS may find a new node only at its next announcement, and those are 3 s apart."""


def _set(numbers, *vectors):
    for vector in vectors:
        for axis in vector.get_fields_and_field_types():
            setattr(vector, axis, numbers.pop(0))


def _doubles(body):
    return list(struct.unpack(f"<{len(body) // 8}d", body))


def _odometry(message, body):
    pose, twist = _doubles(body[:344]), _doubles(body[344:])
    _set(pose, message.pose.pose.position, message.pose.pose.orientation)
    _set(twist, message.twist.twist.linear, message.twist.twist.angular)
    message.pose.covariance, message.twist.covariance = pose, twist


def _imu(message, body):
    numbers = _doubles(body)
    for name in ("orientation", "angular_velocity", "linear_acceleration"):
        _set(numbers, getattr(message, name))
        setattr(message, f"{name}_covariance", [numbers.pop(0) for _ in range(9)])


def _tf(message, body):
    transform = TransformStamped(child_frame_id="base_link")
    _set(_doubles(body), transform.transform.translation, transform.transform.rotation)
    message.transforms = [transform]


def _joints(message, body):
    numbers = _doubles(body[-48:])
    message.name = ["left_wheel", "right_wheel"]
    message.position, message.velocity, message.effort = numbers[:2], numbers[2:4], numbers[4:]


def _gps(message, body):
    message.latitude, message.longitude, message.altitude, *rest = _doubles(body)
    message.position_covariance = rest


def _battery(message, body):
    names = "voltage temperature current charge capacity design_capacity percentage"
    for name, number in zip(names.split(), struct.unpack("<7f", body), strict=True):
        setattr(message, name, number)


def _diagnostics(message, body):
    for name, text, *pairs in map(str.split, body.decode().splitlines()):
        values = [KeyValue(key=key, value=value) for key, value in (p.split("=") for p in pairs)]
        message.status.append(DiagnosticStatus(name=name[:-1], message=text, values=values))


def _scan(message, body):
    message.ranges = struct.unpack("<360f", body[28:])


def _camera(message, body):
    message.format = "jpeg"
    message.data.frombytes(body)


TOPICS = {
    "drive/odom": ("/odom", Odometry, _odometry),
    "drive/imu": ("/imu", Imu, _imu),
    "drive/tf": ("/tf", TFMessage, _tf),
    "drive/joints": ("/joint_states", JointState, _joints),
    "status/gps": ("/fix", NavSatFix, _gps),
    "status/battery": ("/battery", BatteryState, _battery),
    "status/diagnostics": ("/diagnostics", DiagnosticArray, _diagnostics),
    "sense/scan": ("/scan", LaserScan, _scan),
    "sense/camera": ("/camera", CompressedImage, _camera),
}


def _header(message):
    return (message.transforms[0] if isinstance(message, TFMessage) else message).header


def _build(stream, payload):
    _, kind, fill = TOPICS[stream]
    fill(message := kind(), payload[_BODY:])
    header = _header(message)
    header.stamp.sec, header.stamp.nanosec = struct.unpack_from("<II", payload, 4)
    header.frame_id = "base_link"
    return message


def play(node, path, qos):
    rows = pickle.loads(path.read_bytes())
    messages = [(due, stream, _build(stream, payload)) for due, stream, payload in rows]
    streams = {stream for _, stream, _ in rows}
    publishers = {each: node.create_publisher(*TOPICS[each][1::-1], qos) for each in streams}
    gc.freeze()

    def await_subscribers():
        while not all(each.get_subscription_count() for each in publishers.values()):
            time.sleep(0.05)
        print("subscribed", flush=True)

    print("advertised", flush=True)
    threading.Thread(target=await_subscribers, daemon=True).start()
    zero = float(input())
    for due, stream, message in messages:
        while (wait := zero + due - time.monotonic()) > 0:
            time.sleep(max(wait, 0.001))  # As the player of bench.state does.
        publishers[stream].publish(message)
    threading.Event().wait()


def watch(node, path, qos):
    seen = []

    def note(stream, message):
        at, stamp = time.monotonic(), _header(message).stamp
        stamp = struct.pack("<II", stamp.sec, stamp.nanosec)
        if not seen:
            print(at, flush=True)
        if isinstance(message, DiagnosticArray):
            seen.extend((at, f"{stream}/{each.name}", stamp) for each in message.status)
        else:
            seen.append((at, stream, stamp))

    def save():
        input()
        path.write_bytes(pickle.dumps(seen[:]))
        print("saved", flush=True)

    time.sleep(_DISCOVERY)
    print(time.monotonic(), flush=True)
    for stream, (topic, kind, _) in TOPICS.items():
        node.create_subscription(kind, topic, lambda it, stream=stream: note(stream, it), qos)
    threading.Thread(target=save, daemon=True).start()
    gc.freeze()
    rclpy.spin(node)


role, file, reliability = sys.argv[1:]
rclpy.init(args=[])
profile = QoSProfile(depth=10) if reliability == "reliable" else qos_profile_sensor_data
{"play": play, "watch": watch}[role](rclpy.create_node(role), Path(file), profile)
