"""Connections to a cluster's nodes, one after another, and the requests under way on each.

The client's own reconnection is off, since it would keep old values to send later.
"""

import asyncio
import contextlib
import json
import logging
import re
import socket
from collections.abc import Callable, Coroutine
from functools import partial
from itertools import count
from typing import Any, NamedTuple, NoReturn

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from aoi_service.connectors.brokers.reconnect import BrokerError, keep_trying, until_one_fails
from aoi_service.connectors.nats.nodes import Servers, overhear
from aoi_service.connectors.nats.url import Target
from aoi_service.net.address import format_address
from aoi_service.net.clock import now
from aoi_service.net.worker import Worker

PATIENCE = 5.0
"""Seconds that a node has for an answer."""

UNAVAILABLE = 503
FORBIDDEN = 403

_CLOSING = 0.5
"""Seconds that a connection has to close in. A node that has frozen takes no more bytes."""

_GREETING = 2.0
"""Seconds that a node has to greet in, when it is asked for the others before TLS."""

_VIOLATION = re.compile(r'permissions violation for (publish|subscription) to "(.*)"')

Answer = dict[str, Any]
"""JetStream's JSON. A failure has `error`, with a `code` and a `description`."""

# The client's way of starting TLS makes the event loop warn of this each time a node hangs up.
logging.getLogger("asyncio").addFilter(lambda line: "from eof_received()" not in str(line.msg))


class _Request(NamedTuple):
    subject: str
    answered: Callable[[Answer], None]
    sent: float


class Session:
    """Call `open`, and `close` whatever came of it."""

    def __init__(self, target: Target) -> None:
        self.client = Client()
        self.on_forbidden: Callable[[str], None] = lambda subject: None
        """Takes each subject that the user may not use, in lower case."""
        self._target = target
        self._absent = "JetStream is off"
        if target.domain:
            self._absent += f", no server has the domain {target.domain}"
        self._requests: dict[str, _Request] = {}
        self._numbers = count()
        self._inbox = self.client.new_inbox() + "."
        self._error: Exception | None = None
        self._ended: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()

    async def open(self, name: str, addresses: list[str]) -> None:
        """`name` is the one that the certificate must have. Raises BrokerError or OSError."""
        options: dict[str, Any] = {"connect_timeout": PATIENCE / 2, **self._target.login}
        try:
            await self.client.connect(
                [f"nats://{address}" for address in addresses],
                name="aoi",
                error_cb=self._failed,
                closed_cb=self._closed,
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                dont_randomize=True,
                pending_size=0,
                tls=self._target.tls,
                tls_hostname=name,
                **options,
            )
            await self.client.subscribe(self._inbox + "*", cb=self._take)
        except TimeoutError:
            raise BrokerError("it does not answer: check the port") from None
        except (nats.errors.Error, ValueError, TypeError, AttributeError) as error:
            # The last three are what the client makes of a greeting that is not NATS's.
            raise _explained(self._error or error) from None

    async def close(self) -> None:
        self._requests.clear()
        self._end(BrokerError("the connection was closed"))
        with contextlib.suppress(OSError, nats.errors.Error):
            async with asyncio.timeout(_CLOSING):
                await self.client.close()

    async def keep_alive(self) -> NoReturn:
        """Raises BrokerError when the connection ends, or leaves a request unanswered."""
        while not (await asyncio.wait([self._ended], timeout=PATIENCE / 10))[0]:
            oldest = next(iter(self._requests.values()), None)
            if oldest and now() - oldest.sent > PATIENCE:
                raise BrokerError("it has stopped answering")
        raise self._ended.result()

    async def send(
        self,
        subject: str,
        payload: bytes,
        answered: Callable[[Answer], None],
        headers: dict[str, str] | None = None,
    ) -> str:
        """Never waits: the client's own requests would take a task and a timer each.

        `answered` may raise BrokerError to end the connection. Returns the reply's subject.
        """
        reply = f"{self._inbox}{next(self._numbers)}"
        self._requests[reply] = _Request(subject, answered, now())
        try:
            await self.client.publish(subject, payload, reply, headers)
        except nats.errors.Error as error:
            raise _explained(self.client.last_error or error) from None
        return reply

    async def ask(self, subject: str, request: object = None) -> Answer:
        return await self.request(subject, json.dumps(request).encode() if request else b"")

    async def request(
        self, subject: str, payload: bytes, headers: dict[str, str] | None = None
    ) -> Answer:
        """No answer is an error like any other here, and does not end the connection."""
        answer: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()
        reply = await self.send(subject, payload, answer.set_result, headers)
        try:
            await asyncio.wait([answer], timeout=PATIENCE / 2)
        finally:
            self._requests.pop(reply, None)
        return answer.result() if answer.done() else _failure(UNAVAILABLE, "it does not answer")

    async def publish(self, subject: str, payload: bytes, headers: dict[str, str]) -> None:
        """A plain message, which gets no answer. Raises BrokerError."""
        try:
            await self.client.publish(subject, payload, headers=headers)
        except nats.errors.Error as error:
            raise _explained(self.client.last_error or error) from None

    async def flush(self) -> None:
        """Returns once the server has read all that was sent. Raises BrokerError."""
        try:
            await self.client.flush(round(PATIENCE))
        except nats.errors.FlushTimeoutError:
            raise BrokerError("it has stopped answering") from None
        except nats.errors.Error as error:
            raise _explained(self.client.last_error or error) from None

    async def _take(self, message: Msg) -> None:
        try:
            answer = json.loads(message.data.decode())
        except ValueError:
            answer = None
        if not isinstance(answer, dict):
            # It is the server's status 503, which says that nothing listens on the subject.
            answer = _failure(UNAVAILABLE, f"{self._absent}, or the bucket has no leader")
        self._answer(message.subject, answer)

    def _answer(self, reply: str, answer: Answer) -> None:
        if request := self._requests.pop(reply, None):
            try:
                request.answered(answer)
            except BrokerError as error:
                self._end(error)
            except (LookupError, TypeError, ValueError):
                self._end(BrokerError(f"something other than JetStream answers {request.subject}"))

    async def _failed(self, error: Exception) -> None:
        """A request that is forbidden gets no answer, but this names it, in lower case."""
        self._error = error
        if not (violation := _VIOLATION.search(str(error))):
            return
        self.on_forbidden(violation[2])
        if violation[1] == "subscription":
            self._end(BrokerError("the user may not subscribe to _INBOX.>"))
        for reply, request in list(self._requests.items()):
            if request.subject.lower() == violation[2]:
                problem = f"the user may not publish to {request.subject}"
                self._answer(reply, _failure(FORBIDDEN, problem))

    async def _closed(self) -> None:
        self._end(_explained(self.client.last_error or nats.errors.UnexpectedEOF()))

    def _end(self, error: Exception) -> None:
        if not self._ended.done():
            self._ended.set_result(error)


def _failure(code: int, description: str) -> Answer:
    return {"error": {"code": code, "description": description}}


def _explained(error: Exception) -> Exception:
    if isinstance(error, OSError):
        return error
    if isinstance(error, nats.errors.UnexpectedEOF | nats.errors.ConnectionClosedError):
        return BrokerError("the connection was lost")
    if isinstance(error, nats.errors.SecureConnWantedError):
        return BrokerError("it offers no TLS, which natss:// asks for")
    if "authorization" in (text := str(error).removeprefix("nats: ")).lower():
        return BrokerError("it refuses the login: check the user and the password, or the token")
    if "INFO" in text.upper() or not isinstance(error, nats.errors.Error):
        return BrokerError("it does not greet as NATS does: check the port")
    return BrokerError(text)


async def stay_connected(
    target: Target,
    use: Callable[[Session, Callable[[str], None]], Coroutine[Any, Any, None]],
    failed: Callable[[], None],
) -> NoReturn:
    """Runs `use` on each connection until that is lost, and calls `failed` between them.

    The URL's hosts take turns with the other nodes that the cluster last told of.
    """
    servers = Servers(target.urls)

    async def attempt(worker: Worker, connected: Callable[[str], None]) -> None:
        server = servers.next()
        found = await worker.call(partial(socket.getaddrinfo, *server[:2], type=socket.SOCK_STREAM))
        overheard = await worker.call(partial(overhear, server, _GREETING)) if target.tls else []
        session, trusted = Session(target), False
        try:
            # In a task of its own, since the client can swallow a cancellation.
            addresses = [format_address(each[4]) for each in found]
            await until_one_fails(session.open(server.name, addresses))
            trusted = True
            await until_one_fails(session.keep_alive(), use(session, connected))
        finally:
            told = [(u.hostname or "", u.port or 0) for u in session.client.discovered_servers]
            if trusted:
                servers.learn(server, told, overheard)
            await until_one_fails(session.close())

    await keep_trying("nats", str(target), attempt, failed)
