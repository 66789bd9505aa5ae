"""The table of connectors: the kinds that are built in, and those that packages install.

A kind's module is imported only when the kind is asked for.
"""

import re
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from aoi_service.connectors.connector import Connector, Role
from aoi_service.errors import AoiError, InputError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

GROUP = "aoi_service.connectors"

_NAME = re.compile(r"[a-z][a-z0-9_-]*")


class BuiltIn(NamedTuple):
    path: str
    """MODULE:CLASS, from this package."""
    forms: dict[Role, str]
    """How it is written in each of its roles. One with no colon takes no target, and one in
    brackets may be left out."""
    one_stream: bool = False
    """As a source it is given its stream's name. Any other names its own streams."""
    takes_path: bool = False


def _one_stream(name: str, form: str, takes_path: bool = False) -> BuiltIn:
    return BuiltIn(f"sources.single:{name}", {"source": form}, True, takes_path)


_MQTT = BuiltIn(
    "mqtt.bridge:Mqtt", {"source": "mqtt://HOST:PORT/FILTER", "sink": "mqtt://HOST:PORT"}
)
_NATS = BuiltIn("nats.bridge:Nats", {"sink": "nats://HOST:PORT/BUCKET"})

BUILT_IN = {
    "system": _one_stream("System", "system"),
    "stdin": _one_stream("Stdin", "stdin"),
    "exec": _one_stream("Exec", "exec:COMMAND"),
    "file": _one_stream("File", "file:PATH", takes_path=True),
    "serial": _one_stream("Serial", "serial:DEVICE?baud=N", takes_path=True),
    "python": _one_stream("Python", "python:MODULE:FUNCTION"),
    "replay": BuiltIn("sources.replay:Replay", {"source": "replay:FILE"}, takes_path=True),
    "stdout": BuiltIn("sinks.stdout:Stdout", {"sink": "stdout"}),
    "none": BuiltIn("sinks.none:Nowhere", {"sink": "none"}),
    "record": BuiltIn("sinks.record:Record", {"sink": "record:FILE"}, takes_path=True),
    "mqtt": _MQTT,
    "mqtts": _MQTT,
    "nats": _NATS,
    "natss": _NATS,
    "mavlink": BuiltIn("mavlink.bridge:Mavlink", {"bridge": "mavlink:ENDPOINT"}),
    "ros2": BuiltIn("ros2.bridge:Ros2", {"bridge": "ros2:[PATTERN,…]"}),
}


def fields_of(stream: str, packed: bytes, meta: bytes) -> dict[str, object] | bytes | None:
    """What people are shown of a bridge's value. A hub shows it too, with no bridge of its own."""
    if meta and "ros2/" in stream:
        from aoi_service.connectors.ros2 import fields

        return fields.describe(packed, meta)
    if "mavlink/" not in stream:
        return None
    from aoi_service.connectors.mavlink.fields import describe

    return describe(packed)


def forms(role: Role, *more: str) -> str:
    """The built-in ones and `more`, as a list in a sentence."""
    built_in = (each.forms[role] for each in BUILT_IN.values() if role in each.forms)
    *rest, last = *dict.fromkeys(built_in), *more
    return f"{', '.join(rest)} or {last}" if rest else last


@cache
def _installed() -> dict[str, list["EntryPoint"]]:
    from importlib.metadata import entry_points

    found: dict[str, list[EntryPoint]] = {}
    for entry in entry_points(group=GROUP):
        if _NAME.fullmatch(entry.name) and entry.name not in BUILT_IN:
            found.setdefault(entry.name, []).append(entry)
    return found


def split(text: str, role: Role) -> tuple[str, str] | None:
    """The kind and the target, if `text` could have this role. It loads no connector."""
    kind, colon, target = text.partition(":")
    if built_in := BUILT_IN.get(kind):
        form = built_in.forms.get(role)
        _, takes, shape = (form or "").partition(":")
        has_target = bool(target.strip()) or shape.startswith("[")
        fits = form is not None and (has_target if takes else not colon)
    else:
        fits = bool(_NAME.fullmatch(kind)) and kind in _installed()
    return (kind, target) if fits else None


def unknown(text: str, role: Role) -> InputError:
    start, _, rest = text.partition(":")
    shown = f"{start}:…" if rest.strip() else text  # What follows a colon may be a password.
    more = [f"{kind} (installed)" for kind in sorted(_installed())]
    return InputError(f"{shown!r} is not a {role}: give {forms(role, *more)}")


def find(text: str, role: Role, prefix: str = "", strip: str = "") -> Connector:
    """Raises InputError, as `make` does."""
    if (parts := split(text, role)) is None:
        raise unknown(text, role)
    return make(*parts, role, prefix, strip)


def make(kind: str, target: str, role: Role, prefix: str = "", strip: str = "") -> Connector:
    """A connector that has been checked. Raises InputError if it cannot be loaded or used."""
    if kind in BUILT_IN:
        module, _, name = BUILT_IN[kind].path.partition(":")
        made: Connector = getattr(import_module(f"{GROUP}.{module}"), name)(kind, target, role)
        made.prefix, made.strip_prefix = prefix, strip
        made.check()
        return made
    found = _load(kind)
    if not hasattr(found, role):
        roles = [each for each in ("source", "sink", "bridge") if hasattr(found, each)]
        advice = f"give it to --{' or --'.join(roles)}" if roles else "it has no role at all"
        raise InputError(f"the connector {kind!r} is not a {role}: {advice}")
    try:
        made = found(kind, target, role)
        made.prefix, made.strip_prefix = prefix, strip
        made.check()
    except AoiError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"the {kind} {role} cannot start: {describe(error)}") from None
    return made


def _load(kind: str) -> type[Connector]:
    entries = _installed()[kind]
    packages = " and ".join(sorted(each.dist.name if each.dist else "?" for each in entries))
    if len(entries) > 1:
        raise InputError(f"the packages {packages} each add the connector {kind!r}: keep one")
    problem = f"cannot load the connector {kind!r} of the package {packages}"
    try:
        found = entries[0].load()
    except (Exception, SystemExit) as error:
        raise InputError(f"{problem}: {describe(error)}") from None
    if not (isinstance(found, type) and issubclass(found, Connector)):
        raise InputError(f"{problem}: {entries[0].value} is not a subclass of Connector")
    return found


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")
