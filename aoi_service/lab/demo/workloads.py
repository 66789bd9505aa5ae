"""Synthetic workloads, for the demo and the benchmarks. The same seed gives the same messages."""

import json
import math
import random
import struct
from collections.abc import Callable, Iterator
from functools import partial

from aoi_service.connectors.sources.workload import Message

_EPOCH = 1.8e9
"""Unix time of second 0, so that the values' own timestamps have a realistic length."""
_DEVICES = ["inverter", "pump", "battery", "meter"]
_READINGS = ["voltage", "current", "power", "temperature", "pressure", "flow", "energy"]
_VEHICLE_GROUPS = {20: 2, 10: 2, 4: 1, 3: 9, 2: 20, 1: 4}
"""How many streams a vehicle sends at each rate, as a recorded ArduSub does."""
_VEHICLE_LOOP = 0.001
"""Seconds over which one pass of an autopilot's loop spreads a few of its messages."""


def _every(rng: random.Random, hertz: float, seconds: float) -> Iterator[float]:
    time = rng.random() / hertz
    while time < seconds:
        yield round(time, 4)
        time += rng.uniform(0.97, 1.03) / hertz


def site(seed: int = 0, seconds: float = 60.0, topics: int = 200) -> list[Message]:
    """MQTT topics of JSON, from one in 5 s to 10 a second. A third of readings do not move."""
    rng, messages = random.Random(seed), []
    for number in range(topics):
        topic = f"site/north/{rng.choice(_DEVICES)}/{number:03}/state"
        fields = {name: rng.uniform(1, 400) for name in rng.sample(_READINGS, rng.randint(1, 5))}
        for time in _every(rng, rng.choice([0.2, 1, 1, 2, 2, 5, 10]), seconds):
            for name in fields:
                fields[name] += rng.gauss(0, 0.3) * (rng.random() > 1 / 3)
            reading = {"time": round(_EPOCH + time, 3), "status": "running"}
            reading |= {name: round(value, 2) for name, value in fields.items()}
            messages.append(Message(time, topic, json.dumps(reading).encode()))
    return sorted(messages, key=lambda message: message.time)


def vehicle(seed: int = 0, seconds: float = 60.0) -> list[Message]:
    """An autopilot's telemetry: packed structs of 8 to 44 bytes, sent in bursts by their rate."""
    rng, messages = random.Random(seed), []
    for hertz, streams in _VEHICLE_GROUPS.items():
        times = list(_every(rng, hertz, seconds))
        for number in range(streams):
            fields = [rng.uniform(-100, 100) for _ in range(rng.randint(1, 10))]
            moving = rng.randint(0, len(fields)) if hertz > 2 else rng.randint(0, len(fields) // 2)
            for time in times:
                fields[:moving] = [field + rng.gauss(0, 0.05) for field in fields[:moving]]
                payload = struct.pack(f"<I{len(fields)}f", int(time * 1000), *fields)
                sent = round(time + number // 4 * _VEHICLE_LOOP, 4)
                messages.append(Message(sent, f"vehicle/1/{hertz}HZ_{number}", payload))
    return sorted(messages, key=lambda message: message.time)


def _noisy(rng: random.Random, time: float, count: int) -> bytes:
    values = (math.sin(time / 5 + i) + rng.gauss(0, 0.01) for i in range(count))
    return struct.pack(f"<{count}d", *values)


def _covariance(side: int) -> bytes:
    return struct.pack(f"<{side**2}d", *(0.01 * (i % (side + 1) == 0) for i in range(side**2)))


def _scan(rng: random.Random, time: float) -> bytes:
    ranges = (round(3 + math.sin(i / 20 + time / 4) + rng.gauss(0, 0.01), 3) for i in range(360))
    return bytes(28) + struct.pack("<360f", *ranges)


def _diagnostics(rng: random.Random) -> bytes:
    line = "motor_{}: OK temperature={} faults=0 firmware=2.4.1\n"
    return "".join(line.format(i, 40 + i + rng.randint(0, 1)) for i in range(30)).encode()


def rover(seed: int = 0, seconds: float = 60.0) -> list[Message]:
    """A ground robot's topics, laid out as ROS 2 serialises them. Camera frames do not compress."""
    rng, messages = random.Random(seed), []
    noisy = partial(_noisy, rng)
    topics: dict[str, tuple[float, Callable[[float], bytes]]] = {
        "drive/odom": (50, lambda t: b"".join(noisy(t, n) + _covariance(6) for n in (7, 6))),
        "drive/imu": (100, lambda t: b"".join(noisy(t, n) + _covariance(3) for n in (4, 3, 3))),
        "drive/tf": (50, lambda t: noisy(t, 7)),
        "drive/joints": (20, lambda t: b"left_wheel\0right_wheel\0" + noisy(t, 6)),
        "status/gps": (5, lambda t: noisy(t, 3) + _covariance(3)),
        "status/battery": (
            1,
            lambda t: struct.pack("<7f", 25.2 - t / 600, 31, -2.1, 4.8, 5, 5, 0.96),
        ),
        "status/diagnostics": (1, lambda _: _diagnostics(rng)),
        "sense/scan": (10, partial(_scan, rng)),
        "sense/camera": (10, lambda _: rng.randbytes(rng.randint(14_000, 18_000))),
    }
    for stream, (hertz, body) in topics.items():
        for time in _every(rng, hertz, seconds):
            stamp = struct.pack("<4sII", b"\0\1\0\0", int(_EPOCH + time), int(time % 1 * 1e9))
            messages.append(Message(time, stream, stamp + b"base_link\0\0\0" + body(time)))
    return sorted(messages, key=lambda message: message.time)
