"""The messages that a broker has yet to answer, on one connection."""

import asyncio
from collections.abc import Callable
from itertools import cycle
from typing import Any, Generic, NoReturn, TypeVar

from mqtt5 import PublishPacket, QoS

from aoi_service.connectors.brokers.reconnect import until_one_fails
from aoi_service.connectors.mqtt.session import PUBLISH_IDS, Session

IN_FLIGHT = 20
"""Unanswered messages, unless the broker wants fewer. It is Mosquitto's own default."""

OVERDUE = 1.0
"""Seconds after which a broker is asked whether it has passed a message over."""

DISCARDED = 0x100
"""Stands in for the reason code of a message that the broker passed over in silence."""

HUNG_UP = 0x101
"""Likewise for one that had no answer when the connection ended."""

OVER_QUOTA = 0x97

T = TypeVar("T")


class TooLargeError(Exception):
    """The packet exceeds the limit in the broker's CONNACK."""


class Window(Generic[T]):
    """`answered` gets each message's token, with a reason code. From 0x80 up it is a failure."""

    def __init__(self, session: Session, answered: Callable[[T, int], None]) -> None:
        self.flights: dict[int, T] = {}
        self.size = min(IN_FLIGHT, session.limits.receive_max)
        self._session = session
        self._answered = answered
        self._confirms = session.limits.max_qos != QoS.AT_MOST_ONCE
        self._ids = cycle(PUBLISH_IDS)
        self._packets: list[bytes] = []
        self._unconfirmed: list[int] = []
        """The flights at QoS 0 that no request has followed yet."""
        self._sent, self._sent_unconfirmed = asyncio.Event(), asyncio.Event()
        session.on_answer = self._answer

    def add(
        self,
        token: T,
        topic: str,
        payload: bytes,
        retain: bool,
        properties: dict[str, Any],
        *,
        stored: bool = True,
    ) -> None:
        """Call `send` after the last. Raises TooLargeError.

        Unless it may be `stored` for a subscriber that is away, it goes at QoS 0.
        """
        while (number := next(self._ids)) in self.flights:
            pass
        confirmed = self._confirms and stored
        packet_id, qos = (number, QoS.AT_LEAST_ONCE) if confirmed else (None, QoS.AT_MOST_ONCE)
        packet = self._session.encode(
            PublishPacket(topic, payload, qos=qos, retain=retain, packet_id=packet_id, **properties)
        )
        if len(packet) > self._session.largest_packet:
            raise TooLargeError
        self.flights[number] = token
        self._packets.append(packet)
        if not confirmed:
            self._unconfirmed.append(number)

    def send(self, awaited: bool = False) -> None:
        """If an answer is `awaited`, each is read as soon as it comes."""
        if self._packets:
            self._session.write(b"".join(self._packets))
            self._packets.clear()
            self._sent.set()
            if self._unconfirmed:
                self._sent_unconfirmed.set()
            if not awaited and 2 * len(self.flights) < self.size:
                self._session.doze()
            else:
                self._session.wake()

    def _answer(self, number: int, reason: int) -> None:
        if number in self.flights:
            self._answered(self.flights.pop(number), reason)

    async def run(self) -> None:
        """Settles the messages that get no PUBACK, by a later request that the broker answers."""
        await until_one_fails(self._settle_unconfirmed(), self._settle_overdue())

    async def _settle_unconfirmed(self) -> NoReturn:
        """At QoS 0 there is no PUBACK, and all is well."""
        while True:
            await self._sent_unconfirmed.wait()
            waiting = len(self._unconfirmed)
            if await self._session.barrier():
                settled, self._unconfirmed = (
                    self._unconfirmed[:waiting],
                    self._unconfirmed[waiting:],
                )
                for number in settled:
                    self._answer(number, 0)
            if not self._unconfirmed:
                self._sent_unconfirmed.clear()

    async def _settle_overdue(self) -> NoReturn:
        """The broker has discarded these."""
        while True:
            if not self.flights:
                self._sent.clear()
                await self._sent.wait()
            waiting = dict(self.flights)
            await asyncio.sleep(OVERDUE)
            if self._still(waiting) and await self._session.barrier():
                for number in self._still(waiting):
                    self._answer(number, DISCARDED)

    def _still(self, waiting: dict[int, T]) -> list[int]:
        late = (number for number, token in waiting.items() if self.flights.get(number) is token)
        return [number for number in late if number not in self._unconfirmed]
