"""Connections to a broker, one after another."""

import contextlib
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any, NoReturn

from aoi_service.connectors.brokers.reconnect import (
    BrokerError,
    explain,
    keep_trying,
    until_one_fails,
)
from aoi_service.connectors.mqtt.session import Session
from aoi_service.connectors.mqtt.url import Broker
from aoi_service.net.worker import Worker

_UNSUPPORTED_VERSION, _BAD_CLIENT_ID, _TAKEN_OVER = 0x84, 0x85, 0x8E
_BAD_LOGIN = (0x86, 0x87)


async def stay_connected(
    broker: Broker, use: Callable[[Session], Coroutine[Any, Any, None]], failed: Callable[[], None]
) -> NoReturn:
    """Runs `use` on each connection until that is lost, and calls `failed` between them."""

    async def attempt(worker: Worker, connected: Callable[[str], None]) -> None:
        with contextlib.closing(await _connect(broker, worker)) as session:
            connected("MQTT 5" if session.v5 else "MQTT 3.1.1")
            await until_one_fails(session.keep_alive(), use(session))

    await keep_trying("mqtt", str(broker.url), attempt, failed, partial(_explain, broker))


async def _connect(broker: Broker, worker: Worker) -> Session:
    """Speaks MQTT 5, and 3.1.1 to a broker that says it cannot, or that hangs up on version 5.

    A proxy also hangs up while its broker is starting. So version 5 gets a second try once 3.1.1
    has shown that the broker is there.
    """
    first = await _try(broker, worker, v5=True)
    if isinstance(first, Session):
        return first
    older = await _try(broker, worker, v5=False)
    if isinstance(older, Session) and first.code is None:
        older.close()
        if isinstance(second := await _try(broker, worker, v5=True), Session):
            return second
        older = await _try(broker, worker, v5=False)
    if isinstance(older, Session):
        return older
    raise older


async def _try(broker: Broker, worker: Worker, *, v5: bool) -> Session | BrokerError:
    """Returns a failure that another version might avoid, and raises any other."""
    session = Session(broker, v5=v5)
    try:
        await session.open(worker)
    except BaseException as error:
        session.close()
        if isinstance(error, BrokerError) and error.code in (None, _UNSUPPORTED_VERSION):
            return error
        raise
    return session


def _explain(broker: Broker, error: Exception) -> str:
    if isinstance(error, BrokerError):
        if error.code in _BAD_LOGIN and "refuses" in str(error):
            return (
                "it refuses the login: check the user and the password, and any rule on client_id"
            )
        if error.code == _BAD_CLIENT_ID:
            return "it refuses the client id: give the one that it expects, as ?client_id=ID"
        if broker.client_id and error.code in (None, _TAKEN_OVER):
            return f"{error} (a second client with this client_id would cause that)"
    return explain(error)
