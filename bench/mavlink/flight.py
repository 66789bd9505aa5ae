"""MAVSDK's whole conversation with a vehicle, judged from the frames at both ends."""

import itertools
import json

from bench.mavlink import wire
from bench.mavlink.rig import GROUND, VEHICLE
from bench.mavlink.station import CAPS
from bench.mavlink.wire import kind
from bench.netem.testbed import BenchError
from bench.state.testbed import address

TARGETS = {
    "good": (3, 1.5, 75, 10),
    "lossy": (5, 3, 110, 10),
    "satellite": (15, 6, 450, 10),
    "radio": (25, 5, 350, 10),
    "trickle": (60, 12, 1600, 9),
}
"""Seconds for the parameters and for a mission, attitude's age in ms, and commands confirmed."""

THINNED = {"good": 1, "lossy": 1, "satellite": 2, "radio": 6, "trickle": 13}
"""One message in so many makes the telemetry about half of the link, or less."""


def fly(rig, bridged=True, thin=1):
    to = rig.bridge() if bridged else (address(1), GROUND)
    near, far = rig.tap(rig.near, VEHICLE), rig.tap(rig.far, GROUND)
    rig.vehicle(to, thin=thin)
    steps = {}
    while left := [step for step in CAPS if step not in steps]:  # A new station after a failure.
        more = {"port": GROUND, "steps": left, "recording": rig.recording, "host": "0.0.0.0"}
        lines = rig.part(rig.far, "station.station", **more).stdout
        steps.update(zip(left, map(json.loads, lines), strict=False))
        if left[0] not in steps:
            raise BenchError(f"the ground station crashed in {left[0]}")
    return judge(steps, *near(), far()[0])


def judge(steps, heard, sent, seen):
    """A success counts only if the vehicle had acted by the time that the station believed it."""
    acts = {
        "set": [at for at, frame in heard if kind(frame) == wire.PARAM_SET],
        "upload": [at for at, f in sent if kind(f) == wire.MISSION_ACK and not wire.payload(f)[2]],
    }
    for name, times in acts.items():
        step = steps[name]
        if not step["error"] and not any(step["began"] < at < step["ended"] for at in times):
            step["error"] = "false success"
    calls, arrivals = steps["commands"]["calls"], []
    for at, frame in heard:
        if before := [call for call in calls if call[0] == wire.armed(frame) and call[1] < at]:
            arrivals.append((at, before[-1]))
    confirmed = sum(c[3] and any(call is c and at < c[2] for at, call in arrivals) for c in calls)
    numbers = [frame[4] for _, frame in seen if frame[5:7] == b"\1\1"]
    row = {n: s["error"] or round(s["ended"] - s["began"], 2) for n, s in steps.items()}
    return row | {
        "commands": confirmed,
        "false": sum(call[3] for call in calls) - confirmed,
        "repeated": len(arrivals) - len({call[1] for _, call in arrivals}),
        "late": sum(at > call[2] for at, call in arrivals),
        "gaps": sum((b - a - 1) % 256 for a, b in itertools.pairwise(numbers)),
        "age": mean_age(sent, seen, steps["discover"]["ended"], steps["commands"]["ended"]),
        "slowest_command": round(max((call[2] - call[1] for call in calls), default=0), 2),
    }


def mean_age(sent, seen, begin, end):
    """In ms: the time since the vehicle sent the newest attitude that the station has."""
    births, born, since, area = {}, sent[0][0], begin, 0.0
    events = [
        (at, arrival, wire.payload(frame))
        for arrival, log in enumerate((sent, seen))
        for at, frame in log
        if kind(frame) == wire.ATTITUDE and at < end
    ]
    for at, arrival, value in [*sorted(events), (end, 1, None)]:
        if at > since:
            area, since = area + (at - since) * ((at + since) / 2 - born), at
        if arrival:
            born = max(born, births.get(value, born))
        else:
            births[value] = at
    return round(1000 * area / (end - begin))


def misses(link, row):
    params, transfer, age, commands = TARGETS[link]
    most = {"params": params, "upload": transfer, "download": transfer, "age": age}
    most |= {"discover": CAPS["discover"], "set": CAPS["set"]}
    most |= dict.fromkeys(("false", "repeated", "late", "gaps"), 0)
    over = [name for name, bound in most.items() if isinstance(row[name], str) or row[name] > bound]
    return over + ["commands"] * (row["commands"] < commands)
