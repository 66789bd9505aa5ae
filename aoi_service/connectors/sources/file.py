"""The file source: the contents are the value, and it ages from the file's modification time.

A FIFO or a device at the path gives lines instead.
"""

import os
import stat
import time
from functools import partial

from aoi_service.connectors.sources.device import Device, PathPort, gives_lines
from aoi_service.connectors.sources.lines import LineWriter
from aoi_service.connectors.sources.parsing import LARGEST_INPUT, parse_contents
from aoi_service.connectors.sources.watch import Watch
from aoi_service.errors import InputError
from aoi_service.net.clock import now

_BUSY_POLL = 0.01
_IDLE_POLL = 0.05
"""Seconds between looks at the file. Polling also sees renames, links and network mounts."""

_BUSY_FOR = 5.0
"""Seconds after a change for which the file counts as busy."""

_Stamp = tuple[int, int, int]


def check(path: str) -> None:
    """Raises InputError for what can never be read. A path that is missing may yet come."""
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder: name a file")
    if not os.path.exists(path) or os.path.isfile(path):
        return
    if os.name != "posix":
        raise InputError(f"{path} is a pipe or a device: read a port with serial:{path}")
    # The driver of /dev/null also has /dev/zero and /dev/urandom, which never pause.
    endless = os.major(os.stat(path).st_rdev) == os.major(os.stat(os.devnull).st_rdev)
    if endless or not gives_lines(path):
        raise InputError(
            f"{path} is not a file, a FIFO or a port: pipe its lines into --source stdin"
        )


def is_live(path: str) -> bool:
    """Whether the kernel makes the contents at each read, so that they are to be sampled."""
    return os.path.realpath(path).startswith(("/proc/", "/sys/")) and not gives_lines(path)


def read(path: str) -> bytes:
    try:
        return _contents(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


async def feed(path: str, writer: LineWriter, split: bool) -> None:
    """Publishes each version of the file, whole or `split` into lines, until cancelled."""
    watch = Watch(path, writer.node)
    device = Device(watch, writer, partial(PathPort, path))
    versions = _Versions(watch, writer, split)
    await watch.run(lambda: device.read() if gives_lines(path) else versions.look())


def _contents(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(LARGEST_INPUT + 1)


def _stamp(path: str) -> _Stamp:
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise InputError("it is not a regular file")
    return status.st_mtime_ns, status.st_ino, status.st_size


class _Versions:
    def __init__(self, watch: Watch, writer: LineWriter, split: bool) -> None:
        self._watch = watch
        self._writer = writer
        self._split = split
        self._stamp: _Stamp | None = None
        self._data = b""
        self._settled = False
        self._changed = now()

    def look(self) -> float:
        """Publishes a new version, if there is one. Returns the seconds to the next look."""
        stamp = _stamp(self._watch.path)
        if stamp != self._stamp or not self._settled:
            self._read(stamp)
        return _BUSY_POLL if now() - self._changed < _BUSY_FOR else _IDLE_POLL

    def _read(self, stamp: _Stamp) -> None:
        age = time.time() - stamp[0] / 1e9
        data = _contents(self._watch.path)
        # A writer that empties the file and then fills it is in the middle of that.
        if not data or _stamp(self._watch.path) != stamp:
            return
        # A second write within one tick of the file system's clock leaves the same stamp.
        self._settled = abs(age) > (0.02 if stamp[0] % 10**9 else 2.0)
        if (stamp, data) != (self._stamp, self._data):
            self._stamp, self._data, self._changed = stamp, data, now()
            self._publish(data, born=self._changed - (time.time() - stamp[0] / 1e9))
            self._watch.gave_value()

    def _publish(self, data: bytes, born: float) -> None:
        writer = self._writer
        if self._split:
            writer.publish_whole(data, born)
        else:
            value = parse_contents(data, writer.form.raw)
            writer.node.publish(writer.stream, value, born)
