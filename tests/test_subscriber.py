"""The way back on real sockets, through the Python API."""

import asyncio
import logging
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from aoi_service import AoiError, InputError, Receiver, Sender, Subscriber
from aoi_service.net.keyfile import create_key
from bench.harness.daemons import free_port
from tests.ends import eventually

PAGE = (Path(__file__).parents[1] / "docs" / "subscribing.md").read_text(encoding="utf-8")


def test_the_teleoperation_example_drives_and_then_stops():
    (code,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    output = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=30)
    assert output.splitlines()[-2:] == ["speed 0.5", "speed 0.0"]


@pytest.mark.parametrize("listen", ["udp://127.0.0.1", "udp://0.0.0.0", "tcp://127.0.0.1"])
async def test_values_and_removals_cross_both_hops_and_a_restart(listen, tmp_path):
    create_key(key := tmp_path / "key", read=["robot/*"])
    url, large = f"{listen}:{free_port()}", os.urandom(200_000)
    dialled = url.replace("0.0.0.0", "127.0.0.2")
    async with Subscriber(dialled, "*", key_file=key) as subscriber:
        async with (
            Receiver(url, key_file=key, share="*") as receiver,
            Sender(dialled, key_file=key) as sender,
        ):
            receiver.publish("secret", 1)
            sender.publish("robot/image", large, age=60)
            update = await anext(aiter(subscriber))
            assert (update.stream, update.seq, update.value) == ("robot/image", 1, large)
            assert update.uncertainty > receiver.latest("robot/image").uncertainty > 0
            assert 60 - update.uncertainty < update.age < 90
            sender.remove("robot/image")
            await eventually(lambda: subscriber.latest("robot/image") is None)
        async with Receiver(url, key_file=key, share=["*"]) as receiver:
            await asyncio.to_thread(receiver.publish, "robot/mode", "auto")
            await eventually(lambda: subscriber.latest("robot/mode"))
            receiver.publish("robot/mode", "stop")
        await eventually(lambda: subscriber.latest("robot/mode").value == "stop")
        assert subscriber.latest("secret") is None
    assert [update.value async for update in subscriber] == ["stop"]


async def test_max_age_counts_the_uncertainty_and_needs_no_link():
    async with Receiver("udp://127.0.0.1:0", share="*") as receiver:
        receiver.publish("s", 1, age=100)
        assert receiver.latest("s", max_age=99) is None
        assert receiver.latest("s", max_age="1h").value == 1
        async with Subscriber(receiver.urls[0], "s") as subscriber:
            await eventually(lambda: subscriber.latest("s"))
    assert subscriber.latest("s", max_age="99s") is None
    assert subscriber.latest("s", max_age=1000).value == 1
    subscriber._driver.streams["s"].uncertainty = 900
    assert subscriber.latest("s", max_age=1000) is None
    assert subscriber.latest("absent", max_age=0) is None
    for unusable in ("soon", -1, float("nan")):
        with pytest.raises(InputError, match="is not a time"):
            subscriber.latest("absent", max_age=unusable)


async def test_a_receiver_does_not_read_back_what_it_publishes(caplog):
    receiver = Receiver("udp://127.0.0.1:0", share="cmd/*")
    receiver.publish("cmd/early", 1)
    async with receiver, Sender(receiver.urls[0]) as sender:
        receiver.publish("typo/late", 2)
        sender.publish("state", 3)
        assert (await anext(aiter(receiver))).stream == "state"
        assert receiver.latest("cmd/early").value == 1
        for name, value in (("state", 4), ("", 4), ("cmd/x", object()), ("cmd/x", bytes(2 << 20))):
            with pytest.raises(InputError):
                receiver.publish(name, value)
    assert "no subscriber can read 'typo/late'" in caplog.text
    with pytest.raises(AoiError, match="has closed"):
        receiver.publish("cmd/x", 1)


async def test_both_ends_say_when_nothing_is_shared(caplog):
    caplog.set_level(logging.WARNING)
    async with Receiver("udp://127.0.0.1:0") as receiver, Subscriber(receiver.urls[0], "*"):
        await eventually(lambda: "it shares nothing: give it --share" in caplog.text)
    assert "a subscriber dialled, but nothing is shared" in caplog.text


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: Subscriber("udp://127.0.0.1:1"), "give a pattern"),
        (lambda: Subscriber("udp://127.0.0.1:1", ["a"]), "is not a pattern"),
        (lambda: Subscriber("udp://127.0.0.1:1?budget=1MB/day", "a"), "cannot keep to budget="),
        (lambda: Subscriber("udp://127.0.0.1:1", "a", dscp=64), "is not a DSCP"),
        (lambda: Receiver("udp://127.0.0.1:0", share=True), "is not a pattern"),
        (lambda: Receiver("udp://127.0.0.1:0", share=[""]), "is not a pattern"),
    ],
)
def test_an_unusable_argument_is_named(make, complaint):
    with pytest.raises(InputError, match=complaint):
        make()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
async def test_a_forked_child_seals_nothing_with_its_parents_keys():
    async with (
        Receiver("udp://127.0.0.1:0", share="*") as receiver,
        Subscriber(receiver.urls[0], "*") as subscriber,
    ):
        receiver.publish("s", 1)
        await eventually(lambda: subscriber.latest("s"))
        link, fanout = subscriber._driver.core.links[0], receiver._driver.core.fanout
        if not (child := os.fork()):
            status = 1
            try:
                sealed = link._next_number, fanout.subscribers
                with pytest.raises(AoiError, match="after a fork"):
                    receiver.publish("s", 2)
                await subscriber.__aexit__()
                await receiver.__aexit__()
                status = int(sealed != (link._next_number, fanout.subscribers))
            finally:
                os._exit(status)
        assert (await asyncio.to_thread(os.waitpid, child, 0))[1] == 0
