import asyncio
import json

import pytest

from aoi_service import Receiver, Sender, Subscriber
from aoi_service.net.clock import now
from aoi_service.net.link_url import parse_links
from aoi_service.net.sender import SenderDriver
from aoi_service.net.upstream import Upstream
from aoi_service.observe import documents, senders
from aoi_service.observe.http import serve_http
from aoi_service.observe.views import view_of
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.handshake.keys import OPEN_KEY
from tests.ends import both_ends, deliver, eventually, get, new_receiver, new_sender
from tests.observe.test_metrics import samples, scrape

ODD = 'a"\\\n<b>'


def listed(driver):
    return json.loads("".join(documents.sender_listing(view_of(driver))))["senders"]


async def test_senders_come_worst_first_under_names_of_their_own(monkeypatch):
    monkeypatch.setattr(senders, "_SENDERS_BATCH", 2)
    async with both_ends() as (first, receiver), new_sender(receiver) as second:
        await deliver(first, {f"{ODD}/x": 1, f"{ODD}/y": 1})
        await deliver(second, {f"{ODD}/z": 1})
        async with new_sender(receiver) as third:
            await deliver(third, {"zebra/x": 1})
        await eventually(lambda: receiver.core.connections == 2)
        async with serve_http(receiver, "127.0.0.1:0") as url:
            body = (await get(f"{url}/v1/senders")).body
        found, seen = json.loads(body), samples(text := scrape(receiver))
        assert [each["name"] for each in listed(first)] == [ODD]
    names = ["zebra", f"{ODD} (x)", f"{ODD} (z)"]
    assert [(s["name"], s["up"], s["streams"]) for s in found["senders"]] == [
        *zip(names, [False, True, True], [1, 2, 1], strict=True)
    ]
    assert found["sender_states"] == {"left": 1, "ok": 2}
    assert first.core.id.hex().encode() not in body
    assert {key[1] for key in seen if key[0] == "aoi_origin_state"} == set(names)
    assert (seen["aoi_origins", "ok"], seen["aoi_origins", "down"]) == (2, 0)
    assert text.count("# TYPE aoi_origin_state ") == 1


async def test_a_verdict_and_a_departure_cross_two_hubs():
    here = "udp://127.0.0.1:0"
    async with (
        Receiver(here, share="*") as first,
        Receiver(here, share="*") as second,
        Upstream(second._driver, parse_links(first.urls), ["*"], OPEN_KEY),
        Subscriber(second.urls[0], "*") as desk,
    ):

        def told():
            return next(iter(listed(desk._driver)), {})

        async with Sender(first.urls[0], budget="1MB/day") as sender:
            sender.publish("boat/depth", 1)
            await eventually(lambda: told().get("verdict") == "budget spent")
        await eventually(lambda: told()["state"] == "left")
        assert not desk._driver.held["boat/depth"].peer.is_live()


async def test_values_that_are_replaced_on_their_way_in_count_for_the_source():
    async with (
        new_receiver() as hub,
        SenderDriver(hub.urls[0], Pacing.of(interval="1h")) as sender,
    ):
        for name in "ab":
            sender.publish(name, 0, now() - 100)
        await eventually(lambda: hub.streams)
        for age in range(99, 89, -1):
            await asyncio.to_thread(sender.publish, "a", age, now() - age)
        slot = sender.core.slots["a"]
        assert (slot.offered, slot.late) == (11, pytest.approx(90, abs=5))
