"""MAVProxy and pymavlink fetch parameters, transfer a mission and read a file."""

import itertools
import random
import re
import sys
import threading
import time
from pathlib import Path

from bench.mavlink import wire
from bench.mavlink.flight import mean_age
from bench.mavlink.rig import GROUND, VEHICLE
from bench.mavlink.station import mission

SIGNING = ("off", "passed", "keyed")
"""With `passed` only the vehicle and the client have the key. With `keyed` the bridges do too."""

_PASSPHRASE = "correct-horse"
_FILE_BYTES = 10_000
_PATIENCE = 120.0

_QUIET = 20.0
"""Seconds of telemetry alone, over whose second half attitude's age is measured."""


def use(rig, client, signing):
    passphrase = None if signing == "off" else _PASSPHRASE
    (key := rig.folder / "signing").write_text(_PASSPHRASE)
    (served := rig.folder / "served").mkdir()
    (file := served / "flight.bin").write_bytes(random.Random(1).randbytes(_FILE_BYTES))
    to = rig.bridge(f"?signing-key={key}" * (signing == "keyed"))
    near, far = rig.tap(rig.near, VEHICLE), rig.tap(rig.far, GROUND)
    rig.vehicle(to, passphrase=passphrase, folder=served)
    if client == "MAVProxy":
        row = _mavproxy(rig, file, passphrase)
    else:
        more = {"recording": rig.recording, "file": file, "passphrase": passphrase}
        row = rig.result(rig.part(rig.far, "scripts.transfers", port=GROUND, **more))
    ended = time.monotonic()
    time.sleep(_QUIET)
    sent, seen, end = near()[1], far()[0], time.monotonic()
    beats = [at for at, frame in seen if wire.kind(frame) == wire.HEARTBEAT]
    return row | {
        "heartbeat_gap": max(b - a for a, b in itertools.pairwise([*beats, end])),
        "age_after": mean_age(sent, seen, (ended + end) / 2, end),
    }


def _mavproxy(rig, file, passphrase):
    """Types at its console. It asks for the parameters by itself, when it finds the vehicle."""
    program, folder, said = Path(sys.executable).with_name("mavproxy.py"), rig.folder, []
    flags = [f"--master=udpin:127.0.0.1:{GROUND}", "--mav20", f"--state-basedir={folder}"]
    flags += ["--default-modules=wp,param,ftp,signing"]
    flags += [f"--cmd=signing key {passphrase}"] * bool(passphrase)
    shell = "sh", "-c", 'exec "$@" 2>&1', "sh", "env", f"HOME={folder}", "PYTHONUNBUFFERED=1"
    process = rig.far.start(*shell, sys.executable, str(program), *flags)
    threading.Thread(target=lambda: [said.append(x) for x in process.stdout], daemon=True).start()

    def step(line, expected, check=lambda: True):
        began, start = time.monotonic(), len(said) * bool(line)
        print(line, file=process.stdin, flush=True)
        while time.monotonic() < began + _PATIENCE:
            if re.search(expected, "".join(said[start:])) and check():
                return time.monotonic() - began
            time.sleep(0.05)
        print(*said[start:], sep="", file=sys.stderr)
        return None

    rows = [(i[0], i[3], i[1], i[2], *i[5:9], i[9] / 1e7, i[10] / 1e7, i[11], 1) for i in mission()]
    lines = ["QGC WPL 110", *("\t".join(map(str, row)) for row in rows), ""]
    (plan := folder / "plan.txt").write_text("\n".join(lines))
    back, copy = folder / "back.txt", folder / "copy.bin"

    def same_mission():
        got = [line.split() for line in back.read_text().splitlines()[1:]]
        near = (abs(float(a[8]) - b[8]) < 2e-6 for a, b in zip(got, rows, strict=False))
        return len(got) == len(rows) and all(near)

    return {
        "params": step("", rf"Received {len(wire.load(rig.recording)[1])} parameters"),
        "upload": step(f"wp load {plan}", r"MISSION_ACK: TYPE_MISSION: ACCEPTED"),
        "download": step(f"wp save {back}", r"Saved 50 waypoints", same_mission),
        "file": step(
            f"ftp get {file.name} {copy}",
            "",
            lambda: copy.exists() and copy.read_bytes() == file.read_bytes(),
        ),
    }
