"""The serial source, `serial:DEVICE?baud=N`."""

import contextlib
import errno
import os
import re
import stat
from functools import partial
from typing import NamedTuple

import serial

from aoi_service.connectors.sources import holders
from aoi_service.connectors.sources.device import Device
from aoi_service.connectors.sources.lines import LineWriter
from aoi_service.connectors.sources.watch import Watch
from aoi_service.errors import InputError

_DEFAULT_BAUD = 9600
"""What Linux, pyserial and most GPS receivers start with."""

_STUCK = 0.5
"""Seconds for which a write may wait."""

_ADVICE = {
    errno.EACCES: "permission denied: join the device's group, which is usually dialout",
    errno.EBUSY: holders.HELD,
    errno.EWOULDBLOCK: holders.LOCKED,
}


class Address(NamedTuple):
    path: str
    baud: int


def parse_address(text: str) -> Address:
    """Raises InputError for what can never be read. A device that is missing may yet come."""
    path, mark, query = text.partition("?")
    baud = re.fullmatch(r"baud=([1-9][0-9]{0,7})", query)
    if not path or (mark and not baud):
        raise InputError("write it like serial:/dev/ttyUSB0?baud=4800; baud is the only option")
    if os.name == "posix" and os.path.exists(path) and not stat.S_ISCHR(os.stat(path).st_mode):
        raise InputError(f"{path} is not a serial port: read a file or a FIFO with file:{path}")
    return Address(path, int(baud[1]) if baud else _DEFAULT_BAUD)


async def feed(address: Address, writer: LineWriter) -> None:
    """Publishes each line, until cancelled."""
    watch = Watch(address.path, writer.node)
    await watch.run(Device(watch, writer, partial(Line, address)).read)


class Line:
    is_fifo = False

    def __init__(self, address: Address) -> None:
        self._path = path = address.path
        try:
            with contextlib.ExitStack() as stack:
                if os.name == "posix":
                    # pyserial's open would change the holder's speed, and discard its input.
                    look = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
                    stack.callback(os.close, look)  # Only afterwards, as a last close drops DTR.
                    holders.check_free(look, path)
                self._serial = serial.Serial(
                    path, address.baud, write_timeout=_STUCK, exclusive=True
                )
        except Exception as error:  # pyserial also lets termios.error and ValueError through.
            number = getattr(error, "errno", None)
            problem = _ADVICE.get(number, os.strerror(number)) if number else str(error)
            raise InputError(problem) from None

    def read(self, timeout: float) -> bytes | None:
        try:
            if self._serial.timeout != timeout:  # Each change sets up the port again.
                self._serial.timeout = timeout
            return self._serial.read(max(self._serial.in_waiting, 1)) or None
        except Exception:
            raise InputError("it has gone away") from None

    def write(self, data: bytes) -> None:
        """If the device takes nothing for a while, what it has not taken is discarded as late."""
        try:
            try:
                self._serial.write(data)
            except serial.SerialTimeoutException:
                self._serial.reset_output_buffer()
        except Exception:
            raise InputError("it has gone away") from None

    def check_free(self) -> None:
        if os.name == "posix":
            holders.check_free(self._serial.fileno(), self._path)

    def close(self) -> None:
        self._serial.close()
