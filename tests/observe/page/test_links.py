"""Links and senders on the page."""

import contextlib
import re

import pytest
from playwright.async_api import expect

from aoi_service import limits
from aoi_service.net.address import parse_url
from aoi_service.net.link_url import parse_links
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.net.subscriber import SubscriberDriver
from aoi_service.observe.http import serve_http
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.health import loss
from aoi_service.protocol.session.bond import bonded_link
from bench.harness.daemons import free_port
from tests.ends import deliver, eventually, new_receiver, new_sender
from tests.observe.page.browsing import (
    PHONE,
    in_browser,
    looking_at,
    moving,
    names,
    picture,
    row,
    through,
)

pytestmark = in_browser


@pytest.fixture
def impatient(monkeypatch):
    """A silence is noticed in about 2 s."""
    for module in limits, loss:
        monkeypatch.setattr(module, "SILENT_HEARTBEATS", 2)
    monkeypatch.setattr(bonded_link, "_IDLE_UDP", 0.5)


async def test_a_sender_shows_each_of_its_links(page):
    async with new_receiver() as receiver:
        urls = [f"{receiver.urls[0]}?name=wifi", f"udp://127.0.0.1:{free_port()}?name=lte"]
        several = SenderDriver(parse_links(urls), Pacing.of())
        for sender, links in (
            (several, ["wifiupround trip", "ltedown"]),
            (SenderDriver(receiver.urls[0], Pacing.of()), ["To the receiverupround trip"]),
        ):
            async with sender, serve_http(sender, "127.0.0.1:0") as url:
                await deliver(sender, {"pose": 7})
                await page.goto(str(url))
                await expect(page.locator("#links li")).to_contain_text(links)
                await expect(row(page, "pose").locator(".value")).to_have_text("7")


async def test_a_subscriber_has_the_page_and_its_receiver_counts_it(page):
    receiver = ReceiverDriver([parse_url("udp://127.0.0.1:0", listen=True)], share=["*"])
    async with receiver, new_sender(receiver) as sender:
        await deliver(sender, {"pose": 7})
        async with SubscriberDriver(parse_links([str(receiver.urls[0])]), ["*"]) as subscriber:
            for daemon, part, text in (
                (subscriber, "#role", "subscriber"),
                (receiver, "#subscribers", "1"),
            ):
                async with serve_http(daemon, "127.0.0.1:0") as url:
                    await page.goto(str(url))
                    await expect(page.locator(part)).to_have_text(text)
                    await expect(page.locator(".row:not(.old) .value")).to_have_text("7")


async def test_a_stopped_link_is_down_with_the_streams_that_only_it_carries(page, impatient):
    async with new_receiver() as receiver, contextlib.AsyncExitStack() as stopping:
        wifi, sat = [await stopping.enter_async_context(through(receiver)) for _ in range(2)]
        urls = [f"{wifi}?name=wifi", f"{receiver.urls[0]}?name=lte&only=drone/pose"]
        urls.append(f"{sat}?name=sat&only=drone/pose&standby")
        async with (
            SenderDriver(parse_links(urls), Pacing.of()) as sender,
            moving(sender, {"drone/pose": 0, "drone/camera": picture("JPEG", 40)}),
            serve_http(receiver, "127.0.0.1:0") as far_end,
            looking_at(page, sender, "#stream=drone/camera") as near_end,
        ):
            states = expect(page.locator("#links .state"))
            await states.to_have_text(["up", "up", "standby"])
            await expect(page.locator("#detail:not(.old) img")).to_be_visible()
            await stopping.aclose()
            for end in near_end, far_end:
                await page.goto(f"{end}/#stream=drone/camera")
                await states.to_have_text(["down", "up", "down"])
                await expect(page.locator("#links-note")).to_have_text("2 of 3 down")
                await expect(page.locator("#value")).to_have_css("filter", "grayscale(1)")
                await expect(page.locator("#warning")).to_contain_text("link is down")
                await expect(page.locator(".row.old .name")).to_have_text(["drone/", "camera"])


async def test_a_dead_sender_and_its_closed_folder_are_marked_at_a_subscriber_too(page, impatient):
    hub = ReceiverDriver([parse_url("udp://127.0.0.1:0", listen=True)], share=["*"])
    async with hub, contextlib.AsyncExitStack() as killing:
        url = await killing.enter_async_context(through(hub))
        async with (
            new_sender(hub) as lives,
            SenderDriver(url, Pacing.of()) as dies,
            SubscriberDriver(parse_links([str(hub.urls[0])]), ["*"]) as subscriber,
        ):
            for sender, boat in (lives, "aurora"), (dies, "borealis"):
                await deliver(sender, {f"{boat}/{index}": 0 for index in range(101)})
            await eventually(lambda: len(subscriber.streams) == 202)
            await killing.aclose()
            for daemon in hub, subscriber:
                async with looking_at(page, daemon):
                    first = expect(page.locator(".sender").first)
                    await first.to_have_text(re.compile("borealis.*not heard for"))
                    await names(page).to_have_text(["aurora/", "borealis/"])
                    await expect(page.locator(".row.old .name")).to_have_text(["borealis/"])
                    await expect(row(page, "borealis/").locator(".age")).to_have_text("down")
            await expect(page.locator("#links li")).to_contain_text("Subscription to the hub")


async def test_every_sender_is_listed_the_worst_first_and_chooses_its_streams(page):
    async with new_receiver() as receiver, contextlib.AsyncExitStack() as senders:
        for number in range(40):
            sender = await senders.enter_async_context(new_sender(receiver))
            await deliver(sender, {f"<i>{number:02}/pose": 0, f"<i>{number:02}/power": 0})
        await sender.__aexit__(None, None, None)
        async with looking_at(page, receiver):
            first = page.locator(".sender").first
            await expect(first).to_have_text(re.compile("<i>39.*left"))
            await page.focus("#senders")
            await page.keyboard.press("End")
            await page.keyboard.press("Enter")
            await expect(page.locator(".sender[aria-selected=true]")).to_be_in_viewport()
            await names(page).to_have_text(["<i>38/", "pose", "power"])
            await expect(page.locator("#links li")).to_contain_text("From <i>38")
            assert await page.locator(".sender").count() < 40, "only the rows in view exist"
            await page.click("#only")
            await expect(page.locator(".row .name").first).to_have_text("<i>00/")
            await page.set_viewport_size(PHONE)
            await page.locator("#senders").press("Home")
            await expect(page.locator(".sender").nth(5)).to_be_in_viewport(ratio=1)


async def test_a_sender_that_subscribes_shows_both_directions(page):
    hub = ReceiverDriver([parse_url("udp://127.0.0.1:0", listen=True)], share=["*"])
    async with hub, new_sender(hub) as sender:
        way_back = SubscriberDriver(parse_links([str(hub.urls[0])]), ["*"], beside=sender.core)
        async with way_back, looking_at(page, sender, way_back=way_back):
            await deliver(sender, {"mode": "manual", "pose": 7})
            await row(page, "pose").wait_for()
            async with new_sender(hub) as operator:  # Of two senders, the later one gets a name.
                await deliver(operator, {"mode": "auto"})
            await names(page).to_have_text(["Sent", "mode", "pose", "Received", "mode"])
            values = ["2 streams", "manual", "7", "1 stream", "auto"]
            await expect(page.locator(".row .value")).to_have_text(values)
            await row(page, "mode").last.click()
            await page.reload()
            await expect(page.locator("#value")).to_have_text("auto")
            await expect(page.locator("#age-label")).to_have_text("Age")
            await row(page, "mode").first.click()
            await expect(page.locator("#value")).to_have_text("manual")
