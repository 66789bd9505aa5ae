"""The URL of a bucket. It may hold a password or a token, so no error quotes it."""

import re
import ssl
from dataclasses import dataclass, field

from aoi_service.connectors.brokers.url import FILE_OPTIONS, read_password, read_tls, split_url
from aoi_service.errors import InputError
from aoi_service.net.address import Url

_PORTS = {"nats": 4222, "natss": 4222}
_OPTIONS = {"replicas": "N"} | FILE_OPTIONS

_NAME = re.compile(r"[A-Za-z0-9_-]{1,252}")
"""The server allows 255 characters, and `KV_` goes before a bucket's name."""


@dataclass(frozen=True)
class Target:
    url: Url
    bucket: str
    replicas: int | None
    login: dict[str, str] = field(repr=False)
    """A user and a password, a token, or nothing, by the client's names for them."""
    tls: ssl.SSLContext | None

    def __str__(self) -> str:
        return f"{self.url}/{self.bucket}"


def parse_target(text: str) -> Target:
    """Reads the URL and its files. Raises InputError."""
    try:
        url, user, password, bucket, pairs = split_url(text, _PORTS)
    except ValueError:
        form = "nats://[USER@]HOST:PORT/BUCKET"
        advice = "natss:// is for TLS, and a / in a password is written %2F"
        raise InputError(f"the bucket's URL is not {form} ({advice})") from None
    if not _NAME.fullmatch(bucket):
        form = "up to 252 letters, digits, - and _"
        raise InputError(f"name the bucket with {form}, as in nats://HOST:PORT/fleet")
    if any(name not in _OPTIONS or not value for name, value in pairs):
        forms = ", ".join(map("=".join, _OPTIONS.items()))
        raise InputError(f"after ?, the bucket's URL takes {forms}")
    options = dict(pairs)
    if (replicas := options.get("replicas")) not in (None, *"12345"):
        raise InputError("a bucket has 1 to 5 replicas, as in ?replicas=3")
    password = read_password(password, options)
    login = {"token": user or password} if user or password else {}
    if user and password:
        login = {"user": user, "password": password}
    tls = read_tls(url, options, "natss")
    return Target(url, bucket, int(replicas) if replicas else None, login, tls)
