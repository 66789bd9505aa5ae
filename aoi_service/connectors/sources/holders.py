"""The ways in which a program claims a serial port. Two readers would each get parts of lines."""

import contextlib
import os
import sys

from aoi_service.errors import InputError

if sys.platform != "win32":
    import fcntl

HELD = "another program has it open"
LOCKED = "another program has locked it"

_TIOCGEXCL = 0x80045440
"""Linux's request for the flag that TIOCEXCL sets. Python has no name for it."""

_LOCK_FOLDER = "/var/lock"
"""Where minicom, pppd and others leave LCK..DEVICE, with their process id in it."""


def lock(descriptor: int) -> None:
    """As pyserial does. Raises InputError if another program has."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(LOCKED) from None


def check_free(descriptor: int, path: str) -> None:
    """Raises InputError for the claims that do not stop an open. Root passes TIOCEXCL."""
    with contextlib.suppress(OSError):
        if sys.platform == "linux" and any(fcntl.ioctl(descriptor, _TIOCGEXCL, bytes(4))):
            raise InputError(f"{HELD} for its own use (TIOCEXCL)")
    name = os.path.join(_LOCK_FOLDER, "LCK.." + os.path.basename(os.path.realpath(path)))
    if not os.path.isfile(name):
        return
    import psutil

    try:
        with open(name, "rb") as file:
            holder = int(file.read(64).split()[0])
        held = holder > 0 and holder != os.getpid() and psutil.pid_exists(holder)
    except (OSError, ValueError, IndexError, OverflowError):
        return
    if held:
        raise InputError(f"{LOCKED}: {name} names process {holder}")
