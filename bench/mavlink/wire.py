"""MAVLink 2 frames as the rig sees them, by way of pymavlink and none of the bridge's code."""

import gzip
import hashlib
import struct
from pathlib import Path

from pymavlink.dialects.v20 import ardupilotmega as mav

RECORDING = "ardusub-rov.tlog.gz"
"""testing/small.tlog of clydemcqueen/ardusub_log_tools, by Clyde McQueen, under the MIT licence."""

HEARTBEAT, PARAM_VALUE, PARAM_SET, ATTITUDE, MISSION_ACK = 0, 22, 23, 30, 47
MANUAL_CONTROL, COMMAND, FTP, VERSION, NAMED_VALUE = 69, 76, 110, 148, 251

_START = 5.0
"""Seconds of the recording that hold replies to its own ground station."""


def kind(frame):
    return int.from_bytes(frame[7:10], "little")


def payload(frame):
    """With the trailing zeros that MAVLink 2 leaves out."""
    return frame[10 : 10 + frame[1]].ljust(255, b"\0")


def rewritten(frame, seq, system=None, signing=None):
    """`signing` is a key and a timestamp. Without it, the frame loses any signature."""
    head = bytes([*frame[:2], bool(signing), frame[3], seq % 256, system or frame[5]])
    data = head + frame[6 : 10 + frame[1]]
    extra = bytes([mav.mavlink_map[kind(frame)].crc_extra])
    data += struct.pack("<H", mav.x25crc(data[1:] + extra).crc)
    if signing:
        data += b"\0" + signing[1].to_bytes(6, "little")
        data += hashlib.sha256(signing[0] + data).digest()[:6]
    return data


def size(data):
    return 12 + data[1] + 13 * (data[2] & 1) if data[0] == 0xFD else 8 + data[1]


def split(datagram):
    while len(datagram) >= 8:
        frame, datagram = datagram[: size(datagram)], datagram[size(datagram) :]
        if frame[0] == 0xFD and kind(frame) in mav.mavlink_map:
            yield frame


def armed(frame):
    """True for an arm command, False for a disarm command, and None for anything else."""
    first, command = struct.unpack_from("<f24xH", payload(frame))
    is_arming = kind(frame) == COMMAND and command == mav.MAV_CMD_COMPONENT_ARM_DISARM
    return first == 1 if is_arming else None


def key_of(passphrase):
    return hashlib.sha256(passphrase.encode()).digest()


def load(path):
    """The autopilot's telemetry as [(seconds, frame)], and its parameters by name.

    With no path, they are made up: attitude at 20 Hz and 200 parameters.
    """
    if not path:
        attitude = (mav.MAVLink_attitude_message(i, i / 99, 0, 0, 0, 0, 0) for i in range(1, 100))
        frames = [each.pack(mav.MAVLink(None, 1, 1)) for each in attitude]
        params = {f"PARAM_{i}": i / 4 for i in range(199)} | {"SURFACE_DEPTH": -10.0}
        return [(i / 20, frame) for i, frame in enumerate(frames, 1)], params
    data, at, telemetry, params = gzip.decompress(Path(path).read_bytes()), 0, [], {}
    while at < len(data):
        time = (int.from_bytes(data[at : at + 8]) - int.from_bytes(data[:8])) / 1e6 - _START
        frame = data[at + 8 : at + 8 + size(data[at + 8 : at + 11])]
        at += 8 + len(frame)
        if frame[0] != 0xFD or frame[5:7] != b"\1\1":
            continue
        if kind(frame) == PARAM_VALUE:
            value, name, form = struct.unpack_from("<f4x16sB", payload(frame))
            is_float = form == mav.MAV_PARAM_TYPE_REAL32
            params[name.rstrip(b"\0").decode()] = value if is_float else int(value)
        elif time >= 0 and kind(frame) != HEARTBEAT:
            telemetry.append((time, frame))
    return telemetry, params
