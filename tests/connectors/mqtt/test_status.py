import asyncio
import copy

from aoi_service.connectors import Node
from aoi_service.connectors.mqtt.bridge import drain, feed
from aoi_service.net.address import parse_url
from aoi_service.net.receiver import ReceiverDriver
from tests.connectors.mqtt.rig import holds, receiving, running
from tests.ends import deliver, eventually, new_sender


async def test_each_site_has_a_status_that_follows_its_sender(far):
    async with receiving(f"{far.url}?status=N/+/link") as receiver, new_sender(receiver) as one:
        topics = {"N/one/a": b"1", "N/two/a/b": b"2", "other": b"3"}
        await deliver(one, {"N/one/a": b"1", "other": b"3"})
        async with new_sender(receiver) as two:
            await deliver(two, {"N/two/a/b": b"2"})
            await holds(far, topics | {"N/one/link": b"online", "N/two/link": b"online"})
        await holds(far, topics | {"N/one/link": b"online", "N/two/link": b"offline"})
        far.restart()
        await holds(far, topics | {"N/one/link": b"online", "N/two/link": b"offline"})
        assert 0 < int(far.read("N/one/link", "%E")) <= 60


async def test_the_receiver_that_a_sender_left_does_not_call_it_offline(far):
    url = f"{far.url}?status=+/link"
    async with receiving(url) as old, receiving(url) as new, new_sender(old) as before:
        await deliver(before, {"boat/a": b"1"})
        await holds(far, {"boat/a": b"1", "boat/link": b"online"})
        async with new_sender(new) as after:
            await deliver(after, {"boat/a": b"2"})
            await eventually(lambda: far.received("boat/link") == 2)
            stream = old.streams["boat/a"]
            stream.owner = copy.copy(stream.owner)  # One that is no longer heard.
            stream.owner.heard -= 10
            await asyncio.sleep(0.3)  # Several looks.
            assert far.received("boat/link") == 2
            assert far.read("boat/link", "%p") == "online"


async def test_the_receivers_own_streams_keep_no_site_online(far):
    listen = [parse_url("udp://127.0.0.1:0", listen=True)]
    async with (
        ReceiverDriver(listen, share=["*"]) as hub,
        running(drain(f"{far.url}?status=+/link", Node(reading=hub))),
        running(feed(f"{far.url}/#?retain=as-published", Node(hub.publisher))),
    ):
        async with new_sender(hub) as sender:
            await deliver(sender, {"a/lamp": b"1"})
            await holds(far, {"a/lamp": b"1", "a/link": b"online"})
            topics = {"a/lamp/set": b"0", "b/lamp/set": b"0", "a/link": b"online"}
            far.publish_all(list(topics.items()))
            await eventually(lambda: topics.keys() <= hub.streams.keys())
        await holds(far, topics | {"a/lamp": b"1", "a/link": b"offline"})
