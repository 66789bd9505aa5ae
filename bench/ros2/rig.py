"""A robot and a base on the test bed, each a ROS host with a /dev/shm of its own."""

import contextlib
import pickle
import select
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from aoi_service.connectors.sources.workload import Message
from bench.harness.daemons import AOI
from bench.harness.data import Folders
from bench.netem.testbed import BenchError, Side
from bench.state.cases import Case
from bench.state.testbed import Testbed, address

_PATIENCE = 60
"""Seconds for a process to start or to answer, on a busy machine."""


class Host:
    def __init__(self, side: Side, variables: dict[str, object]) -> None:
        holder = side.start(
            "unshare", "--mount", "sh", "-ec", "mount -t tmpfs shm /dev/shm; echo; exec cat"
        )
        hear(holder)
        self._side = side
        self._enter = ["nsenter", f"--target={holder.pid}", "--mount", "--wd", "env"]
        self._enter += [f"{name}={value}" for name, value in variables.items()]

    def start(self, *command: object) -> subprocess.Popen:
        return self._side.start(*self._enter, *map(str, command))


class Rig:
    """With `bridged`, DDS keeps to each host's shared memory, and only `aoi` crosses the link."""

    def __init__(
        self,
        cleanup: contextlib.ExitStack,
        case: Case,
        data: Folders,
        folder: Path,
        python: str,
        qos: str,
        bridged: bool,
    ) -> None:
        self.bed = Testbed(cleanup, case.links, data)
        self._folder, self._python, self._qos = folder, python, qos
        hosts = []
        for number, side in enumerate((self.bed.near, self.bed.far)):
            apart = {"ROS_DOMAIN_ID": 1 + number, "FASTDDS_BUILTIN_TRANSPORTS": "SHM"}
            together = {"ROS_DOMAIN_ID": 1, "ROS_STATIC_PEERS": address(1 - number)}
            hosts.append(Host(side, apart if bridged else together))
        self._robot, self._base = hosts
        if bridged:
            # A pacer that had begun on a perfect link would take the later delay for a queue.
            self.bed.shape(time.monotonic())
            key, url = folder / "key", f"udp://{address(1)}:7400"
            self._base.start(*AOI, "keygen", key).wait()
            quiet = "sh", "-c", f'exec "$@" 2>>{folder / "log"}', "sh", *AOI
            flags = url, "--key-file", key, "--bridge"
            self._base.start(*quiet, "receive", *flags, f"ros2:?python={python}", "--sink", "none")
            self._robot.start(*quiet, "send", *flags, f"ros2:*?python={python}")

    def _node(self, host: Host, role: str) -> subprocess.Popen:
        program = Path(__file__).with_name("nodes.py")
        return host.start(self._python, program, role, self._folder / role, self._qos)

    def player(self, messages: Sequence[Message]) -> subprocess.Popen:
        (self._folder / "play").write_bytes(pickle.dumps(list(map(tuple, messages))))
        return self._node(self._robot, "play")

    def watcher(self) -> subprocess.Popen:
        return self._node(self._base, "watch")

    def sightings(self, watcher: subprocess.Popen) -> list[tuple[float, str, bytes]]:
        print(file=watcher.stdin, flush=True)
        while hear(watcher) != "saved":
            pass
        return pickle.loads((self._folder / "watch").read_bytes())


def hear(process: subprocess.Popen) -> str:
    """Its next line. A byte at a time, since `select` cannot see into a buffer."""
    pipe, line = process.stdout.buffer.raw, b""
    while not line.endswith(b"\n"):
        if not select.select([pipe], [], [], _PATIENCE)[0] or not (byte := pipe.read(1)):
            raise BenchError(f"a ROS node stopped, or did not answer in {_PATIENCE} s")
        line += byte
    return line.decode().strip()
