"""The file that a recording is appended to. Every call may block."""

import codecs
import gzip
import os
import stat
import sys
import zlib
from typing import BinaryIO

from aoi_service.connectors.sources.workload import GZIP, Workload
from aoi_service.connectors.sources.workload_lines import NOTE
from aoi_service.errors import InputError

if sys.platform != "win32":
    import fcntl

_CHUNK = 1 << 14
"""Bytes of gzip that are read at once. They inflate to 17 MB at the most."""

_LARGEST_TORN = 32 << 20
"""Bytes in an unfinished gzip member that is mended. Ours are far smaller."""

_GZIP_WINDOW = 16 + zlib.MAX_WBITS


class RecordFile:
    """Raises InputError, having changed nothing, unless `path` is new, or a workload that no other
    recorder has open. It is gzipped if it is already, or is empty and its name ends in .gz."""

    def __init__(self, path: str) -> None:
        self.path, self._is_gzip = path, path.lower().endswith(".gz")
        self._unwritten = bytearray()
        try:
            self._file = open(path, "ab", buffering=0)  # noqa: SIM115 - `close` does
        except OSError as error:
            raise InputError(f"cannot record to {path}: {error.strerror}") from None
        try:
            self._is_regular = stat.S_ISREG(os.fstat(self._file.fileno()).st_mode)
            if self._is_regular:
                self._lock()
                self._continue()
        except (OSError, InputError) as error:
            self._file.close()
            cause = getattr(error, "strerror", error)
            raise InputError(f"cannot record to {path}: {cause}") from None

    def _lock(self) -> None:
        if sys.platform != "win32":
            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError("another recorder has it open. Give each its own file") from None
            except OSError:
                pass  # Some network file systems have no locks.

    def _continue(self) -> None:
        """Makes what is appended begin on a line of its own, whatever a crash has left."""
        with open(self.path, "rb") as file:
            if not (head := file.read(4)):
                return
            self._is_gzip = head.startswith(GZIP)
            file.seek(0)
            whole, torn = _whole_members(file) if self._is_gzip else (None, b"")
            if whole != 0 or not NOTE.encode().startswith(torn[: len(NOTE)]):
                self._check_is_workload()
            file.seek(0)
            if self._is_gzip:
                head = zlib.decompressobj(_GZIP_WINDOW).decompress(file.read(_CHUNK), len(head))
            if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)):
                raise InputError("it is not UTF-8. Save it as that, or name a new file")
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n" or self._is_gzip:
                self.add(torn + b"\n")
        if whole is not None:
            self._file.truncate(whole)
            self.write()

    def _check_is_workload(self) -> None:
        """A bad line before the first recording would make the new one unreadable."""
        workload = Workload(self.path, warn=lambda _: None)
        try:
            any(workload.is_recording for _ in workload.rest)
        except InputError as error:
            raise InputError(f"it is no workload, and was left alone ({error})") from None

    def add(self, lines: bytes) -> None:
        """Each call makes a whole gzip member, so the file is complete between writes."""
        if lines:
            self._unwritten += gzip.compress(lines, 6, mtime=0) if self._is_gzip else lines

    def write(self) -> None:
        """Writes what was added. After OSError, the next call goes on from the same byte."""
        while self._unwritten:
            del self._unwritten[: self._file.write(self._unwritten)]

    def close(self) -> None:
        with self._file:
            if self._is_regular:
                os.fsync(self._file.fileno())


def _whole_members(file: BinaryIO) -> tuple[int | None, bytes]:
    """If the last gzip member is unfinished, where it begins and what can be read of it."""
    whole, is_between, inflater = 0, True, zlib.decompressobj(_GZIP_WINDOW)
    try:
        while data := file.read(_CHUNK):
            # A power cut can leave zeros, which gzip allows between members.
            while data := data.lstrip(b"\0") if is_between else data:
                inflater.decompress(data)
                data = inflater.unused_data
                if is_between := inflater.eof:
                    whole, inflater = file.tell() - len(data), zlib.decompressobj(_GZIP_WINDOW)
        if is_between:
            return None, b""
        file.seek(whole)
        torn = zlib.decompressobj(_GZIP_WINDOW).decompress(
            file.read(_LARGEST_TORN).lstrip(b"\0"), _LARGEST_TORN
        )
    except zlib.error:
        torn = None
    if torn is None or len(torn) >= _LARGEST_TORN or file.read(1):
        raise InputError("its gzip data is damaged, and it was left alone. Name a new file")
    return whole, torn
