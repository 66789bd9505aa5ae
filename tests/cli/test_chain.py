"""`aoi receive --upstream`: hubs in a chain, and in a ring."""

import asyncio
import contextlib
import re
import shlex
from pathlib import Path

import pytest

from aoi_service import Receiver, Sender, Subscriber
from aoi_service.cli.settings import ReceiveSettings
from aoi_service.errors import InputError
from aoi_service.net.clock import now
from aoi_service.net.link_url import parse_links
from aoi_service.net.state.keeping import keeping
from aoi_service.net.state.values import LastValues
from aoi_service.net.upstream import Upstream
from aoi_service.protocol.handshake.keys import OPEN_KEY, Key
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.wire.packets import Hello
from bench.harness.daemons import Daemons, free_port
from tests.connectors.pair import until

PAGE = (Path(__file__).parents[2] / "docs" / "subscribing.md").read_text(encoding="utf-8")
ANY_PORT = "udp://127.0.0.1:0"


def chained(hub, url):
    return Upstream(hub._driver, parse_links([url]), ["*"], OPEN_KEY)


async def read(reader, into):
    async for update in reader:
        into.append((update.stream, update.value))


async def test_the_pages_command_passes_on_age_metadata_removals_queues_and_expiry(tmp_path):
    line = re.search(r"^office\$ aoi (.*?[^\\])$", PAGE, re.MULTILINE | re.DOTALL)[1]
    first, second, link = (f"127.0.0.1:{free_port()}" for _ in range(3))
    line = line.replace("0.0.0.0:7400", second).replace("hub.example:7400", link)
    with Daemons(tmp_path) as daemons:
        for each in [daemons.start("keygen", name) for name in ("office.key", "desk.key")]:
            assert each.wait() == 0
        hub = daemons.receive("--share", "*", "--key-file", "office.key", url=f"udp://{first}")
        slow = "forward = { delay = '50ms' }\nreverse = { delay = '50ms' }"
        line = line.replace(f"udp://{link}", daemons.link(hub.url, slow).url)
        daemons.start(*shlex.split(line.replace("\\\n", ""))).wait_for_log("subscribed to")
        promises = {"queues": "event", "expires": {"drive": "20s"}}
        async with (
            Sender(hub.url, key_file=tmp_path / "office.key", **promises) as sender,
            Subscriber(f"udp://{second}", "*", key_file=tmp_path / "desk.key") as desk,
        ):
            sender.publish("fix", [52.1, 4.3], age=100)
            sender._driver.publish("topic", b"x", meta=b"properties")
            await until(lambda: desk.latest("fix") and desk.latest("topic"))
            fix, held = desk.latest("fix"), desk._driver.held
            assert 100 - fix.uncertainty < fix.age < 130
            assert fix.uncertainty >= 0.05
            assert (held["topic"].meta, held["fix"].peer.id) == (
                b"properties",
                sender._driver.core.id,
            )

            reading = asyncio.create_task(read(desk, seen := []))
            sender.remove("fix")
            sender.publish("drive", 1, age=5)
            for number in range(500):
                sender.publish("event", number)
            await until(lambda: ("event", 499) in seen and "drive" in held and "fix" not in held)
            assert [value for name, value in seen if name == "event"] == list(range(500))
            drive = held["drive"]
            assert drive.expires - drive.born + drive.uncertainty == pytest.approx(20, abs=0.001)
        await reading


@pytest.mark.parametrize("size", [1, 2, 3])
async def test_a_ring_of_hubs_gives_each_value_to_each_once(size):
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        hubs = [await enter(Receiver(ANY_PORT, share="*")) for _ in range(size)]
        links = [await enter(chained(hub, hubs[n - 1].urls[0])) for n, hub in enumerate(hubs)]
        await until(lambda: all(link.core.connections for link in links))
        seen = [[] for _ in hubs]
        for hub, into in zip(hubs, seen, strict=True):
            stack.callback(asyncio.create_task(read(hub, into)).cancel)
        senders = [await enter(Sender(hub.urls[0], queues="event*")) for hub in hubs]
        expected = []
        # Each step has gone all the way round before the last has reached every hub.
        for step in range(3):
            for n, sender in enumerate(senders):
                for name in (f"state{n}", f"event{n}"):
                    sender.publish(name, step)
                    expected.append((name, step))
            await until(lambda: all(set(expected) <= set(each) for each in seen))
        assert all(sorted(each) == sorted(expected) for each in seen)
        if size == 2:
            assert set(links[0].streams) == {"state1", "event1"}, "nothing is sent back"

        changes = []
        for hub in hubs:
            hub._driver.watchers.append(lambda stream: changes.append(stream.name))
        hubs[0]._driver.discard("state0")
        await until(lambda: not any(hub.latest("state0") for hub in hubs))
        for _ in range(3):
            await senders[0].deliver("last", None)
            await until(lambda: all(hub.latest("last") for hub in hubs))
            senders[0].remove("last")
            await until(lambda: not any(hub.latest("last") for hub in hubs))
        assert (changes.count("state0"), changes.count("last")) == (size, 6 * size)


async def test_a_sender_here_outranks_the_upstream_until_it_leaves_and_word_of_leaving_crosses():
    async with (
        Receiver(ANY_PORT, share="*") as first,
        Receiver(ANY_PORT) as second,
        chained(second, first.urls[0]) as link,
    ):
        async with Sender(first.urls[0]) as far, Sender(second.urls[0]) as near:
            await near.deliver("pose", "near", age=10)
            far.publish("pose", "far")
            await until(lambda: "pose" in link.streams)
            assert second.latest("pose").value == "near"
        await until(lambda: second.latest("pose").value == "far")
        await until(lambda: not second._driver.held["pose"].peer.is_live())


async def test_a_key_that_claims_a_far_senders_id_cannot_hide_its_streams():
    async with (
        Receiver(ANY_PORT, share="*") as first,
        Receiver(ANY_PORT) as second,
        chained(second, first.urls[0]) as link,
        Sender(first.urls[0]) as far,
    ):
        hello = Hello(far._driver.core.id, 0.0, 60.0, 0.0, False)
        second._driver.core.store.enrol(namesake := Peer(now(), hello, Key(b"k" * 32, ("own/*",))))
        far.publish("pose", 1)
        await until(lambda: "pose" in link.streams)
        assert namesake.is_live(now())
        assert second.latest("pose").value == 1


async def test_a_sender_takes_back_what_its_restarted_hub_got_from_the_other():
    url = f"udp://127.0.0.1:{free_port()}"
    async with Receiver(ANY_PORT, share="*") as other, Sender(url) as sender:
        async with Receiver(url, share="*"), chained(other, url) as before:
            await sender.deliver("name", "rover")
            await until(lambda: other.latest("name"))
        hub = Receiver(url, share="*")
        async with chained(hub, other.urls[0]):
            await until(lambda: hub.latest("name"))
            async with hub, chained(other, url) as after:
                await until(lambda: "name" in after.streams)
                assert after.streams["name"].owner.origin == before.streams["name"].owner.origin


async def test_a_state_file_keeps_the_upstreams_values_until_it_takes_them_over(tmp_path):
    async with Receiver(ANY_PORT, share="*") as first:
        first.publish("name", "rover", age=100)
        for is_restored in (False, True):
            second = Receiver(ANY_PORT)
            link, streams = chained(second, first.urls[0]), second._driver.streams
            async with keeping(tmp_path / "state", LastValues(second._driver)), second:
                assert ("name" in streams) == is_restored
                async with link:
                    await until(lambda s=streams: "name" in s and s["name"].owner.is_relayed)
                assert second.latest("name").age > 99


async def test_a_queued_value_is_taken_upstream_only_once_the_second_hubs_readers_have_it():
    async with (
        Receiver(ANY_PORT, share="*", queues="cmd") as first,
        Receiver(ANY_PORT) as second,
        chained(second, first.urls[0]),
    ):
        updates = aiter(second)
        await asyncio.gather(first.deliver("cmd", 1), anext(updates))
        delivering = asyncio.create_task(first.deliver("cmd", 2))
        await until(lambda: second.latest("cmd").value == 2)
        assert not (await asyncio.wait([delivering], timeout=0.2))[0]
        assert (await anext(updates)).value == 2
        await delivering
        await updates.aclose()


async def test_a_wrong_key_is_blamed_on_the_upstreams_own_flag():
    async with (
        Receiver(ANY_PORT, share="*") as first,
        Receiver(ANY_PORT) as second,
        Upstream(second._driver, parse_links(first.urls), ["*"], Key(b"k" * 32)) as link,
    ):
        await until(lambda: link.refusal)
        assert "--upstream-key-file" in link.refusal


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ({"subscribe": ["a"]}, "--subscribe needs --upstream URL"),
        ({"upstream": ["udp://127.0.0.1:1", "udp://127.0.0.1:2"]}, "one upstream"),
    ],
)
def test_an_unusable_setting_is_named(flags, complaint):
    with pytest.raises(InputError, match=complaint):
        ReceiveSettings.load({"url": ANY_PORT} | flags, {})
