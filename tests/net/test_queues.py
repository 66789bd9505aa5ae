"""Queues and expiry through the Python API, over real sockets on loopback."""

import asyncio
import contextlib

import pytest

from aoi_service import (
    AoiError,
    ExpiredError,
    InputError,
    QueueFullError,
    Receiver,
    RefusedError,
    Sender,
    Subscriber,
    limits,
)
from aoi_service.connectors import Node, Updated
from aoi_service.net import queueing
from aoi_service.net.keyfile import create_key
from bench.harness.daemons import free_port
from tests.ends import eventually

LOCAL = "udp://127.0.0.1:0"


async def read(end, count):
    values = []
    async with asyncio.timeout(30), contextlib.aclosing(aiter(end)) as updates:
        while len(values) < count:
            values.append((await anext(updates)).value)
    return values


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
async def test_values_from_a_thread_cross_a_hub_in_order_and_commands_come_back(scheme):
    async with (
        Receiver(f"{scheme}://127.0.0.1:0", share="*", queues="cmd", expires={"cmd": 30}) as hub,
        Subscriber(hub.urls[0], "*") as subscriber,
        Sender(hub.urls[0], queues=["event/*"]) as sender,
    ):
        await hub.deliver("cmd", "go")
        await asyncio.to_thread(lambda: [sender.publish(f"event/{n % 3}", n) for n in range(200)])
        assert await read(subscriber, 201) == ["go", *range(200)]
        assert await read(hub, 200) == list(range(200))


async def test_publish_raises_at_the_limit_and_deliver_waits_for_room(monkeypatch):
    for module in (limits, queueing):
        monkeypatch.setattr(module, "MAX_QUEUE_VALUES", 4)
    async with Sender(url := f"udp://127.0.0.1:{free_port()}", queues="a") as sender:
        for value in range(4):
            sender.publish("a", value)
        with pytest.raises(QueueFullError):
            await asyncio.to_thread(sender.publish, "a", "refused")
        waiting = asyncio.gather(*(sender.deliver("a", value) for value in range(4, 10)))
        async with Receiver(url) as receiver:
            await waiting
            assert await read(receiver, 10) == list(range(10))


@pytest.mark.parametrize("queues", [["cmd"], []])
async def test_deliver_says_whether_a_command_was_in_time(queues):
    url = f"udp://127.0.0.1:{free_port()}"
    async with Sender(url, queues=queues, expires={"cmd": 30}) as sender:
        with pytest.raises(ExpiredError) as caught:
            await sender.deliver("cmd", "nobody listens", age=29.95)
        assert not caught.value.in_doubt
        async with Receiver(url) as receiver:
            await sender.deliver("cmd", "in time")
            with pytest.raises(ExpiredError):
                await sender.deliver("cmd", "late", age=31)
            assert receiver.latest("cmd").value == "in time"


@pytest.mark.parametrize("queues", [["*"], []])
async def test_deliver_says_that_the_key_forbids_a_stream(queues, tmp_path):
    create_key(key := tmp_path / "key", ["allowed"])
    async with (
        Receiver(LOCAL, key_file=key) as receiver,
        Sender(receiver.urls[0], key_file=key, queues=queues) as sender,
    ):
        with pytest.raises(RefusedError):
            await sender.deliver("other", 1)
        await sender.deliver("allowed", 1)


async def test_an_expired_value_is_handed_to_no_reader(monkeypatch):
    async with (
        Receiver(LOCAL) as receiver,
        Sender(receiver.urls[0], queues="cmd", expires={"*": 30}) as sender,
    ):
        await sender.deliver("cmd", 1)
        await sender.deliver("setpoint", 1)
        held = receiver._driver.streams["setpoint"]
        for module in ("api", "net.clock", "net.events"):
            monkeypatch.setattr(f"aoi_service.{module}.now", lambda: held.expires + 0.001)
        assert receiver.latest("cmd") is receiver.latest("setpoint") is None
        reading = asyncio.ensure_future(anext(aiter(receiver)))
        await eventually(lambda: receiver._driver.core.dropped["expired"] == 2)
        monkeypatch.undo()
        assert not reading.done()
        reading.cancel()


async def test_a_receiver_that_stops_cleanly_has_no_value_repeated_to_the_next():
    url, values = f"udp://127.0.0.1:{free_port()}", []
    async with Sender(url, queues="a") as sender:
        for value in range(6):
            sender.publish("a", value)
        for _ in range(2):
            async with Receiver(url) as receiver:
                updates = aiter(receiver)
                values += [(await anext(updates)).value for _ in range(3)]
            await updates.aclose()
    assert values == list(range(6))


async def test_a_reader_from_before_holds_up_nothing_once_its_receiver_is_entered_again():
    receiver = Receiver(url := f"udp://127.0.0.1:{free_port()}")
    async with Sender(url, queues="a") as sender, asyncio.timeout(30):
        sender.publish("a", 1)
        async with receiver:
            await anext(updates := aiter(receiver))
        await updates.aclose()
        async with receiver:
            await sender.deliver("a", 2)
            assert await read(receiver, 1) == [2]


async def test_a_connector_suggests_a_queue_and_hears_that_a_sink_gave_up():
    async with Receiver(LOCAL) as receiver, Sender(receiver.urls[0]) as sender:
        source, sink = Node(sender._driver), Node(reading=receiver._driver)
        await sender.deliver("state", 0)
        source.suggest("cmd", queue="commands", expire=30, plus_round_trip=True)
        with sink.queued(
            lambda change: taking.done(change, failed=change.value == "bad")
        ) as taking:
            await source.deliver("cmd", "good")
            with pytest.raises(RefusedError, match="sink"):
                await source.deliver("cmd", "bad")
        source.publish("cmd", "next", settled=(fates := []).append)
        async with contextlib.aclosing(sink.events("cmd")) as events:
            event = await anext(each async for each in events if isinstance(each, Updated))
        assert (event.value, event.queued, event.missed, event.expired) == ("next", True, 0, False)
        assert await eventually(lambda: fates) == [None]
        with pytest.raises(RefusedError):
            await sender.flush()


async def test_a_sampled_stream_that_is_queued_skips_no_sample():
    samples = iter(range(10**6))
    async with (
        Receiver(LOCAL) as receiver,
        Sender(receiver.urls[0], stream="n", source=samples.__next__, queues="n"),
    ):
        assert await read(receiver, 5) == list(range(5))


async def test_a_wait_ends_when_its_end_closes_or_could_never_end():
    async with Receiver(LOCAL, share="shared", queues="*") as receiver:
        with pytest.raises(InputError, match="share"):
            await receiver.deliver("private", 1)
        waiting = asyncio.ensure_future(receiver.deliver("shared", 1))
        await eventually(lambda: receiver.latest("shared"))
    with pytest.raises(AoiError, match="closed"):
        await waiting


@pytest.mark.parametrize(
    "settings",
    [
        {"queues": 1},
        {"queues": [""]},
        {"queues": b"a"},
        {"expires": {"a": 0}},
        {"expires": {"a": "soon"}},
        {"expires": 5},
    ],
    ids=str,
)
def test_unusable_settings_are_refused(settings):
    with pytest.raises(InputError):
        Sender("udp://127.0.0.1:7400", **settings)
