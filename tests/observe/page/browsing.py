"""What the tests of the page share."""

import asyncio
import contextlib
import io

import pytest
from PIL import Image
from playwright.async_api import expect

from aoi_service.lab.link.file import parse_link
from aoi_service.lab.relay.serve import relay
from aoi_service.net.address import parse_url
from aoi_service.net.clock import now
from aoi_service.observe.http import serve_http
from tests.ends import both_ends, deliver

in_browser = pytest.mark.asyncio(loop_scope="session")

PHONE = {"width": 360, "height": 700}


@contextlib.asynccontextmanager
async def looking_at(page, daemon, address="", **options):
    async with serve_http(daemon, "127.0.0.1:0", **options) as url:
        await page.goto(f"{url}/{address}")
        yield url


@contextlib.asynccontextmanager
async def showing(page, values, address="", **options):
    """The page of a receiver that holds `values`. It gives their sender."""
    async with both_ends() as (sender, receiver):
        await deliver(sender, values)
        async with looking_at(page, receiver, address, **options):
            yield sender


@contextlib.asynccontextmanager
async def moving(sender, values):
    """Publishes `values` 20 times a second: bytes as they are, and others beside a count."""

    async def publish():
        for count in range(10**6):
            for name, value in values.items():
                sender.publish(name, value if isinstance(value, bytes) else [value, count], now())
            await asyncio.sleep(0.05)

    task = asyncio.create_task(publish())
    try:
        yield
    finally:
        task.cancel()


def through(receiver, link=""):
    """Gives the URL of a link to `receiver`, which dies without a word when it is left."""
    return relay(parse_url("udp://127.0.0.1:0", listen=True), receiver.urls[0], parse_link(link))


async def answers(page, count):
    """Returns once the page has had that many more answers, and has drawn all but the last."""
    for _ in range(count):
        await page.wait_for_event("requestfinished", lambda request: "/page/state" in request.url)


async def skip(page, seconds):
    """Puts the page's steady clock forward. Playwright's own clock would outlast the test."""
    script = """(ms) => {
        const before = performance.now.bind(performance);
        performance.now = () => before() + ms;
    }"""
    await page.evaluate(script, 1000 * seconds)


def row(page, name):
    return page.locator(".row", has=page.get_by_title(name, exact=True))


def names(page):
    return expect(page.locator(".row .name"))


def picture(kind, width):
    Image.new("RGB", (width, 30), "teal").save(file := io.BytesIO(), kind)
    return file.getvalue()
