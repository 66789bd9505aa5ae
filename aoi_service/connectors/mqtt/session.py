"""One connection to a broker. It keeps no state at the broker and repeats nothing by itself."""

import asyncio
import contextlib
import math
import secrets
import socket
from collections.abc import Callable, Iterator, Sequence
from itertools import cycle
from typing import NoReturn, cast

import mqtt5
from mqtt5 import Packet, PublishPacket, QoS, TopicFilter

from aoi_service.connectors.brokers.reconnect import BrokerError
from aoi_service.connectors.mqtt import codec
from aoi_service.connectors.mqtt.url import Broker
from aoi_service.net.clock import now
from aoi_service.net.worker import Worker

PATIENCE = 5.0
"""Seconds that a broker has for an answer."""

PUBLISH_IDS = range(1, 0xC000)
"""Packet ids for publications. Requests have the rest."""

_KEEPALIVE = 10
"""Seconds. A broker that has gone without a word is given up after two of these."""

_FILTERS = 8
"""Filters in one request. AWS IoT takes no more, and no CONNACK says so."""

_REQUEST_ENVELOPE = 8
"""Bytes in a request beyond its filters, at most."""

_LARGEST = 2 << 20
"""Bytes in a packet from the broker. No larger one holds a value that could cross."""

_READ_AHEAD = 64 << 20
"""Bytes of retained messages that may wait for their turn."""

_PER_TURN = 32
"""Packets handled in one turn of the loop, so that the socket and the link are served between."""

_DOZE = 0.02
"""Seconds for which answers that nothing waits for are left unread."""

_TOO_LARGE = 0x95
_NEVER_SUBSCRIBED = "aoi/barrier"
_NOT_MQTT = "check the port, mqtt:// or mqtts://, and cert_file"


class Session(asyncio.Protocol):
    """Call `open`, and `close` whatever came of it."""

    def __init__(self, broker: Broker, *, v5: bool) -> None:
        self.v5 = v5
        self.limits = mqtt5.ConnAckPacket()
        self.largest_packet = math.inf
        self.accepted = False
        """The broker has sent its CONNACK."""
        self.on_message: Callable[[PublishPacket], None] = lambda message: None
        self.on_unreadable: Callable[[str, str], None] = lambda topic, problem: None
        self.on_answer: Callable[[int, int], None] = lambda packet_id, reason: None
        self._broker = broker
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._requests: dict[int, asyncio.Future[Packet]] = {}
        self._request_ids = cycle(range(PUBLISH_IDS.stop, 0x10000))
        self._greeted: asyncio.Future[None] = self._loop.create_future()
        self._ended: asyncio.Future[Exception] = self._loop.create_future()
        self._buffer = bytearray()
        self._skipping = 0
        self._behind = self._paused = False
        self._dozing: asyncio.TimerHandle | None = None
        self._read_ahead = 0
        self._heard = now()

    async def open(self, worker: Worker) -> None:
        """Raises BrokerError or OSError."""
        broker, host = self._broker, self._broker.url.host
        # The loop would look the name up in its executor, which exit waits for.
        sock = await worker.call(
            lambda: socket.create_connection((host, broker.url.port), PATIENCE)
        )
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setblocking(False)
        async with asyncio.timeout(2 * PATIENCE):
            name = host if broker.tls else None
            await self._loop.create_connection(
                lambda: self, sock=sock, ssl=broker.tls, server_hostname=name
            )
        hello = mqtt5.ConnectPacket(
            broker.client_id or "aoi" + secrets.token_hex(8),
            username=broker.user,
            password=broker.password.encode() if broker.password else None,
            clean_start=True,
            keep_alive=_KEEPALIVE,
        )
        self.write(self.encode(hello))
        outcomes = cast(list[asyncio.Future[object]], [self._greeted, self._ended])
        await asyncio.wait(outcomes, timeout=2 * PATIENCE, return_when=asyncio.FIRST_COMPLETED)
        if not self.accepted:
            raise self._ended.result() if self._ended.done() else BrokerError("it does not answer")

    async def keep_alive(self) -> NoReturn:
        """Raises BrokerError when the connection ends."""
        interval = min(self.limits.server_keep_alive or _KEEPALIVE, _KEEPALIVE)
        while not (await asyncio.wait([self._ended], timeout=interval / 2))[0]:
            if now() - self._heard > 2 * _KEEPALIVE:
                raise BrokerError("it has stopped answering")
            self.write(mqtt5.PingReqPacket().write())
        raise self._ended.result()

    def close(self) -> None:
        self.write(mqtt5.DisconnectPacket().write())
        self._end(BrokerError("the connection was closed"))

    def encode(self, packet: Packet) -> bytes:
        return codec.encode(packet, v5=self.v5)

    def is_open(self) -> bool:
        return self._transport is not None and not self._transport.is_closing()

    def write(self, data: bytes) -> None:
        if self._transport is not None and self.is_open():
            self._transport.write(data)

    async def subscribe(
        self, filters: Sequence[str], *, no_local: bool = False, as_published: bool = False
    ) -> dict[str, int | None]:
        """The filters that were not granted, each with the reason, or None if none came."""

        def request(number: int, batch: list[str]) -> Packet:
            # At QoS 1 the broker would queue a backlog for us, which is what aoi exists to avoid.
            qos = QoS.AT_MOST_ONCE
            wanted = [
                TopicFilter(each, max_qos=qos, no_local=no_local, retain_as_published=as_published)
                for each in batch
            ]
            return mqtt5.SubscribePacket(number, wanted)

        refused: dict[str, int | None] = dict.fromkeys(filters, _TOO_LARGE)
        for batch, answer in await self._ask(request, filters):
            refused |= dict.fromkeys(batch)
            codes = answer.reason_codes if isinstance(answer, mqtt5.SubAckPacket) else []
            for topics, code in zip(batch, map(int, codes), strict=False):
                if code < 0x80:
                    refused.pop(topics, None)
                else:
                    refused[topics] = code
        return refused

    async def unsubscribe(self, filters: Sequence[str]) -> bool:
        """Whether the broker answered."""
        return all(answer for _, answer in await self._ask(mqtt5.UnsubscribePacket, filters))

    async def barrier(self) -> bool:
        """Returns True once the broker has answered a request that follows all sent so far."""
        return await self.unsubscribe([_NEVER_SUBSCRIBED])

    async def _ask(
        self, request: Callable[[int, list[str]], Packet], filters: Sequence[str]
    ) -> list[tuple[list[str], Packet | None]]:
        asked = {next(self._request_ids): batch for batch in self._batches(filters)}
        answers = {number: self._loop.create_future() for number in asked}
        self._requests |= answers
        self.wake()
        try:
            self.write(b"".join(self.encode(request(*each)) for each in asked.items()))
            if answers:
                await asyncio.wait(answers.values(), timeout=PATIENCE)
        finally:
            for number in asked:
                self._requests.pop(number, None)
        return [(asked[n], each.result() if each.done() else None) for n, each in answers.items()]

    def _batches(self, filters: Sequence[str]) -> Iterator[list[str]]:
        """A filter that fits in no packet is left out."""
        batch: list[str] = []
        room = whole = self.largest_packet - _REQUEST_ENVELOPE
        for topics in filters:
            if (size := len(topics.encode()) + 3) > whole:
                continue
            if size > room or len(batch) == _FILTERS:
                yield batch
                batch, room = [], whole
            batch.append(topics)
            room -= size
        if batch:
            yield batch

    @contextlib.contextmanager
    def reading_ahead(self) -> Iterator[None]:
        """Takes bytes faster than they are handled. A broker drops what its client is slow for."""
        self._read_ahead = _READ_AHEAD
        self._set_flow()
        try:
            yield
        finally:
            self._read_ahead = 0

    def doze(self) -> None:
        """Lets answers gather, since waking for each costs as much as taking an update."""
        if self._dozing is None and not self._requests and not self._read_ahead:
            self._dozing = self._loop.call_later(_DOZE, self.wake)
            self._set_flow()

    def wake(self) -> None:
        if self._dozing is not None:
            self._dozing.cancel()
            self._dozing = None
            self._set_flow()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._transport = None
        if not self._behind:
            self._hung_up()

    def _hung_up(self) -> None:
        early = f"it closed the connection: {_NOT_MQTT}"
        self._end(BrokerError("the connection was lost" if self.accepted else early))

    def _end(self, error: Exception) -> None:
        if not self._ended.done():
            self._ended.set_result(error)
        self._buffer.clear()
        if self._transport is not None:
            self._transport.abort()
            self._transport = None

    def data_received(self, data: bytes) -> None:
        self._heard = now()
        if self._skipping:
            data, self._skipping = data[self._skipping :], max(0, self._skipping - len(data))
        self._buffer += data
        if self._behind:
            self._set_flow()
        else:
            self._work()

    def _set_flow(self) -> None:
        pause = self._dozing is not None or (self._behind and len(self._buffer) > self._read_ahead)
        if pause != self._paused and self._transport and not self._transport.is_closing():
            self._paused = pause
            (self._transport.pause_reading if pause else self._transport.resume_reading)()

    def _work(self) -> None:
        self._behind = False
        try:
            self._behind = not self._ended.done() and self._take_some()
        except BrokerError as error:
            self._end(error)
        if self._behind:
            self._heard = now()
            self._loop.call_soon(self._work)
        elif self._transport is None:
            self._hung_up()
        self._set_flow()

    def _take_some(self) -> bool:
        """Whether more packets may be waiting. Raises BrokerError."""
        buffer = self._buffer
        for _ in range(_PER_TURN):
            try:
                span = codec.measure(buffer)
            except ValueError as error:
                raise self._garbled(error) from None
            if span is None or len(buffer) < min(span[1], _LARGEST):
                return False
            packet, self._skipping = buffer[: span[1]], max(0, span[1] - len(buffer))
            del buffer[: span[1]]
            self._take(packet, *span)
        return True

    def _garbled(self, error: ValueError) -> BrokerError:
        advice = "" if self.accepted else f": {_NOT_MQTT}"
        return BrokerError(f"it sent something that is not MQTT ({error}){advice}")

    def _take(self, data: bytearray, header: int, size: int) -> None:
        kind = data[0] >> 4
        try:
            if size > _LARGEST:
                raise ValueError(f"it has {size} bytes")
            packet = codec.decode(data, header, v5=self.v5)
        except ValueError as error:
            body = data[header:]
            if self.accepted and kind == codec.PUBLISH:
                self.on_unreadable(codec.topic_of(body), str(error))
            elif self.accepted and kind == codec.PUBACK and len(body) > 2:
                # Mosquitto answers 0x95, which the specification keeps for other packets.
                self.on_answer(int.from_bytes(body[:2]), body[2])
            else:
                raise self._garbled(error) from None
        else:
            if type(packet) is mqtt5.PubAckPacket:
                self.on_answer(packet.packet_id, int(packet.reason_code))
            else:
                self._dispatch(packet)

    def _dispatch(self, packet: Packet) -> None:
        match packet:
            case PublishPacket():
                self.on_message(packet)
            case mqtt5.SubAckPacket() | mqtt5.UnsubAckPacket():
                if (answer := self._requests.pop(packet.packet_id, None)) is not None:
                    answer.set_result(packet)
            case mqtt5.ConnAckPacket() if not self.accepted:
                if code := int(packet.reason_code):
                    raise BrokerError(
                        f"it refuses the connection ({codec.reason_text(code)})", code
                    )
                self.limits, self.accepted = packet, True
                self.largest_packet = packet.max_packet_size or math.inf
                self._greeted.set_result(None)
            case mqtt5.DisconnectPacket():
                code = int(packet.reason_code)
                raise BrokerError(f"it ended the connection ({codec.reason_text(code)})", code)
