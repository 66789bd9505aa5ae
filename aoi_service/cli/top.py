"""`aoi top`."""

import contextlib
import http.client
import json
import os
import select
import signal
import sys
import time
from collections.abc import Iterator
from typing import Annotated, Any
from urllib.parse import urlsplit

from rich.console import Console
from rich.live import Live
from typer import Argument, Option

from aoi_service.cli.sparkline import ASCII_BARS, BARS
from aoi_service.cli.top_board import ORDERS, Board
from aoi_service.errors import AoiError, InputError, NetworkError
from aoi_service.observe.access import load_token

if sys.platform != "win32":
    import termios
    import tty

_PERIOD = 0.5
"""Seconds between looks."""

_ROUND_TRIPS, _LONGEST_LOOK = 10, 10.0
"""Round trips of the slowest link for which a piped table is measured, and the most seconds."""

_GLANCE = 0.1
"""Seconds between looks at the daemon's totals meanwhile, which time its packets."""

_PATIENCE = 5.0
"""Seconds that the daemon may take to answer."""

_BULKY = 1 << 18
"""Bytes of answer for each look beyond which a live view does without the values."""

_PIPED_WIDTH = 800
"""Columns when there is no terminal: room for the longest name."""


def command(
    url: Annotated[
        str, Argument(metavar="HTTP-URL", help="A daemon's --http, such as http://127.0.0.1:9400.")
    ],
    http_token_file: Annotated[
        str | None,
        Option(
            "--http-token-file",
            metavar="FILE",
            envvar="AOI_HTTP_TOKEN_FILE",
            help="Holds the daemon's token. Without one that it needs, values are left out.",
        ),
    ] = None,
) -> None:
    """Watch a sender's or a receiver's streams. Piped, it prints one table; live, q quits."""
    daemon = _Daemon(url, load_token(http_token_file) if http_token_file else None)
    board = Board(daemon.url)
    with contextlib.suppress(AttributeError):
        sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    console = Console()
    if sys.stdout.isatty() and not console.is_dumb_terminal:
        _watch(daemon, board, console)
        return
    _measure(daemon, board)
    console = Console(width=_PIPED_WIDTH, color_system=None)
    with console.capture() as table:
        console.print(board.render(_PIPED_WIDTH, bars=None))
    print("\n".join(line.rstrip() for line in table.get().splitlines()))


def _measure(daemon: "_Daemon", board: Board) -> None:
    """Looks for long enough to give rates. A narrow link's packets can be seconds apart."""
    board.add(time.monotonic(), listing := daemon.look())
    heard = [each for each in listing.get("senders", ()) if each["up"]]
    rtt = max(each.get("rtt") or 0.0 for each in (listing, *heard))
    end = time.monotonic() + min(_ROUND_TRIPS * rtt, _LONGEST_LOOK)
    time.sleep(_PERIOD)
    while time.monotonic() < end:
        board.add(time.monotonic(), daemon.look("stalest", 1), streams=False)
        time.sleep(_GLANCE)
    board.add(time.monotonic(), daemon.look())


def _watch(daemon: "_Daemon", board: Board, console: Console) -> None:
    def look() -> None:
        listing = daemon.look(board.ranking, board.rows(console.height))
        board.add(time.monotonic(), listing)

    # The first look shows whether the daemon can rank by bytes.
    board.add(time.monotonic(), daemon.look("stalest", 1))
    look()
    bars = ASCII_BARS if console.options.ascii_only else BARS
    # The default would leave the terminal without its cursor and its echo.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    live = Live(console=console, screen=True, auto_refresh=False)
    with contextlib.suppress(KeyboardInterrupt), _keyboard() as keyboard, live:
        while True:
            live.update(board.render(console.width, console.height, bars), refresh=True)
            if (key := _pressed(keyboard)) == "q":
                return
            board.order = ORDERS.get(key, board.order)
            try:
                look()
            except AoiError as error:
                board.problem = f"{error}; still trying"


@contextlib.contextmanager
def _keyboard() -> Iterator[int | None]:
    """The descriptor that gives keys as they are pressed, if there is one."""
    try:
        # A job in the background is stopped if it sets the terminal's modes.
        usable = sys.platform != "win32" and os.tcgetpgrp(0) == os.getpgrp()
    except OSError:
        usable = False
    if not usable:
        yield None
        return
    modes = termios.tcgetattr(0)
    try:
        tty.setcbreak(0)
        yield 0
    finally:
        with contextlib.suppress(termios.error):
            termios.tcsetattr(0, termios.TCSAFLUSH, modes)


def _pressed(keyboard: int | None) -> str:
    """Waits for one period, or for a key that means something, which it returns."""
    if keyboard is None:
        time.sleep(_PERIOD)
        return ""
    end = time.monotonic() + _PERIOD
    while select.select([keyboard], [], [], max(end - time.monotonic(), 0))[0]:
        keys = os.read(keyboard, 1024)
        if not keys or b"q" in keys.lower():
            return "q"
        # Only in lower case: the down arrow's sequence ends in B.
        if keys[-1:].decode("latin-1") in ORDERS:
            return keys[-1:].decode()
    return ""


class _Daemon:
    """It follows no redirect and uses no proxy, so the token goes only where the user said."""

    def __init__(self, url: str, token: str | None) -> None:
        try:
            parts = urlsplit(url.strip() if "://" in url else f"http://{url.strip()}")
            kind = {"http": http.client.HTTPConnection, "https": http.client.HTTPSConnection}
            if not (parts.hostname or "").encode("idna") or "@" in parts.netloc or parts.port == 0:
                raise ValueError
            self._connection = kind[parts.scheme](parts.netloc, timeout=_PATIENCE)
        except (ValueError, KeyError, http.client.InvalidURL):
            advice = "give the address in the daemon's --http, such as http://127.0.0.1:9400"
            raise InputError(f"that is not an HTTP URL: {advice}") from None
        self._prefix = parts.path.rstrip("/").removesuffix("/metrics").removesuffix("/v1/streams")
        self.url = f"{parts.scheme}://{parts.netloc}{self._prefix}"
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._values = True

    def look(self, ranking: str = "", rows: int = 0) -> dict[str, Any]:
        """Every stream, or the first `rows` by `ranking`."""
        query = f"values={json.dumps(self._values)}" + (f"&{ranking}={rows}" if rows else "")
        status, body = self._get(f"{self._prefix}/v1/streams?{query}")
        if status == 401 and self._headers:
            raise InputError(f"{self.url} refuses the token: check --http-token-file")
        if status in (401, 403) and self._values:
            self._values = False
            return self.look(ranking, rows)
        if status == 400 and ranking not in (
            "",
            "stalest",
        ):  # A released daemon has taken the address.
            return self.look("stalest", rows)
        if rows and len(body) > _BULKY:
            self._values = False
        with contextlib.suppress(ValueError, TypeError, KeyError):
            listing: dict[str, Any] = json.loads(body)
            if status == 200 and listing["role"] in ("sender", "receiver", "subscriber"):
                return listing
        raise NetworkError(f"{self.url} answers (status {status}), but not with aoi's streams")

    def _get(self, path: str) -> tuple[int, bytes]:
        try:
            with contextlib.closing(self._connection) as connection:
                connection.request("GET", path, headers=self._headers)
                response = connection.getresponse()
                return response.status, response.read()
        except (OSError, ValueError, http.client.HTTPException) as error:
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            hint = "is a daemon's --http there?"
            raise NetworkError(f"cannot read {self.url} ({cause}): {hint}") from None
