"""Queued streams and expiry at the NATS sink."""

import contextlib

import nats
import pytest

from aoi_service.connectors import Node
from aoi_service.connectors.nats.bridge import drain
from aoi_service.errors import RefusedError
from aoi_service.reasons import Reason
from tests.connectors.mqtt.rig import running
from tests.connectors.nats.rig import holds, reading, writes
from tests.ends import both_ends, deliver, eventually, waiting


@contextlib.asynccontextmanager
async def publishing(node, **guarantees):
    async with (
        both_ends(**guarantees) as (sender, receiver),
        running(drain(f"{node.url}/b", Node(reading=receiver))),
    ):
        yield sender, receiver


async def stored(node):
    async with reading(node) as jetstream:
        state = (await jetstream.stream_info("AOI_b")).state
        numbers = range(state.first_seq, state.last_seq + 1)
        return [await jetstream.get_msg("AOI_b", number) for number in numbers]


async def test_every_queued_value_is_stored_once_in_order_through_an_outage(node):
    async with publishing(node, queue=["e/*"]) as (sender, receiver):
        await deliver(sender, {"e/a": 0, "state": 1})
        await holds(node, {"state": b"1"})
        node.stop()
        for number in range(1, 20):
            sender.publish(f"e/{'ab'[number % 2]}", number)
        sender.remove("e/a")
        await eventually(lambda: waiting(receiver) and receiver.core.dropped[Reason.SINK_ERROR])
        assert waiting(sender) == 20
        node.start()
        await sender.flush()
        *values, removal = await stored(node)
        expected = [(f"aoi.b.queued.e.{'ab'[n % 2]}", b"%d" % n) for n in range(20)]
        assert [(each.subject, each.data) for each in values] == expected
        assert removal.headers["aoi-removed"] == "true"
        assert await writes(node) == 1


async def test_a_full_stream_pushes_back_and_a_value_too_large_leaves_a_gap(node):
    config = {"name": "AOI_b", "subjects": ["aoi.b.queued.>"], "discard": "new"}
    async with reading(node) as jetstream:
        await jetstream.add_stream(**config, max_msg_size=500, max_msgs=1)
        async with publishing(node, queue=["e", "cmd"], expire={"cmd": "1min"}) as (
            sender,
            receiver,
        ):
            for value in (b"1", b"x" * 1000, b"3"):
                sender.publish("e", value)
            await eventually(lambda: receiver.core.dropped[Reason.SINK_ERROR] > 2)
            await sender.deliver("cmd", b"another queue is not held up")
            assert waiting(sender)
            await jetstream.update_stream(**config, max_msg_size=500, max_msgs=10)
            with pytest.raises(RefusedError, match="given up"):
                await sender.flush()
    first, last = await stored(node)
    assert (first.data, last.data, last.headers["aoi-missed"]) == (b"1", b"3", "1")


async def test_a_value_with_an_expiry_is_never_stored_or_late(node):
    settings = {"queue": ["cmd"], "expire": {"cmd": "1s", "set": "1s"}}
    node.stop()
    async with publishing(node, **settings) as (sender, receiver):
        sender.publish("cmd", b"late")
        sender.publish("set", b"late")
        await eventually(lambda: "set" in receiver.held and receiver.held["set"].expired)
        node.start()
        async with await nats.connect(node.url) as client:
            live = await client.subscribe("aoi.b.live.>")
            await client.flush()
            await deliver(sender, {"state": 1})
            await holds(node, {"state": b"1"})
            for name in ("cmd", "set"):
                sender.publish(name, b"in time")
                message = await live.next_msg(30)
                assert (message.subject, message.data) == (f"aoi.b.live.{name}", b"in time")
                assert message.headers.get("aoi-missed") == {"cmd": "1", "set": None}[name]
        assert receiver.core.dropped[Reason.EXPIRED] >= 2
        assert await writes(node) == 1
