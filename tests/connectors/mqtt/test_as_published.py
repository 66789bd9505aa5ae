"""Both halves between two real brokers: what the far one's clients see of the near one's."""

import asyncio

import mqtt5
import pytest

from aoi_service.connectors import Node
from aoi_service.connectors.mqtt.bridge import drain, feed
from aoi_service.connectors.sources.attach import attach_sources
from aoi_service.reasons import Reason
from tests.connectors.mqtt.rig import (
    Front,
    Only311,
    holds,
    receiving,
    running,
    sending,
    subscribed,
    values,
)
from tests.ends import deliver, eventually, new_receiver, new_sender

OPTION = "?retain=as-published"


def unretained(broker):
    return [(t, size) for t, kept, size in broker.history() if not kept and t != "end-of-retained"]


async def test_an_unretained_message_crosses_once_whatever_restarts(near, far):
    near.publish("gate/state", b"open", "-r")
    async with new_receiver() as receiver:
        url = receiver.urls[0]
    async with sending(f"{near.url}/gate/#{OPTION}", url):
        async with receiving(far.url, on=url):
            await holds(far, {"gate/state": b"open"})
            near.publish("gate/set", b"TOGGLE")
            await eventually(lambda: unretained(far) == [("gate/set", 6)])
            await holds(far, {"gate/state": b"open"})
            far.restart()
            await holds(far, {"gate/state": b"open"})
        async with receiving(far.url, on=url):
            await eventually(lambda: far.received("gate/state") == 2)
            near.publish("gate/set", b"AGAIN")
            await eventually(lambda: unretained(far))
            assert unretained(far) == [("gate/set", 5)]


async def test_without_the_option_all_is_retained_and_one_line_names_it(near, far, caplog):
    async with receiving(far.url) as receiver, sending(f"{near.url}/#", receiver.urls[0]):
        await subscribed(near)
        near.publish_all([("a", b"1"), ("b", b"2")], retain=False)
        await holds(far, {"a": b"1", "b": b"2"})
    assert caplog.text.count(OPTION) == 1


async def test_an_unretained_message_leaves_the_topics_retained_one_alone(near, far):
    async with receiving(far.url) as receiver, sending(f"{near.url}/#{OPTION}", receiver.urls[0]):
        await subscribed(near)
        far.stop()
        await eventually(lambda: receiver.core.dropped[Reason.SINK_ERROR])
        near.publish("mixed", b"kept", "-r")
        near.publish("mixed", b"passing")
        await eventually(lambda: b"passing" in values(receiver).values())
        far.start()
        await holds(far, {"mixed": b"kept"})
        await eventually(lambda: unretained(far) == [("mixed", 7)])
        near.publish("mixed", b"", "-r")
        near.publish("mixed", b"")
        await holds(far, {})
        await eventually(lambda: unretained(far) == [("mixed", 7), ("mixed", 0)])


class Loses(Front):
    """The broker takes the first unretained message, but its PUBACK never comes back."""

    lost = None

    def __init__(self, broker, hangs_up):
        super().__init__(broker)
        self.hangs_up = hangs_up

    def up(self, packet):
        if isinstance(packet, mqtt5.PublishPacket) and not packet.retain and not self.lost:
            self.lost = packet.packet_id
        return True

    def down(self, packet):
        if not isinstance(packet, mqtt5.PubAckPacket) or packet.packet_id != self.lost:
            return True
        self.lost = -1
        if self.hangs_up:
            raise ConnectionError
        return False


@pytest.mark.parametrize("hangs_up", [False, True])
async def test_an_unretained_message_with_no_puback_is_not_repeated(near, far, hangs_up):
    async with (
        Loses(far, hangs_up) as front,
        receiving(front.url) as receiver,
        sending(f"{near.url}/#{OPTION}", receiver.urls[0]),
    ):
        await subscribed(near)
        near.publish("set", b"TOGGLE")
        await eventually(lambda: receiver.core.dropped[Reason.SINK_ERROR])
        await asyncio.sleep(0.3)  # Past the hold and the refill.
        near.publish("last", b"1")
        await eventually(lambda: ("last", 1) in unretained(far))
        assert unretained(far) == [("set", 6), ("last", 1)]


async def test_filters_that_overlap_deliver_one_copy(near, far):
    async with Twice(near) as front, receiving(far.url) as receiver:
        url = f"{front.url}/site/#{OPTION}&filter=+/set"
        async with sending(url, receiver.urls[0]) as sender:
            published, publish = [], sender.publish
            sender.publish = lambda *args, **more: (
                published.append(args[:2]) or publish(*args, **more)
            )
            await subscribed(near)
            near.publish_all([("site/set", b"1"), ("site/last", b"1")], retain=False)
            await eventually(lambda: ("site/last", 1) in unretained(far))
    assert published.count(("site/set", b"1")) == 1


class Twice(Front):
    """It sends a copy for each of the two filters, as the specification allows."""

    seen = False

    def down(self, packet):
        if not isinstance(packet, mqtt5.PublishPacket) or packet.topic != "site/set":
            return True
        if not self.seen:
            self.client.write(2 * packet.write())
        self.seen = True
        return False


@pytest.mark.parametrize("option", ["", OPTION])
async def test_properties_cross_and_the_expiry_is_less_the_age(near, far, option):
    properties = {
        "payload_format_indicator": 1,
        "content_type": "text/plain",
        "response_topic": "reply/here",
        "correlation_data": b"abc",
        "user_properties": [("k", "1"), ("aoi", "earlier 1 1"), ("k", "°")],
    }
    near.publish_all([("t", b"hi")], message_expiry_interval=100, **properties)
    async with new_receiver() as receiver, sending(f"{near.url}/t{option}", receiver.urls[0]):
        await eventually(lambda: "t" in receiver.streams)
        receiver.streams["t"].meter.born -= 40
        async with running(drain(far.url, Node(reading=receiver))):
            await holds(far, {"t": b"hi"})
    expiry, *rest, words = far.read("t", "%E|%F|%C|%R|%D|%P").split("|")
    assert 50 <= int(expiry) <= 60
    assert rest == ["1", "text/plain", "reply/here", "abc"]
    assert words.startswith("k:1 k:° aoi:")
    assert "earlier" not in words


async def test_a_message_that_expires_ends_its_stream_and_no_subscriber_is_told(near, far):
    async with receiving(far.url) as receiver, sending(f"{near.url}/#", receiver.urls[0]):
        await subscribed(near)
        near.publish_all([("brief", b"1")], message_expiry_interval=1)
        await eventually(lambda: far.received("brief"))
        await eventually(lambda: "brief" not in receiver.streams)
        near.publish("last", b"1", "-r")
        await holds(far, {"last": b"1"})
    assert far.received("brief") == 1


async def test_a_message_that_expired_on_the_way_still_replaces_the_one_before(near, far):
    near.publish("t", b"for ever", "-r")
    async with receiving(far.url) as receiver, sending(f"{near.url}/#", receiver.urls[0]):
        await holds(far, {"t": b"for ever"})
        receiver.watchers.insert(0, lambda stream: setattr(stream.meter, "born", -1000.0))
        near.publish_all([("t", b"late")], message_expiry_interval=100)
        await holds(far, {})


@pytest.mark.parametrize("option", ["", OPTION])
async def test_a_deleted_topic_ends_its_stream_also_while_the_far_broker_is_away(near, far, option):
    near.publish_all([("a", b"1"), ("b", b"2")])
    async with (
        Away(far) as front,
        receiving(front.url) as receiver,
        sending(f"{near.url}/#{option}", receiver.urls[0]),
    ):
        await holds(far, {"a": b"1", "b": b"2"})
        front.away = True
        front.client.close()
        near.publish("a", b"", "-r")
        await eventually(lambda: "a" not in receiver.streams)
        front.away = False
        await holds(far, {"b": b"2"})


class Away(Front):
    away = False

    def greet(self, connect):
        if self.away:
            raise ConnectionError


async def test_under_mqtt_3_replays_show_what_is_retained(near, far):
    near.publish("a", b"1", "-r")
    async with (
        Only311(near) as front,
        receiving(far.url) as receiver,
        sending(f"{front.url}/#{OPTION}", receiver.urls[0]),
    ):
        await holds(far, {"a": b"1"})
        near.publish("set", b"TOGGLE")
        near.publish_all([("b", b"2"), ("a", b"")])
        await holds(far, {"b": b"2"})
        assert far.received("set") == 1


async def test_named_sources_keep_their_prefixes_when_they_delete(near, far):
    near.publish_all([("a/t", b"1"), ("b/t", b"2")])
    texts = [f"one={near.url}/a/#{OPTION}", f"{near.url}/+/t{OPTION}"]
    async with receiving(far.url) as receiver:
        sender = new_sender(receiver)
        run = attach_sources(texts, "unused", sender)
        async with sender, running(run()):
            await holds(far, {"one/a/t": b"1", "a/t": b"1", "b/t": b"2"})
            near.publish("a/t", b"", "-r")
            await holds(far, {"b/t": b"2"})


async def test_a_stream_that_any_sender_removes_is_cleared(far):
    async with receiving(far.url) as receiver, new_sender(receiver) as sender:
        await deliver(sender, {"a": b"1", "b": b"2"})
        await holds(far, {"a": b"1", "b": b"2"})
        sender.remove("a")
        await holds(far, {"b": b"2"})


@pytest.mark.parametrize(
    "meta", [b"\xc1", b"\x01", b"\x81\x06\x01", b"\x81\x03\xff", b"\x81\x04\x92\x91\xa2a#\x00"]
)
async def test_meta_that_makes_no_sense_skips_only_its_stream(far, meta):
    async with receiving(far.url) as receiver, new_sender(receiver) as sender:
        sender.publish("bad", b"1", meta=meta)
        await deliver(sender, {"good": b"2"})
        await eventually(lambda: receiver.core.dropped[Reason.SINK_ERROR])
        await holds(far, {"good": b"2"})


async def test_a_released_receiver_gets_an_empty_value_for_a_deletion_and_no_inventory(near):
    class Released:
        peer_is_released, urls, published = True, (), []

        def is_queued(self, stream):
            return False

        def expiry_of(self, stream):
            return None

        def publish(self, stream, value, *_, **__):
            self.published.append((stream, value))

        def remove(self, stream, *_, **__):
            pass

    near.publish("a", b"1", "-r")
    async with running(feed(f"{near.url}/#{OPTION}", sender := Released())):
        await subscribed(near, times=2)
        near.publish("a", b"2")
        near.publish("a", b"", "-r")
        await eventually(lambda: len(sender.published) >= 3)
        await asyncio.sleep(0.2)  # Past the replay and the next tick.
    assert sender.published == [("a", b"1"), ("a", b"2"), ("a", b"")]


class Overtaking(Front):
    """It publishes a retained message just ahead of the second request for a replay."""

    requests = 0

    def up(self, packet):
        self.requests += isinstance(packet, mqtt5.SubscribePacket)
        if isinstance(packet, mqtt5.SubscribePacket) and self.requests == 2:
            self.broker.write(mqtt5.PublishPacket("t/new", b"1", retain=True).write())
        return True


async def test_a_message_just_ahead_of_its_stored_copy_crosses_once(near, far):
    near.publish_all([("t/old", b"0")])
    async with (
        Overtaking(near) as front,
        receiving(far.url) as receiver,
        sending(f"{front.url}/t/#?retain=as-published", receiver.urls[0]),
    ):
        await eventually(lambda: len(receiver.streams) == 3)  # The inventory follows the replay.
        assert receiver.streams["t/new"].seq == 1


async def test_an_unretained_value_that_is_given_up_is_counted_and_logged(far, caplog):
    async with receiving(far.url) as receiver:
        sender = await new_sender(receiver).__aenter__()
        await deliver(sender, {"kept": b"1"})
    try:
        sender.publish("command", b"1", once=True)
        await eventually(lambda: not sender.core.slots["command"].unsent)
        async with receiving(far.url, on=receiver.urls[0]):
            await eventually(lambda: "such as that of 'command'" in caplog.text)
        assert sender.core.dropped["lost"]
    finally:
        await sender.__aexit__()
