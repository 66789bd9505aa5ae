"""The page when its daemon is slow, hangs or restarts, and when nobody looks."""

import asyncio
import re
import signal
from urllib.parse import urlencode

from playwright.async_api import expect

from aoi_service.net.address import parse_url
from aoi_service.net.clock import now
from aoi_service.net.sender import SenderDriver
from aoi_service.observe.http import serve_http
from aoi_service.pacing.settings import Pacing
from bench.harness.daemons import Daemons, free_port
from tests.ends import both_ends, deliver, new_sender
from tests.observe.page.browsing import (
    answers,
    in_browser,
    moving,
    names,
    row,
    showing,
    skip,
)

pytestmark = in_browser


async def test_a_daemon_that_hangs_dies_and_restarts_is_never_shown_as_fresh(page, tmp_path):
    with Daemons(tmp_path) as daemons:
        receiver = await asyncio.to_thread(daemons.receive, "--sink", "none", http=True)
        async with SenderDriver(parse_url(receiver.url), Pacing.of()) as sender:
            sender.sample("pose", lambda: "before")
            await page.goto(f"{receiver.http}/#{urlencode({'stream': 'pose'})}")
            await expect(page.locator("#value")).to_have_text("before")
            await expect(page.locator("#status")).to_contain_text("Live")
            receiver.process.send_signal(signal.SIGSTOP)
            await asyncio.sleep(0.6)  # Only time is lost if the page has yet to ask again.
            await skip(page, 3)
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


async def test_a_slow_path_to_the_daemon_is_still_live(page):
    async def delay(route):
        await asyncio.sleep(1.2)
        await route.continue_()

    await page.route(re.compile("/page/(state|values)"), delay)
    async with showing(page, {}) as sender, moving(sender, {"pose": 0}):
        await expect(page.locator("#status")).to_contain_text("Live")
        await page.evaluate("""() => {
            window.said = [];
            const status = document.getElementById("status");
            new MutationObserver(() => said.push(status.textContent))
                .observe(status, { childList: true });
        }""")
        await answers(page, 2)
        await expect(row(page, "pose").locator(".value")).to_contain_text("[0,")
        assert "No answer" not in await page.evaluate("said")


async def test_the_chart_keeps_its_past_while_the_tab_is_hidden(page):
    hide = """(hidden) => {
        Object.defineProperty(document, "hidden", { value: hidden, configurable: true });
        document.dispatchEvent(new Event("visibilitychange"));
        return document.getElementById("status").textContent;
    }"""
    count_requests = """() => {
        const usual = fetch;
        window.unanswered = 0;
        window.fetch = async (...given) => {
            unanswered += 1;
            try {
                const response = await usual(...given), body = await response.json();
                return Object.assign(response, { json: async () => body });
            } finally {
                unanswered -= 1;
            }
        };
    }"""
    until_answered = """async () => {
        do await new Promise((resolve) => setTimeout(resolve, 10));
        while (unanswered);
    }"""
    async with showing(page, {}, "#stream=pose") as sender:
        await page.evaluate(count_requests)

        async def move(times):
            for _ in range(times):
                await deliver(sender, {"pose": now()})

        await move(1)
        await expect(page.locator("#chart")).to_be_visible()
        await move(1)
        await answers(page, 2)
        await page.evaluate(hide, True)
        await page.evaluate(until_answered)
        await move(10)
        await skip(page, 5)
        assert await page.evaluate(hide, False) != "No answer"
        # What was seen before, a break where nobody looked, and the newest value's age.
        both = re.compile(r"^M[^M]*(L[^LM]*){2,}M[^M]*L")
        await expect(page.locator("#chart .line")).to_have_attribute("d", both)


async def test_a_restart_is_told_and_senders_that_are_not_back_stay_listed(page):
    address = f"127.0.0.1:{free_port()}"
    async with both_ends() as (first, receiver), new_sender(receiver) as second:
        for sender, boat in (first, "aurora"), (second, "borealis"):
            await deliver(sender, {f"{boat}/pose": 1, f"{boat}/power": 2})
        async with serve_http(receiver, address) as url:
            await page.goto(str(url))
            await expect(page.locator(".sender .name")).to_have_text(["aurora", "borealis"])
            await expect(page.locator("#restart")).to_be_hidden()
    async with both_ends() as (sender, receiver), serve_http(receiver, address):
        await deliver(sender, {"aurora/pose": 1, "aurora/power": 2})
        told = re.compile("The daemon restarted .* ago. Not back since: borealis.")
        await expect(page.locator("#restart-text")).to_have_text(told)
        await expect(page.locator(".sender").first).to_have_text(re.compile("borealis.*not back"))
        await expect(page.locator("#senders-note")).to_have_text("1 of 2 in trouble")
        await page.click("#dismiss")
        await expect(page.locator(".sender .name")).to_have_text(["aurora"])
