"""What a run needs of the machine, checked before anything starts."""

import importlib.util
import os
import shutil
import socket
import subprocess
from collections.abc import Iterable
from pathlib import Path

from bench.netem.testbed import BenchError
from bench.state.run import CONTENDERS
from bench.state.testbed import TUN

_PACKAGES = {"ip": "iproute2"} | dict.fromkeys(["setpriv", "unshare", "nsenter"], "util-linux")
_MODULES = {"aoi": "uvloop", "mosquitto": "paho", "zenoh": "zenoh"}


def require(contenders: Iterable[str], upload: str | None) -> None:
    """Raises BenchError, which says what is missing and how to get it."""
    if os.geteuid() != 0:
        raise BenchError("network namespaces need root: run it with sudo")
    systems = {CONTENDERS[name] for name in contenders}
    extras = [*systems & {"mosquitto"}, *(["iperf3"] if upload else [])]
    for program, package in (_PACKAGES | {name: name for name in extras}).items():
        if shutil.which(program) is None:
            raise BenchError(f"{program} is missing: apt install {package}")
    for system in systems:
        if importlib.util.find_spec(_MODULES[system]) is None:
            raise BenchError(f"the module {_MODULES[system]} is missing: pip install -e '.[bench]'")
    if not os.access(TUN, os.R_OK | os.W_OK):
        raise BenchError(f"{TUN} is missing: modprobe tun, or give the container that device")
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        raise BenchError("cannot make a network namespace: a container needs --privileged")
    if upload:
        with socket.socket() as probe:
            try:
                probe.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, upload.encode())
            except OSError:
                raise BenchError(f"the kernel lacks {upload}: modprobe tcp_{upload}") from None


def default_congestion_control() -> str:
    """What Mosquitto's and our own TCP connections use. New namespaces inherit it."""
    return Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()
