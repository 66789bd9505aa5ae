"""The page is tested in a real Chromium, against real daemons."""

import re

import pytest_asyncio
from playwright.async_api import async_playwright, expect

from bench.harness.daemons import PATIENCE

expect.set_options(timeout=1000 * PATIENCE)

_UNEXPECTED = re.compile("no answer.*Error: (?!Failed to fetch|signal timed out|The user)")


@pytest_asyncio.fixture(scope="package", loop_scope="session")
async def tab(program):
    """One for all tests, since a new one takes longer than most of them."""
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program("chromium"))
        yield await browser.new_page()
        await browser.close()


@pytest_asyncio.fixture(loop_scope="session")
async def page(tab):
    """It fails the test on a script's error, or on anything that the security policy blocks."""
    faults = []

    def read_console(message):
        is_error = message.type == "error" and "Failed to load resource" not in message.text
        if is_error or _UNEXPECTED.search(message.text):
            faults.append(message.text)

    def fail(error):
        faults.append(error)

    tab.on("console", read_console)
    tab.on("pageerror", fail)
    await tab.set_viewport_size({"width": 1280, "height": 800})
    await tab.mouse.move(0, 0)
    yield tab
    await tab.goto("about:blank")
    await tab.unroute_all(behavior="ignoreErrors")
    tab.remove_listener("console", read_console)
    tab.remove_listener("pageerror", fail)
    assert faults == []
