"""Who gets values on the page."""

import asyncio
import re

from playwright.async_api import expect

from aoi_service.observe import http
from tests.observe.page.browsing import (
    in_browser,
    names,
    row,
    showing,
)

pytestmark = in_browser

TOKEN = "0123456789abcdef"


async def test_a_late_refusal_of_a_wrong_token_does_not_undo_the_right_one(page, tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    asked, corrected = asyncio.Event(), asyncio.Event()

    async def hold(route):
        if route.request.headers.get("authorization") == "Bearer wrong":
            asked.set()
            await corrected.wait()
        await route.continue_()

    async with showing(page, {"pose": "secret"}, token_file=tmp_path / "token"):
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
    async with showing(page, {"pose": "secret"}, token_file=tmp_path / "token"):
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


async def test_the_token_is_asked_for_with_only_folders_in_view(page, tmp_path):
    (tmp_path / "token").write_text(TOKEN)
    values = {f"{boat}/{index}": 0 for boat in "ab" for index in range(101)}
    async with showing(page, values, token_file=tmp_path / "token"):
        await names(page).to_have_text(["a/", "b/"])
        await page.fill("#token", "wrong")
        await page.keyboard.press("Enter")
        await expect(page.locator("#locked")).to_contain_text("not this daemon's token")
        await expect(page.locator("#token")).to_be_focused()
        await page.fill("#token", TOKEN)
        await page.keyboard.press("Enter")
        await expect(page.locator("#locked")).to_be_hidden()
