"""What the receiver's sweep says of things that no one packet is to blame for."""

import asyncio

from aoi_service import limits
from aoi_service.net import receiver
from aoi_service.net.address import Url
from aoi_service.protocol.handshake.keys import OPEN_KEY
from aoi_service.protocol.wire import format1
from bench.capacity import load
from bench.harness.daemons import wait_until


def come_and_go(port):
    with load.dial(port) as sock:
        load.connect(sock, OPEN_KEY)
        for name in "ab":
            connection = load.connect(sock, OPEN_KEY)
            goodbye = format1.encode_signal(format1.GOODBYE)
            sent = load.update(connection, name, 1), connection.seal(goodbye)
            load.exchange(sock, [(packet, True) for packet in sent])


async def test_evicted_handshakes_and_forgotten_streams_are_logged(monkeypatch, caplog):
    monkeypatch.setattr(receiver, "_SWEEP", 0.01)
    monkeypatch.setattr(limits, "MAX_HALF_OPEN", 1)
    monkeypatch.setattr(limits, "MAX_BRIEF_SENDERS", 1)
    async with receiver.ReceiverDriver([Url("udp", "127.0.0.1", 0)]) as driver:
        await asyncio.to_thread(come_and_go, driver.urls[0].port)
        await asyncio.to_thread(wait_until, lambda: caplog.text.count("to make room") == 2)
    assert "(handshake_limit): 1 handshakes that were never confirmed" in caplog.text
    assert "(forgotten): 1 streams of senders that have left" in caplog.text
    assert list(driver.streams) == ["b"]
