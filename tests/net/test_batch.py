import asyncio
import math

import pytest

from aoi_service.errors import InputError
from aoi_service.net import batch as batch_module
from aoi_service.net.batch import Batch
from aoi_service.net.clock import now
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
    batch.allow(10, 1.0, 5.0, lambda slot, opens: 5.0)
    assert batch.defer(SLOT, value) is deferred
    assert batch.take() == ({"a": value} if deferred else {}, {})
    assert not batch.defer(SLOT, (b"x", 0.0, b"", False))


def test_the_loop_is_told_once_for_each_take_even_behind_a_deferred_value():
    batch, value = Batch(), (b"x", 0.0, b"", False)
    batch.allow(10, 1.0, 5.0, lambda slot, opens: 5.0)
    assert batch.defer(SLOT, value)
    removal = b"", 0.0, b"meta", False
    assert [batch.add("a", removal), batch.add("a", value)] == [True, False]
    assert batch.take() == ({"a": value}, {"a": removal})
    assert batch.add("b", value)


def test_a_take_is_planned_until_no_value_could_bring_it_forward():
    batch, value, plans = Batch(), (b"x", 0.0, b"", False), [7.0, 5.0, 4.0]
    batch.allow(10, 1.0, 5.0, lambda slot, opens: plans.pop(0))
    assert all(batch.defer(SLOT, value) for _ in range(3))
    assert plans == [4.0]


def test_the_loop_is_not_told_of_a_take_that_is_due_at_once():
    batch, value = Batch(), (b"x", 0.0, b"", False)
    batch.allow(10, 1.0, 5.0, lambda slot, opens: -math.inf)
    assert batch.defer(SLOT, value)
    assert not batch.add("b", value)


@pytest.mark.parametrize("threaded", [False, True])
async def test_deferred_values_arrive_with_no_flush(monkeypatch, threaded):
    monkeypatch.setattr(gather, "_PERIOD", 1000)  # So that loopback gathers as a long link does.
    names, deferred = "abcd", []

    def publish(value):
        for name in names:
            sender.publish(name, value)
        deferred.append(names[-1] in sender._batch._values and sender._batch._bytes > 0)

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


async def test_a_value_that_is_deferred_just_before_closing_still_leaves(monkeypatch):
    monkeypatch.setattr("aoi_service.net.sender._SLICE", 60)  # A busy host must not cut it short.
    async with new_receiver() as receiver:
        async with SenderDriver(receiver.urls[0], Pacing()) as sender:
            for name in "ab":
                sender.publish(name, 0)
            await sender.flush()
            link = sender.core.links[0]
            turn = link.scheduler.turns[sender.core.slots["a"]]
            await eventually(lambda: now() > max(link.spare()[2], turn.not_before))
            sender.publish("a", 1)
        await eventually(lambda: decode_value(receiver.core.streams["a"].packed) == 1)


@pytest.mark.parametrize("role", ["sender", "receiver"])
async def test_values_that_wait_for_the_loop_are_limited(monkeypatch, role):
    monkeypatch.setattr(batch_module, "MAX_STREAMS_PER_SENDER", 2)
    receiver = new_receiver()
    end = receiver.publisher if role == "receiver" else SenderDriver(receiver.urls[0], Pacing())
    for name in "xy":
        end.remove(name)
    for name in "aba":
        end.publish(name, 1)
    for change in (lambda: end.publish("c", 1), lambda: end.remove("z")):
        with pytest.raises(InputError, match="at most 2 streams"):
            change()


async def test_a_removal_from_a_thread_stops_a_receivers_source_although_a_value_follows():
    receiver = new_receiver()
    receiver.publisher.sample("a", lambda: "sampled")
    receiver.publisher.remove("a")
    receiver.publisher.publish("a", "pushed")
    async with receiver:
        assert decode_value(receiver.streams["a"].packed) == "pushed"
        assert not receiver.core.fanout.sampled
