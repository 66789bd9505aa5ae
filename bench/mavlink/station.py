"""A stock MAVSDK ground station, on its default timeouts."""

import json
import os
import threading
import time

import mavsdk
from mavsdk.plugins import action, mission_raw, param

from bench.mavlink import wire
from bench.mavlink.vehicle import connect

CAPS = {"discover": 30, "params": 240, "set": 15, "upload": 120, "download": 120, "commands": 200}
"""The steps, and the seconds after which each counts as failed."""

_PAUSE_AFTER_FAILURE = 8.0
"""Seconds. Commands and answers carry no identity, so a late one would pass for the next."""


def mission(north=0, count=50):
    """Each item's fields, in the order of MAVSDK's MissionItem."""
    places = [(476_000_000 + north + 1373 * i, 911 * (i * i % 47)) for i in range(count)]
    return [
        (i, 6, 16, int(i == 0), 1, 0, 2, 0, 0, x, y - 1_223_000_000, 20 + i % 7, 0)
        for i, (x, y) in enumerate(places)
    ]


def _attempt(work, cap):
    """None, or why the work failed."""
    outcome = ["cap"]

    def run():
        try:
            work()
            outcome.append(None)
        except (AssertionError, mavsdk.MavsdkError) as error:
            outcome.append(error.result.name.lower() if hasattr(error, "result") else str(error))

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(cap)
    return outcome[-1]


def station(
    port, steps, recording=None, system=245, target=1, commands=10, pause=3.0, host="127.0.0.1"
):
    """Prints a line for each step, and leaves at the first failure, since MAVSDK cannot abandon a
    request for parameters. Each `target` has a mission of its own."""
    expected, calls, began = wire.load(recording)[1], [], time.monotonic()
    items = [mission_raw.MissionItem(*each) for each in mission(target - 1)]
    sdk, found = connect(system, 190, f"udpin://{host}:{port}"), []

    def discover():
        while not found:
            time.sleep(0.01)
            systems = (each for each in sdk.get_systems() if each.get_system_id() == target)
            for each in filter(mavsdk.System.has_autopilot, systems):
                found.extend((param.Param(each), mission_raw.MissionRaw(each), action.Action(each)))

    def params():
        got = found[0].get_all_params()
        got = {each.name: each.value for each in got.int_params + got.float_params}
        same = sum(got.get(name) == value for name, value in expected.items())
        assert got == expected, f"{same} of {len(expected)}"

    def download():
        got = found[1].download_mission()
        assert list(map(vars, got)) == list(map(vars, items)), f"differs, with {len(got)} items"

    def give_commands():
        for arm in (True, False) * (commands // 2):
            start = time.monotonic()
            error = _attempt(found[2].arm if arm else found[2].disarm, CAPS["commands"])
            calls.append((arm, start, time.monotonic(), not error))
            time.sleep(_PAUSE_AFTER_FAILURE if error else pause)

    work = {
        "discover": discover,
        "params": params,
        "set": lambda: found[0].set_param_float("SURFACE_DEPTH", -12.5),
        "upload": lambda: found[1].upload_mission(items),
        "download": download,
        "commands": give_commands,
    }
    if steps[0] != "discover":
        _attempt(discover, CAPS["discover"])
    for step in steps:
        began = began if step == "discover" else time.monotonic()
        error = _attempt(work[step], CAPS[step]) if found or step == "discover" else "no vehicle"
        row = {"error": error, "began": began, "ended": time.monotonic(), "calls": calls}
        print(json.dumps(row), flush=True)
        if error:
            break
    os._exit(0)
