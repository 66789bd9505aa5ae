"""Brokers' limits and habits: Mosquitto's own where it has the setting, else behind a front."""

import asyncio
import ssl
import subprocess
import time

import mqtt5
import pytest

from aoi_service.connectors import Node
from aoi_service.connectors.mqtt.bridge import drain, feed
from aoi_service.reasons import Reason
from bench.harness.brokers import Mosquitto
from tests.connectors.mqtt.rig import Front, Only311, arrives, holds, running, subscribed, values
from tests.ends import both_ends, deliver, eventually, new_receiver, new_sender

MANY = {f"site/sensor-with-a-long-name/{n}": b"%d" % n for n in range(60)}


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


class Collector:
    """Stands in for a sender, so that only the broker's side sets the pace."""

    peer_is_released = False

    def __init__(self):
        self.values, self.urls = {}, []

    def is_queued(self, stream):
        return False

    def expiry_of(self, stream):
        return None

    def publish(self, stream, value, *_, **__):
        time.sleep(0.00005)  # A small computer.
        self.values[stream] = value

    def count(self, reason):
        pass


async def test_more_retained_topics_than_the_broker_would_queue_all_arrive(program, tmp_path):
    topics = {f"device/{n}/info": b"%500d" % n for n in range(12_500)}
    with Mosquitto(program, tmp_path, log_type="information") as broker:
        broker.publish_all(topics.items())
        async with running(feed(f"{broker.url}/#", sender := Collector())):
            await eventually(lambda: len(sender.values) == len(topics))
    assert sender.values == topics


async def test_a_broker_that_retains_nothing_gets_each_value_unretained(program, tmp_path, caplog):
    with Mosquitto(program, tmp_path, "retain_available false") as broker:
        async with (
            both_ends() as (sender, receiver),
            running(drain(broker.url, Node(reading=receiver))),
        ):
            await deliver(sender, {"a": b"1", "b": b"22"})
            await eventually(lambda: sorted(broker.history()) == [("a", False, 1), ("b", False, 2)])
    assert ["retains nothing" in line for line in warnings(caplog)] == [True]


@pytest.mark.parametrize(
    "setting",
    ["max_packet_size 1024", "max_packet_size 200", "max_qos 0", "max_inflight_messages 1"],
)
async def test_each_limit_in_the_connack_is_obeyed(program, tmp_path, caplog, setting):
    with Mosquitto(program, tmp_path, setting) as broker:
        async with both_ends() as (sender, receiver):
            await deliver(sender, MANY)
            async with running(drain(broker.url, Node(reading=receiver))):
                await eventually(lambda: len(broker.history()) == len(MANY))
        assert broker.log.read_text().count("Sending CONNACK") == 1
        assert sorted(broker.history()) == sorted((t, True, len(p)) for t, p in MANY.items())
    assert not warnings(caplog)


class Stating(Front):
    def __init__(self, broker, **limits):
        super().__init__(broker)
        self.limits, self.seen = limits, []

    def down(self, packet):
        if isinstance(packet, mqtt5.ConnAckPacket):
            self.client.write(mqtt5.ConnAckPacket(**self.limits).write())
        return not isinstance(packet, mqtt5.ConnAckPacket)

    def up(self, packet):
        self.seen.append(packet)
        return True


async def test_the_keep_alive_that_the_broker_sets_is_kept(broker):
    async with (
        Stating(broker, server_keep_alive=1) as front,
        new_receiver() as receiver,
        running(drain(front.url, Node(reading=receiver))),
    ):
        await eventually(lambda: mqtt5.PingReqPacket in map(type, front.seen), seconds=4)


async def test_a_broker_without_wildcards_gets_none_and_the_other_filters_work(broker, caplog):
    broker.publish_all([("plain", b"1"), ("wild/a", b"2")])
    async with (
        Stating(broker, wildcard_subscription_available=False) as front,
        both_ends() as (sender, receiver),
        running(feed(f"{front.url}/wild/#?filter=plain", Node(sender))),
    ):
        await eventually(lambda: "allows no wildcards" in caplog.text)
        await arrives(receiver, {"plain": b"1"})
    assert "#" not in repr(front.seen)


class LikeAws(Front):
    """It hangs up on over 8 filters in a request, and grants 50 in all."""

    granted = 0

    def up(self, packet):
        if isinstance(packet, mqtt5.SubscribePacket):
            if len(packet.topic_filters) > 8:
                raise ConnectionError
            self.granted += len(packet.topic_filters)
            if self.granted > 50:
                codes = [mqtt5.SubAckReasonCode.QUOTA_EXCEEDED] * len(packet.topic_filters)
                self.client.write(mqtt5.SubAckPacket(packet.packet_id, codes).write())
                return False
        return True


class HangsUpOnSubscribe(Front):
    def up(self, packet):
        if isinstance(packet, mqtt5.SubscribePacket):
            raise ConnectionError
        return True


class Discards(Front):
    """It passes over the first 45 messages, with no PUBACK."""

    left = 45

    def up(self, packet):
        if isinstance(packet, mqtt5.PublishPacket) and self.left:
            self.left -= 1
            return False
        return True


@pytest.mark.parametrize(
    ("habit", "said"),
    [(LikeAws, "watch some"), (HangsUpOnSubscribe, "watch some"), (Discards, "no PUBACK")],
)
async def test_the_sink_carries_on_past_limits_that_no_connack_states(broker, caplog, habit, said):
    async with habit(broker) as front, both_ends() as (sender, receiver):
        await deliver(sender, MANY)
        async with running(drain(front.url, Node(reading=receiver))):
            await holds(broker, MANY)
    assert said in caplog.text


async def test_a_source_may_have_more_filters_than_one_request_takes(broker):
    topics = {f"room-{n}/t": b"1" for n in range(12)}
    broker.publish_all([*topics.items(), ("other", b"no")])
    filters = "&".join(f"filter=room-{n}/#" for n in range(12))
    async with (
        LikeAws(broker) as front,
        both_ends() as (sender, receiver),
        running(feed(f"{front.url}?{filters}", Node(sender))),
    ):
        await arrives(receiver, topics)


class OverQuota(Front):
    over, refused = True, 0

    def up(self, packet):
        if isinstance(packet, mqtt5.PublishPacket) and self.over:
            self.refused += 1
            reason = mqtt5.PubAckReasonCode.QUOTA_EXCEEDED
            self.client.write(mqtt5.PubAckPacket(packet.packet_id, reason_code=reason).write())
            return False
        return True


@pytest.mark.parametrize("count", [1, 60])
async def test_a_value_refused_for_a_quota_is_tried_again_less_and_less_often(broker, count):
    topics = dict(list(MANY.items())[:count])
    async with OverQuota(broker) as front, both_ends() as (sender, receiver):
        await deliver(sender, topics)
        async with running(drain(front.url, Node(reading=receiver))):
            await eventually(lambda: front.refused)
            await asyncio.sleep(0.6)
            assert front.refused <= min(8 * count, 120)
            front.over = False
            await holds(broker, topics)
    assert receiver.core.dropped[Reason.SINK_ERROR] == front.refused


class HangsUpOn5(Front):
    def greet(self, connect):
        if b"MQTT\x05" in connect:
            raise ConnectionError


@pytest.mark.parametrize("habit", [Only311, HangsUpOn5])
async def test_both_halves_fall_back_to_mqtt_3(broker, caplog, habit):
    broker.publish("in", b"1", "-r")
    async with (
        habit(broker) as one,
        habit(broker) as other,
        both_ends() as (sender, receiver),
        running(feed(f"{one.url}/in", Node(sender))),
        running(drain(other.url, Node(reading=receiver))),
    ):
        await arrives(receiver, {"in": b"1"})
        await deliver(sender, {"out": b"x" * 300})
        await holds(broker, {"in": b"1", "out": b"x" * 300})
    assert caplog.text.count("(MQTT 3.1.1)") == 2
    assert "cannot use" not in caplog.text


class StillStarting(Front):
    def greet(self, connect):
        if self.connections == 1:
            raise ConnectionError


async def test_one_hang_up_does_not_cost_version_5(broker, caplog):
    async with (
        StillStarting(broker) as front,
        new_receiver() as receiver,
        running(drain(front.url, Node(reading=receiver))),
    ):
        await eventually(lambda: "connected to mqtt" in caplog.text)
    assert "(MQTT 5)" in caplog.text


async def test_a_policy_may_fix_the_client_id(program, tmp_path):
    (tmp_path / "acl").write_text("pattern readwrite %c/#\n")
    with Mosquitto(program, tmp_path, f"acl_file {tmp_path}/acl") as broker:
        broker.publish("boat 7/in", b"1", "-r", "-i", "boat 7")
        url = f"{broker.url}/boat 7/#?client_id=boat%207"
        async with both_ends() as (sender, receiver), running(feed(url, Node(sender))):
            await arrives(receiver, {"boat 7/in": b"1"})


async def test_a_private_ca_needs_no_key_usage_extension(program, tmp_path, monkeypatch):
    def make(name, *flags):
        request = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
        files = ["-out", f"{name}.pem", "-keyout", f"{name}.key"]
        command = [program("openssl"), *request.split(), *files, *flags]
        subprocess.run(command, check=True, capture_output=True, cwd=tmp_path)

    def as_strict_as_python_3_13(*args, usual=ssl.create_default_context, **options):
        context = usual(*args, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_strict_as_python_3_13)
    make("ca")
    leaf = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"]
    make("broker", "-CA", "ca.pem", "-CAkey", "ca.key", *leaf)
    settings = f"certfile {tmp_path}/broker.pem", f"keyfile {tmp_path}/broker.key"
    with Mosquitto(program, tmp_path, *settings) as broker:
        url = f"mqtts://127.0.0.1:{broker.port}?ca_file={tmp_path}/ca.pem"
        async with both_ends() as (sender, receiver), running(drain(url, Node(reading=receiver))):
            await deliver(sender, {"out": 1})
            await eventually(lambda: broker.received("out"))


class LikeEmqx(Front):
    """It keeps the first retained message back until `release`."""

    late = None

    def down(self, packet):
        if isinstance(packet, mqtt5.PublishPacket) and self.late is None:
            self.late = packet
            return False
        return True

    def release(self):
        self.client.write(self.late.write())


async def test_a_newer_value_that_was_shown_too_late_is_put_back(broker):
    async with new_receiver() as receiver, LikeEmqx(broker) as front:
        async with new_sender(receiver) as sender:
            await deliver(sender, {"pose": b"old"})
        stamp = f"another 1 {time.time():.6f}"
        broker.publish_all([("pose", b"new")], user_properties=[("aoi", stamp)], content_type="a/b")
        async with running(drain(front.url, Node(reading=receiver))):
            await holds(broker, {"pose": b"old"})
            front.release()
            await holds(broker, {"pose": b"new"})
    assert broker.read("pose", "%C %P").startswith(f"a/b aoi:{stamp} aoi-via:")


class Overtaken(LikeEmqx):
    """A newer message overtakes the first replay."""

    def __init__(self, broker):
        super().__init__(broker)
        self.publish, self.released = broker.publish, False

    def down(self, packet):
        if self.late is None and isinstance(packet, mqtt5.PublishPacket):
            self.publish("pose", b"new", "-r")
        elif isinstance(packet, mqtt5.PublishPacket) and not self.released:
            self.client.write(packet.write() + self.late.write())
            self.released = True
            return False
        return super().down(packet)


async def test_a_replay_that_comes_after_a_newer_message_is_put_right(broker):
    broker.publish("pose", b"old", "-r")
    async with (
        Overtaken(broker) as front,
        both_ends() as (sender, receiver),
        running(feed(f"{front.url}/#", Node(sender))),
    ):
        await eventually(lambda: front.released)
        broker.publish("after", b"1", "-r")
        await arrives(receiver, {"pose": b"new", "after": b"1"})


async def test_what_is_not_mqtt_is_named_and_an_unreadable_message_is_skipped(broker, caplog):
    async with (
        Front(broker) as front,
        both_ends() as (sender, receiver),
        running(feed(f"{front.url}/#", Node(sender))),
    ):
        await subscribed(broker)
        broker.publish("huge", b"x" * (3 << 20))
        await eventually(lambda: "'huge': it has 3145" in caplog.text)
        front.client.write(b"\x30\x03\x00\x01a")
        broker.publish("fine", b"1", "-r")
        await eventually(lambda: values(receiver) == {"fine": b"1"})
        assert (front.connections, sender.core.dropped[Reason.SOURCE_ERROR]) == (1, 2)
        front.client.write(b"\x20\xff\xff\xff\xff\xff")
        await eventually(lambda: "not MQTT" in caplog.text and front.connections == 2)
