"""Several receivers, one bucket: an older value never replaces a newer one."""

import asyncio
import time
from collections import Counter

import pytest

from aoi_service.connectors.brokers.stamp import Stamp
from aoi_service.connectors.nats.bucket import Bucket, Entry, Reading, outcome_of
from aoi_service.connectors.nats.ledger import Clock
from aoi_service.connectors.nats.session import stay_connected
from aoi_service.connectors.nats.url import parse_target
from bench.harness.daemons import Daemons
from bench.harness.nats import cluster
from bench.nats.cluster import trial
from tests.connectors.mqtt.rig import running
from tests.connectors.nats.rig import Front, Receiver, holds, reading, writes
from tests.ends import eventually


async def has_had_its_say(receiver, node):
    """A stream that changes later, twice, is written after any that changed before."""
    name = f"mark-{id(receiver)}"
    for _ in range(2):
        seq = receiver.driver.streams[name].seq + 1 if name in receiver.driver.streams else 1
        receiver.put(name, seq, seq)
        await holds(node, {name: b"%d" % seq})


@pytest.mark.parametrize("earlier", [False, True], ids=["no entry", "an entry"])
@pytest.mark.parametrize(
    ("late", "newer", "run"),
    [(b"old", b"new", "a"), (b"old", b"new", "b"), (b"old", None, "a"), (None, b"new", "b")],
    ids=["moved", "restarted", "removed", "a late removal"],
)
async def test_a_write_that_arrives_late_changes_nothing(node, earlier, late, newer, run):
    slow, quick = Receiver(), Receiver()
    async with Front(node) as front, slow.feeding(front.url), quick.feeding(f"{node.url}/b"):
        if earlier:
            slow.put("s", b"first", 5)
        await has_had_its_say(slow, node)
        await eventually(lambda: front.answers == 2 + earlier)
        front.holding = True
        slow.put("s", late, 6, age=0.5)
        await eventually(lambda: front.held)
        # A new run's numbers start again, and its value may have been born before it started.
        quick.put("s", newer, *((7, run) if run == "a" else (1, run, 50.0, 0.0)))
        await holds(node, {"s": newer})
        before, front.holding = await writes(node), False
        await has_had_its_say(slow, node)
        assert await writes(node) == before + 2
        await holds(node, {"s": newer})


async def test_a_newer_value_that_loses_a_race_is_written_next(node):
    slow, quick = Receiver(), Receiver()
    async with Front(node) as front, slow.feeding(front.url), quick.feeding(f"{node.url}/b"):
        front.holding = True
        slow.put("s", b"new", 2)
        await eventually(lambda: front.held)
        quick.put("s", b"old", 1)
        await holds(node, {"s": b"old"})
        front.holding = False
        await holds(node, {"s": b"new"})


async def test_a_write_whose_answer_is_lost_is_not_repeated(node):
    receiver = Receiver()
    async with Front(node) as front, receiver.feeding(front.url):
        front.deaf = True
        receiver.put("s", 1, 1)
        await eventually(lambda: not front.deaf)
        await has_had_its_say(receiver, node)
        assert await writes(node) == 3
        receiver.put("s", 2, 2)
        await holds(node, {"s": b"2"})


@pytest.mark.parametrize("skew", [-3600, 3600])
async def test_the_receivers_clocks_do_not_matter(node, monkeypatch, skew):
    first, second, real = Receiver(), Receiver(), time.time
    first.put("older here", b"old", 9, age=2.0)
    second.put("older here", b"new", 1, "b", uptime=1.5)
    second.put("newer here", b"old", 1, "b", age=1.0)
    first.put("newer here", b"new", 9)
    async with second.feeding(f"{node.url}/b"):
        await has_had_its_say(second, node)
    monkeypatch.setattr(time, "time", lambda: real() + skew)
    async with first.feeding(f"{node.url}/b"):
        await has_had_its_say(first, node)
    await holds(node, {"older=20here": b"new", "newer=20here": b"new"})


async def test_other_clients_entries_and_stamps_from_the_future(node):
    receiver = Receiver()
    receiver.put("by-hand", b"born before", 1, age=1.0)
    receiver.put("future", b"present", 1)
    receiver.put("left", b"gone", 1, "b")
    receiver.peers["b"].gone = True
    async with reading(node) as jetstream:
        await (await jetstream.create_key_value(bucket="b")).put("by-hand", b"theirs")
        for key in ("future", "left"):
            stamp = {"aoi": f"ff 1 {time.time() + 3600}"}
            await jetstream.publish(f"$KV.b.{key}", b"theirs", headers=stamp)
    async with receiver.feeding(f"{node.url}/b"):
        await has_had_its_say(receiver, node)
        await holds(node, {"by-hand": b"theirs", "future": b"present", "left": b"theirs"})
        receiver.put("by-hand", b"born after", 2)
        await holds(node, {"by-hand": b"born after"})


async def test_one_receiver_keeps_to_its_own_order_when_two_runs_overlap(node):
    receiver = Receiver()
    async with receiver.feeding(f"{node.url}/b"):
        receiver.put("s", b"first run", 1)
        await holds(node, {"s": b"first run"})
        receiver.put("s", b"second run", 1, "b", age=5.0, uptime=5.0)
        await holds(node, {"s": b"second run"})


def test_the_clock_ignores_a_slow_answer_and_follows_a_step():
    clock = Clock()
    clock.learn(Reading(1000.5, 0.0, 1.0))
    clock.learn(Reading(1010.0, 10.0, 15.0))
    assert clock.at(20.0) == 1020.0
    clock.learn(Reading(530.0, 30.0, 30.0))
    assert clock.at(40.0) == 540.0


async def race(url):
    """The outcomes of five writes that name the same revision."""
    outcomes = []

    def answered(answer):
        outcomes.append(outcome_of(answer))

    async def use(session, _connected):
        bucket, stamp = Bucket(target, session), Stamp("a", 1, 0.0)
        await bucket.open()
        await bucket.write("k", Entry(0, stamp), b"", answered)
        await eventually(lambda: outcomes)
        for _ in range(5):
            await bucket.write("k", Entry(1, stamp), b"", answered)
        await asyncio.Event().wait()

    target = parse_target(url)
    async with running(stay_connected(target, use, lambda: None)):
        await eventually(lambda: len(outcomes) == 6)
    return outcomes[1:]


async def test_three_receivers_feed_a_cluster_whose_leader_is_killed(program, tmp_path):
    with cluster(program, tmp_path) as nodes, Daemons(tmp_path) as daemons:
        assert Counter(await race(f"{nodes[0].url}/race?replicas=3")) == {2: 1, None: 4}
        figures = await trial(daemons, nodes, senders=3, streams=5, seconds=1.0)
    assert figures["went back"] == 0
    assert figures["seen"] > 3 * figures["keys"]
    assert min(figures["moves"], figures["removals"]) > 3
