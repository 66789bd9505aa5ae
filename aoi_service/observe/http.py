"""The HTTP API of either daemon: its address and its routes. docs/metrics.md describes them."""

import contextlib
import logging
import math
from collections import defaultdict
from collections.abc import AsyncGenerator, AsyncIterator, Collection, Iterable
from urllib.parse import parse_qs, unquote, urlsplit

import h11

from aoi_service.errors import InputError
from aoi_service.net.address import Url, bind, is_loopback, parse_url
from aoi_service.net.clock import now
from aoi_service.net.interest import Interest
from aoi_service.net.keyfile import StrPath
from aoi_service.net.reading import ReadingDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.net.throttle import ThrottledLog
from aoi_service.observe import documents, surveys
from aoi_service.observe.access import Access, load_token
from aoi_service.observe.metrics import CONTENT_TYPE, Metrics
from aoi_service.observe.page import files
from aoi_service.observe.page.state import State
from aoi_service.observe.page.values import PREVIEW, WHOLE, render_values
from aoi_service.observe.server import Response, Server, refusal
from aoi_service.observe.views import Decode, View, undecoded, view_of
from aoi_service.reasons import Reason

_LOG = "aoi_service.http"
_ONE_STREAM = "/v1/streams/"
_ROUTES = (
    "/ (the live page), /metrics, /healthz, /v1/senders, /v1/streams, /v1/streams/NAME "
    "and /v1/events"
)


def parse_address(address: str) -> Url:
    """Reads HOST:PORT. Raises InputError."""
    try:
        url = parse_url("tcp://" + address.strip().removeprefix("http://"), listen=True)
    except InputError:
        raise InputError(f"--http: {address!r} is not HOST:PORT, such as 127.0.0.1:9400") from None
    return url._replace(scheme="http")


@contextlib.asynccontextmanager
async def serve_http(
    driver: SenderDriver | ReadingDriver,
    address: str,
    token_file: StrPath | None = None,
    metrics: str = "full",
    way_back: ReadingDriver | None = None,
    decode: Decode = undecoded,
) -> AsyncIterator[Url]:
    """Serves inside `async with`, and gives its URL, with the real port in place of 0.

    `way_back` is a sender's subscription, whose drops and queues count as the sender's.
    Entering raises InputError or NetworkError. Leaving cuts every client off at once.
    """
    url = parse_address(address)
    token = None if token_file is None else load_token(token_file)
    view = view_of(driver, way_back)
    log = ThrottledLog(_LOG)

    def overflow(detail: str) -> None:
        driver.core.dropped[Reason.HTTP_LIMIT] += 1
        log.warning("limit", f"turned a client away ({Reason.HTTP_LIMIT}): {detail}")

    async with contextlib.AsyncExitStack() as cleanup:
        sockets = [cleanup.enter_context(sock) for sock in await bind(url)]
        url = url._replace(port=sockets[0].getsockname()[1])
        loopback = all(map(is_loopback, sockets))
        access = Access(token, url.host, loopback=loopback)
        interest = driver.interest if isinstance(driver, ReadingDriver) else Interest()
        routes = _Routes(view, access, Metrics(view, brief=metrics == "brief"), decode, interest)
        server = Server(routes.respond, overflow)
        cleanup.push_async_callback(server.close)
        for sock in sockets:
            await server.listen(sock)
        withheld = "" if loopback or token else ", without values: they need --http-token-file"
        logging.getLogger(_LOG).info("serving %s%s", url, withheld)
        yield url


class _Routes:
    def __init__(
        self, view: View, access: Access, metrics: Metrics, decode: Decode, interest: Interest
    ) -> None:
        self._view, self._decode, self._interest = view, decode, interest
        self._access = access
        self._metrics = metrics
        self._traffic: defaultdict[View, surveys.Traffic] = defaultdict(surveys.Traffic)
        self._state = State(view)

    def respond(self, request: h11.Request) -> Response:
        try:
            target = urlsplit(request.target.decode(), allow_fragments=False)
            query = parse_qs(target.query, keep_blank_values=True, errors="strict")
            return self._route(request, unquote(target.path, errors="strict"), query)
        except InputError as error:
            return refusal(400, str(error))
        except ValueError:
            return refusal(400, "the URL is not percent-encoded UTF-8")

    def _route(self, request: h11.Request, path: str, query: dict[str, list[str]]) -> Response:
        if path == "/healthz":
            return Response(["ok\n"], "text/plain")
        if refused := self._access.refuse_names(request, for_programs=path != "/page/state"):
            return refused
        if path == "/metrics":
            return Response(self._metrics.render(), CONTENT_TYPE)
        if path == "/v1/senders":
            return Response(documents.sender_listing(self._view))
        if path == "/v1/events":
            feed = self._events(frozenset(query.pop("stream", ())))
            _no_other(query, "stream")
            return self._access.refuse(request) or Response(feed, "text/event-stream")
        if path == "/" or path.startswith("/page/"):
            return self._page(request, path, query)
        if not (path + "/").startswith(_ONE_STREAM):
            return refusal(404, f"the routes are {_ROUTES}")
        values = _values(query.pop("values", ["true"])[-1])
        if values and (refused := self._access.refuse(request)):
            return refused
        if name := path[len(_ONE_STREAM) :]:
            _no_other(query, "values")
            self._interest.note([name] if values else [], now())
            return self._stream(name, values)
        choose = self._choice(query)
        _no_other(query, "values, and stalest, overdue or busiest")
        return Response(
            documents.listing(self._view, values=values, choose=choose, decode=self._decode)
        )

    async def _events(self, only: Collection[str]) -> AsyncGenerator[Iterable[str], None]:
        async with contextlib.aclosing(documents.events(self._view, only)) as feed:
            async for pieces in feed:
                self._interest.note(only, now())
                yield pieces

    def _page(self, request: h11.Request, path: str, query: dict[str, list[str]]) -> Response:
        view = ("back" in query and self._view.way_back) or self._view
        if path == "/page/state":
            since = _since(query.get("since", ["-inf"])[-1])
            return Response(self._state.render(since, (view, query.get("chosen", [""])[-1])))
        if path == "/page/values":
            whole = query.get("whole", [])[-1:]
            names, limit = (whole, WHOLE) if whole else (query.get("stream", []), PREVIEW)
            if refused := self._access.refuse(request):
                return refused
            self._interest.note(whole, now())
            return Response(render_values(view, names, limit, self._decode))
        return files.responses().get(path) or refusal(404, f"the routes are {_ROUTES}")

    def _choice(self, query: dict[str, list[str]]) -> documents.Choice | None:
        rankings: dict[str, documents.Choice] = {
            "stalest": lambda _, streams: surveys.stalest(streams, count),
            "overdue": lambda _, streams: surveys.overdue(streams, count),
            "busiest": lambda view, streams: self._traffic[view].busiest(now(), streams, count),
        }
        if not (asked := [name for name in rankings if name in query]):
            return None
        if len(asked) > 1:
            raise InputError(f"give {asked[0]} or {asked[1]}, not both")
        count = _count(query, asked[0])
        return rankings[asked[0]]

    def _stream(self, name: str, values: bool) -> Response:
        stream = self._view.streams.get(name)
        if stream is None:
            return refusal(404, f"there is no stream {name!r}")
        return Response(
            [documents.stream_json(self._view, stream, values=values, decode=self._decode) + "\n"]
        )


def _values(text: str) -> bool:
    if text not in ("true", "false"):
        raise InputError(f"values: {text!r} is not true or false")
    return text == "true"


def _since(text: str) -> float:
    with contextlib.suppress(ValueError):
        if not math.isnan(since := float(text)):
            return since
    raise InputError(f"since: {text!r} is not a time")


def _count(query: dict[str, list[str]], name: str) -> int:
    text = query.pop(name)[-1]
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise InputError(f"{name}: {text!r} is not a number of streams")
    return int(text)


def _no_other(query: dict[str, list[str]], known: str) -> None:
    """A misspelt `stream` would otherwise give every stream in silence."""
    if query:
        raise InputError(f"unknown parameter {next(iter(query))!r}: this route takes {known}")
