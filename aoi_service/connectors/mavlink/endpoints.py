"""What follows `mavlink:` on the command line."""

import hashlib
import re
from pathlib import Path
from typing import NamedTuple

from aoi_service.connectors.sources import serial_port
from aoi_service.errors import InputError
from aoi_service.net.address import Url, parse_url

_SCHEMES = {"udpin": "udp", "udpout": "udp", "tcpin": "tcp", "tcp": "tcp"}

_FORMS = "udpin:HOST:PORT, udpout:HOST:PORT, tcpin:HOST:PORT, tcp:HOST:PORT or serial:DEVICE?baud=N"

_DEFAULT_BAUD = 57600
"""What the telemetry ports of ArduPilot and PX4 start with."""

_MAX_KEY_FILE = 1024
"""Bytes."""


class Endpoint(NamedTuple):
    text: str
    kind: str
    address: Url | serial_port.Address
    key: bytes | None


def parse_endpoint(target: str) -> Endpoint:
    """Raises InputError."""
    text, _, query = target.partition("?")
    kind, _, place = text.partition(":")
    if not place or (kind != "serial" and kind not in _SCHEMES):
        raise InputError(f"{text!r} is not a MAVLink endpoint: give {_FORMS}")
    known = ["baud"] * (kind == "serial") + ["signing-key"]
    options = {}
    for option in filter(None, query.split("&")):
        name, _, value = option.partition("=")
        if name not in known or not value:
            raise InputError(f"{name!r} is no option of {text}: it takes {'=… and '.join(known)}=…")
        options[name] = value
    key = _load_key(options["signing-key"]) if "signing-key" in options else None
    if kind == "serial":
        if not re.fullmatch(r"[1-9][0-9]{0,7}", baud := options.get("baud", str(_DEFAULT_BAUD))):
            raise InputError(f"{baud!r} is not a baud rate: give a number, such as 115200")
        return Endpoint(text, kind, serial_port.parse_address(f"{place}?baud={baud}"), key)
    try:
        return Endpoint(
            text, kind, parse_url(f"{_SCHEMES[kind]}://{place.removeprefix('//')}"), key
        )
    except InputError:
        raise InputError(
            f"{text!r} is not {kind}:HOST:PORT, such as {kind}:127.0.0.1:14550"
        ) from None


def _load_key(path: str) -> bytes:
    """64 hex digits, or a passphrase, whose SHA-256 is the key as it is in MAVProxy."""
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(_MAX_KEY_FILE + 1)
    except (OSError, RuntimeError, ValueError) as error:
        problem = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the signing key's file: {problem}") from None
    if len(data) > _MAX_KEY_FILE or len(lines := data.strip().splitlines()) != 1:
        raise InputError("a signing key's file has one line: a passphrase, or 64 hex digits")
    if re.fullmatch(rb"[0-9a-fA-F]{64}", lines[0]):
        return bytes.fromhex(lines[0].decode())
    return hashlib.sha256(lines[0]).digest()
