import asyncio
import contextlib
import math

import pytest

from aoi_service.connectors import Node, PeerJoined, PeerLeft, Removed, Updated, now
from aoi_service.errors import AoiError, InputError
from aoi_service.net.address import Url
from aoi_service.net.link_url import LinkUrl
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.net.subscriber import SubscriberDriver
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.streams.latest import suggestions
from tests.connectors.pair import pair, until

NOWHERE = Url("udp", "127.0.0.1", 9)


async def test_events_are_frozen_and_tell_of_values_removals_and_peers():
    async with pair() as ends, contextlib.aclosing(Node(reading=ends.receiver).events()) as events:
        async with ends.sender:
            node = Node(ends.sender)
            node.publish("s", [1], now() - 5, meta=b"first")
            node.publish("other", 0)
            await node.flush()
            joined, *updates = [await anext(events) for _ in range(3)]
            (first,) = (each for each in updates if each.name == "s")
            node.remove("s", meta=b"why")
            removal = await anext(events)
        left = await anext(events)
    assert (joined, left) == (PeerJoined(first.peer), PeerLeft(first.peer))
    assert first.peer.id == ends.sender.core.id
    first.value.append(2)
    assert (type(first), first.value, first.meta) == (Updated, [1], b"first")
    assert first.age + first.uncertainty >= 5
    assert (type(removal), removal.name, removal.meta) == (Removed, "s", b"why")
    for thing, name in (first, "seq"), (first.peer, "local"), (joined, "peer"):
        with pytest.raises(AttributeError):
            setattr(thing, name, 0)
    assert not ends.receiver.watchers


async def test_a_slow_reader_skips_to_the_newest():
    async with pair() as ends, ends.sender:
        reader, node = Node(reading=ends.receiver), Node(ends.sender)
        async with contextlib.aclosing(reader.events()) as events:
            node.publish("s", 0)
            assert [type(await anext(events)) for _ in range(2)] == [PeerJoined, Updated]
            for value in (1, 2, 3):
                node.publish("s", value)
                await node.flush()
            assert (await anext(events)).value == reader.held["s"].value == 3


async def test_a_suggestion_counts_unless_a_pattern_of_the_users_matches():
    pacing = Pacing.of(weight={"r/mine": 2}, limit={"r/mine": 4})
    async with pair() as ends, SenderDriver(ends.receiver.urls[0], pacing, prefix="r/") as sender:
        node = Node(sender)
        for name in ("found", "mine"):
            await asyncio.to_thread(node.suggest, name, weight=8, limit="30/min")
        for name in ("found", "mine", "plain"):
            node.publish(name, 1)
        await node.flush()
        weights = {name: each.weight for name, each in ends.receiver.streams.items()}
        assert weights == {"r/found": 8, "r/mine": 2, "r/plain": 1}
        assert [slot.period for slot in sender.core.slots.values()] == [2, 0.25, 0.01]


async def test_a_receivers_suggestion_reaches_its_subscribers():
    async with ReceiverDriver([NOWHERE._replace(port=0)], share=["*"]) as receiver:
        node = Node(receiver.publisher)
        node.suggest("s", weight=8, limit=2)
        node.publish("s", 1)
        async with SubscriberDriver([LinkUrl.plain(receiver.urls[0])], ["*"]) as subscriber:
            await until(lambda: subscriber.streams)
            (feed,) = receiver.core.fanout.feeds.values()
            assert (subscriber.streams["s"].weight, feed.outbox.slots["s"].period) == (8, 0.5)
        node.remove("s")
        assert not receiver.core.fanout.periods


def test_suggestions_that_wait_are_limited(monkeypatch):
    monkeypatch.setattr(suggestions, "MAX_STREAMS_PER_SENDER", 1)
    node = Node(SenderDriver(NOWHERE, Pacing()))
    node.suggest("a", weight=2)
    node.suggest("a", weight=3)
    with pytest.raises(InputError, match="1 suggestions wait"):
        node.suggest("b", weight=2)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda node: node.publish("s", 1, meta="text"), "meta must be bytes"),
        (lambda node: node.publish("s", 1, meta=bytes(1 << 17)), "metadata takes"),
        (lambda node: node.publish("s", 1, math.nan), "born is nan"),
        (lambda node: node.remove("s", "now"), "born is 'now'"),
        (lambda node: node.suggest("s", weight=0), "is not a weight"),
        (lambda node: node.suggest("s", limit="often"), "often"),
        (lambda node: node.suggest(7, weight=1), "must be text"),
        (lambda node: node.sample("s", 1), "give a function"),
        (lambda node: node.count("tired"), "is no reason"),
    ],
)
def test_a_mistake_is_refused_where_it_is_made(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake(Node(SenderDriver(NOWHERE, Pacing())))


def test_a_sink_cannot_publish():
    with pytest.raises(AoiError, match="make it a bridge"):
        Node(reading=ReceiverDriver([NOWHERE])).publish("s", 1)
