"""Ground stations written with pymavlink, as its users write them."""

import json
import os
import time
from pathlib import Path

from bench.mavlink import wire
from bench.mavlink.station import mission

os.environ["MAVLINK20"] = "1"
from pymavlink import mavftp, mavutil

_QUIET = 5.0
"""Seconds that a script waits for each answer."""


class Script:
    """It sends a heartbeat each second, and never repeats a request."""

    def __init__(self, port, passphrase=None):
        self.link = mavutil.mavlink_connection(f"udpin:127.0.0.1:{port}", source_component=190)
        if passphrase:
            self.link.setup_signing(wire.key_of(passphrase))
        self.link.wait_heartbeat(timeout=30)
        self._beat = 0.0

    def wait(self, *types, timeout=_QUIET):
        end = time.monotonic() + timeout
        while time.monotonic() < end:
            if time.monotonic() > self._beat + 1:
                self._beat = time.monotonic()
                self.link.mav.heartbeat_send(6, 8, 0, 0, 0)
            if message := self.link.recv_match(type=list(types), blocking=True, timeout=0.01):
                return message
        return None

    def params(self, expected):
        self.link.param_fetch_all()
        got = set()
        while len(got) < len(expected) and (value := self.wait("PARAM_VALUE")):
            got.add(value.param_id)
        return got == set(expected)

    def upload(self, items, gap=0.0):
        """It takes `gap` seconds over each item."""
        self.link.mav.mission_count_send(1, 1, len(items))
        while asked := self.wait("MISSION_REQUEST_INT", "MISSION_ACK"):
            if asked.get_type() == "MISSION_ACK":
                return asked.type == 0
            time.sleep(gap)
            self.link.mav.mission_item_int_send(1, 1, *items[asked.seq])
        return False

    def download(self):
        self.link.mav.mission_request_list_send(1, 1)
        items, count = [], self.wait("MISSION_COUNT")
        for seq in range(count.count if count else 0):
            self.link.mav.mission_request_int_send(1, 1, seq)
            if item := self.wait("MISSION_ITEM_INT"):
                items.append(tuple(getattr(item, name) for name in item.fieldnames[2:]))
        self.link.mav.mission_ack_send(1, 1, 0)
        return items


def _report(**row):
    print(json.dumps(row), flush=True)


def transfers(port, recording, file, passphrase=None):
    """Prints the seconds that each step took, or null for one that failed."""
    script, path, times = Script(port, passphrase), Path(file), {}

    def read():
        ftp = mavftp.MAVFTP(script.link, 1, 1)
        return ftp.read(path.name, path.stat().st_size) == path.read_bytes()

    for name, step in {
        "params": lambda: script.params(wire.load(recording)[1]),
        "upload": lambda: script.upload(mission()),
        "download": lambda: script.download() == mission(),
        "file": read,
    }.items():
        began = time.monotonic()
        succeeded = step()
        times[name] = time.monotonic() - began if succeeded else None
    _report(**times, refused=script.link.mav.signing.reject_count)


def pilot(port, until):
    """A joystick at 20 Hz and an arm command each second. Each carries the time since `until`."""
    script, commanded = Script(port), 0.0
    while (now := time.monotonic()) < until:
        left = round((until - now) * 100)
        script.link.mav.manual_control_send(1, left, 0, 0, 0, left // 25 % 2)
        if now > commanded + 1:
            commanded = now
            script.link.mav.command_long_send(1, 1, 400, 0, 1, 0, 0, 0, 0, 0, left)
        script.wait("NOTHING", timeout=0.05)
    _report()


def broken_upload(port, start, back):
    """Uploads a mission, then another from `start`, and reads the vehicle's once the link is
    `back`. Says which it is, and whether the second upload had reported success."""
    script, old, new = Script(port), mission(), mission(1000, 40)
    assert script.upload(old), "the first upload failed"
    assert time.monotonic() < start, "the first upload took too long"
    script.wait("NOTHING", timeout=start - time.monotonic())
    accepted = script.upload(new, gap=0.01)
    script.wait("NOTHING", timeout=back - time.monotonic())
    found = script.download()
    _report(accepted=accepted, mission="old" if found == old else "new" if found == new else "part")
