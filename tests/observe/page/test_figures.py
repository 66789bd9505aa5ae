"""The page's figures mean what they say."""

import random
import re
from urllib.parse import urlencode

import pytest
from playwright.async_api import expect

from aoi_service.net.address import parse_url
from aoi_service.net.clock import now
from aoi_service.net.link_url import parse_links
from aoi_service.net.sender import SenderDriver
from aoi_service.observe.http import serve_http
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.streams.age import AgeMeter
from aoi_service.protocol.streams.guarantees import Guarantees
from bench.harness.daemons import free_port
from tests.ends import deliver, eventually, new_receiver
from tests.observe.page.browsing import (
    answers,
    in_browser,
    looking_at,
    moving,
    names,
    row,
    showing,
    through,
)

pytestmark = in_browser


async def test_the_sawtooth_has_the_daemons_own_mean(page):
    """Bursts of 20 a second around an outage, with delays that vary, seen twice a second."""
    script = """async (samples) => {
        const { corners, mean, highest } = await import("./page/sawtooth.js");
        const latest = samples.at(-1);
        const points = corners({ samples, latest, age: () => latest.age }, latest.at, 60, 0.001);
        return [mean(points), highest(points)];
    }"""
    meter, samples = AgeMeter(0), []
    for tick in range(400):
        if not 100 < tick <= 130:
            meter.deliver(tick / 20, tick / 20 - 0.01 * (1 + tick % 3))
        if tick % 10 == 0:
            reading = meter.read(at := tick / 20 + 0.01)
            counts = {"deliveries": 1 + sum(reading.peaks), "peakSum": reading.peak_sum}
            times = {"at": at, "looked": at - 0.5, "last": meter.last, "born": meter.born}
            samples.append({"age": reading.age, **times, **counts})
    async with showing(page, {}):
        mean, highest = await page.evaluate(script, samples)
    assert mean == pytest.approx(reading.average_age, rel=0.05)
    assert highest == pytest.approx(1.57, rel=0.05)


async def test_only_a_sender_shows_gamma_and_the_window(page):
    async with showing(page, {"pose": 1}):
        await names(page).to_have_text(["pose"])
        await expect(page.locator("#pacing")).to_be_hidden()
    sender = SenderDriver(parse_url("udp://127.0.0.1:9"), Pacing.of(interval=0.25, window=3))
    async with serve_http(sender, "127.0.0.1:0", None) as url:
        await page.goto(str(url))
        await expect(page.locator("#pacing")).to_have_text("Pacing γ 250 ms window of 3 packets")


async def test_queues_and_skipped_values_are_shown(page):
    nowhere = parse_url(f"udp://127.0.0.1:{free_port()}")
    guarantees = Guarantees.of(queue=["<b>log*"])
    async with (
        SenderDriver(nowhere, Pacing.of(), guarantees=guarantees) as sender,
        serve_http(sender, "127.0.0.1:0") as url,
    ):
        for number in range(3):
            sender.publish("<b>log", number, now() - 30)
            sender.publish("pose", number)
        await page.goto(f"{url}#{urlencode({'stream': '<b>log'})}")
        await expect(page.locator("#queues")).to_contain_text(
            re.compile("<b>log.*3 values.*oldest")
        )
        await expect(page.locator("#losses")).to_contain_text("2 skipped")
        await expect(page.locator("#traits")).to_contain_text("Queued")


async def test_a_large_value_has_its_share_from_the_first(page):
    async with showing(page, {}) as sender, moving(sender, {"pose": 0}):
        await expect(page.locator("#shares")).to_contain_text("pose")
        await deliver(sender, {"map": random.Random(0).randbytes(600_000)})
        await expect(page.locator("#shares li").first).to_have_text(re.compile("map20 kB/s · 9"))


async def test_a_large_value_every_30_s_has_its_true_rate_all_the_time(page):
    """In the page's own model, with five minutes of answers. The values stop after four."""
    script = """async () => {
        const { Streams } = await import("./page/streams.js");
        const [streams, rates] = [new Streams(), []];
        for (let now = 0; now < 300; now += 0.5) {
            const count = 1 + now / 30, bytes = 600e3 * count;
            const row = ["map", 0, 1, now, 0, now, now, count, 0, count, bytes, {}];
            const rows = now % 30 || now >= 240 ? [] : [row];
            streams.take({ run: "", now, streams: rows, senders: [], stranded: [] }, {});
            rates.push(streams.byKey.values().next().value.byteRate);
        }
        return rates;
    }"""
    async with showing(page, {}):
        rates = await page.evaluate(script)
    assert set(rates[60:540]) == {20_000}
    assert set(rates[540:]) == {0}


async def test_a_value_that_two_links_carry_is_one_update(page):
    async with new_receiver() as receiver:
        urls = [f"{receiver.urls[0]}?name={name}" for name in ("wifi", "lte")]
        async with SenderDriver(parse_links(urls), Pacing.of()) as sender, looking_at(page, sender):
            await eventually(lambda: receiver.core.connections == 2)
            await answers(page, 1)
            for count in range(10):
                await deliver(sender, {"pose": count})
            assert sender.core.slots["pose"].meter.updates > 10
            state = await (await page.request.get(f"{page.url}page/state")).json()
            assert state["streams"][0][9] == 10
            await expect(page.locator("#updates")).to_have_text(re.compile(r"^(?!0\.0).+/s"))


async def test_a_budgeted_link_gives_its_budget_and_a_receiver_never_reached_no_age(page):
    nowhere = parse_links([f"udp://127.0.0.1:{free_port()}?name=sat&budget=1kB/day"])
    async with SenderDriver(nowhere, Pacing.of()) as sender:
        sender.publish("pose", 7)
        async with looking_at(page, sender, "#stream=pose"):
            await expect(page.locator("#links")).to_contain_text("1kB/day, used as it is earned")
            await expect(page.locator("#age")).to_have_text("not there")
            await expect(row(page, "pose").locator(".age")).to_have_text("not there")
            await expect(page.locator("#mean")).to_have_text("–")
            await expect(page.locator("#ages")).to_be_hidden()


async def test_an_age_is_split_into_the_sources_part_and_the_links(page):
    async with (
        new_receiver() as receiver,
        through(receiver, "[forward]\ndelay = '300ms'\n[reverse]\ndelay = '300ms'") as url,
        SenderDriver(url, Pacing.of()) as sender,
        moving(sender, {"pose": 0}),
        looking_at(page, receiver, "#stream=pose"),
    ):
        await expect(page.locator("#link-age")).to_have_text(re.compile(r"^[3-9]\d\d ms"))
        await expect(page.locator("#source-age")).to_have_text(re.compile(r"^[12]?\d\d ms"))
        title = re.compile("ms from the source and .* from the link")
        await expect(row(page, "pose").locator(".age")).to_have_attribute("title", title)
