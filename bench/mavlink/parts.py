"""Runs one part of the rig in a process of its own: parts.py MODULE.FUNCTION JSON_ARGUMENTS"""

import json
import sys
from importlib import import_module


def command(name, **arguments):
    return sys.executable, "-m", "bench.mavlink.parts", name, json.dumps(arguments, default=str)


if __name__ == "__main__":
    module, function = sys.argv[1].split(".")
    getattr(import_module(f"bench.mavlink.{module}"), function)(**json.loads(sys.argv[2]))
