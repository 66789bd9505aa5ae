"""Two brokers bridged in both directions on one filter: nothing returns to where it came from."""

import asyncio
import contextlib
import zlib
from collections import Counter
from itertools import count, product

import pytest

from aoi_service.connectors import Node
from aoi_service.connectors.mqtt.bridge import check_url, drain
from aoi_service.connectors.mqtt.source import Source
from aoi_service.net.address import parse_url
from aoi_service.net.link_url import LinkUrl
from aoi_service.net.receiver import ReceiverDriver
from aoi_service.net.sender import SenderDriver
from aoi_service.net.subscriber import SubscriberDriver
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.streams.guarantees import NO_GUARANTEES, Guarantees
from bench.harness.brokers import Mosquitto
from bench.harness.daemons import free_port
from tests.connectors.mqtt.rig import Front, Only311, holds, receiving, sending
from tests.ends import eventually

SOURCE = "/t/#?retain=as-published"


class Bridge:
    """Each site's daemons start and stop together. With `pairs`, a site has a sender and a
    receiver. Otherwise site 0 has a sender that subscribes, and site 1 a receiver that shares."""

    def __init__(self, pairs, *brokers):
        self.pairs, self.brokers = pairs, brokers
        self.sources = [broker.url + SOURCE for broker in brokers]
        self.sinks = [broker.url for broker in brokers]
        self.links = [parse_url(f"udp://127.0.0.1:{free_port()}") for _ in brokers]
        self.senders = {}
        self.guarantees = [NO_GUARANTEES, NO_GUARANTEES]
        self._sites = [contextlib.AsyncExitStack() for _ in brokers]
        self._fences = count(1)

    async def start(self, site):
        enter, promised = (
            self._sites[site].enter_async_context,
            {"guarantees": self.guarantees[site]},
        )
        if self.pairs or site == 1:
            share = () if self.pairs else ("*",)
            holder = await enter(ReceiverDriver([self.links[site]], share=share, **promised))
            outlet = holder.publisher
        if self.pairs or site == 0:
            outlet = await enter(
                SenderDriver(self.links[1 - site], Pacing.of(max_rate=None), **promised)
            )
            self.senders[site] = outlet
        if not self.pairs and site == 0:
            links = [LinkUrl.plain(outlet.url)]
            holder = await enter(SubscriberDriver(links, ["*"], beside=outlet.core))
        source = Source(check_url(self.sources[site], source=True), Node(outlet))
        for job in drain(self.sinks[site], Node(reading=holder)), source.run():
            self._sites[site].push_async_callback(cancel, asyncio.create_task(job))
        if source._broker.as_published:
            # Until its replay is over, a source takes a repeated message for the stored copy.
            await eventually(lambda: source._filters)

    async def stop(self, site):
        await self._sites[site].aclose()

    async def __aenter__(self):
        await self.start(1)
        await self.start(0)
        await self.settle()
        return self

    async def __aexit__(self, *_):
        await self.stop(0)
        await self.stop(1)

    async def settle(self):
        """Sends a marker each way twice, so any echo has had time to come round."""
        for here, there in 2 * [self.brokers, self.brokers[::-1]]:
            here.publish_all([(topic := f"t/fence/{next(self._fences)}", b"x")])
            await eventually(lambda there=there, topic=topic: there.received(topic))

    def seen(self, site):
        """(topic, retained, size) of the messages at a site's broker, with how often each came."""
        ours = (each for each in self.brokers[site].history() if each[0].count("/") == 1)
        return Counter(ours)

    async def agree(self):
        """What both brokers retain, once that is the same."""
        async with asyncio.timeout(30):
            while True:
                await self.settle()
                found = [await asyncio.to_thread(each.retained) for each in self.brokers]
                one, other = ({t: p for t, p in f.items() if "fence" not in t} for f in found)
                if one == other:
                    return one


async def cancel(task):
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task


@pytest.fixture(params=["two pairs", "one link"])
def bridge(request, near, far):
    return Bridge(request.param == "two pairs", near, far)


async def test_each_message_is_delivered_once_on_each_side(bridge, near, far):
    near.publish_all([("t/near-early", b"1")])
    far.publish_all([("t/far-early", b"1")])
    async with bridge:
        steps = [
            (near, "t/state", b"a", True),
            (near, "t/event", b"a", False),
            (far, "t/event", b"bb", False),
            (far, "t/state", b"bb", True),
            (near, "t/state", b"a passing one", False),
            (near, "t/state", b"ccc", True),
            (far, "t/state", b"ccc", True),
            (far, "t/near-early", b"", True),
            (near, "t/far-early", b"", True),
            (near, "t/state", b"", True),
            (far, "t/state", b"last", True),
        ]
        expected = Counter([("t/near-early", True, 1), ("t/far-early", True, 1)])
        for broker, topic, payload, retain in steps:
            broker.publish_all([(topic, payload)], retain)
            expected[topic, retain, len(payload)] += 1
            await eventually(lambda: bridge.seen(0) >= expected <= bridge.seen(1))
        assert await bridge.agree() == {"t/state": b"last"}
        assert bridge.seen(0) == expected == bridge.seen(1)


@pytest.mark.parametrize("site", [0, 1])
async def test_a_restart_brings_back_no_message_and_no_older_value(bridge, near, far, site):
    async with bridge:
        for first, last, topic in (near, far, "t/far"), (far, near, "t/near"):
            first.publish_all([(topic, b"older")])
            await eventually(lambda last=last, topic=topic: last.received(topic))
            last.publish_all([(topic, b"new")])
        last_values = {"t/near": b"new", "t/far": b"new"}
        assert await bridge.agree() == last_values
        await bridge.stop(site)
        await bridge.start(site)
        assert await bridge.agree() == last_values
        assert bridge.seen(0)["t/near", True, 3] == bridge.seen(1)["t/far", True, 3] == 1
        for seen in map(bridge.seen, (0, 1)):
            assert seen["t/near", True, 5] == seen["t/far", True, 5] == 1


@pytest.mark.parametrize("site", [0, 1])
async def test_a_broker_that_loses_everything_deletes_only_its_own_topics(bridge, site):
    lost, other = bridge.brokers[site], bridge.brokers[1 - site]
    async with bridge:
        lost.publish_all([("t/lost", b"1")])
        other.publish_all([("t/other", b"2")])
        assert len(await bridge.agree()) == 2
        lost.restart()
        assert await bridge.agree() == {"t/other": b"2"}
        assert other.received("t/other") == 1


class Slow(Front):
    """While `holding`, it keeps back what a sink publishes."""

    holding, held = False, ()

    def up(self, packet):
        if self.holding and getattr(packet, "topic", "") == "t/both":
            self.held = [*self.held, (self.broker, packet.write())]
            return False
        return True

    def release(self):
        self.holding = False
        for broker, data in self.held:
            broker.write(data)


@pytest.mark.parametrize("second", [b"second", b""], ids=["write", "deletion"])
@pytest.mark.parametrize("site", [0, 1])
async def test_messages_that_cross_leave_the_brokers_equal(bridge, site, second, monkeypatch):
    """The first is on its way to the other broker when the second is published there."""
    monkeypatch.setattr(Source, "_list", lambda *_: None)  # A first inventory could mend it too.
    here, there = bridge.brokers[site], bridge.brokers[1 - site]
    async with Slow(there) as front:
        bridge.sinks[1 - site] = f"{front.url}?name=there"
        bridge.sources[1 - site] += "&name=there"
        async with bridge:
            front.holding = True
            here.publish_all([("t/both", b"1st")])
            await eventually(lambda: front.held)
            there.publish_all([("t/both", second)])
            await eventually(lambda: here.received("t/both") == 2)
            front.release()
            await eventually(lambda: there.received("t/both") >= 2)
            assert (await bridge.agree()).get("t/both", b"") in (b"1st", second)
            assert here.received("t/both") + there.received("t/both") <= 7


@pytest.mark.parametrize(("names", "queued"), [("ab", {0, 1}), ("ba", {0, 1}), ("ba", {0})])
async def test_queued_messages_that_cross_all_arrive_and_then_rest(near, far, names, queued):
    """The brokers' names decide which sink makes them agree."""
    bridge = Bridge(False, near, far)
    for site, name in enumerate(names):
        bridge.sinks[site] += f"?name={name}"
        bridge.sources[site] += f"&name={name}"
    for site in queued:
        bridge.guarantees[site] = Guarantees.of(queue=["t/*"])
    turns = [[b"x"], [b"x", b"yy"], [b"zzz"]] + [[b""], [b"", b"x"]] * (len(queued) - 1)
    cases = {f"t/{number}": case for number, case in enumerate(product(turns, turns))}
    sent = [[(topic, each) for topic in cases for each in cases[topic][site]] for site in (0, 1)]
    async with bridge:
        for broker, messages in zip(bridge.brokers, sent, strict=True):
            broker.publish_all(messages)  # The daemons stand still meanwhile.
        await bridge.agree()
        await bridge.settle()
        owed = Counter((topic, True, len(each)) for site in queued for topic, each in sent[site])
        for seen in map(bridge.seen, (0, 1)):
            assert seen >= owed
            assert seen.total() <= len(sent[0] + sent[1]) + 2 * len(cases)


async def test_one_link_carries_no_echo(near, far):
    async with Bridge(False, near, far) as bridge:
        far.publish_all([("t/far", b"1")])
        await bridge.agree()
        assert "t/far" not in bridge.senders[0].core.slots


async def test_a_chain_forwards_and_a_ring_stops(near, far, program, tmp_path):
    with Mosquitto(program, tmp_path) as last:
        async with contextlib.AsyncExitStack() as stack:
            for source, sink in (near, far), (far, last), (last, near):
                receiver = await stack.enter_async_context(receiving(sink.url))
                await stack.enter_async_context(sending(f"{source.url}/#", receiver.urls[0]))
            for payload in b"1", b"":
                near.publish_all([("t", payload)])
                await holds(last, {"t": payload} if payload else {})
                await eventually(lambda r=receiver, p=payload: ("t" in r.streams) == bool(p))
            last.publish_all([("fence", b"1")])
            await holds(far, {"fence": b"1"})
        assert [each.received("t") for each in (near, far, last)] == [2, 2, 2]


async def test_a_chain_of_cloned_hosts_forwards(near, far):
    via = f"00000001 {zlib.crc32(b'clone'):08x}"
    near.publish_all([("t", b"1")], user_properties=[("aoi-via", via)])
    async with (
        receiving(f"{far.url}?name=clone") as receiver,
        sending(f"{near.url}/#?name=clone", receiver.urls[0]),
    ):
        await holds(far, {"t": b"1"})
    assert len(set(far.read("t", "%P").partition("aoi-via:")[2].split()[1:])) == 1


async def test_a_loop_between_daemons_that_disagree_on_names_ends(near, far, caplog):
    bridge = Bridge(True, near, far)
    bridge.sinks = [f"{url}?name=other" for url in bridge.sinks]
    bridge.sinks[0] += "-too"
    await bridge.start(0)
    await bridge.start(1)
    near.publish_all([("t/x", b"1")])
    await eventually(lambda: "the same ?name=NAME" in caplog.text)
    await bridge.__aexit__()
    assert (near.received("t/x"), far.received("t/x")) == (9, 8)


async def test_one_broker_that_speaks_only_mqtt_3_returns_a_message_once(bridge, near, far):
    async with Only311(near) as front:
        bridge.sources[0], bridge.sinks[0] = f"{front.url}/t/#", front.url
        async with bridge:
            near.publish_all([("t/near", b"1")])
            far.publish_all([("t/far", b"1")])
            await bridge.agree()
            assert [near.received("t/near"), far.received("t/near")] == [1, 1]
            assert [near.received("t/far"), far.received("t/far")] == [1, 2]
