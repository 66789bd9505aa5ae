"""The age that a subscriber reports over two hops, against an outside meter's.

Each daemon runs in a time namespace of its own, so their clocks are days apart. The meter writes
its own clock to the sender as the value, and reads it back from the subscriber.
"""

import json
import subprocess
import sys
import threading
import time
from pathlib import Path
from statistics import fmean

from bench.harness.daemons import AOI, Daemons
from bench.netem.testbed import BenchError

_HOP = "[forward]\ndelay = '150ms'\n[reverse]\ndelay = '150ms'\n"
_RATE = 20
"""Values a second."""
_WARM_UP = 3.0
"""Seconds after the first value that are left out."""


def _ahead(days: int) -> tuple[str, ...]:
    """What goes before a command to set its clocks ahead."""
    seconds = str(days * 86400)
    prefix = ("unshare", "--time", "--kill-child", "--boottime", seconds, "--monotonic", seconds)
    reading = "import time; print(time.clock_gettime(time.CLOCK_BOOTTIME))"
    shown = subprocess.run([*prefix, sys.executable, "-c", reading], capture_output=True)
    if shown.returncode or float(shown.stdout) < days * 86400:
        raise BenchError("cannot make a time namespace: it needs root, and Linux 5.6")
    return prefix + AOI


def measure(folder: Path, scheme: str, seconds: float) -> list[tuple[float, float]]:
    """The reported and the true age of each update."""
    with Daemons(folder) as daemons:
        flags = "--share", "*", "--sink", "none"
        receiver = daemons.receive(*flags, url=f"{scheme}://127.0.0.1:0", prefix=_ahead(3))
        up, down = (daemons.link(receiver.url, _HOP).url for _ in range(2))
        sender = daemons.send(up, "--source", "t=stdin", stdin=subprocess.PIPE, prefix=_ahead(11))
        reader = daemons.start("subscribe", down, "t", stdout=subprocess.PIPE, prefix=_ahead(40))
        sender.wait_for_log("connected")
        reader.wait_for_log("subscribed")
        lines = []
        watcher = threading.Thread(
            target=lambda: lines.extend((time.monotonic(), each) for each in reader.process.stdout)
        )
        watcher.start()
        counts_from = time.monotonic() + _WARM_UP
        for _ in range(round((_WARM_UP + seconds) * _RATE)):
            sender.write(f"{time.monotonic()}\n")
            time.sleep(1 / _RATE)
        reader.process.kill()
        watcher.join()
    updates = [(at, json.loads(line)) for at, line in lines if at > counts_from]
    return [(update["age"], at - update["value"]) for at, update in updates]


def report(folder: Path, seconds: float) -> bool:
    """Prints a table, and says whether the means were within 5%."""
    print("| Transport | Updates | Reported age | The meter's | Error | Largest error |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    passed = True
    for scheme in ("udp", "tcp"):
        if not (ages := measure(folder, scheme, seconds)):
            raise BenchError(f"nothing arrived over {scheme}")
        reported, true = map(fmean, zip(*ages, strict=True))
        error, largest = reported / true - 1, max(abs(ours / meter - 1) for ours, meter in ages)
        print(
            f"| {scheme} | {len(ages)} | {1000 * reported:.1f} ms | {1000 * true:.1f} ms | "
            f"{error:+.1%} | {largest:.1%} |",
            flush=True,
        )
        passed &= abs(error) <= 0.05
    return passed
