"""What a sender tells its user, over real sockets."""

import asyncio
import contextlib
import random
import time
from types import SimpleNamespace

import pytest

from aoi_service import InputError, Receiver, Sender
from aoi_service.limits import MAX_DATAGRAM
from aoi_service.net import sender_log, throttle
from aoi_service.net.clock import now
from aoi_service.protocol.session.receiver import ReceiverCore
from tests.ends import eventually


class Listener(asyncio.DatagramProtocol):
    """A receiver behind a link that drops datagrams over `largest` bytes."""

    def __init__(self, largest, newest_format):
        self.core, self.largest = ReceiverCore(newest_format=newest_format), largest

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, packet, address):
        if len(packet) <= self.largest and (
            reply := self.core.receive(time.monotonic(), packet)[0]
        ):
            self.transport.sendto(reply, address)


@contextlib.asynccontextmanager
async def connected(largest=1200, newest_format=2):
    transport, listener = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: Listener(largest, newest_format), ("127.0.0.1", 0)
    )
    with contextlib.closing(transport):
        async with Sender(f"udp://127.0.0.1:{transport.get_extra_info('sockname')[1]}") as sender:
            yield sender, listener


def warnings(caplog):
    return [record.message for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("newest_format", [1, 2])
async def test_a_link_that_drops_large_datagrams_gets_one_warning(
    caplog, monkeypatch, newest_format
):
    monkeypatch.setattr(sender_log, "_SETTLED", 0.2)
    rng = random.Random(0)
    async with connected(548, newest_format) as (sender, listener):
        sender.sample("pose", time.time)
        sender.sample("big", lambda: rng.randbytes(900))
        await eventually(lambda: "drops large datagrams" in caplog.text)
        seq = listener.core.streams["pose"].seq
        await eventually(lambda: listener.core.streams["pose"].seq > seq + 30)
    assert ("big" in listener.core.streams) == (newest_format == 2)
    assert caplog.text.count("drops large datagrams") == 1
    assert ("cannot reach this older receiver" in caplog.text) == (newest_format == 1)


async def test_facing_a_released_receiver_it_says_once_what_it_cannot_do(caplog):
    async with connected(newest_format=1) as (sender, listener):
        for value in range(2):
            listener.core = ReceiverCore(newest_format=1)
            sender.publish("kept", value)
            await sender.flush()
            sender.remove("kept")
            await sender.flush()
            assert listener.core.streams["kept"].packed == bytes([value])
        with pytest.raises(InputError, match="upgrade it, or use tcp://"):
            sender.publish("large", bytes(5000))
    (warning,) = warnings(caplog)
    assert "older aoi" in warning


@pytest.mark.parametrize("ack_waits", [False, True])
async def test_a_blocked_loop_is_named_and_the_receiver_is_not_blamed(
    caplog, monkeypatch, ack_waits
):
    monkeypatch.setattr("aoi_service.net.sender._BLOCKED", 0.2)
    monkeypatch.setattr(sender_log, "_WORRYING_SILENCE", 0.9)
    async with Receiver("udp://127.0.0.1:0") as receiver, Sender(receiver.urls[0]) as sender:
        sender.publish("s", 0)
        await sender.flush()
        sender.publish("s", 1)
        if ack_waits:
            async for update in receiver:
                if update.value == 1:
                    break
        # The block counts from when the timer is due, which a slow round trip puts off.
        time.sleep(max(sender._driver._due - now(), 0) + 1.0)  # noqa: ASYNC251
        await sender.flush()
    (warning,) = warnings(caplog)
    assert "event loop was blocked" in warning


def test_the_last_line_is_true_of_a_link_that_comes_and_goes(caplog, monkeypatch):
    caplog.set_level("INFO")
    monkeypatch.setattr(throttle, "now", lambda: moment)
    news = sender_log.SenderLog("udp://hub", throttle.ThrottledLog("aoi_service.sender"))
    link = SimpleNamespace(connection=None, packet_limit=MAX_DATAGRAM)
    for moment in range(40):
        if moment == 1 or moment > 25:
            news.answered(link)
        else:
            news.silence(3.0, "")
    assert [line.startswith("no answer") for line in caplog.messages] == [True, False] * 2
