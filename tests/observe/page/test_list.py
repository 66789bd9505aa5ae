"""Finding a stream on the page, and keeping one's place."""

import itertools
import random

import pytest
from playwright.async_api import expect

from aoi_service.net.clock import now
from tests.ends import both_ends, deliver, new_sender
from tests.observe.page.browsing import (
    PHONE,
    answers,
    in_browser,
    looking_at,
    names,
    row,
    showing,
    skip,
)

pytestmark = in_browser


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


@pytest.mark.parametrize(
    ("order", "rows"), [("Stalest", ".row"), ("Busiest", ".row"), ("Tree", "#shares button")]
)
async def test_a_ranking_holds_under_the_pointer(page, order, rows):
    noise = random.Random(0).randbytes
    async with showing(page, {"aimed": noise(1000), "other": 0}) as sender:
        await row(page, "aimed").wait_for()  # A rate counts only what follows the first answer.
        sender.publish("aimed", noise(1000), now() - 10)  # First values may be of one age.
        await page.get_by_label(order).click()
        first = page.locator(rows).first
        await expect(first.locator(".name")).to_have_text("aimed")
        await first.hover()
        sender.publish("other", noise(100_000), now() - 1000)
        await sender.flush()
        await expect(row(page, "other").locator(".age")).to_have_text("16 min")
        await skip(page, 5)
        await answers(page, 2)
        await page.mouse.down()
        await page.mouse.up()
        await expect(page.locator("#name")).to_have_text("aimed")
        await page.mouse.move(0, 0)
        await skip(page, 5)
        await expect(first.locator(".name")).to_have_text("other")


async def test_the_stalest_are_streams_that_should_move_and_then_settings(page):
    async with showing(page, {f"boat/Settings/{index}": 0 for index in range(2700)}) as sender:
        for _ in range(2):
            await deliver(sender, {"boat/stopped": now(), "boat/volts": now()})
        await deliver(sender, {"boat/volts": 0})
        await expect(page.locator("#moving")).to_have_text("2 moving")
        await page.get_by_label("Stalest").click()
        await expect(page.locator(".row .name").nth(2)).to_contain_text("Settings")
        first = (await page.locator(".row .name").all_text_contents())[:2]
        assert first == ["boat/stopped", "boat/volts"]


_LEGIBLE = """(name, word) => {
    const text = [...name.querySelectorAll("bdi")].find((each) => each.textContent.includes(word));
    const range = new Range(), at = text.textContent.indexOf(word);
    range.setStart(text.firstChild, at);
    range.setEnd(text.firstChild, at + word.length);
    const [own, box] = [range, text.parentElement].map((each) => each.getBoundingClientRect());
    return own.left >= box.left - 1 && own.right <= box.right + 1;
}"""


@pytest.mark.parametrize("fleet", ["", "harbour-company/north-sea/"])
async def test_a_long_name_shows_its_vehicle_and_its_end(page, fleet):
    await page.set_viewport_size(PHONE)
    ends = "N/c0619ab1e2f3/battery/512/History/TimeSinceLastFullCharge", "N/c0619ab1e2f3/Serial"
    async with both_ends() as (first, receiver), new_sender(receiver) as second:
        for sender, boat in (first, "aurora"), (second, "borealis"):
            await deliver(sender, {f"{fleet}{boat}/{end}": 1 for end in ends})
        async with looking_at(page, receiver):
            await page.get_by_label("Stalest").click()
            for boat, part in itertools.product(("aurora", "borealis"), (".row", "#shares")):
                name = page.locator(part).get_by_title(f"{fleet}{boat}/{ends[0]}")
                assert await name.evaluate(_LEGIBLE, boat)
                assert await name.evaluate(_LEGIBLE, "Charge")


async def test_a_bookmark_opens_the_tree_at_its_stream(page):
    values = {f"{boat}/tank/{index}": index for boat in "ab" for index in range(150)}
    async with showing(page, values, "#stream=b%2Ftank%2F120"):
        await expect(row(page, "b/tank/120")).to_be_in_viewport(ratio=1)
        await expect(row(page, "b/tank/120")).to_have_attribute("aria-selected", "true")
        await page.goto(page.url.replace("=b", "=a"))
        await expect(row(page, "a/tank/120")).to_be_in_viewport(ratio=1)


async def test_closing_a_stream_on_a_phone_leaves_the_page_where_it_was(page):
    await page.set_viewport_size(PHONE)
    place = "[scrollY, document.getElementById('list').scrollTop]"
    async with showing(page, {f"tank/{index}": index for index in range(100)}):
        await row(page, "tank/0").wait_for()
        await answers(page, 2)
        await page.evaluate("scrollTo(0, 300); document.getElementById('list').scrollTop = 960")
        for close in page.locator("#close").click, page.go_back:
            await row(page, "tank/22").click()
            assert await page.evaluate(place) == [300, 960]
            await close()
            await expect(page.locator("#detail")).to_be_hidden()
            assert await page.evaluate(place) == [300, 960]
