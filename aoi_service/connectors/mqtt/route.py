"""Where a message has been, so that it does not return there.

A route lists the brokers at which a source has read the message. It crosses a link in the stream's
meta, and a broker in the user property `aoi-via`, with the text `DAEMON [BROKER ...]`. A sink
publishes nothing whose route has its own broker. DAEMON names the end of the link that published
the message, so a source on that same link need not send it back at all.
"""

import contextlib
import re
import socket
import zlib
from functools import cache, lru_cache
from pathlib import Path

from aoi_service.connectors.mqtt.url import Broker
from aoi_service.net.address import Url

VIA = "aoi-via"

MAX_ROUTE = 16
"""Brokers in a route. It ends a loop whose daemons do not know that they share a broker."""

Route = tuple[int, ...]

_TEXT = re.compile(r"[0-9a-f]{8}(?: [0-9a-f]{8})*")
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


@cache
def this_host() -> str:
    host = socket.gethostname()
    with contextlib.suppress(OSError):
        host += Path("/etc/machine-id").read_text(errors="replace")
    return host


def _number(*parts: object) -> int:
    return zlib.crc32(" ".join(map(str, parts)).encode(errors="replace"))


def broker_id(broker: Broker) -> int:
    """The same for a source and a sink on one host. Other sites' URLs are often the same too."""
    if broker.name is not None:
        return _number(broker.name)
    host = broker.url.host.lower()
    return _number(this_host(), "" if host in _LOOPBACK else host, broker.url.port)


def daemon_id(link: Url) -> int:
    """The same in every run, since retained messages outlast one."""
    return _number(this_host(), link)


def site_id(broker: Broker) -> int:
    """The part of a stamp's origin that names the near broker."""
    return _number(broker.client_id or this_host(), broker.url.host, broker.url.port)


@lru_cache(maxsize=256)
def format_via(daemon: int, route: Route) -> str:
    return " ".join(f"{each:08x}" for each in (daemon, *route))


def via_among(user_properties: list[tuple[str, str]]) -> tuple[int | None, Route]:
    """The daemon that published a message, if one did, and the message's route before that."""
    text = dict(user_properties).get(VIA, "") if user_properties else ""
    if not _TEXT.fullmatch(text):
        return None, ()
    daemon, *route = (int(each, 16) for each in text.split())
    return daemon, tuple(route)
