"""A sender's URLs, with the options that each link may have after a `?`."""

import ipaddress
import re
import socket
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import unquote

from aoi_service.errors import InputError
from aoi_service.limits import MAX_LINKS
from aoi_service.net.address import Url, parse_url
from aoi_service.pacing.patterns import MOST_PATTERNS
from aoi_service.protocol.session.bond.options import LinkOptions, parse_quota
from aoi_service.units import parse_switch

_EXAMPLES = {"via": "wwan0", "name": "lte", "budget": "50MB/day", "only": "status/*", "standby": ""}

_INTERFACE = re.compile(r"[!-.0-9;-~]{1,15}")
"""What Linux allows in a name: no slash, colon or space."""

_LONGEST_NAME = 64
"""Characters in a link's name."""


class LinkUrl(NamedTuple):
    url: Url
    via: str
    """An interface or a local address. Empty leaves it to the routing table."""
    options: LinkOptions
    dscp: int = 0

    @classmethod
    def plain(cls, url: Url) -> "LinkUrl":
        return cls(url, "", LinkOptions(url.scheme == "tcp"))

    def __str__(self) -> str:
        name = self.options.name
        return str(self.url) if name in ("", str(self.url)) else f"{self.url} ({name})"


def parse_links(texts: Sequence[str]) -> tuple[LinkUrl, ...]:
    """Raises InputError. Unless there is one plain link, each gets a name of its own."""
    if not 1 <= len(texts) <= MAX_LINKS:
        raise InputError(f"give from 1 to {MAX_LINKS} URLs, not {len(texts)}")
    links = [_parse_link(text) for text in texts]
    if all(link.options.standby for link in links):
        raise InputError("every link is a standby: leave standby out of one URL")
    if len(links) == 1 and links[0].options.is_plain:
        return (links[0],)
    names = [link.options.name or link.via or str(link.url) for link in links]
    counts = Counter(names)
    for index, link in enumerate(links):
        if counts[names[index]] > 1 and not link.options.name:
            names[index] += f"#{index + 1}"
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"two links have the name {twice[0]!r}: give each its own name=")
    return tuple(
        link._replace(options=link.options._replace(name=name))
        for link, name in zip(links, names, strict=True)
    )


def with_dscp(links: Sequence[LinkUrl], dscp: int) -> list[LinkUrl]:
    return [link._replace(dscp=dscp) for link in links]


def _parse_link(text: str) -> LinkUrl:
    address, _, query = str(text).strip().partition("?")
    url, via, options, _ = LinkUrl.plain(parse_url(address))
    seen: set[str] = set()
    for key, equals, value in (part.partition("=") for part in query.split("&") if part):
        if key not in _EXAMPLES:
            raise InputError(
                f"{url} has the unknown option {key[:24]!r}: the options are {', '.join(_EXAMPLES)}"
            )
        if key in seen - {"only"}:
            raise InputError(f"{url} sets {key} twice: remove one")
        seen.add(key)
        try:
            if not value and (equals or key != "standby"):
                raise InputError(f"it needs a value, such as {key}={_EXAMPLES[key] or 'true'}")
            if key == "via":
                via = _via(unquote(value))
            else:
                options = _with_option(options, key, value)
        except InputError as error:
            raise InputError(f"{url}: option {key}: {error}") from None
    return LinkUrl(url, via, options)


def _with_option(options: LinkOptions, key: str, quoted: str) -> LinkOptions:
    value = unquote(quoted)
    if key == "standby":
        return options._replace(standby=parse_switch(value or True))
    if key == "budget":
        return options._replace(quota=parse_quota(value))
    if key == "only":
        only = options.only + tuple(map(unquote, quoted.split(",")))
        if not all(only) or len(only) > MOST_PATTERNS:
            raise InputError(f"give from 1 to {MOST_PATTERNS} patterns, and no empty one")
        return options._replace(only=only)
    if len(value) > _LONGEST_NAME or not value.isprintable():
        raise InputError(f"give at most {_LONGEST_NAME} printable characters")
    return options._replace(name=value)


def _via(value: str) -> str:
    if is_address(value):
        return value
    if not _INTERFACE.fullmatch(value):
        raise InputError(f"{value[:48]!r} is not an interface's name or a local IP address")
    if not hasattr(socket, "SO_BINDTODEVICE"):
        raise InputError("only Linux can send by an interface's name: give its IP address")
    return value


def is_address(via: str) -> bool:
    try:
        return bool(ipaddress.ip_address(via)) and via.isascii() and via.isprintable()
    except ValueError:
        return False
