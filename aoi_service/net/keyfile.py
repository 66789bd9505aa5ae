"""Key files, a stored format: TOML with `version`, `key` and, optionally, `streams` and `read`."""

import base64
import json
import os
import re
import secrets
import tomllib
import unicodedata
from collections.abc import Sequence
from typing import Any

from aoi_service.errors import InputError
from aoi_service.protocol.handshake.keys import KEY_SIZE, OPEN_KEY, Key
from aoi_service.protocol.streams.patterns import check_pattern
from aoi_service.text import decode_saved

StrPath = str | os.PathLike[str]

_VERSION = 1
_NOT_A_KEY = "is not an aoi key: make one with 'aoi keygen FILE'"
_LARGEST = 1 << 20
"""Bytes. Anything larger is some other file."""

_ODD_SPACE = re.compile(r"[^\S \t\n]|[\u200b-\u200f\u2060\ufeff]")
"""What mail, chat and web pages put into text that is copied through them."""

_SECRET = re.compile(r'[A-Za-z0-9+/]{43}=("|$)')


def check_path(text: str) -> str:
    """Raises InputError if it is a key, which a later message about the file would show."""
    if _SECRET.search(text):
        raise InputError("this looks like a secret itself: give the path of its file")
    return text


def create_key(path: StrPath, streams: Sequence[str] = (), read: Sequence[str] = ()) -> Key:
    """Writes a new key that only its owner can read. Raises InputError rather than overwrite.

    No patterns allow all streams, and only the empty pattern allows none.
    """
    key = Key(secrets.token_bytes(KEY_SIZE), _allowed(streams), _allowed(read))
    text = (
        f"# aoi key {key.id.hex()}. Keep it secret, and copy it to both ends.\n"
        f"version = {_VERSION}\n"
        f'key = "{base64.b64encode(key.secret).decode()}"\n'
        "# The streams that this key may write. The receiver's copy decides.\n"
        f"streams = {_toml(key.streams)}\n"
    )
    if read:  # Releases with no subscriptions refuse a file that has it.
        text += f"# The shared streams that it may read.\nread = {_toml(key.read)}\n"
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise InputError(f"{path} exists and was left alone: name a new file") from None
    except OSError as error:
        raise InputError(f"cannot create {path}: {error.strerror}") from None
    try:
        with open(descriptor, "wb") as file:
            file.write(text.encode())
            file.flush()
            os.fsync(descriptor)
    except OSError as error:
        os.unlink(path)
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return key


def _allowed(patterns: Sequence[str]) -> tuple[str, ...]:
    return tuple(each for each in patterns if each and check_pattern(each)) if patterns else ("*",)


def _toml(patterns: Sequence[str]) -> str:
    """JSON's string escapes are TOML's too, except that TOML also wants DEL escaped."""
    return json.dumps(patterns, ensure_ascii=False).replace("\x7f", "\\u007f")


def load_key(path: StrPath) -> Key:
    """Raises InputError, which quotes nothing from the file."""
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST)
    except OSError as error:
        raise InputError(f"cannot read the key file {path}: {error.strerror}") from None
    try:
        return parse_key(data)
    except InputError as error:
        raise InputError(f"the key file {path} {error}") from None


def _read_toml(data: bytes) -> dict[str, Any]:
    try:
        text = re.sub(r"\r+\n?", "\n", decode_saved(data))
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines, place = text.split("\n"), re.search(r"at line (\d+)", str(error))
        number = int(place[1]) if place else len(text.rstrip().split("\n"))
    except (ValueError, RecursionError):
        raise InputError(_NOT_A_KEY) from None
    if odd := _ODD_SPACE.search(lines[number - 1]):
        name = unicodedata.name(odd[0], "control character").lower()
        raise InputError(f"has a {name} (U+{ord(odd[0]):04X}) in line {number}: type it again")
    if re.search("[\u2018-\u201f]", lines[number - 1]):
        raise InputError(f'has curly quotes in line {number}: use plain ones, "')
    raise InputError(f"{_NOT_A_KEY}, or mend line {number}, which is not TOML")


def parse_key(data: bytes) -> Key:
    fields = _read_toml(data)
    if not {"version", "key"} <= fields.keys():
        raise InputError(_NOT_A_KEY)
    version, encoded = fields.pop("version"), fields.pop("key")
    if version not in (_VERSION, str(_VERSION)):
        if type(version) is int and version > _VERSION:
            raise InputError(f"is not of version {_VERSION}: upgrade aoi to read it")
        raise InputError(f"has an unusable version: its line should read version = {_VERSION}")
    streams, read = (_patterns(name, fields.pop(name, "*")) for name in ("streams", "read"))
    if fields:
        # A misspelt `streams` or `read` would otherwise lift the limit in silence.
        raise InputError("has a setting other than version, key, streams and read: remove it")
    try:
        secret = base64.b64decode(encoded.strip(), validate=True)
    except (ValueError, AttributeError):
        secret = b""
    if len(secret) != KEY_SIZE or secret == OPEN_KEY.secret:
        raise InputError(f"has a damaged key, not {KEY_SIZE} random bytes in base64: copy it again")
    return Key(secret, streams, read)


def _patterns(name: str, given: object) -> tuple[str, ...]:
    patterns = [given] if isinstance(given, str) else given
    if not isinstance(patterns, list) or not all(isinstance(each, str) for each in patterns):
        raise InputError(f'needs its {name} as a list of patterns, such as ["robot-7/*"]')
    return tuple(patterns)
