"""The Python API over real sockets on loopback."""

import array
import asyncio
import itertools
import random
import re
import socket
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import pytest

from aoi_service import AoiError, InputError, NetworkError, Receiver, RefusedError, Sender
from aoi_service.net.keyfile import create_key
from bench.harness.daemons import free_port
from tests.ends import eventually, get

LOCAL = "udp://127.0.0.1:0"
PAGE = (Path(__file__).parents[1] / "docs" / "python.md").read_text(encoding="utf-8")
both = pytest.mark.parametrize("scheme", ["udp", "tcp"])


@pytest.mark.parametrize("example", re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), ids=len)
def test_the_documented_examples_run_cleanly(example):
    command = [sys.executable, "-X", "dev", "-c", example.replace("7400", str(free_port()))]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr


@both
@pytest.mark.parametrize("host", ["127.0.0.1", "[::1]", "localhost"])
async def test_a_keyed_source_arrives(tmp_path, scheme, host):
    create_key(key := tmp_path / "key")
    try:
        receiver = await Receiver(f"{scheme}://{host}:0", key_file=key).__aenter__()
    except NetworkError:
        if host != "[::1]":
            raise
        pytest.skip("this machine has no IPv6 loopback")
    async with Sender(receiver.urls[0], source=itertools.count().__next__, key_file=key):
        update = await eventually(lambda: receiver.latest(socket.gethostname()))
    await receiver.__aexit__()
    assert update.value == update.seq - 1


@both
async def test_the_last_pushed_value_arrives_even_if_the_receiver_starts_later(scheme):
    url = f"{scheme}://127.0.0.1:{free_port()}"
    async with Sender(url) as sender:
        for value in range(1000):
            sender.publish("s", value)
        await asyncio.sleep(0.3)
        async with Receiver(url) as receiver:
            await sender.flush()
            assert receiver.latest("s").value == 999
            assert receiver.latest("s").age > 0.2
        async with Receiver(url) as restarted:
            assert (await eventually(lambda: restarted.latest("s"))).value == 999


async def test_any_thread_may_publish():
    async with Receiver(LOCAL) as receiver, Sender(receiver.urls[0]) as sender:
        await asyncio.gather(
            *(
                asyncio.to_thread(lambda s=s: [sender.publish(s, n) for n in range(500)])
                for s in "abc"
            )
        )
        await sender.flush()
        assert [receiver.latest(stream).value for stream in "abc"] == [499] * 3


async def test_a_slow_reader_gets_the_newest_and_delays_nobody():
    async with Receiver(LOCAL) as receiver, Sender(receiver.urls[0], max_rate=None) as sender:
        slow = aiter(receiver)
        sender.publish("s", 0)
        assert (await anext(slow)).value == 0
        for value in range(1, 20):
            sender.publish("s", value)
            await sender.flush()
        assert (await anext(slow)).value == 19
    assert [update async for update in slow] == []


async def test_a_source_that_fails_or_hangs_blocks_nothing(caplog):
    release, calls = threading.Event(), itertools.count()

    def source():
        if next(calls) == 0:
            raise OSError("sensor unplugged")
        return release.wait()

    async with Receiver(LOCAL) as receiver, Sender(*receiver.urls, stream="s", source=source) as tx:
        await eventually(lambda: "sensor unplugged" in caplog.text)
        await asyncio.sleep(0.1)
        tx.publish("other", 1)
        await tx.flush()
        assert receiver.latest("s") is None
        release.set()
        assert (await eventually(lambda: receiver.latest("s"))).value is True


async def test_a_mebibyte_crosses_tcp():
    async with Receiver("tcp://127.0.0.1:0") as receiver:
        async with Sender(receiver.urls[0]) as sender:
            sender.publish("s", bytes(1 << 20))
        assert receiver.latest("s").value == bytes(1 << 20)


async def test_flush_names_a_refusal(tmp_path):
    create_key(key := tmp_path / "key", ["mine/*"])
    async with Receiver(LOCAL, key_file=[key]) as rx, Sender(*rx.urls, key_file=key) as sender:
        sender.publish("theirs", 1)
        with pytest.raises(RefusedError, match="may not write"):
            await sender.flush()


async def test_both_ends_serve_metrics():
    here, there = (f"127.0.0.1:{free_port()}" for _ in range(2))
    async with Receiver(LOCAL, http=there) as rx, Sender(*rx.urls, http=here) as sender:
        sender.publish("s", 1)
        await sender.flush()
        for address in (here, there):
            assert b'aoi_age_seconds{stream="s"}' in (await get(f"http://{address}/metrics")).body


@pytest.mark.parametrize("url", ["udp://0.0.0.0:0", "tcp://0.0.0.0:0"])
async def test_listening_beyond_loopback_needs_a_key(url):
    with pytest.raises(InputError, match="--key-file"):
        await Receiver(url).__aenter__()


@both
async def test_a_port_in_use_is_named(scheme):
    async with Receiver(f"{scheme}://127.0.0.1:0") as first:
        with pytest.raises(NetworkError, match="in use"):
            await Receiver(*first.urls).__aenter__()


@pytest.mark.parametrize(
    "arguments",
    [{"cost": -1}, {"window": 0}, {"clock": "ntp"}, {"source": 3}, {"key_file": "absent"}],
    ids=str,
)
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))[:3]):
        Sender("udp://127.0.0.1:7400", **arguments)


async def test_a_closed_sender_says_so():
    async with Receiver(LOCAL) as receiver, Sender(*receiver.urls) as sender:
        pass
    with pytest.raises(AoiError, match="closed"):
        sender.publish("s", 1)


@pytest.mark.parametrize("on_loop", [False, True])
@pytest.mark.parametrize("failure", [asyncio.CancelledError, SystemExit, BaseException])
async def test_a_source_is_called_again_whatever_it_raised(caplog, failure, on_loop):
    calls = itertools.count()

    def plain():
        if next(calls) == 0:
            raise failure
        return "well"

    async def coroutine():
        return plain()

    source = coroutine if on_loop else plain
    async with Receiver(LOCAL) as receiver, Sender(*receiver.urls, stream="s", source=source) as tx:
        assert (await eventually(lambda: receiver.latest("s"), 10)).value == "well"
    assert failure.__name__ in caplog.text
    assert tx._driver.core.dropped["source_error"] == 1


@both
async def test_sources_are_added_and_removed_while_running(scheme):
    async with Receiver(f"{scheme}://127.0.0.1:0") as receiver:
        sender, reads = Sender(receiver.urls[0], prefix="boat/"), itertools.count()
        sender.sample("early", lambda: "a")
        async with sender:
            sender.sample("late", reads.__next__)
            await eventually(lambda: receiver.latest("boat/early") and receiver.latest("boat/late"))
            sender.remove("late")
            await sender.flush()
            assert receiver.latest("boat/late") is None
            read, seq = next(reads), receiver.latest("boat/early").seq
            await eventually(lambda: receiver.latest("boat/early").seq > seq + 5)
            assert (next(reads), receiver.latest("boat/late")) == (read + 1, None)
            sender.sample("late", lambda: "again")
            assert (await eventually(lambda: receiver.latest("boat/late"))).value == "again"


def in_thread(*calls):
    """The event loop waits, so it finds all the calls made at once."""
    thread = threading.Thread(target=lambda: [call(*given) for call, *given in calls])
    thread.start()
    thread.join()


async def test_a_thread_may_remove_and_publish_again_but_not_add_a_source():
    async with Receiver(LOCAL) as receiver, Sender(receiver.urls[0]) as sender:
        for stream in ("gone", "pushed", "clock"):
            sender.sample(stream, lambda: "sampled")
        await eventually(lambda: receiver.latest("gone") and receiver.latest("pushed"))
        in_thread((sender.remove, "gone"), (sender.remove, "pushed"), (sender.publish, "pushed", 1))
        await sender.flush()
        seq = (await eventually(lambda: receiver.latest("clock"))).seq
        await eventually(lambda: receiver.latest("clock").seq > seq + 5)
        assert (receiver.latest("gone"), receiver.latest("pushed").value) == (None, 1)
        with pytest.raises(AoiError, match="on its loop"):
            await asyncio.to_thread(sender.sample, "more", list)
        with pytest.raises(InputError, match="name"):
            await asyncio.to_thread(sender.remove, "")


@pytest.mark.parametrize("name", [7, None, b"name", ["name"]])
@pytest.mark.parametrize("prefix", ["", "site/"])
async def test_a_name_that_is_not_text_is_refused(name, prefix):
    async with (
        Receiver("udp://127.0.0.1:0") as receiver,
        Sender(receiver.urls[0], prefix=prefix) as sender,
    ):
        for use in (partial(sender.publish, name, 0), partial(sender.sample, name, list)):
            with pytest.raises(InputError, match="must be text"):
                use()
        with pytest.raises(InputError, match="must be text"):
            sender.remove(name)


async def test_iteration_skips_a_removed_stream():
    async with Receiver(LOCAL) as receiver, Sender(receiver.urls[0]) as sender:
        updates = aiter(receiver)
        sender.publish("gone", 1)
        assert (await anext(updates)).stream == "gone"
        for change in (lambda: sender.publish("gone", 2), lambda: sender.remove("gone")):
            change()
            await sender.flush()
        sender.publish("kept", 3)
        assert (await anext(updates)).stream == "kept"
        await updates.aclose()


async def test_limits_and_weights_apply_to_the_streams_that_match():
    settings = {"limits": {"cam/*": "1/min"}, "weights": {"drive/*": 10}}
    async with Receiver(LOCAL) as receiver, Sender(receiver.urls[0], **settings) as sender:
        for stream in ("cam/front", "drive/pose"):
            sender.sample(stream, itertools.count().__next__)
        await eventually(lambda: (pose := receiver.latest("drive/pose")) and pose.seq > 10)
        assert receiver.latest("cam/front").seq == 1
        assert {s.name: s.weight for s in receiver._driver.streams.values()} == {
            "cam/front": 1,
            "drive/pose": 10,
        }


@pytest.mark.parametrize(
    "settings",
    [
        {"limits": {"a": 0}},
        {"limits": 2},
        {"weights": {"a": -1}},
        {"weights": {1: 1}},
        {"prefix": 1},
    ],
)
def test_a_bad_limit_weight_or_prefix_is_named(settings):
    with pytest.raises(InputError, match=next(iter(settings)).removesuffix("s")):
        Sender("udp://127.0.0.1:9", **settings)


async def test_a_mebibyte_and_an_array_cross_udp():
    value = random.Random(0).randbytes(1 << 20)
    async with Receiver(LOCAL) as receiver:
        async with Sender(receiver.urls[0]) as sender:
            sender.publish("map", value)
            sender.publish("scan", {"ranges": array.array("f", [1.5]), "id": array.array("B", [7])})
            await sender.flush()
        assert receiver.latest("map").value == value
        assert receiver.latest("scan").value == {"ranges": [1.5], "id": [7]}
