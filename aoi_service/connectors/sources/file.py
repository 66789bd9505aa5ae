"""The file source: the contents are the value, and it ages from the file's modification time.

A FIFO or a device at the path gives lines instead.
"""

import os
import stat
import time
from functools import partial
from typing import NamedTuple

from aoi_service.connectors.sources.device import Device, PathPort, gives_lines
from aoi_service.connectors.sources.lines import LineWriter
from aoi_service.connectors.sources.parsing import LARGEST_INPUT, parse_contents
from aoi_service.connectors.sources.watch import Watch
from aoi_service.connectors.sources.writes import Progress, State, Writes
from aoi_service.errors import InputError
from aoi_service.net.clock import now

_BUSY_POLL = 0.01
_IDLE_POLL = 0.05
"""Seconds between looks at the file. Polling also sees renames, links and network mounts."""

_BUSY_FOR = 5.0
"""Seconds after a change for which the file counts as busy."""

_LEAST_POLL = 0.0005
"""Seconds between looks while a write is under way, however many events it makes."""

_TRUST = 0.25
"""Seconds after which a file is read again although its stamp has not moved."""


class _Stamp(NamedTuple):
    modified: int
    """Nanoseconds of Unix time."""
    inode: int
    size: int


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
    if gives_lines(path) or os.name != "posix":
        return False
    if os.path.realpath(path).startswith(("/proc/", "/sys/")):
        return True
    try:
        # Wherever such a file system is mounted, it has no storage, and its sizes are not true.
        status = os.stat(path)
        if status.st_blocks or os.statvfs(path).f_blocks:
            return False
        return len(_contents(path)) != status.st_size and os.stat(path).st_size == status.st_size
    except OSError:
        return False


def read(path: str) -> bytes:
    try:
        return _contents(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


async def feed(path: str, writer: LineWriter, split: bool) -> None:
    """Publishes each version of the file, whole or `split` into lines, until cancelled."""
    writer.start()
    watch = Watch(path, writer.node)
    device = Device(watch, writer, partial(PathPort, path))
    versions = _Versions(watch, writer, split, writes := Writes())
    await watch.run(lambda: device.read() if gives_lines(path) else versions.look(), writes.close)


def _contents(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(LARGEST_INPUT + 1)


def _stamp(path: str) -> _Stamp:
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise InputError("it is not a regular file")
    return _Stamp(status.st_mtime_ns, status.st_ino, status.st_size)


class _Versions:
    """Publishes each whole version. A stamp only hints at one: contents can change under it."""

    def __init__(self, watch: Watch, writer: LineWriter, split: bool, writes: Writes) -> None:
        self._watch = watch
        self._writer = writer
        self._split = split
        self._writes = writes
        self._progress, self._closes = Progress(now()), 0
        self._live = False
        self._seen: _Stamp | None = None
        self._taken: _Stamp | None = None
        self._data = b""
        self._unstamped = False
        """The last change did not move the stamp."""
        self._read_at = self._changed = now()

    def look(self) -> float:
        """Publishes a new version, if there is one. Returns the seconds to the next look."""
        path, writes, moment = self._watch.path, self._writes, now()
        written, stamp = writes.catch_up(), _stamp(path)
        before, self._seen = self._seen, stamp
        if before is None or stamp.inode != before.inode:
            writes.follow(path)
            self._live = is_live(path)
            if before is not None and writes.state is State.UNKNOWN:
                writes.state = State.CLOSED  # As far as can be told, it was renamed into place.
        if writes.closes != self._closes:
            self._progress, self._closes = Progress(moment), writes.closes
        if not self._progress.is_whole(moment, writes.state, written or stamp != before):
            if writes.state is not State.OPEN:
                return _BUSY_POLL
            writes.wait(_BUSY_POLL)  # The next write may begin soon after this one's close.
            return _LEAST_POLL
        closed, busy = writes.state is State.CLOSED, moment - self._changed < _BUSY_FOR
        if closed:
            writes.state = State.UNKNOWN  # It says nothing of the next change.
        doubted = self._live or (busy and self._unstamped) or moment - self._read_at >= _TRUST
        if closed or written or doubted or stamp != self._taken:
            self._read(stamp)
        return _BUSY_POLL if busy else _IDLE_POLL

    def _read(self, stamp: _Stamp) -> None:
        began, data = now(), _contents(self._watch.path)
        # A writer that empties the file and then fills it is in the middle of that.
        if self._writes.catch_up() or not data or _stamp(self._watch.path) != stamp:
            return
        last_read, self._read_at = self._read_at, began
        if (stamp, data) == (self._taken, self._data) and not self._live:
            return
        self._unstamped = self._taken is not None and stamp.modified == self._taken.modified
        born = now() - (time.time() - stamp.modified / 1e9)
        if self._live:
            born = began
        elif self._unstamped and data != self._data:
            born = max(born, last_read)
        self._taken, self._data, self._changed = stamp, data, began
        self._publish(data, born)
        self._watch.gave_value()

    def _publish(self, data: bytes, born: float) -> None:
        writer = self._writer
        if self._split:
            writer.publish_whole(data, born)
        else:
            value = parse_contents(data, writer.form.raw)
            writer.node.publish(writer.stream, value, born)
