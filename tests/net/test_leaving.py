"""No published value is lost in silence, when a sender is full, leaves, or is never entered."""

import asyncio
import gc
import subprocess
import sys

import pytest

from aoi_service import InputError, Receiver, Sender, api
from bench.harness.daemons import Daemons

URL = "udp://127.0.0.1:0"


@pytest.mark.parametrize("links", [1, 2])
async def test_the_last_value_does_not_wait_for_its_streams_limit(caplog, links):
    async with Receiver(URL) as receiver:
        async with Sender(*receiver.urls * links, limits={"slow": "2/min"}) as sender:
            sender.publish("slow", 1)
            await sender.flush()
            sender.publish("slow", 2)
        assert receiver.latest("slow").value == 2
    assert "undelivered" not in caplog.text


@pytest.mark.parametrize("limit", [{"max_rate": 2}, {"interval": 0.5}, {"budget": "2/s"}])
async def test_leaving_waits_for_the_senders_own_pace(monkeypatch, limit):
    monkeypatch.setattr(api, "_LINGER", 0.05)
    async with Receiver(URL) as receiver:
        async with Sender(receiver.urls[0], **limit) as sender:
            sender.publish("slow", 1)
            await sender.flush()
            sender.publish("slow", 2)
        assert receiver.latest("slow").value == 2


async def test_a_budget_that_holds_the_last_value_too_long_is_named(monkeypatch, caplog):
    monkeypatch.setattr(api, "_LINGER", 0.05)
    monkeypatch.setattr(api, "_PACED_LINGER", 0.1)
    async with Receiver(URL) as receiver, Sender(receiver.urls[0], budget="1/h") as sender:
        sender.publish("slow", 1)
        await sender.flush()
        sender.publish("slow", 2)
    assert "or budget held values" in caplog.text


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGTERM to catch")
def test_a_daemon_that_is_stopped_sends_a_limited_streams_last_value(tmp_path):
    flags = "--source", "stdin", "--split-by", "1", "--limit", "*/slow=2/min"
    with Daemons(tmp_path) as daemons:
        receiver = daemons.receive()
        sender = daemons.send(receiver.url, *flags, stdin=subprocess.PIPE)
        for lines, seen in ("slow,first\n", "first"), ("slow,last\nother,read\n", "read"):
            sender.write(lines)
            receiver.wait_for(lambda seen=seen: seen in receiver.output)
        sender.stop()
        receiver.wait_for(lambda: "last" in receiver.output)


def refusals(end, numbers):
    refused = 0
    for number in numbers:
        try:
            end.publish(f"s{number}", number)
        except InputError:
            refused += 1
    return refused


@pytest.mark.parametrize("role", ["sender", "receiver"])
async def test_each_name_past_the_limit_is_refused_on_a_thread(role):
    async with Receiver(URL, share="*") as receiver, Sender(receiver.urls[0]) as sender:
        end = sender if role == "sender" else receiver
        assert await asyncio.to_thread(refusals, end, range(21_000)) == 1000
        await sender.flush()
        assert receiver.latest("s19999").value == 19_999


def test_sources_count_towards_the_limit_before_entering():
    sender = Sender("udp://127.0.0.1:9")
    sender.sample("sampled", int)
    assert refusals(sender, range(21_000)) == 1001


async def test_flush_tells_of_a_value_that_was_accepted_and_then_had_no_place(monkeypatch):
    async with Receiver(URL) as receiver:
        sender = Sender(receiver.urls[0])
        assert not refusals(sender, range(3))
        monkeypatch.setattr("aoi_service.protocol.streams.latest.outbox.MAX_STREAMS_PER_SENDER", 2)
        async with sender:
            with pytest.raises(InputError, match="'s2' was not published"):
                await sender.flush()
            await sender.flush()


@pytest.mark.parametrize("kind", [Sender, Receiver])
async def test_dropping_an_end_that_was_never_entered_warns(caplog, kind):
    gc.collect()
    caplog.clear()
    async with Receiver(URL) as receiver:
        url = receiver.urls[0] if kind is Sender else URL
        entered, forgotten = kind(url), kind(url)
        for end in (entered, forgotten, forgotten):
            end.publish("fix", 1)
        async with entered:
            pass
    del end, entered, forgotten
    gc.collect()
    assert caplog.text.count(f"a {kind.__name__} was dropped with values") == 1
