"""Values on the page: text, pictures and numbers."""

import re

from playwright.async_api import expect

from aoi_service.net.clock import now
from tests.ends import deliver
from tests.observe.page.browsing import in_browser, names, picture, row, showing

pytestmark = in_browser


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
        await expect(page.locator("#shares")).to_contain_text(re.compile("robot/pose.*%"))
        await expect(page.locator("#links li")).to_contain_text("From robotup")
        await expect(page.locator(".old")).to_have_count(0)

        await sender.__aexit__(None, None, None)
        await expect(page.locator("#links .state")).to_have_text("down")
        await expect(page.locator(".row.old")).to_have_count(3)
        await expect(page.locator("#warning")).to_contain_text("link is down")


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
            await page.locator("#rows").get_by_text(name, exact=True).click()
            await expect(page.locator("#name")).to_have_text(name)
            text = svg if name == ".." else value if isinstance(value, str) else "</pre><script>"
            await expect(page.locator("#value")).to_contain_text(text)
            await expect(row(page, name).locator(".value")).to_contain_text(text)
            assert await page.locator("#made, #value img, body script").count() == 0
        await expect(page.locator("#rows")).to_contain_text(r"left\u202eright\n")
        policy = (await page.request.get(page.url)).headers["content-security-policy"]
        assert "default-src 'none'; script-src 'self';" in policy
        assert "require-trusted-types-for 'script'" in policy


async def test_an_enlarged_picture_stays_live_and_says_when_it_is_old(page):
    async with showing(page, {"camera": picture("JPEG", 40)}, "#stream=camera") as sender:
        await page.locator("#value img").click()
        large = page.locator("#large img")
        assert (await large.bounding_box())["width"] > 1200
        await deliver(sender, {"camera": picture("PNG", 50)})
        await expect(large).to_have_js_property("naturalWidth", 50)
        await page.keyboard.press("Escape")
        await expect(page.locator("#value img")).to_have_js_property("naturalWidth", 50)

        await page.locator("#enlarge").press("Enter")
        await sender.__aexit__(None, None, None)
        await expect(page.locator("#zoom-warning")).to_contain_text("link is down")
        await expect(page.locator("#large")).to_have_css("filter", "grayscale(1)")


async def test_any_number_in_a_value_can_be_charted_and_bookmarked(page):
    def reading(volts):
        return {"power": {"time": 1e9, "volts": volts, "<b>": {"cells": [None, -volts]}}}

    async with showing(page, reading(12.5) | {"depth": b"3.25\n", "job": "dock"}) as sender:
        await row(page, "power").click()
        await expect(page.locator("#field option")).to_have_text(["time", "volts", "<b>.cells[1]"])
        await expect(page.locator("#range")).to_have_text("12.5")
        await deliver(sender, reading(11.75))
        await expect(page.locator("#range")).to_have_text("11.75 to 12.5")
        falling = re.compile(r"^M\S+ 5\.0H\S+V95\.0H400$")
        await expect(page.locator("#number-line")).to_have_attribute("d", falling)
        await page.select_option("#field", "<b>.cells[1]")
        await expect(page.locator("#range")).to_have_text("-12.5 to -11.75")
        await page.reload()
        await expect(page.locator("#range")).to_have_text("-11.75")
        await row(page, "depth").click()
        await expect(page.locator("#range")).to_have_text("3.25")
        await row(page, "job").click()
        await expect(page.locator("#numbers")).to_be_hidden()
