import asyncio

import pytest

from aoi_service.net.batch import Batch
from aoi_service.net.sender import SenderDriver
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.session import gather
from aoi_service.protocol.streams.latest.outbox import Slot
from aoi_service.values import decode_value
from tests.ends import eventually, new_receiver

SLOT = Slot(0.0, "a", 0, 2.0, 0.0)


@pytest.mark.parametrize(
    ("value", "deferred"),
    [
        ((b"x" * 9, 0.4, b"", False), True),
        ((b"x" * 9, 0.4, b"m", False), False),
        ((b"x" * 9, 0.5, b"", False), False),
    ],
)
def test_a_value_is_deferred_only_within_the_bytes_and_the_gain(value, deferred):
    batch = Batch()
    batch.allow(10, 1.0)
    assert batch.defer(SLOT, value) is deferred
    assert batch.take() == ({"a": value} if deferred else {}, {})
    assert not batch.defer(SLOT, (b"x", 0.0, b"", False))


def test_the_loop_is_told_once_for_each_take_even_behind_a_deferred_value():
    batch, value = Batch(), (b"x", 0.0, b"", False)
    batch.allow(10, 1.0)
    assert batch.defer(SLOT, value)
    removal = b"", 0.0, b"meta", False
    assert [batch.add("a", removal), batch.add("a", value)] == [True, False]
    assert batch.take() == ({"a": value}, {"a": removal})
    assert batch.add("b", value)


@pytest.mark.parametrize("threaded", [False, True])
async def test_deferred_values_arrive_with_no_flush(monkeypatch, threaded):
    monkeypatch.setattr(gather, "_PERIOD", 1000)  # So that loopback gathers as a long link does.
    names, deferred, defer = "abcd", [], Batch.defer
    monkeypatch.setattr(Batch, "defer", lambda *args: deferred.append(defer(*args)) or deferred[-1])

    def publish(value):
        for name in names:
            sender.publish(name, value)

    def has(value):
        held = receiver.core.streams
        return all(name in held and decode_value(held[name].packed) == value for name in names)

    async with new_receiver() as receiver, SenderDriver(receiver.urls[0], Pacing()) as sender:
        value = 0
        async with asyncio.timeout(30):
            while sum(deferred) < 20 or not deferred[-1]:
                value += 1
                await asyncio.to_thread(publish, value) if threaded else publish(value)
                await asyncio.sleep(0.003)
        await eventually(lambda: has(value))
