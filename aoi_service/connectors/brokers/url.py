"""A broker's URL, and the files that it names. It may hold a password, so no error quotes it."""

import re
import ssl
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import unquote

from aoi_service.errors import InputError
from aoi_service.net.address import Url, parse_url
from aoi_service.text import decode_saved

_TLS_OPTIONS = ("ca_file", "cert_file", "key_file")
FILE_OPTIONS = dict.fromkeys(("password_file", *_TLS_OPTIONS), "FILE")

# urlsplit would take MQTT's wildcard # for the start of a fragment.
_URL = re.compile(
    r"(?P<scheme>[a-z]+)://(?:(?P<user>[^:/]*)(?::(?P<password>[^/]*))?@)?"
    r"(?P<host>\[[^]/]+\]|[^:/?#@]+)(?::(?P<port>[0-9]+))?"
    r"(?:/(?P<path>[^?]*))?(?:\?(?P<options>.*))?"
)


class Parts(NamedTuple):
    url: Url
    """Safe to show."""
    user: str
    password: str
    path: str
    options: list[tuple[str, str]]


def split_url(text: str, ports: Mapping[str, int]) -> Parts:
    """`ports` has each scheme's default. Raises ValueError, whose text must not be shown."""
    match = _URL.fullmatch(text.strip())
    if match is None or match["scheme"] not in ports:
        raise ValueError
    port = match["port"] or ports[match["scheme"]]
    url = parse_url(f"tcp://{match['host']}:{port}")._replace(scheme=match["scheme"])
    user, password, path = (
        unquote(match[part] or "", errors="strict") for part in ("user", "password", "path")
    )
    pairs = (pair.partition("=") for pair in (match["options"] or "").split("&") if pair)
    return Parts(url, user, password, path, [(name, unquote(value)) for name, _, value in pairs])


def read_password(given: str, options: dict[str, str]) -> str:
    """The one `given` in the URL, or the one in its password_file."""
    if "password_file" not in options:
        return given
    if given:
        raise InputError("the broker's URL has both a password and a password_file: keep one")
    return _read_text("password_file", options["password_file"])


def _read(option: str, path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(1 << 24)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot read the {option} {path}: {cause}") from None


def _read_text(option: str, path: str) -> str:
    try:
        text = decode_saved(_read(option, path)).rstrip("\r\n")
    except UnicodeDecodeError:
        text = ""
    if not text:
        raise InputError(f"the {option} {path} is empty, or is not text")
    return text


def read_tls(url: Url, options: dict[str, str], secure: str) -> ssl.SSLContext | None:
    """None unless the scheme is `secure`. The broker's certificate and name are always checked."""
    authority, certificate, key = map(options.get, _TLS_OPTIONS)
    if url.scheme != secure:
        if authority or certificate or key:
            raise InputError(f"ca_file, cert_file and key_file are for TLS: write {secure}://")
        return None
    if key and not certificate:
        raise InputError("a key_file needs a cert_file")
    # A bundle's comments may be in any alphabet, and ssl takes only ASCII.
    pem = authority and _read_text("ca_file", authority).encode("ascii", "replace").decode()
    try:
        context = ssl.create_default_context(cadata=pem)
    except ssl.SSLError:
        raise InputError(f"the ca_file {authority} has no certificate in PEM form") from None
    if authority:
        # From 3.13 Python refuses a CA that lacks the key usage extension, as many private ones do.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if certificate:
        _read("cert_file", certificate)
        _read("key_file", key or certificate)
        try:
            # With no password at all, OpenSSL would stop to ask the terminal for one.
            context.load_cert_chain(certificate, key, password="")
        except ssl.SSLError:
            need = "a certificate and its own unencrypted key, in PEM form"
            raise InputError(f"cert_file and key_file must be {need}") from None
    return context
