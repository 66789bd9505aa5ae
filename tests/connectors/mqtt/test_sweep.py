"""Retained topics that the near broker has lost end at the far one, and no others do."""

import asyncio

import mqtt5
import pytest

from aoi_service.connectors.mqtt.replay import Replay
from aoi_service.connectors.mqtt.sweep import Sweeper
from aoi_service.protocol.handshake.keys import Key
from bench.harness.brokers import Mosquitto
from tests.connectors.mqtt.rig import (
    Front,
    holds,
    receiving,
    sending,
)
from tests.ends import deliver, eventually

OPTION = "?retain=as-published"


async def test_what_the_near_broker_loses_in_a_restart_ends(near, far):
    near.publish_all([("a", b"1"), ("b", b"2")])
    async with receiving(far.url) as receiver, sending(f"{near.url}/#{OPTION}", receiver.urls[0]):
        await holds(far, {"a": b"1", "b": b"2"})
        near.restart()
        near.publish("b", b"2", "-r")
        await holds(far, {"b": b"2"})


@pytest.mark.parametrize("same_receiver", [True, False])
@pytest.mark.parametrize(
    ("prefix", "topics", "allowed"),
    [
        ("", "#", "*"),
        ("boat/", "+/t", "boat/*/t"),
        ("boat-", "#", "boat-*"),
        ("", "gone/t", "gone/*"),
    ],
)
async def test_a_restarted_sender_ends_what_was_deleted_meanwhile(
    near, far, same_receiver, prefix, topics, allowed
):
    key, url = Key(bytes(range(32)), (allowed,)), f"{near.url}/{topics}{OPTION}"
    near.publish_all([("gone/t", b"1"), ("stays/t", b"2")])
    stays = {f"{prefix}local/t": b"mine"} | ({} if "gone" in topics else {f"{prefix}stays/t": b"2"})
    far.publish(f"{prefix}local/t", b"mine", "-r")
    async with receiving(far.url, key) as receiver:
        async with sending(url, receiver.urls[0], key, prefix=prefix):
            await holds(far, stays | {f"{prefix}gone/t": b"1"})
        near.publish("gone/t", b"", "-r")
        if same_receiver:
            async with sending(url, receiver.urls[0], key, prefix=prefix):
                await holds(far, stays)
            assert f"{prefix}gone/t" not in receiver.streams
            return
    async with receiving(far.url, key) as new, sending(url, new.urls[0], key, prefix=prefix):
        await holds(far, stays)


async def test_a_topic_that_is_deleted_during_the_sweep_is_deleted_once(near, far, monkeypatch):
    confirm, sweep_broker, swept = Replay.confirm, Sweeper._sweep_broker, asyncio.Event()

    async def delete_then_confirm(replay, topics, *known):
        # Only a source knows any topics, so this is the far broker's replay.
        if not known and ("a", True, 0) not in near.history():
            near.publish("a", b"", "-r")
            await eventually(lambda: ("a", True, 0) in far.history())
        return await confirm(replay, topics, *known)

    async def sweep_and_tell(*arguments):
        await sweep_broker(*arguments)
        swept.set()

    monkeypatch.setattr(Replay, "confirm", delete_then_confirm)
    monkeypatch.setattr(Sweeper, "_sweep_broker", sweep_and_tell)
    near.publish_all([("a", b"1"), ("b", b"2")])
    async with receiving(far.url) as receiver, sending(f"{near.url}/#{OPTION}", receiver.urls[0]):
        await eventually(swept.is_set)
        near.publish("c", b"3", "-r")
        await holds(far, {"b": b"2", "c": b"3"})
    assert far.history().count(("a", True, 0)) == 1


async def test_only_its_own_topics_under_its_filter_and_key_are_ended(program, tmp_path, near, far):
    wide, narrow = Key(bytes(range(32))), Key(bytes(range(1, 33)), ("in/[#g]*",))
    near.publish_all([("in/gone", b"1"), ("in/forbidden", b"2"), ("out/gone", b"3")])
    stays = {"in/forbidden": b"2", "out/gone": b"3", "in/g-plain": b"5", "in/g-other": b"4"}
    with Mosquitto(program, tmp_path) as other:
        other.publish("in/g-other", b"4", "-r")
        async with (
            receiving(far.url, wide) as receiver,
            sending(f"{near.url}/#{OPTION}", receiver.urls[0], wide) as sender,
            sending(f"{other.url}/#{OPTION}", receiver.urls[0], wide),
            sending(f"{near.url}/out/gone{OPTION}", receiver.urls[0], wide, prefix="in/g/"),
        ):
            await deliver(sender, {"in/g-plain": b"5"})
            stays["in/g/out/gone"] = b"3"
            await holds(far, stays | {"in/gone": b"1"})
    near.restart()
    async with (
        receiving(far.url, narrow) as receiver,
        sending(f"{near.url}/in/#{OPTION}", receiver.urls[0], narrow),
    ):
        await holds(far, stays)
    assert [topic for topic, kept, size in far.history() if kept and not size] == ["in/gone"]


class ShortQueue(Front):
    """While `full`, it sends only the first three retained messages for each SUBSCRIBE."""

    full, room, replays = True, 0, 0

    def down(self, packet):
        if isinstance(packet, mqtt5.SubAckPacket):
            self.room, self.replays = 3, self.replays + 1
        self.room -= isinstance(packet, mqtt5.PublishPacket)
        return not (self.full and self.room < 0 and isinstance(packet, mqtt5.PublishPacket))


async def test_a_replay_that_is_cut_short_ends_nothing_and_is_asked_for_again(near, far, caplog):
    topics = {f"t/{n}": b"1" for n in range(8)}
    near.publish_all([*topics.items(), ("t/gone", b"1")])
    async with ShortQueue(near) as front, receiving(far.url) as receiver:
        url, front.full = f"{front.url}/t/#{OPTION}", False
        async with sending(url, receiver.urls[0]):
            await holds(far, topics | {"t/gone": b"1"})
        near.publish_all([("t/gone", b""), ("t/new", b"2")])
        front.full, front.replays = True, 0
        async with sending(url, receiver.urls[0]):
            await eventually(lambda: "max_queued_messages" in caplog.text and front.replays > 4)
            assert far.retained() == topics | {"t/gone": b"1"}
            front.full = False
            await holds(far, topics | {"t/new": b"2"})
    assert [topic for topic, kept, size in far.history() if kept and not size] == ["t/gone"]
