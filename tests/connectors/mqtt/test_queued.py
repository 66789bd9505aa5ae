"""Events and commands across the bridge."""

import asyncio
import contextlib

import mqtt5
import pytest

from aoi_service.errors import RefusedError
from aoi_service.protocol.streams.guarantees import Guarantees
from aoi_service.reasons import Reason
from tests.connectors.mqtt.rig import Front, Only311, holds, receiving, sending, subscribed
from tests.ends import eventually, new_sender, waiting


class Tap(Front):
    """It notes the messages that the sink sends. `verdict` may refuse one, or hang up."""

    def __init__(self, broker, verdict=lambda packet: None):
        super().__init__(broker)
        self.sent, self.passed, self._verdict = [], [], verdict

    def up(self, packet):
        if not isinstance(packet, mqtt5.PublishPacket):
            return True
        self.sent.append(packet)
        if refusal := self._verdict(packet):
            self.client.write(mqtt5.PubAckPacket(packet.packet_id, reason_code=refusal).write())
            return False
        self.passed.append(packet)
        return True


def payloads(packets):
    return [packet.payload for packet in packets]


def missed(packet):
    return dict(packet.user_properties).get("aoi-missed")


@contextlib.asynccontextmanager
async def publishing(url, **guarantees):
    async with receiving(url) as receiver, new_sender(receiver, **guarantees) as sender:
        yield sender, receiver


@pytest.mark.parametrize("option", ["", "?retain=as-published"])
async def test_every_message_crosses_once_in_order_with_its_retain_flag(near, far, option):
    queued = {"guarantees": Guarantees.of(queue=["t/*"])}
    async with (
        receiving(far.url) as receiver,
        sending(f"{near.url}/t/#{option}", receiver.urls[0], **queued) as sender,
    ):
        await subscribed(near, 2)
        await asyncio.sleep(0.2)
        presses = [(f"t/{n % 3}", b"x" * (n // 6)) for n in range(60)]
        near.publish_all([("t/0", b"kept"), ("t/gone", b"1"), ("t/gone", b"22"), ("t/gone", b"")])
        near.publish_all(presses, retain=False)
        await eventually(lambda: len(far.history()) >= 64)
        await sender.flush()
        assert far.history() == near.history()
        await holds(far, {"t/0": b"kept"})


async def test_a_retained_value_is_put_back_only_if_the_broker_has_lost_it(near, far):
    queued = {"guarantees": Guarantees.of(queue=["t/*"])}
    near.publish_all([("t/mode", b"auto")])
    async with (
        Tap(far) as tap,
        receiving(tap.url) as receiver,
        sending(f"{near.url}/t/#", receiver.urls[0], **queued),
    ):
        await holds(far, {"t/mode": b"auto"})
        await subscribed(far)
        tap.client.close()
        await subscribed(far, 2)
        near.publish_all([("t/event", b"x")], retain=False)
        await eventually(lambda: len(tap.sent) > 1)
        far.restart()
        await holds(far, {"t/mode": b"auto"})
        assert payloads(tap.sent) == [b"auto", b"x", b"auto"]


async def test_while_the_broker_is_away_events_wait_and_commands_expire(far):
    far.stop()
    settings = {"queue": ["event", "cmd"], "expire": {"cmd": "1s", "set": "1s"}}
    async with Tap(far) as tap, publishing(tap.url, **settings) as (sender, receiver):
        for name, value in ("cmd", b"late"), ("set", b"late"), ("event", b"1"), ("event", b"2"):
            sender.publish(name, value)
        await eventually(lambda: "set" in receiver.held and receiver.held["set"].expired)
        assert waiting(sender) >= 2
        far.start()
        await sender.flush()
        sender.publish("cmd", b"in time")
        await eventually(lambda: len(tap.sent) == 3)
        assert payloads(tap.sent) == [b"1", b"2", b"in time"]
        assert [missed(each) for each in tap.sent] == [None, None, "1"]
        assert not any(each.retain for each in tap.sent)


async def test_a_broker_keeps_no_value_past_its_expiry(far):
    expire = {"short": "1900ms", "long": "1min"}
    async with Tap(far) as tap, publishing(tap.url, expire=expire) as (sender, _):
        for number, name in enumerate(["short", "short", "long"], 1):
            sender.publish(name, number)
            await eventually(lambda number=number: len(tap.sent) == number)
        short, _, long = tap.sent
        assert (int(short.qos), short.retain, int(long.qos), long.retain) == (0, False, 1, False)
        assert 30 < long.message_expiry_interval < 59


async def test_a_full_quota_is_waited_out_and_a_forbidden_message_leaves_a_gap(far):
    codes = mqtt5.PubAckReasonCode
    refusals = {b"1": [codes.QUOTA_EXCEEDED], b"2": [codes.NOT_AUTHORIZED]}

    def verdict(packet):
        return (refusals.get(packet.payload) or [None]).pop()

    async with Tap(far, verdict) as tap, publishing(tap.url, queue=["e"]) as (sender, receiver):
        for number in range(4):
            sender.publish("e", number)
        with pytest.raises(RefusedError, match="given up"):
            await sender.flush()
        assert payloads(tap.passed) == [b"0", b"1", b"3"]
        assert missed(tap.passed[-1]) == "1"
        assert receiver.core.dropped[Reason.SINK_ERROR] == 2


@pytest.mark.parametrize(("expire", "tries"), [({}, 3), ({"e": "1min"}, 1)])
async def test_a_message_in_doubt_goes_again_only_without_an_expiry(far, expire, tries):
    def verdict(packet):
        if packet.payload == b"0":
            raise ConnectionError

    async with (
        Tap(far, verdict) as tap,
        publishing(tap.url, queue=["e"], expire=expire) as (sender, _),
    ):
        sender.publish("e", 0)
        sender.publish("e", 1)
        with pytest.raises(RefusedError, match="given up"):
            await sender.flush()
        assert payloads(tap.sent) == [b"0"] * tries + [b"1"]
        assert missed(tap.sent[-1]) == "1"


@pytest.mark.parametrize("front", [Front, Only311])
async def test_a_command_that_was_retained_before_the_start_does_not_cross(
    near, far, front, caplog
):
    near.publish_all([("cmd/drive", b"old")])
    expiring = {"guarantees": Guarantees.of(queue=["cmd/*"], expire={"cmd/*": "1min"})}
    async with (
        front(near) as relay,
        receiving(far.url) as receiver,
        sending(f"{relay.url}/cmd/#", receiver.urls[0], **expiring),
    ):
        await eventually(lambda: "may be older than its expiry" in caplog.text)
        near.publish_all([("cmd/arm", b"newer")], retain=False)
        await eventually(far.history)
        assert far.history() == [("cmd/arm", False, 5)]


async def test_equal_presses_are_told_from_the_copies_that_overlapping_filters_bring(near, far):
    queued = {"guarantees": Guarantees.of(queue=["t/*"])}
    async with (
        receiving(far.url) as receiver,
        sending(f"{near.url}/t/#?filter=t/%2B", receiver.urls[0], **queued),
    ):
        await subscribed(near, 3)
        near.publish_all([*[("t/button", b"x")] * 3, ("t/end", b"")], retain=False)
        await eventually(lambda: far.received("t/end"))
        assert far.received("t/button") == 3
