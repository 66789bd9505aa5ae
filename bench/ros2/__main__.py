"""How fresh are a rover's ROS 2 topics through the bridge, beside aoi alone and plain DDS?

It needs root, and the environment that `make build/ros` installs.
"""

import argparse
import contextlib
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import fmean

from aoi_service.connectors.sources.workload import Message
from aoi_service.lab.simulator.added_age import LEAD, Window, choose_window, measure, played
from bench.harness import data
from bench.harness.tables import milliseconds, show, show_header
from bench.netem.testbed import BenchError
from bench.ros2.rig import Rig, hear
from bench.state import needs
from bench.state.cases import CASES, Case
from bench.state.run import Run, perform

ROOT = Path(__file__).parents[2]
_DIAGNOSTICS, _CAMERA = "status/diagnostics", "sense/camera"
_IDLE = 20.0
"""Seconds in which an idle link's bytes are counted. Each end renews its manifest four times."""


@contextlib.contextmanager
def _rig(args: argparse.Namespace, case: Case, bridged: bool) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        yield Rig(cleanup, case, args.data, Path(folder), args.python, args.qos, bridged)


def _alone(args: argparse.Namespace, case: Case, messages: list[Message], window: Window) -> float:
    with tempfile.TemporaryDirectory() as folder:
        run = Run(case, "aoi", messages, window, data=args.data)
        return perform(run, Path(folder))["added_age"]


def _through_ros(
    args: argparse.Namespace, case: Case, messages: list[Message], window: Window, bridged: bool
) -> float:
    """The mean over the nine topics. That of /diagnostics is the mean over its statuses."""
    with _rig(args, case, bridged) as rig:
        player, watcher = rig.player(played(messages, window)), rig.watcher()
        while hear(player) != "subscribed":  # Plain DDS finds its peer over a perfect link.
            pass
        rig.bed.shape(began := time.monotonic())
        print(zero := began + LEAD - window.start, file=player.stdin, flush=True)
        time.sleep(zero + window.end - time.monotonic())
        seen = [(at - zero, *rest) for at, *rest in rig.sightings(watcher)]
    stamps = [
        Message(at, name, payload[4:12])
        for at, stream, payload in messages
        for name in (_statuses(payload) if stream == _DIAGNOSTICS else [stream])
    ]
    ages = {name: each.added_age for name, each in measure(stamps, seen, window).streams.items()}
    statuses = [ages.pop(name) for name in list(ages) if name.startswith(_DIAGNOSTICS)]
    return fmean([*ages.values(), fmean(statuses)])


def _statuses(payload: bytes) -> list[str]:
    return [f"{_DIAGNOSTICS}/{line.split(':')[0]}" for line in payload[24:].decode().splitlines()]


def ages(args: argparse.Namespace) -> bool:
    met = True
    show_header("Link", "`aoi` alone, ms", "The bridge, ms", "Target, ms", "Plain DDS, ms")
    for case in (CASES[name] for name in args.case or ["rover-weak", "rover-carrier"]):
        if reason := case.lacks(args.data):
            print(reason, file=sys.stderr)
            continue
        messages = case.messages()
        run = args, case, messages, choose_window(messages, args.duration)
        alone, bridged = _alone(*run), _through_ros(*run, bridged=True)
        plain = None if args.no_dds else _through_ros(*run, bridged=False)
        met &= bridged <= (target := 1.2 * alone + 0.005)
        show(f"`{case.name}`", *map(milliseconds, (alone, bridged, target, plain)))
    return met


def unwanted(args: argparse.Namespace) -> bool:
    case = CASES["rover-weak"]
    with _rig(args, case, bridged=True) as rig:

        def rate() -> float:
            time.sleep(4)  # The ends meet, or tell each other of the camera.
            before = rig.bed.totals()["bytes"]
            time.sleep(_IDLE)
            return (rig.bed.totals()["bytes"] - before) / _IDLE

        idle = rate()
        player = rig.player([each for each in case.messages() if each.stream == _CAMERA])
        hear(player)
        print(time.monotonic(), file=player.stdin, flush=True)
        cost = rate() - idle
        moment = partial(hear, rig.watcher())
        subscribed, flowed = float(moment()), float(moment())
    show_header("An idle link, B/s", "A camera that nobody wants adds, B/s", "Its first picture, s")
    show(round(idle), round(cost), flowed - subscribed)
    return cost < 50 and flowed - subscribed < 2


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.ros2", description=__doc__)
    parts = {"ages": ages, "unwanted": unwanted}
    rovers = [name for name, case in CASES.items() if case.workload == "rover"]
    parser.add_argument("--part", choices=parts, help="default: both")
    parser.add_argument("--case", action="append", choices=rovers, help="may be repeated")
    parser.add_argument("--qos", choices=["best-effort", "reliable"], default="best-effort")
    parser.add_argument("--duration", type=float, help="seconds of the workload; default 40")
    parser.add_argument("--no-dds", action="store_true", help="leave plain DDS out")
    parser.add_argument("--python", default=str(ROOT / "build/ros/bin/python"), help="ROS's")
    data.add_option(parser)
    args = parser.parse_args()
    args.data = data.folders(args.data)
    try:
        needs.require(["aoi"], None)
        if not Path(args.python).exists():
            raise BenchError(f"{args.python} is missing: run 'make build/ros', or give --python")
        met = [part(args) for name, part in parts.items() if args.part in (None, name)]
    except BenchError as error:
        sys.exit(f"bench.ros2: {error}")
    sys.exit(None if all(met) else "a target was missed")


if __name__ == "__main__":
    main()
