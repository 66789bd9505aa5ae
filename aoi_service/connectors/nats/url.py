"""The URL of a bucket. It may hold a password or a token, so no error quotes it."""

import re
import ssl
from dataclasses import dataclass, field

from aoi_service.connectors.brokers.url import FILE_OPTIONS, read_password, read_tls, split_url
from aoi_service.connectors.nats.nodes import MAX_NODES
from aoi_service.errors import InputError
from aoi_service.net.address import Url

_PORTS = {"nats": 4222, "natss": 4222}
_OPTIONS = {"replicas": "N"} | FILE_OPTIONS | {"domain": "NAME"}

_NAME = re.compile(r"[A-Za-z0-9_-]{1,252}")
"""The server allows 255 characters, and `KV_` goes before a bucket's name."""

_HOSTS = re.compile(r"(?P<start>[^/]*//(?:[^/]*@)?)(?P<hosts>[^/?]*)(?P<rest>.*)", re.DOTALL)


@dataclass(frozen=True)
class Target:
    urls: tuple[Url, ...]
    bucket: str
    replicas: int | None
    login: dict[str, str] = field(repr=False)
    """A user and a password, a token, or nothing, by the client's names for them."""
    tls: ssl.SSLContext | None
    domain: str | None

    def __str__(self) -> str:
        first, *others = map(str, self.urls)
        hosts = ",".join([first, *(each.partition("//")[2] for each in others)])
        return f"{hosts}/{self.bucket}" + (f"?domain={self.domain}" if self.domain else "")


def parse_target(text: str) -> Target:
    """Reads the URL and its files. Raises InputError."""
    try:
        if (match := _HOSTS.fullmatch(text)) is None:
            raise ValueError
        start, hosts, rest = match.groups()
        parts = [split_url(start + host.strip() + rest, _PORTS) for host in hosts.split(",")]
    except ValueError:
        form = "nats://[USER@]HOST:PORT[,HOST:PORT]/BUCKET"
        advice = "natss:// is for TLS, and a / in a password is written %2F"
        raise InputError(f"the bucket's URL is not {form} ({advice})") from None
    url, user, password, bucket, pairs = parts[0]
    if len(urls := tuple(dict.fromkeys(each.url for each in parts))) > MAX_NODES:
        raise InputError(f"the bucket's URL may name at most {MAX_NODES} servers")
    if not _NAME.fullmatch(bucket):
        form = "up to 252 letters, digits, - and _"
        raise InputError(f"name the bucket with {form}, as in nats://HOST:PORT/fleet")
    if any(name not in _OPTIONS or not value for name, value in pairs):
        forms = ", ".join(map("=".join, _OPTIONS.items()))
        raise InputError(f"after ?, the bucket's URL takes {forms}")
    options = dict(pairs)
    if (replicas := options.get("replicas")) not in (None, *"12345"):
        raise InputError("a bucket has 1 to 5 replicas, as in ?replicas=3")
    if (domain := options.get("domain")) and not _NAME.fullmatch(domain):
        raise InputError("name the domain with letters, digits, - and _, as in ?domain=hub")
    password = read_password(password, options)
    login = {"token": user or password} if user or password else {}
    if user and password:
        login = {"user": user, "password": password}
    tls = read_tls(url, options, "natss")
    return Target(urls, bucket, int(replicas) if replicas else None, login, tls, domain)
