"""What can ail a sender, and the verdict that each should get.

    python -m tests.protocol.health.ills 50

plays each with so many seeds, and prints the slowest verdict and any seed that fails.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

from aoi_service.protocol.session.bond.options import LinkOptions, parse_quota
from tests.protocol.health.fleet import STEP, Vehicle

WITHIN, STEADY = 15.0, 25.0
"""Seconds in which a verdict must be right, and for which it is then watched."""
ONSET = 12.0

TWO = [LinkOptions(name="wifi"), LinkOptions(name="lte")]
STANDBY = [TWO[0], LinkOptions(name="sat", standby=True)]


def robot(seed, *ways, **options):
    return Vehicle(seed, *ways, **options).produce("pose", 0.1).produce("battery", 1)


def drone(seed, *ways, **options):
    return robot(seed, *ways, **options).produce("camera", 0.2, 3000)


def meter(period):
    return lambda seed, *ways, **options: Vehicle(seed, *ways, **options).produce("x", period)


def sampled(seed, *ways, **options):
    return Vehicle(seed, *ways, **options).sample("x")


def constant(seed, **options):
    return Vehicle(seed, **options).produce("x", 0.1, size=0)


def settings(seed):
    vehicle = Vehicle(seed)
    for number in range(30):
        vehicle.put(f"setting/{number}", number)
    return vehicle


def events(seed):
    vehicle = robot(seed)
    return vehicle.produce("door", lambda: vehicle.rng.expovariate(1) if vehicle.time < 9 else 99)


def given(make, *ways, **options):
    return lambda seed: make(seed, *ways, **options)


def relink(number=0, **way):
    return lambda vehicle: vehicle.relink(number, **way)


def periods(**changes):
    return lambda vehicle: vehicle.periods.update(changes)


def outage(seconds):
    def cut(vehicle):
        vehicle.relink(loss=1)
        vehicle.at(vehicle.time + seconds, vehicle.relink)

    return cut


def die(vehicle):
    vehicle.host.alive = False


class Ill(NamedTuple):
    make: Callable
    words: str
    """A pattern for the verdict."""
    state: str
    onset: Callable | None = None
    """Without one, it is so from the start."""


def well(make, onset=None):
    return Ill(make, "healthy", "ok", onset)


STOP = periods(pose=None, battery=None)
NARROW = {"rate": "64kbit"}
THROTTLED = {"police": "64kbit", "police_burst": "30kB"}
FULL, LOSS = r"link full: camera takes 9\d%", r"[1-8]\d% loss"
QUOTA = [LinkOptions(name="sat", quota=parse_quota("1MB/h"))]

HEALTHY = {
    "robot": well(robot),
    "half a link": well(given(drone, {"rate": "256kbit"})),
    "far and quick": well(given(sampled, {"delay": "300ms", "rate": "1mbit"}, max_rate=30)),
    "1 Hz": well(meter(1)),
    "light loss": well(given(robot, {"loss": 0.02})),
    "settings": well(settings),
    "events that end": well(events),
    "chosen interval": well(given(robot, interval="3s")),
    "sampled at an interval": well(given(sampled, interval="3s")),
    "sampled at a limit": well(given(sampled, limit=["*=0.2"])),
    "on change": well(given(constant, on_change=True, budget="10MB/day")),
    "old values": well(lambda seed: Vehicle(seed).produce("x", 0.5, age=30)),
    "ample budget": well(given(robot, budget="20kB/s")),
    "brief outage": well(robot, outage(3)),
    "narrow second link": well(given(drone, {}, {"rate": "32kbit"}, options=TWO)),
    "standby": well(given(robot, {}, {}, options=STANDBY)),
    "released": well(given(robot, reports=False)),
}
ILLS = {
    "slow": Ill(meter(2), "slow source: a value every 2 s", "source_slow"),
    "slower": Ill(meter(10), "slow source: a value every 10 s", "source_slow"),
    "slows": Ill(meter(0.1), "slow source: a value every 5 s", "source_slow", periods(x=5)),
    "stops": Ill(robot, r"source silent for \d\d s", "source_silent", STOP),
    "camera stops": Ill(drone, r".* \d\d s: camera", "source_silent", periods(camera=None)),
    "narrows": Ill(drone, FULL, "link_full", relink(**NARROW)),
    "narrow tcp": Ill(given(drone, NARROW, options=[LinkOptions(tcp=True)]), FULL, "link_full"),
    "narrow, window 1": Ill(given(drone, NARROW, window=1), FULL, "link_full"),
    "narrow, 8% loss": Ill(given(drone, NARROW | {"loss": 0.08}), FULL + ".*", "link_full"),
    "throttled": Ill(given(drone, THROTTLED), FULL + r"(, [12]\d% loss)?", "link_full"),
    "2,400 bit/s": Ill(given(robot, {"rate": "2400bit"}), "link full: pose .*", "link_full"),
    "narrow, sampled": Ill(given(sampled, {"rate": "9600bit"}), ".* x takes 100%", "link_full"),
    "35% loss": Ill(robot, LOSS, "loss", relink(loss=0.35)),
    "60% loss": Ill(robot, LOSS, "loss", relink(loss=0.6)),
    "budget": Ill(given(robot, budget="10MB/day"), "budget spent", "budget"),
    "tiny budget": Ill(given(robot, budget="1MB/day"), "budget spent", "budget"),
    "budget in updates": Ill(given(sampled, budget="30/min"), "budget spent", "budget"),
    "link's budget": Ill(given(robot, options=QUOTA), "budget spent", "budget"),
    "dies": Ill(robot, r"not heard for \d\d s", "down", die),
    "leaves": Ill(robot, r"left \d\d s ago", "left", lambda vehicle: vehicle.host.stop()),
    "one link dies": Ill(
        given(robot, {}, {"delay": "60ms"}, options=TWO),
        "link down: wifi",
        "link_down",
        relink(loss=1),
    ),
    "released, slow": Ill(given(meter(5), reports=False), ".* every 5 s", "source_slow"),
    "released, stops": Ill(given(robot, reports=False), "source silent .*", "source_silent", STOP),
    "released, lossy": Ill(given(robot, reports=False), LOSS, "loss", relink(loss=0.35)),
}
RECOVERIES = {
    "link widens": well(given(drone, NARROW), relink()),
    "loss ends": well(given(robot, {"loss": 0.35}), relink()),
    "source quickens": well(meter(3), periods(x=0.1)),
}
ALL = HEALTHY | ILLS | RECOVERIES


def play(ill, seed):
    """The vehicle, the seconds until its verdict is right, and whether that then changes."""
    vehicle = ill.make(seed)
    if ill.onset:
        vehicle.run(ONSET)
        ill.onset(vehicle)
    states = vehicle.states(WITHIN + STEADY)
    first = states.index(ill.state) if ill.state in states else len(states)
    return vehicle, (first + 1) * STEP, set(states[first:]) != {ill.state}


if __name__ == "__main__":
    for name, ill in ALL.items():
        runs = [play(ill, seed)[1:] for seed in range(int(sys.argv[1]))]
        failed = [seed for seed, (took, changed) in enumerate(runs) if took > WITHIN or changed]
        print(f"{name:24}{max(runs)[0]:5} s", *failed, flush=True)
