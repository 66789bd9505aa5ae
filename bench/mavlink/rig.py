"""A vehicle's host and a ground host, the links between them, and the bridge."""

import contextlib
import json
import subprocess
import tempfile
import time
from pathlib import Path

from bench.harness.daemons import AOI
from bench.mavlink.parts import command
from bench.mavlink.tap import tapped
from bench.netem.testbed import BenchError
from bench.state.cases import Link
from bench.state.testbed import Testbed, address

LINKS = {
    "good": Link(2000, 0.035, 0.005, 0.5),
    "lossy": Link(500, 0.05, 0.1, 0.5),
    "satellite": Link(64, 0.3, 0.01, 2),
    "radio": Link(19.2, 0.03, 0.02, 2),
    "trickle": Link(9.6, 0.7, 0.05, 4),
}

GROUND, BRIDGE, VEHICLE, AOI_PORT = 14550, 14600, 14650, 7400
"""UDP ports. A second station or vehicle has the next of each."""

_CONNECT = 4.0
"""Seconds for the daemons to start and connect."""


class Rig:
    """The links' time 0 is `began`."""

    def __init__(self, cleanup: contextlib.ExitStack, links, recording, seed=0):
        self.bed, self.recording, self.links = Testbed(cleanup, links, seed=seed), recording, links
        self.near, self.far = self.bed.near, self.bed.far
        self.folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        self._key, self._daemons = self.folder / "key", []
        subprocess.run([*AOI, "keygen", self._key], check=True, capture_output=True)
        self.began = time.monotonic()
        self.bed.shape(self.began)

    def aoi(self, side, *arguments):
        self._daemons.append(side.start(*AOI, *arguments, "--key-file", str(self._key)))

    @property
    def urls(self):
        return [f"udp://{address(1, link)}:{AOI_PORT}" for link in range(len(self.links))]

    def bridge(self, options=""):
        """Gives where the vehicle sends to."""
        ground = f"mavlink:udpout:127.0.0.1:{GROUND}{options}"
        self.aoi(self.far, "receive", *self.urls, "--sink", "none", "--bridge", ground)
        vehicle = f"mavlink:udpin:127.0.0.1:{BRIDGE}{options}"
        self.aoi(self.near, "send", *self.urls, "--bridge", vehicle)
        self.wait_for_daemons()
        return "127.0.0.1", BRIDGE

    def wait_for_daemons(self):
        time.sleep(_CONNECT)
        if any(each.poll() is not None for each in self._daemons):
            raise BenchError("a daemon did not start")

    def part(self, side, name, **arguments):
        return side.start(*command(name, **arguments))

    def result(self, process):
        """The next line that a part prints."""
        if not (line := process.stdout.readline()):
            raise BenchError(f"{process.args[-2]} failed")
        return json.loads(line)

    def tap(self, side, port):
        """Gives a function that reads what has come in and gone out so far."""
        self.result(self.part(side, "tap.tap", port=port, path=(path := self.folder / str(port))))
        return lambda: tapped(path)

    def vehicle(self, to, port=VEHICLE, **more):
        more |= {"to": to, "port": port, "recording": self.recording}
        self.result(self.part(self.near, "vehicle.vehicle", **more))
