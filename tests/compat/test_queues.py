"""A released peer is sent no queued or expiring value, and is sent all the rest."""

import pytest

from aoi_service import Receiver, RefusedError, Sender
from tests.compat.versions import only
from tests.ends import eventually

SETTINGS = {"queues": ["event"], "expires": {"setpoint": 60}}


async def test_a_released_receiver_gets_only_the_state(released, daemons, caplog):
    receiver = daemons.receive(**released.options())
    async with Sender(receiver.url, **SETTINGS) as sender:
        for stream in ("event", "setpoint"):
            with pytest.raises(RefusedError, match="older aoi"):
                await sender.deliver(stream, 1)
        await sender.deliver("state", 1)
    assert "older aoi" in caplog.text
    receiver.wait_for_update()
    assert [update["stream"] for update in receiver.updates()] == ["state"]


@only("0.2.0")
async def test_a_released_subscriber_gets_only_the_state(released, daemons, caplog):
    async with Receiver("udp://127.0.0.1:0", share="*", **SETTINGS) as hub:
        hub.publish("state", 1)
        subscriber = daemons.start("subscribe", str(hub.urls[0]), "*", **released.options())
        await eventually(subscriber.updates)
        hub.publish("setpoint", 1)
        with pytest.raises(RefusedError, match="older aoi"):
            await hub.deliver("event", 1)
        await eventually(lambda: hub._driver.core.dropped["unsupported"] == 2)
        hub.publish("state", 2)
        await eventually(lambda: subscriber.updates()[1:])
    assert "older aoi" in caplog.text
    assert [update["stream"] for update in subscriber.updates()] == ["state"] * 2
