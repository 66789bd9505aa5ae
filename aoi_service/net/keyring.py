"""A receiver's keys as they are on disk: single files, and folders that may change."""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from aoi_service.errors import InputError
from aoi_service.limits import MAX_KEYS
from aoi_service.net.keyfile import load_key
from aoi_service.protocol.handshake.keys import Key
from aoi_service.text import printable

log = logging.getLogger("aoi_service.receiver")

_LOOK = 0.25
"""Seconds between looks at the folders. Looking works on any file system, and through the links
that Kubernetes swaps."""

_IDLE_PER_LOOK = 50
"""A look at many files is followed by this many times its CPU in idleness."""

_Stamp = tuple[int, ...]
"""What changes when a file does. It is empty if the file cannot be reached."""


class Keyring:
    """Raises InputError if one of `files` is unusable, or a folder cannot be listed."""

    def __init__(self, files: Sequence[Path], folders: Sequence[Path]) -> None:
        self._folders = folders
        self._keys = {path: load_key(path) for path in files}
        self._files = [path for path in files if path.is_file()]
        """A pipe can be read only once."""
        self._listed = {folder: _list(folder) for folder in folders}
        self._read: dict[Path, _Stamp] = {}
        self._problems: dict[Path, str] = {}
        self._asked = asyncio.Event()
        self._look(everything=False)

    @property
    def keys(self) -> list[Key]:
        return list(self._keys.values())

    def read_again(self) -> None:
        """Has `watch` read every file now."""
        self._asked.set()

    async def watch(self, use: Callable[[list[Key]], None]) -> None:
        """Gives `use` the keys whenever they may have changed. A slow disk delays no packet."""
        cost = 0.0
        while True:
            with contextlib.suppress(TimeoutError):
                pause = max(_LOOK, _IDLE_PER_LOOK * cost) if self._folders else None
                await asyncio.wait_for(self._asked.wait(), pause)
            asked, before = self._asked.is_set(), dict(self._keys)
            self._asked.clear()
            cost = await asyncio.to_thread(self._look, asked)
            if asked or self._keys != before:
                use(self.keys)

    def _look(self, everything: bool) -> float:
        """Reads the files that have changed. Returns the seconds of CPU that finding them took."""
        began = time.thread_time()
        if everything:
            self._problems.clear()
        for folder in self._folders:
            try:
                self._listed[folder] = _list(folder)
                self._problems.pop(folder, None)
            except InputError as error:
                self._report(folder, f"{error}. Its keys stay as they were.")
        found = {path: stamp for each in self._listed.values() for path, stamp in each.items()}
        cost = time.thread_time() - began
        for path in self._read.keys() - found.keys():
            del self._read[path]
            self._keys.pop(path, None)
            self._problems.pop(path, None)
        if everything:
            for path in self._files:
                self._load(path)
        for path, stamp in found.items():
            # What kept a file from being read may pass with no change to the file.
            if everything or stamp != self._read.get(path) or path in self._problems:
                self._read[path] = stamp
                self._load(path)
        return cost

    def _load(self, path: Path) -> None:
        try:
            if os.path.exists(path) and not os.path.isfile(path):  # Opening a pipe would hang.
                raise InputError(f"the key file {path} is not a plain file")
            self._keys[path] = load_key(path)
            self._problems.pop(path, None)
        except InputError as error:
            # Keeping its last key would hide a failed attempt to narrow it.
            self._keys.pop(path, None)
            self._report(path, f"{error}. The other keys stay in force.")

    def _report(self, path: Path, problem: str) -> None:
        if self._problems.get(path) != problem:
            self._problems[path] = problem
            log.warning("%s", printable(problem, 600))


def _list(folder: Path) -> dict[Path, _Stamp]:
    """As a shell's `*.key` does, it leaves out hidden files, such as editors' locks."""
    try:
        names = [name for name in os.listdir(folder) if name.endswith(".key") and name[0] != "."]
    except OSError as error:
        raise InputError(f"cannot read the key folder {folder}: {error.strerror}") from None
    if len(names) > MAX_KEYS:
        raise InputError(f"the key folder {folder} has over {MAX_KEYS} keys")
    return {path: _stamp(path) for path in map(folder.joinpath, sorted(names))}


def _stamp(path: Path) -> _Stamp:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
