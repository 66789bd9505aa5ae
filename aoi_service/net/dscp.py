"""The Differentiated Services code point (RFC 2474), by which routers may put our packets first."""

import contextlib
import logging
import socket
import sys
from functools import cache

from aoi_service.errors import InputError

_NAMES = {
    "DF": 0,
    "LE": 1,
    "VA": 44,
    "EF": 46,
    **{f"CS{number}": 8 * number for number in range(8)},
    **{f"AF{group}{drop}": 8 * group + 2 * drop for group in range(1, 5) for drop in range(1, 4)},
}
_NUMBERS = {str(number): number for number in range(64)}

_ECN_BITS = 2


def parse_dscp(value: object) -> int:
    """From a number or a name. Raises InputError."""
    text = str(value).strip().upper()
    if (dscp := _NAMES.get(text, _NUMBERS.get(text))) is None:
        raise InputError(
            f"{text[:24]!r} is not a DSCP: give 0 to 63, or a name such as EF, AF41 or CS5"
        )
    return dscp


@cache
def _warn_of_windows() -> None:
    logging.getLogger("aoi_service").warning(
        "--dscp has no effect on Windows, which marks packets only by policy: "
        "use New-NetQosPolicy with -DSCPAction"
    )


def mark(sock: socket.socket, dscp: int) -> None:
    """Marks all that `sock`, or a connection that it accepts, will send. Raises OSError."""
    if not dscp:
        return
    if sys.platform == "win32":
        _warn_of_windows()
        return
    field = dscp << _ECN_BITS
    if sock.family == socket.AF_INET:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, field)
        return
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, field)
    with contextlib.suppress(OSError):  # For its IPv4 peers. Some systems take the class for that.
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, field)
