"""The URL of an MQTT broker. It may hold a password, so no error quotes it."""

import ssl
from dataclasses import dataclass, field

from aoi_service.connectors.brokers.url import FILE_OPTIONS, read_password, read_tls, split_url
from aoi_service.connectors.mqtt.topics import (
    MAX_STRING,
    UNSENDABLE,
    filter_problem,
    is_shared,
    text_problem,
    topic_problem,
)
from aoi_service.errors import InputError
from aoi_service.net.address import Url

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_OPTIONS = FILE_OPTIONS | {"client_id": "ID", "name": "NAME"}
_SOURCE_OPTIONS = {"retain": "as-published", "filter": "FILTER"}
_SINK_OPTIONS = {"status": "TOPIC"}

MAX_FILTERS = 256
"""Filters in one URL."""


@dataclass(frozen=True)
class Broker:
    url: Url
    """Safe to show."""
    filters: tuple[str, ...]
    user: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None
    client_id: str | None
    as_published: bool
    status: str | None
    """The pattern of the status topics."""
    name: str | None
    """What the daemons that use this broker call it, in a message's route."""


def parse_broker(text: str, *, source: bool | None = None) -> Broker:
    """Reads the URL and its files. A source needs a filter and a sink has none.

    Raises InputError.
    """
    try:
        url, user, password, topics, pairs = split_url(text, _PORTS)
    except ValueError:
        form = "mqtt://[USER@]HOST:PORT" + ("" if source is False else "/FILTER")
        advice = "mqtts:// is for TLS, and a / in a password is written %2F"
        raise InputError(f"the broker's URL is not {form} ({advice})") from None
    _check_options(pairs, source)
    options = dict(pairs)
    named = [topics, *(value for name, value in pairs if name == "filter")]
    filters = tuple(dict.fromkeys(filter(None, named)))
    if source and not filters:
        raise InputError(f"name the topics to bridge, such as '{url}/sensors/#'")
    if source is False and filters:
        raise InputError("a sink's URL ends at the port: each stream goes to the topic of its name")
    _check_topics(filters, options)
    password = read_password(password, options)
    if password and not user:
        raise InputError("a password needs a user, as in mqtt://USER@HOST:PORT")
    if text_problem(user) or UNSENDABLE.search(password) or len(password.encode()) > MAX_STRING:
        raise InputError("the broker's user and password must each be one line of text")
    client_id, status = options.get("client_id"), options.get("status")
    if problem := text_problem(client_id or ""):
        raise InputError(f"the client_id is not valid: {problem}")
    login = user or None, password or None
    tls = read_tls(url, options, "mqtts")
    return Broker(
        url, filters, *login, tls, client_id, "retain" in options, status, options.get("name")
    )


def _check_options(pairs: list[tuple[str, str]], source: bool | None) -> None:
    known = _OPTIONS | ({} if source is False else _SOURCE_OPTIONS)
    known |= {} if source else _SINK_OPTIONS
    for name, value in pairs:
        if name not in known and name in _SOURCE_OPTIONS | _SINK_OPTIONS:
            end = "receiver's --sink" if source else "sender's --source"
            raise InputError(f"the option {name}= belongs in the URL of the {end}")
        if name not in known or not value or (name == "retain" and value != known[name]):
            forms = ", ".join(map("=".join, known.items()))
            advice = "a ? in a topic is written %3F"
            raise InputError(f"after ?, the broker's URL takes {forms}; {advice}")


def _check_topics(filters: tuple[str, ...], options: dict[str, str]) -> None:
    if len(filters) > MAX_FILTERS:
        raise InputError(f"a source takes at most {MAX_FILTERS} filters, not {len(filters)}")
    if problem := next(filter(None, map(filter_problem, filters)), None):
        raise InputError(f"the topic filter is not valid: {problem}")
    if "retain" in options and any(map(is_shared, filters)):
        raise InputError("retain=as-published needs retained messages: do not share the filter")
    if status := options.get("status"):
        problem = topic_problem(status.replace("+", "any")) or filter_problem(status)
        if problem or status.endswith("+"):
            cause = problem or "it needs a last level of its own"
            raise InputError(f"the status topic is not valid: {cause}; write it like +/status")
