"""The page in a real Chromium, against real daemons."""

import asyncio
import contextlib
import io
import re
import signal
from urllib.parse import urlencode

import pytest
import pytest_asyncio
from PIL import Image
from playwright.async_api import async_playwright, expect

from aoi_service.net.address import parse_url
from aoi_service.net.clock import now
from aoi_service.net.link_url import parse_links
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.net.subscriber import SubscriberDriver
from aoi_service.observe import http
from aoi_service.observe.http import serve_http
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.streams.age import AgeMeter
from aoi_service.protocol.streams.guarantees import Guarantees
from bench.harness.daemons import PATIENCE, Daemons, free_port
from tests.ends import both_ends, deliver, new_receiver, new_sender

pytestmark = pytest.mark.asyncio(loop_scope="module")
expect.set_options(timeout=1000 * PATIENCE)

TOKEN = "0123456789abcdef"


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def tab(program):
    """One for all tests, since a new one takes longer than most of them."""
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program("chromium"))
        yield await browser.new_page()
        await browser.close()


@pytest_asyncio.fixture(loop_scope="module")
async def page(tab):
    """It fails the test on a script's error, or on anything that the security policy blocks."""
    faults = []

    def read_console(message):
        if message.type == "error" and "Failed to load resource" not in message.text:
            faults.append(message.text)
        if re.search(
            "no answer.*Error: (?!Failed to fetch|signal timed out|The user)", message.text
        ):
            faults.append(message.text)

    def fail(error):
        faults.append(error)

    tab.on("console", read_console)
    tab.on("pageerror", fail)
    await tab.set_viewport_size({"width": 1280, "height": 800})
    yield tab
    await tab.goto("about:blank")
    tab.remove_listener("console", read_console)
    tab.remove_listener("pageerror", fail)
    assert faults == []


@contextlib.asynccontextmanager
async def showing(page, values, token_file=None):
    async with both_ends() as (sender, receiver):
        await deliver(sender, values)
        async with serve_http(receiver, "127.0.0.1:0", token_file) as url:
            await page.goto(str(url))
            yield sender


def row(page, name):
    return page.locator(".row", has=page.get_by_title(name, exact=True))


def names(page):
    return expect(page.locator(".row .name"))


def picture(kind, width):
    Image.new("RGB", (width, 30), "teal").save(file := io.BytesIO(), kind)
    return file.getvalue()


async def test_values_ages_bytes_and_links_are_live(page):
    async with showing(page, {"robot/pose": {"x": 2**63 + 1}, "robot/job": b"dock"}) as sender:
        await expect(row(page, "robot/job").locator(".value")).to_have_text("dock")
        await row(page, "robot/pose").click()
        await expect(page.locator("#value")).to_have_text('{ "x": 9223372036854775809 }')
        sender.publish("robot/pose", [1.5, "é"], now() - 1000)
        sender.remove("robot/job")
        await deliver(sender, {"robot/mode": None})
        await expect(page.locator("#value")).to_have_text('[ 1.5, "é" ]')
        await expect(page.locator("#age")).to_have_text("16 min")
        await names(page).to_have_text(["robot/", "mode", "pose"])
        await expect(page.locator("#chart .line")).to_have_attribute(
            "d", re.compile(r"M.*(L.*){3}")
        )
        await expect(page.locator("#shares li")).to_have_text(re.compile("robot/pose.*100%"))
        await expect(page.locator("#links li")).to_have_text(re.compile("robot/…up2 streams"))
        await expect(page.locator(".old")).to_have_count(0)

        await sender.__aexit__(None, None, None)
        await expect(page.locator("#links .state")).to_have_text("down")
        await expect(page.locator(".row.old")).to_have_count(2)
        await expect(page.locator("#warning")).to_contain_text("link is down")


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


async def test_the_keyboard_searches_ranks_and_walks_a_large_tree(page):
    values = {
        f"boat/tank/{index}/{part}": index for index in range(150) for part in ("Level", "on")
    }
    async with showing(page, values | {"boat/name": "Ada"}) as sender:
        await names(page).to_have_text(["boat/", "tank/", "name"])
        await page.focus("#list")
        for key in ("ArrowDown", "ArrowRight", "End", "ArrowUp", "Enter", "ArrowDown", "Enter"):
            await page.keyboard.press(key)
        await expect(page.locator("#name")).to_have_text("boat/tank/149/Level")
        await expect(page.locator("#value")).to_have_text("149")
        assert await page.locator(".row").count() < 50, "only the rows in view exist"
        await page.keyboard.press("Escape")
        await expect(page.locator("#detail")).to_be_hidden()

        await page.keyboard.type("/level /14")
        await names(page).to_have_text(
            ["boat/tank/", *(f"{n}/Level" for n in [14, *range(140, 150)])]
        )
        sender.publish("boat/tank/143/Level", 0, now() - 1000)
        await page.keyboard.press("Tab")
        await page.keyboard.press("ArrowRight")
        await expect(page.locator(".row .name").first).to_have_text("boat/tank/143/Level")
        await page.fill("#search", "absent")
        await expect(page.locator("#empty")).to_be_visible()


async def test_pictures_are_shown_and_fit_a_phone(page):
    await page.set_viewport_size({"width": 360, "height": 700})
    name = "camera/" + "long" * 60
    async with showing(page, {name: picture("JPEG", 900)}) as sender:
        await expect(row(page, name)).to_contain_text("JPEG")
        await row(page, name).click()
        await expect(page.locator("#value img")).to_have_js_property("naturalWidth", 900)
        await expect(page.locator("#value img")).to_be_in_viewport(ratio=1)
        assert await page.evaluate("document.documentElement.scrollWidth") == 360
        await deliver(sender, {name: picture("PNG", 40)})
        await expect(page.locator("#value img")).to_have_js_property("naturalWidth", 40)
        await deliver(sender, {name: picture("PNG", 40)[:20]})
        await expect(page.locator("#value")).to_have_text("The picture is damaged.")


async def test_markup_in_names_and_values_stays_text(page):
    svg = '<svg xmlns="http://www.w3.org/2000/svg" id="made" onload="alert(1)"/>'
    values = {
        '<img id="made" src=x onerror=alert(1)>': "<b id=made>bold</b>",
        "..": svg.encode(),
        "a&stream=b#c?%20+": {"<i id=made>": "</pre><script>alert(1)</script>"},
        "__proto__": "constructor",
    }
    async with showing(page, values | {"left\u202eright\n": 1}):
        for name, value in values.items():
            await page.get_by_text(name, exact=True).first.click()
            await expect(page.locator("#name")).to_have_text(name)
            text = svg if name == ".." else value if isinstance(value, str) else "</pre><script>"
            await expect(page.locator("#value")).to_contain_text(text)
            await expect(row(page, name).locator(".value")).to_contain_text(text)
            assert await page.locator("#made, #value img, body script").count() == 0
        await expect(page.locator("#rows")).to_contain_text(r"left\u202eright\n")
        policy = (await page.request.get(page.url)).headers["content-security-policy"]
        assert "default-src 'none'; script-src 'self';" in policy
        assert "require-trusted-types-for 'script'" in policy


async def test_a_late_refusal_of_a_wrong_token_does_not_undo_the_right_one(page, tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    asked, corrected = asyncio.Event(), asyncio.Event()

    async def hold(route):
        if route.request.headers.get("authorization") == "Bearer wrong":
            asked.set()
            await corrected.wait()
        await route.continue_()

    async with showing(page, {"pose": "secret"}, tmp_path / "token"):
        await row(page, "pose").click()
        await expect(page.locator("#value")).to_contain_text("withholds")
        await page.route("**/page/values*", hold)
        enter = """token => {
            document.getElementById("token").value = token;
            document.getElementById("locked").requestSubmit();
        }"""
        await page.evaluate(enter, "wrong")
        await asked.wait()
        await page.evaluate(enter, TOKEN)
        corrected.set()
        await expect(page.locator("#value")).to_have_text("secret")


async def test_values_need_the_token_which_stays_out_of_urls(page, tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    async with showing(page, {"pose": "secret"}, tmp_path / "token"):
        await row(page, "pose").click()
        await expect(page.locator("#value")).to_contain_text("withholds")
        await page.fill("#token", TOKEN + "0")
        await page.keyboard.press("Enter")
        await expect(page.locator("#locked")).to_contain_text("not this daemon's token")
        assert "secret" not in await page.content()
        await page.fill("#token", TOKEN)
        await page.keyboard.press("Enter")
        await expect(page.locator("#value")).to_have_text("secret")
        asked = await page.evaluate("performance.getEntries().map((entry) => entry.name)")
        assert any("page/values" in url for url in asked)
        assert TOKEN not in str([*asked, page.url])
        await page.reload()
        await expect(page.locator("#value")).to_have_text("secret")
        await expect(page.locator("#locked")).to_be_hidden()


async def test_an_open_port_with_no_token_shows_ages_and_says_why_not_values(page, monkeypatch):
    monkeypatch.setattr(http, "is_loopback", lambda sock: False)
    async with showing(page, {"pose": "secret"}):
        await expect(page.locator("#locked")).to_contain_text("--http-token-file")
        await expect(row(page, "pose").locator(".age")).to_have_text(re.compile(r"\d m?s"))
        await expect(page.locator("#token")).to_be_hidden()
        assert "secret" not in await page.content()


async def test_a_daemon_that_hangs_dies_and_restarts_is_never_shown_as_fresh(page, tmp_path):
    with Daemons(tmp_path) as daemons:
        receiver = await asyncio.to_thread(daemons.receive, "--sink", "none", http=True)
        async with SenderDriver(parse_url(receiver.url), Pacing.of()) as sender:
            sender.sample("pose", lambda: "before")
            await page.goto(f"{receiver.http}/#{urlencode({'stream': 'pose'})}")
            await expect(page.locator("#value")).to_have_text("before")
            await expect(page.locator("#status")).to_contain_text("Live")
            receiver.process.send_signal(signal.SIGSTOP)
            await expect(page.locator("#status")).to_have_text("No answer")
            for age in ("#detail.old #age", ".row.old .age"):
                await expect(page.locator(age)).to_have_text(re.compile(r"^([3-9]\.\d|\d\d) s"))
            await expect(page.locator("#links .state")).to_have_text("unknown")
            receiver.kill()
            address = receiver.http.removeprefix("http://")
            again = await asyncio.to_thread(daemons.receive, "--sink", "none", http=address)
            await expect(page.locator("#status")).to_contain_text("Live")
            await expect(page.locator("#value")).to_have_text("This daemon has no such stream.")
            await names(page).to_have_count(0)
        async with SenderDriver(parse_url(again.url), Pacing.of()) as sender:
            await deliver(sender, {"pose": "after"})
            await expect(page.locator("#detail:not(.old) #value")).to_have_text("after")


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
