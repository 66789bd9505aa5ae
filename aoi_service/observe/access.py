"""Who may read values over HTTP."""

import hmac
import ipaddress
from urllib.parse import urlsplit

import h11

from aoi_service.errors import InputError
from aoi_service.net.keyfile import StrPath
from aoi_service.observe.server import Response, header, refusal
from aoi_service.text import decode_saved

_TOKEN_LENGTHS = range(16, 4097)
"""Characters. Guesses are not throttled, so a token must be beyond guessing."""


def load_token(path: StrPath) -> str:
    """The one word in a token file. Raises InputError, which quotes nothing from the file."""
    try:
        with open(path, "rb") as file:
            token = decode_saved(file.read(8 * _TOKEN_LENGTHS.stop)).strip()
    except OSError as error:
        raise InputError(f"cannot read the token file {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        token = ""
    if len(token) not in _TOKEN_LENGTHS or not all("!" <= each <= "~" for each in token):
        raise InputError(
            f"the token file {path} must hold one word of {_TOKEN_LENGTHS.start} or more ASCII "
            "characters: make one with 'openssl rand -hex 32'"
        )
    return token


class Access:
    """With a token, whoever shows it. Without, the programs on this host, if only they can connect.

    The listener decides and not the client's address, since a proxy makes every client look local.
    """

    def __init__(self, token: str | None, host: str, *, loopback: bool) -> None:
        self._token = token
        self._names = {"localhost", host}
        self._loopback = loopback

    def refuse(self, request: h11.Request) -> Response | None:
        """None if `request` may have values."""
        if self._token is not None:
            scheme, _, shown = header(request, b"authorization").partition(b" ")
            matches = hmac.compare_digest(shown.strip(), self._token.encode())
            if matches and scheme.lower() == b"bearer":
                return None
            message = "values need the header 'Authorization: Bearer TOKEN', with the right token"
            return refusal(401, message, ("WWW-Authenticate", "Bearer"))
        if not self._loopback:
            message = (
                "other hosts can reach this port, so values need a token: see --http-token-file"
            )
            return refusal(403, message)
        if not self._is_ours(header(request, b"host")):
            return refusal(403, "without a token, ask for values as localhost or by IP address")
        return None

    def refuse_names(self, request: h11.Request, *, for_programs: bool) -> Response | None:
        """None if `request` may have streams' names and ages.

        Only a browser can be made to ask under another's name. So a route that is `for_programs`
        still answers a scraper that knows this host by some other name.
        """
        if self._token is not None or not self._loopback or self._is_ours(header(request, b"host")):
            return None
        if for_programs and not header(request, b"user-agent").startswith(b"Mozilla/"):
            return None
        return refusal(403, "without a token, ask for this as localhost or by IP address")

    def _is_ours(self, host: bytes) -> bool:
        """A web page that points its own name at loopback (DNS rebinding) still sends that name."""
        try:
            name = urlsplit("//" + host.decode("ascii")).hostname
            if name is not None and name.rstrip(".") not in self._names:
                ipaddress.ip_address(name)
        except ValueError:
            return False
        return True
