"""The links, and one contender's run across one. It needs a kernel with netem.

As a program it takes a plan in JSON and prints a marked line for each link.
"""

import contextlib
import json
import platform
import sys
import tempfile
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from aoi_service.net.keyfile import create_key
from bench.netem import meter, peers, upload
from bench.netem.testbed import RECEIVER_IP, BenchError, testbed

# The netem settings of both directions, in phases of equal length.
LINKS = {
    "long": ["delay 100ms"],
    "lossy": ["delay 20ms loss 10%"],
    "bursty": ["delay 30ms loss gemodel 2% 25%"],
    "pareto": ["delay 40ms 20ms distribution pareto"],
    "narrow": ["delay 10ms rate 48kbit"],
    "changing": ["delay 60ms rate 10mbit", "delay 10ms rate 48kbit", "delay 60ms rate 10mbit"],
    "upload": ["delay 20ms rate 2mbit limit 60"],
}
SHARED = "upload"
"""The link that also carries a bulk TCP upload."""
MARK = "@aoi-bench "
_PATIENCE = 20.0
"""Seconds for a peer to start or connect."""
_ATTEMPTS = 4

_BROKER = f"""
listener {peers.PORT} {RECEIVER_IP}
allow_anonymous true
set_tcp_nodelay true
log_type none
user root
"""


def _hear(pipe: Connection) -> Any:
    """The peer's next message, or None if it has died or is silent."""
    with contextlib.suppress(EOFError):
        return pipe.recv() if pipe.poll(_PATIENCE) else None


def run(link: str, name: str, duration: float, folder: Path) -> dict[str, float] | None:
    """Measures from the first delivery on, cold start included. None if nothing ever arrives."""
    phases, peer, key = LINKS[link], peers.preload(name), folder / "key"
    with testbed(phases[0]) as bed:
        if name.startswith("mosquitto"):
            bed.receiver.start("mosquitto", "-c", str(folder / "broker.conf"))
        receiver = bed.receiver.fork(lambda pipe: peer(key, peers.Meter(pipe)))
        if not _hear(receiver):
            raise BenchError(f"{name}'s receiver did not start")
        bed.sender.fork(lambda _: peer(key, None))
        if not _hear(receiver):
            return None
        if link == SHARED:
            _hear(bed.receiver.fork(upload.drain))
            bed.sender.fork(upload.pour)
        start = time.monotonic()
        # Starting a program disturbs the peers, so bytes are counted once, handshake included.
        for index, netem in enumerate(phases):
            if index:
                bed.shape(netem)
            time.sleep(max(start + duration * (index + 1) / len(phases) - time.monotonic(), 0))
        receiver.send("report")
        figures = meter.summarise(_hear(receiver), duration)
        return figures | {"bytes_per_second": bed.bytes_sent() / (time.monotonic() - start)}


def measure(link: str, contenders: list[str], duration: float, folder: Path) -> dict:
    qdiscs, pings = {}, []
    for netem in dict.fromkeys(LINKS[link]):
        with testbed(netem) as bed:
            qdiscs[netem] = bed.sender.qdisc()
            pings.append(bed.ping(round(10 * duration)))
    qdisc = "; then ".join(qdiscs[netem] for netem in LINKS[link])
    row = {"link": link, "qdisc": qdisc, "kernel": platform.release(), "ping": pings}
    for name in contenders:
        tries = (run(link, name, duration, folder) for _ in range(_ATTEMPTS))
        if (figures := next(filter(None, tries), None)) is None:
            raise BenchError(f"{name} delivered nothing on {link} in {_ATTEMPTS} attempts")
        for figure, value in figures.items():
            row.setdefault(figure, {})[name] = value
        _say({"progress": f"{link}: {name} {figures['age'] * 1e3:.1f} ms"})
    return row


def _say(message: dict) -> None:
    print(f"\n{MARK}{json.dumps(message)}", flush=True)


def main(links: list[str], contenders: list[str], duration: float) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        create_key(folder / "key")
        (folder / "broker.conf").write_text(_BROKER)
        try:
            for link in links:
                _say({"row": measure(link, contenders, duration, folder)})
        except BenchError as error:
            _say({"error": str(error)})


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
