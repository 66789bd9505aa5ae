"""Measures CPU, memory, timing and recovery on loopback. Run it on a quiet Linux machine."""

import argparse
import importlib
import importlib.util
import json
import os
import shutil
import signal
import sys
import tempfile

from aoi_service.net.keyfile import create_key
from aoi_service.units import format_time
from bench.harness.daemons import Daemons

_USUAL = ("cpu", "fleet", "bridge", "sender")
_SLOW = ("abuse", "keys", "rotation", "recovery")
_PROGRAMS = {"cpu": "mosquitto", "bridge": "mosquitto", "fleet": "prometheus"}


def show(name: str, value: float) -> str:
    if name.endswith("_seconds"):
        return f"{name.removesuffix('_seconds'):40}{format_time(value)}"
    if name.endswith("_bytes"):
        return f"{name.removesuffix('_bytes'):40}{value / 1e6:.1f} MB"
    return f"{name:40}{value:{'.0f' if value >= 100 else '.3g'}}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.capacity", description=__doc__)
    parser.add_argument(
        "--part", action="append", choices=_USUAL + _SLOW, help=f"default: {', '.join(_USUAL)}"
    )
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    parts = args.part or _USUAL
    os.environ["PATH"] += os.pathsep + "/usr/sbin"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for program in (_PROGRAMS[part] for part in parts if part in _PROGRAMS):
        if shutil.which(program) is None:
            sys.exit(f"bench.capacity: {program} is missing: apt install {program}")
    if "cpu" in parts and not all(map(importlib.util.find_spec, ("aiocoap", "paho"))):
        sys.exit("bench.capacity: the peers are missing: pip install -e '.[bench]'")

    results = {}
    for part in parts:
        module = importlib.import_module(f"bench.capacity.{part}")
        with tempfile.TemporaryDirectory() as folder, Daemons(folder) as daemons:
            create_key(daemons.folder / "key")
            results[part] = {name: float(each) for name, each in module.measure(daemons).items()}
        if not args.json:
            lines = (f"  {show(*figure)}" for figure in results[part].items())
            print(module.__doc__, *lines, sep="\n", flush=True)
    if args.json:
        print(json.dumps(results, indent=2))


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
