"""The daemons' settings: flags beat AOI_* variables, which beat the config file.

The config file is a stored format: flat TOML whose keys are the flags' names.
"""

import difflib
import os
import re
import socket
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError

from aoi_service.connectors.sources.fields import parse_fields
from aoi_service.connectors.sources.function import load_rule
from aoi_service.connectors.sources.matching import Matcher
from aoi_service.connectors.sources.spec import from_folder
from aoi_service.errors import InputError
from aoi_service.limits import MAX_NAME
from aoi_service.net.address import Url, parse_url
from aoi_service.net.dscp import parse_dscp
from aoi_service.net.keyfile import check_path
from aoi_service.net.link_url import LinkUrl, parse_links
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.streams.guarantees import Guarantees
from aoi_service.protocol.streams.patterns import check_pattern, check_subscription
from aoi_service.text import decode_saved
from aoi_service.units import parse_switch
from aoi_service.values import check_name

_VERSION = 1
_LARGEST = 1 << 20
"""Bytes. Anything larger is some other file."""
_PATHS = ("key_file", "key_dir", "upstream_key_file", "http_token_file", "record", "state_file")
_CREDENTIALS = re.compile(r"(?<=://)\S*@|[^\s'\"]+:\S*@")
_SINKS = re.compile(r"(?:^|,)(\s*natss?://[^/]*/[^,]*|[^,]*)")
"""Each sink in a variable. The commas between a NATS URL's hosts separate none."""


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise InputError("must be text, in quotes")
    if not value or "\0" in value:
        raise InputError("must not be empty or hold a NUL")
    return value


def _texts(value: object) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(_text, value if isinstance(value, list | tuple) else [value])))


def _path(value: object) -> Path:
    return Path(check_path(_text(value)))


def _paths(value: object) -> tuple[Path, ...]:
    return tuple(map(_path, _texts(value)))


def _stream(value: object) -> str:
    check_name(value)
    return str(value)


def _sources(value: object) -> tuple[str, ...]:
    if not (sources := _texts(value)):
        raise InputError("the list is empty: name a source")
    return sources


def _prefix(value: object) -> str:
    if value != "" and check_name(_text(value)) == MAX_NAME:
        raise InputError(f"it leaves no room in a stream's name, of at most {MAX_NAME} bytes")
    return str(value)


def _fields(value: object) -> tuple[str, ...]:
    given = value if isinstance(value, list | tuple) else [value]
    texts = [str(each) if type(each) is int else _text(each) for each in given]
    return parse_fields(",".join(texts).split(","))


def _patterns(value: object) -> tuple[str, ...]:
    return tuple(pattern for pattern in _texts(value) if check_pattern(pattern))


def _subscription(value: object) -> tuple[str, ...]:
    return check_subscription(_texts(value))


def _queues(value: object) -> tuple[str, ...]:
    return Guarantees.of(queue=_texts(value)).queue


def _expiries(value: object) -> tuple[tuple[str, float], ...]:
    if not isinstance(value, dict):
        for text in (value := _texts(value)):
            if "=" not in text:
                raise InputError(f"{text!r} has no time: write it like 'cmd/*=500ms'")
    return Guarantees.of(expire=value).expire


def _clock(value: object) -> str:
    if value not in ("estimated", "synced"):
        raise InputError(f"{value!r} is not estimated or synced")
    return str(value)


def _metrics(value: object) -> str:
    if value not in ("full", "brief"):
        raise InputError(f"{value!r} is not full or brief")
    return str(value)


def _listen_urls(value: object) -> tuple[Url, ...]:
    return tuple(parse_url(text, listen=True) for text in _texts(value))


def _links(value: object) -> tuple[LinkUrl, ...]:
    return parse_links(_texts(value))


def _upstream(value: object) -> tuple[LinkUrl, ...]:
    if len(links := _links(value)) > 1:
        raise InputError("a receiver has one upstream: give one URL")
    return links


class _Given(NamedTuple):
    value: object
    origin: str
    """Where the user wrote it, for errors."""


_Layer = dict[str, _Given]


class DaemonSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    http: Annotated[str | None, PlainValidator(_text)] = None
    http_token_file: Annotated[Path | None, PlainValidator(_path)] = None
    metrics: Annotated[str, PlainValidator(_metrics)] = "full"
    clock: Annotated[str, PlainValidator(_clock)] = "estimated"
    dscp: Annotated[int, PlainValidator(parse_dscp)] = 0
    strip_prefix: Annotated[str, PlainValidator(_prefix)] = ""

    _LISTS: ClassVar[tuple[str, ...]] = ()
    """Settings whose variable holds several values, with commas between."""
    _NEEDS: ClassVar[dict[str, str]] = {}
    """Settings that mean nothing without another, which is written as its flag."""

    @classmethod
    def names(cls) -> list[str]:
        """Every setting, as a flag's name with underscores."""
        return list(cls.model_fields)

    @classmethod
    def load(cls, flags: Mapping[str, Any], environ: Mapping[str, str] = os.environ) -> Self:
        """`flags` has None for what was not given, and may name a `config`. Raises InputError."""
        names = cls.names()
        config = flags.get("config") or environ.get("AOI_CONFIG")
        given = _from_file(Path(config), names) if config else {}
        for layer in (cls._from_variables(environ), _from_flags(flags, names)):
            _override(given, layer)
        for name, needed in cls._NEEDS.items():
            # A variable may be meant for another daemon, which reads the same environment.
            if name in given and needed.split()[0] not in given:
                origin = given.pop(name).origin
                if origin != f"AOI_{name.upper()}":
                    raise InputError(f"{origin} needs --{needed} as well")
        try:
            return cls._build({name: value for name, (value, _) in given.items()})
        except ValidationError as errors:
            # pydantic's own message would quote the input, which may hold a password.
            error = errors.errors()[0]
            name = str(error["loc"][0]) if error["loc"] else ""
            cause = _CREDENTIALS.sub("***@", str(error.get("ctx", {}).get("error", error["msg"])))
        if error["type"] == "missing" and name == "subscribe":
            raise InputError("give a pattern after the URL, such as 'robot-7/*', or '*' for all")
        if error["type"] == "missing":
            raise InputError("give a URL, such as udp://127.0.0.1:7400, or set url or AOI_URL")
        origin = given[name].origin if name in given else ""
        raise InputError(f"{origin}: {cause}" if origin else cause)

    @classmethod
    def _build(cls, values: dict[str, object]) -> Self:
        return cls.model_validate(values)

    @classmethod
    def _from_variables(cls, environ: Mapping[str, str]) -> _Layer:
        """Only exact names count: Kubernetes sets AOI_PORT and more for a Service named aoi."""
        variables = {name: f"AOI_{name.upper()}" for name in cls.names()}
        return {
            name: _Given(cls._from_variable(name, text), variable)
            for name, variable in variables.items()
            # An environment file saved by Windows leaves a CR on each value.
            if (text := environ.get(variable, "").strip())
        }

    @classmethod
    def _from_variable(cls, name: str, text: str) -> object:
        if name not in cls._LISTS:
            return text
        return [
            part.strip() for part in (_SINKS.findall(text) if name == "sink" else text.split(","))
        ]


class PublishSettings(DaemonSettings):
    queue: Annotated[tuple[str, ...], PlainValidator(_queues)] = ()
    expire: Annotated[tuple[tuple[str, float], ...], PlainValidator(_expiries)] = ()

    @property
    def guarantees(self) -> Guarantees:
        return Guarantees.of(queue=self.queue, expire=self.expire)

    def doubts(self, prefix: str = "") -> Iterator[str]:
        """A pattern that matches nothing would leave its streams as state, in silence."""
        expiring = [("--expire", pattern) for pattern, _ in self.expire]
        for flag, pattern in [("--queue", pattern) for pattern in self.queue] + expiring:
            start = re.split(r"[*?[]", pattern)[0]
            if {"#", "+"} & set(pattern.split("/")):
                yield f"{flag} {pattern!r} is not an MQTT filter: write * for # and for +"
            elif not (start.startswith(prefix) or (start != pattern and prefix.startswith(start))):
                yield f"{flag} {pattern!r} matches nothing, since each name begins with {prefix!r}"


class SendSettings(PublishSettings):
    url: Annotated[tuple[LinkUrl, ...], PlainValidator(_links)]
    stream: Annotated[str, PlainValidator(_stream)] = Field(default_factory=socket.gethostname)
    source: Annotated[tuple[str, ...], PlainValidator(_sources)] = ("system",)
    prefix: Annotated[str, PlainValidator(_prefix)] = ""
    split_by: Annotated[tuple[str, ...], PlainValidator(_fields)] = ()
    match: Annotated[Matcher | None, PlainValidator(lambda value: Matcher(_text(value)))] = None
    raw: Annotated[bool, PlainValidator(parse_switch)] = False
    key_file: Annotated[Path | None, PlainValidator(_path)] = None
    record: Annotated[Path | None, PlainValidator(_path)] = None
    subscribe: Annotated[tuple[str, ...], PlainValidator(_subscription)] = ()
    sink: Annotated[tuple[str, ...], PlainValidator(_texts)] = ("stdout",)
    bridge: Annotated[tuple[str, ...], PlainValidator(_texts)] = ()
    state_file: Annotated[Path | None, PlainValidator(_path)] = None
    budget_both_ways: Annotated[bool, PlainValidator(parse_switch)] = False
    pacing: Pacing

    _LISTS = ("subscribe", "sink", "queue", "expire")
    _NEEDS: ClassVar = {"sink": "subscribe PATTERN"}

    @classmethod
    def names(cls) -> list[str]:
        return [name for name in cls.model_fields if name != "pacing"] + list(Pacing.model_fields)

    @classmethod
    def _build(cls, values: dict[str, object]) -> Self:
        pacing = {name: values.pop(name) for name in Pacing.model_fields if name in values}
        values["pacing"] = Pacing.model_validate(pacing, context=load_rule)
        return cls.model_validate(values)


class ReceiveSettings(PublishSettings):
    url: Annotated[tuple[Url, ...], PlainValidator(_listen_urls)]
    sink: Annotated[tuple[str, ...], PlainValidator(_texts)] = ("stdout",)
    key_file: Annotated[tuple[Path, ...], PlainValidator(_paths)] = ()
    key_dir: Annotated[tuple[Path, ...], PlainValidator(_paths)] = ()
    insecure: Annotated[bool, PlainValidator(parse_switch)] = False
    share: Annotated[tuple[str, ...], PlainValidator(_patterns)] = ()
    source: Annotated[tuple[str, ...], PlainValidator(_sources)] = ()
    bridge: Annotated[tuple[str, ...], PlainValidator(_texts)] = ()
    no_compress: Annotated[bool, PlainValidator(parse_switch)] = False
    state_file: Annotated[Path | None, PlainValidator(_path)] = None
    upstream: Annotated[tuple[LinkUrl, ...], PlainValidator(_upstream)] = ()
    upstream_key_file: Annotated[Path | None, PlainValidator(_path)] = None
    subscribe: Annotated[tuple[str, ...], PlainValidator(_subscription)] = ("*",)

    _LISTS = ("url", "sink", "key_file", "key_dir", "share", "queue", "expire", "subscribe")
    _NEEDS: ClassVar = {
        "source": "share PATTERN",
        "subscribe": "upstream URL",
        "upstream_key_file": "upstream URL",
    }


class SubscribeSettings(DaemonSettings):
    url: Annotated[tuple[LinkUrl, ...], PlainValidator(_links)]
    subscribe: Annotated[tuple[str, ...], PlainValidator(_subscription)]
    sink: Annotated[tuple[str, ...], PlainValidator(_texts)] = ("stdout",)
    key_file: Annotated[Path | None, PlainValidator(_path)] = None

    _LISTS = ("subscribe", "sink")


def _from_flags(flags: Mapping[str, Any], names: list[str]) -> _Layer:
    return {
        name: _Given(flags[name], "" if name == "url" else "--" + name.replace("_", "-"))
        for name in names
        if flags.get(name) not in (None, False, [], ())
    }


def _override(given: _Layer, layer: _Layer) -> None:
    """A setting also beats a weaker one that says the same thing in other words."""
    policy = (given | layer).get("policy")
    if layer.keys() & {"cost", "interval"} and not (policy and policy.value == "periodic"):
        given.pop("cost", None)
        given.pop("interval", None)
    if layer.keys() & {"key_file", "key_dir"}:
        given.pop("insecure", None)
    given.update(layer)


def _from_file(path: Path, names: list[str]) -> _Layer:
    table = _read_toml(path)
    if table.pop("version", _VERSION) != _VERSION:
        raise InputError(f"{path} is not of version {_VERSION}: upgrade aoi to read it")
    layer: _Layer = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in names:
            raise InputError(f"{path}: {_unknown(key, value, names)}")
        if name in layer:
            raise InputError(f"{path} sets {key} twice: remove one")
        layer[name] = _Given(_beside(path.parent, name, value), f"{path}: {key}")
    return layer


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST + 1)
        if len(data) > _LARGEST:
            raise InputError(f"{path} is over {_LARGEST >> 20} MiB, so it is not a config")
        return tomllib.loads(decode_saved(data))
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text: save it as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f'{path} is not TOML: {error}. A line looks like: stream = "a"') from None


def _unknown(key: str, value: object, names: list[str]) -> str:
    if isinstance(value, dict):
        return f"there is no section [{key}]: put every setting at the top level"
    if key == "key":
        return "a key belongs in its own file, named by key-file"
    keys = [name.replace("_", "-") for name in names]
    if close := difflib.get_close_matches(key.lower(), keys, n=1):
        return f"unknown setting {key!r}: did you mean {close[0]}?"
    return f"unknown setting {key[:24]!r}: the settings are {', '.join(keys)}"


def _beside(folder: Path, name: str, value: object) -> object:
    """Paths in a config start from its folder, so it means the same from any directory."""
    if isinstance(value, list):
        return [_beside(folder, name, each) for each in value]
    if isinstance(value, str) and value:
        if name in _PATHS:
            return str(folder / value)
        if name == "source":
            return from_folder(value, folder)
        if name == "sink" and (path := value.removeprefix("record:")) not in ("", value):
            return f"record:{folder / path}"
    return value
