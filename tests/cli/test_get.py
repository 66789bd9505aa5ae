"""`aoi get`, run on a thread beside a receiver."""

import asyncio
import json
import logging
import re

import pytest

from aoi_service import Receiver, Sender, Subscriber
from aoi_service.cli.main import run
from aoi_service.net.keyfile import create_key
from aoi_service.reasons import Reason
from bench.harness.daemons import free_port
from tests.connectors.pair import until

ANY_PORT = "udp://127.0.0.1:0"


@pytest.fixture
def get(capfdbinary, caplog):
    caplog.set_level(logging.INFO, "aoi_service")  # This puts back the level that it sets.

    async def get(url, stream, *flags):
        flags = flags if "--timeout" in flags else (*flags, "--timeout", "30s")
        status = await asyncio.to_thread(run, ["get", url, stream, *map(str, flags)])
        out, err = capfdbinary.readouterr()
        return status, out, err.decode()

    return get


async def failure(get, cause, *args):
    """A busy machine may need longer to get as far as that cause."""
    for timeout in (0.2, 2, 20):
        status, out, err = await get(*args, "--timeout", timeout)
        assert (status, out, err.count("\n")) == (1, b"", 1)
        if re.search(cause, err):
            return
    pytest.fail(err)


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
async def test_it_prints_the_value_of_exactly_that_name(get, scheme):
    async with Receiver(f"{scheme}://127.0.0.1:0", share="*") as hub:
        for name, value in {"a[1]*": {"x": 1.5}, "a1b": 0, "text": "é\n", "jpg": b"\xff"}.items():
            hub.publish(name, value)
        assert await get(hub.urls[0], "a[1]*") == (0, b'{"x": 1.5}\n', "")
        assert json.loads((await get(hub.urls[0], "text"))[1]) == "é\n"
        assert (await get(hub.urls[0], "text", "--raw"))[1] == "é\n\n".encode()
        assert (await get(hub.urls[0], "jpg", "--raw"))[1] == b"\xff"
        await until(lambda: not hub._driver.core.fanout.subscribers)


async def test_it_waits_for_a_value_that_is_young_enough(get):
    async with Receiver(ANY_PORT, share="*") as hub:
        hub.publish("fix", "old", age=100)
        await failure(get, r"too old for --max-age: 1\d\ds", hub.urls[0], "fix", "--max-age", "60s")
        await until(lambda: not hub._driver.core.fanout.subscribers)
        getting = asyncio.create_task(get(hub.urls[0], "fix", "--max-age", "60s"))
        await until(lambda: hub._driver.core.fanout.subscribers)
        hub.publish("fix", "new")
        assert await getting == (0, b'"new"\n', "")


async def test_it_says_why_there_is_no_value(get, tmp_path, monkeypatch):
    await failure(get, "no answer from", f"udp://127.0.0.1:{free_port()}", "a")
    async with Receiver(ANY_PORT) as hub:
        await failure(get, "it shares nothing", hub.urls[0], "a")
    create_key(key := tmp_path / "key", read=["a*", "unshared"])
    async with Receiver(ANY_PORT, share=["a*", "secret"], key_file=key) as hub:
        for name in ("a", "secret", "unshared"):
            hub.publish(name, 1)
        await failure(get, "the keys differ", hub.urls[0], "a")
        monkeypatch.setenv("AOI_KEY_FILE", str(key))
        assert await get(hub.urls[0], "a") == (0, b"1\n", "")
        for name in ("absent", "a*", "secret", "unshared"):
            await failure(get, "no such stream, or does not share it", hub.urls[0], name)


async def test_a_setpoint_is_printed_only_until_it_expires(get):
    async with (
        Receiver(ANY_PORT, share="*") as hub,
        Sender(hub.urls[0], expires={"*": 100}) as sender,
    ):
        await sender.deliver("fresh", 1)
        assert await get(hub.urls[0], "fresh") == (0, b"1\n", "")
        hub._driver.streams["fresh"].meter.born -= 100
        await failure(get, "expired", hub.urls[0], "fresh")
        assert not hub._driver.core.dropped[Reason.EXPIRED]


async def test_it_takes_no_queued_command_from_a_subscriber_that_is_away_or_yet_to_come(get):
    async with Receiver(ANY_PORT, share="*", queues="cmd") as hub:
        for command in ("open", "close"):
            delivering = asyncio.create_task(hub.deliver("cmd", command))
            await until(lambda: hub.latest("cmd") and hub.latest("cmd").value == command)  # noqa: B023
            assert await get(hub.urls[0], "cmd") == (0, f'"{command}"\n'.encode(), "")
            assert not delivering.done()
            async with Subscriber(hub.urls[0], "cmd") as vehicle:
                assert (await anext(aiter(vehicle))).value == command
                await delivering
            await until(lambda: not hub._driver.core.fanout.subscribers)


@pytest.mark.parametrize("flags", [("--max-age", "soon"), ("--timeout", "0")])
async def test_an_unusable_time_is_named(get, flags):
    status, _, err = await get("udp://127.0.0.1:1", "a", *flags)
    assert (status, flags[0] in err) == (2, True)
