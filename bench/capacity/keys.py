"""One key does its worst to a hub under a memory cap, while another's stream is timed."""

import contextlib
import multiprocessing
import resource
import select
import time
from pathlib import Path

import psutil

from aoi_service.cli.daemon import raise_file_limit
from aoi_service.net.keyfile import create_key
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.wire import packets
from bench.capacity import load, misdeeds
from bench.harness.daemons import Daemon, Daemons, free_port

_MEMORY_CAP = 1024 << 20
"""Bytes that the hub's address space may grow by. Its stated limits add up to 840 MiB."""
_SECONDS = 10.0
"""Of each measurement."""
_LEAD = {"store": 15.0, "connections": 25.0}
"""Seconds that a misdeed takes to reach its limit, if not 1."""
_NARROW = "[reverse]\nrate = '64kbit'\n"
_NEWCOMERS = 5
_RETRY = 0.25
"""Seconds."""


def _hub(daemons: Daemons) -> tuple[Daemon, int]:
    port = free_port()
    flags = (f"tcp://127.0.0.1:{port}", "--key-dir", "keys", "--sink", "none", "--share", "*")
    hub = daemons.receive(*flags, url=f"udp://127.0.0.1:{port}")
    process = psutil.Process(hub.process.pid)
    process.rlimit(resource.RLIMIT_AS, (process.memory_info().vms + _MEMORY_CAP,) * 2)
    return hub, port


def _join(port: int, key: Key, name: str) -> None:
    """Connects and has one value accepted, trying again as a sender would."""
    with load.dial(port) as sock:
        connection = load.connect(sock, key, _RETRY)
        for seq in range(1, 40):
            sock.send(load.update(connection, name, seq))
            while select.select([sock], [], [], _RETRY)[0]:
                _, kind, _, number = packets.HEADER.unpack_from(reply := sock.recv(1200))
                if kind == packets.ACK and not any(connection.open(number, reply).refusals):
                    return
    raise RuntimeError("a new vehicle was refused")


def _mean_age(reader: Daemon, port: int, newcomer: Key) -> tuple[float, float]:
    """The stream's mean age at `reader`, and the longest that a new vehicle took meanwhile to
    have a value accepted."""
    start, before, waits = (
        time.monotonic(),
        reader.metric("aoi_age_integral_total", stream="ours/pose"),
        [],
    )
    for turn in range(1, _NEWCOMERS + 1):
        began = time.monotonic()
        _join(port, newcomer, f"new/{turn}")
        waits.append(time.monotonic() - began)
        time.sleep(max(start + turn * _SECONDS / _NEWCOMERS - time.monotonic(), 0))
    after = reader.metric("aoi_age_integral_total", stream="ours/pose")
    return (after - before) / (time.monotonic() - start), max(waits)


def _trial(daemons: Daemons, name: str, keys: dict[str, Key]) -> dict[str, float]:
    """The age is a subscriber's, so it covers the way into the hub and the way out."""
    hub, port = _hub(daemons)
    ours = ("--key-file", "keys/ours.key")
    daemons.send(hub.url, *ours, "--stream", "ours/pose", "--max-rate", "50")
    url, patterns = hub.url, ["ours/pose"]
    if name == "weights":
        url, patterns = daemons.link(hub.url, _NARROW).url, [*patterns, "theirs/*"]
    reader = daemons.start("subscribe", url, *patterns, *ours, "--sink", "none", http=True)
    reader.wait_for(lambda: reader.metric("aoi_age_integral_total", stream="ours/pose"))
    time.sleep(2)
    quiet, _ = _mean_age(reader, port, keys["new"])
    rogue = multiprocessing.Process(target=misdeeds.ALL[name], args=(port, keys["theirs"]))
    with contextlib.ExitStack() as stack:
        rogue.start()
        stack.callback(rogue.join)
        stack.callback(rogue.kill)
        time.sleep(_LEAD.get(name, 1.0))
        age, wait = _mean_age(reader, port, keys["new"])
        if not rogue.is_alive() or hub.process.poll() is not None or "MemoryError" in hub.log:
            raise RuntimeError(f"{name}: the trial broke down:\n{hub.log}")
    return {
        "quiet_age_seconds": quiet,
        "age_seconds": age,
        "age_over_bound": age / (2 * quiet + 0.02),
        "connect_seconds": wait,
        "resident_bytes": psutil.Process(hub.process.pid).memory_info().rss,
    }


def _make_keys(folder: Path) -> dict[str, Key]:
    """The rogue may also write the timed stream, or taking its sender's id would be harmless."""
    (folder / "keys").mkdir()
    writes = {"ours": ["ours/*"], "theirs": ["theirs/*", "ours/pose"], "new": ["new/*"]}
    return {name: create_key(folder / f"keys/{name}.key", each) for name, each in writes.items()}


def measure(daemons: Daemons) -> dict[str, float]:
    raise_file_limit()
    keys, figures = _make_keys(daemons.folder), {}
    for name in misdeeds.ALL:
        with daemons:
            figures |= {f"{name}_{k}": v for k, v in _trial(daemons, name, keys).items()}
    return figures
