"""The state file: numbered pages of bytes in SQLite, which change all together or not at all.

Every call blocks on the disk. Calls may come from any thread, one at a time.
"""

import contextlib
import os
import sqlite3
import zlib
from collections.abc import Iterable
from itertools import count
from pathlib import Path

from aoi_service.errors import AoiError, InputError

VERSION = 1
_APPLICATION = int.from_bytes(b"aoiS")
_MAGIC = b"SQLite format 3\0"
_TABLE = "CREATE TABLE pages (number INTEGER PRIMARY KEY, crc INTEGER, body BLOB)"

_LEAST_SPARE, _MOST_SPARE = 64 << 10, 16 << 20
"""Bytes kept free inside the file, so that values can grow a little on a full disk."""

_MOST_JOURNAL = 64 << 20
"""Bytes claimed for the journal beforehand. A save that replaces more needs room on the disk."""

_LOCK_WAIT = 2.0
"""Seconds to wait for the file, which is longer than a daemon takes to stop."""

_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class DamagedError(AoiError):
    """The file does not hold what was written to it."""


class StateFile:
    """One process has it from `read` until `close`."""

    def __init__(self, path: Path) -> None:
        self.path = Path(os.path.realpath(path))
        self._journal = Path(f"{self.path}-journal")
        self._db: sqlite3.Connection | None = None
        self._made = False
        self._claimed = 0
        """The file's size when room was last claimed. Until it grows, there is some to spare."""

    def read(self) -> dict[int, bytes]:
        """All the pages. It makes the file if there is none.

        Raises DamagedError, or InputError if the file is not ours to use. Neither changes it.
        """
        try:
            self._check_start()
            self._db = db = sqlite3.connect(
                self.path, _LOCK_WAIT, isolation_level=None, check_same_thread=False
            )
            db.text_factory = bytes
            # A journal that persists keeps its room on the disk.
            db.executescript(
                "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = PERSIST;"
                "PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF; BEGIN EXCLUSIVE; ROLLBACK"
            )
            self._made = _pragma(db, "page_count") > 0
            return self._pages(db) if self._made else {}
        except OSError as error:
            raise InputError(f"cannot open the state file {self.path}: {error.strerror}") from None
        except UnicodeDecodeError:  # SQLite's complaint quotes the damage.
            raise DamagedError("its table is unreadable") from None
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
            if code in _DAMAGE:
                raise DamagedError(str(error)) from None
            if code == sqlite3.SQLITE_FULL and not self.path.stat().st_size:
                return {}
            cause = "another process has it" if code == sqlite3.SQLITE_BUSY else error
            raise InputError(f"cannot open the state file {self.path}: {cause}") from None

    def _check_start(self) -> None:
        """SQLite would play a journal back into a file of any kind."""
        if self.path.exists() and not self.path.is_file():
            raise InputError(f"the state file {self.path} must be a regular file")
        with open(os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600), "rb") as file:
            header = file.read(100)
        if header and not header.startswith(_MAGIC):
            raise DamagedError("it is not an SQLite database")
        if header and len(header) < 100:
            raise DamagedError("it is cut short")
        if header and int.from_bytes(header[68:72]) != _APPLICATION:
            raise InputError(f"{self.path} is another program's database: name a new state file")

    def _pages(self, db: sqlite3.Connection) -> dict[int, bytes]:
        if (version := _pragma(db, "user_version")) != VERSION:
            raise InputError(
                f"the state file {self.path} is of version {version}, not {VERSION}: "
                "upgrade aoi, or name a new file"
            )
        if db.execute("SELECT sql FROM sqlite_master").fetchall() != [(_TABLE.encode(),)]:
            raise DamagedError("its table is not the one that was made")
        if db.execute("PRAGMA quick_check(1)").fetchone() != (b"ok",):
            raise DamagedError("it fails SQLite's check")
        pages = {}
        for number, crc, body in db.execute("SELECT number, crc, body FROM pages"):
            if not isinstance(body, bytes) or zlib.crc32(body) != crc:
                raise DamagedError("a checksum is wrong")
            pages[number] = body
        return pages

    def write(self, dropped: Iterable[int], pages: Iterable[tuple[int, bytes]]) -> None:
        """Raises AoiError, and then the file is as it was."""
        db = self._db
        assert db is not None
        try:
            if not self._made:
                with db:
                    db.executescript(
                        f"BEGIN; PRAGMA application_id = {_APPLICATION};"
                        f"PRAGMA user_version = {VERSION}; {_TABLE}"
                    )
                self._made = True
            with db:
                db.execute("BEGIN")
                db.executemany("DELETE FROM pages WHERE number = ?", zip(dropped))
                rows = ((number, zlib.crc32(body), body) for number, body in pages)
                db.executemany("REPLACE INTO pages VALUES (?, ?, ?)", rows)
        except sqlite3.Error as error:
            raise AoiError(f"cannot write the state file {self.path}: {error}") from None
        with contextlib.suppress(OSError, sqlite3.Error):
            if self.path.stat().st_size > self._claimed:
                self._claim_room(db)
                self._claimed = self.path.stat().st_size

    def _claim_room(self, db: sqlite3.Connection) -> None:
        """Takes from the disk now what later saves will need, in case it fills up."""
        spare = min(max(self.path.stat().st_size // 4, _LEAST_SPARE), _MOST_SPARE)
        if _pragma(db, "freelist_count") * _pragma(db, "page_size") < spare // 2:
            # Only a secure delete writes the pages that it frees. Others would be holes.
            db.execute("PRAGMA secure_delete = ON")
            try:
                with db:
                    db.execute("BEGIN")
                    db.execute("INSERT INTO pages VALUES (-1, 0, zeroblob(?))", [spare])
                    db.execute("DELETE FROM pages WHERE number = -1")
            finally:
                db.execute("PRAGMA secure_delete = OFF")
        wanted = min(self.path.stat().st_size + spare, _MOST_JOURNAL)
        lacking = wanted - self._journal.stat().st_size
        if lacking > 0:
            with self._journal.open("ab") as journal:
                journal.write(bytes(lacking))

    def set_aside(self) -> Path:
        """Gives the file a name that nothing has, and returns that. Raises InputError."""
        self.close()
        names = (Path(f"{self.path}.damaged-{number}") for number in count(1))
        aside = next(name for name in names if not os.path.lexists(name))
        try:
            with contextlib.suppress(FileNotFoundError):
                self._journal.rename(f"{aside}-journal")
            self.path.rename(aside)
        except OSError as error:
            raise InputError(
                f"the state file {self.path} is damaged, and cannot be set aside: {error.strerror}"
            ) from None
        return aside

    def close(self) -> None:
        if self._db is not None:
            self._db.close()
            self._db = None


def _pragma(db: sqlite3.Connection, name: str) -> int:
    return int(db.execute(f"PRAGMA {name}").fetchone()[0])
