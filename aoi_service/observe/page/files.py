"""The page's own files, which are served as they are."""

from functools import cache
from importlib.resources import files

from aoi_service.observe.server import Response

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}

# Trusted types with no policy make the browser refuse any text that a script offers as markup.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src 'self' blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)
_HEADERS = (("Content-Security-Policy", _POLICY), ("Referrer-Policy", "no-referrer"))


@cache
def responses() -> dict[str, Response]:
    """By path. A request's path is only ever a key here, and never reaches the disk."""
    found = {}
    for file in (files(__package__) / "static").iterdir():
        if kind := _TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            text = file.read_text("utf-8")
            found[path] = Response([text], f"{kind}; charset=utf-8", headers=_HEADERS)
    return found
