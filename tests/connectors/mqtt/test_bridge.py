"""Each half of the bridge in this process, against a real Mosquitto."""

import asyncio
import signal
import subprocess
import time

import mqtt5
import psutil
import pytest

from aoi_service.connectors import Node
from aoi_service.connectors.mqtt.bridge import drain, feed
from aoi_service.reasons import Reason
from bench.harness.brokers import Mosquitto
from bench.harness.daemons import free_port
from tests.connectors.mqtt.rig import Front, arrives, holds, running
from tests.ends import both_ends, deliver, eventually, new_receiver, new_sender


async def test_payloads_stay_bytes_and_other_values_become_json(broker):
    async with (
        both_ends() as (sender, receiver),
        running(drain(broker.url, Node(reading=receiver))),
    ):
        await deliver(sender, {"raw": bytes(range(256)), "a/°C": {"t": 21.5}, "text": "hi"})
        await holds(broker, {"raw": bytes(range(256)), "a/°C": b'{"t": 21.5}', "text": b'"hi"'})
        await deliver(sender, {"raw": b"", "text": None})
        await holds(broker, {"a/°C": b'{"t": 21.5}', "text": b"null"})


async def test_what_cannot_be_published_is_reported_and_blocks_nothing(program, tmp_path, caplog):
    (tmp_path / "acl").write_text("topic deny denied\ntopic readwrite #\n")
    settings = "max_packet_size 900", f"acl_file {tmp_path}/acl"
    bad = dict.fromkeys(["a+b", "#", "$SYS/x", "nul\0", "\x85", "\uffff", "/" * 255, "denied"], 1)
    bad["large"] = b"x" * 1000
    with Mosquitto(program, tmp_path, *settings) as broker:
        async with (
            both_ends() as (sender, receiver),
            running(drain(broker.url, Node(reading=receiver))),
        ):
            await deliver(sender, {**bad, "good": 1})
            await holds(broker, {"good": b"1"})
            await eventually(lambda: receiver.core.dropped[Reason.SINK_ERROR] >= len(bad))
    for cause in ("cannot be an MQTT topic", "takes packets of 900", "refuses a message"):
        assert cause in caplog.text
    assert "was lost" not in caplog.text


class HangsUpOnLarge(Front):
    def up(self, packet):
        if isinstance(packet, mqtt5.PublishPacket) and len(packet.payload) > 500:
            raise ConnectionError
        return True


@pytest.mark.parametrize("hangs_up", [True, False])
async def test_a_message_that_is_too_large_is_held_back(program, tmp_path, caplog, hangs_up):
    said = "'large' has 600 bytes" if hangs_up else "'large' (packet too large)"
    with Mosquitto(program, tmp_path, "message_size_limit 500") as broker:
        async with (
            HangsUpOnLarge(broker) as front,
            both_ends() as (sender, receiver),
            running(drain((front if hangs_up else broker).url, Node(reading=receiver))),
        ):
            await deliver(sender, {"before": 1, "large": b"x" * 600, "after": 2})
            await eventually(lambda: said in caplog.text)
            await holds(broker, {"before": b"1", "after": b"2"})
            await deliver(sender, {"large": b"small"})
            await holds(broker, {"before": b"1", "large": b"small", "after": b"2"})


async def test_a_broker_that_returns_gets_each_newest_value_and_no_backlog(broker):
    async with new_receiver() as receiver, running(drain(broker.url, Node(reading=receiver))):
        async with new_sender(receiver) as sender:
            await deliver(sender, {"still": 0, "busy": 0})
            await holds(broker, {"still": b"0", "busy": b"0"})
            broker.stop()
            for value in range(50):
                await deliver(sender, {"busy": value})
        broker.start()
        await holds(broker, {"still": b"0", "busy": b"49"})
        assert broker.received("busy") == 1


async def test_a_stalled_broker_holds_up_no_ack_and_queues_only_what_is_in_flight(broker):
    async with (
        both_ends() as (sender, receiver),
        running(drain(broker.url, Node(reading=receiver))),
    ):
        await deliver(sender, {"busy": 0})
        await holds(broker, {"busy": b"0"})
        broker.process.send_signal(signal.SIGSTOP)
        for value in range(300):
            await deliver(sender, {"busy": value})
        broker.process.send_signal(signal.SIGCONT)
        await holds(broker, {"busy": b"299"})
        assert broker.received("busy") <= 22


async def test_stopping_hands_over_the_last_value(broker):
    async with (
        both_ends() as (sender, receiver),
        running(drain(broker.url, Node(reading=receiver))),
    ):
        await eventually(lambda: "Sending CONNACK" in broker.log.read_text())
        await deliver(sender, {"last": 1})
    assert broker.retained() == {"last": b"1"}


@pytest.mark.parametrize("turns", range(8))
async def test_stopping_just_as_the_broker_goes_still_stops(broker, turns):
    broker.publish("in", b"1", "-r")
    async with both_ends() as (sender, receiver):
        task = asyncio.create_task(feed(f"{broker.url}/#", Node(sender)))
        await arrives(receiver, {"in": b"1"})
        broker.stop()
        for _ in range(turns):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task], timeout=5)
        assert task.cancelled()


async def leave_value(receiver, value):
    async with new_sender(receiver) as sender:
        await deliver(sender, {"pose": value})


async def test_the_receiver_that_was_left_does_not_overwrite_when_it_connects(broker):
    async with new_receiver() as old, new_receiver() as new:
        await leave_value(old, "old")
        await leave_value(new, "new")
        async with running(drain(broker.url, Node(reading=new))):
            await holds(broker, {"pose": b'"new"'})
        async with running(drain(broker.url, Node(reading=old))):
            await eventually(lambda: broker.log.read_text().count("Received UNSUBSCRIBE") >= 3)
        assert broker.received("pose") == 1


async def test_the_receiver_that_was_left_stays_quiet_until_the_sender_is_back(broker):
    async with (
        new_receiver() as old,
        new_receiver() as new,
        running(drain(broker.url, Node(reading=old))),
        running(drain(broker.url, Node(reading=new))),
    ):
        await leave_value(old, "old")
        await holds(broker, {"pose": b'"old"'})
        await leave_value(new, "new")
        await holds(broker, {"pose": b'"new"'})
        await eventually(lambda: broker.log.read_text().count("Received UNSUBSCRIBE") >= 3)
        broker.restart()
        await holds(broker, {"pose": b'"new"'})
        await leave_value(old, "back")
        await holds(broker, {"pose": b'"back"'})
        assert broker.received("pose") == 2


def publish_stamped(broker, payload, when):
    stamp = ["-D", "publish", "user-property", "aoi", f"another 1 {when}"]
    broker.publish("pose", payload, "-r", "-V", "5", *stamp)


async def test_an_older_message_that_crossed_ours_is_put_right(broker):
    async with new_receiver() as receiver, running(drain(broker.url, Node(reading=receiver))):
        await leave_value(receiver, "new")
        await holds(broker, {"pose": b'"new"'})
        publish_stamped(broker, b"old", time.time() - 60)
        await holds(broker, {"pose": b'"new"'})


async def test_a_receiver_whose_clock_is_ahead_cannot_keep_the_topic(broker):
    publish_stamped(broker, b"old", time.time() + 3600)
    async with (
        both_ends() as (sender, receiver),
        running(drain(broker.url, Node(reading=receiver))),
    ):
        await deliver(sender, {"pose": "new"})
        await holds(broker, {"pose": b'"new"'})


async def test_topics_that_match_become_streams(broker, caplog):
    broker.publish("site/1/temp", b"\xff\x00retained", "-r")
    url = f"{broker.url}/site/+/#"
    async with both_ends() as (sender, receiver), running(feed(url, Node(sender))):
        await arrives(receiver, {"site/1/temp": b"\xff\x00retained"})
        broker.publish("other/1", b"no")
        broker.publish("site/big", b"x" * 1_500_000)
        broker.publish("site/" + "long" * 80, b"no")
        broker.publish("site/2/temp", b"")
        await arrives(receiver, {"site/1/temp": b"\xff\x00retained", "site/2/temp": b""})
    assert sender.core.dropped[Reason.OVERSIZE] == sender.core.dropped[Reason.SOURCE_ERROR] == 1
    assert "'site/big'" in caplog.text


async def test_a_replayed_retained_message_is_neither_restamped_nor_brought_back(program, tmp_path):
    settings = "persistence true", f"persistence_location {tmp_path}/"
    with Mosquitto(program, tmp_path, *settings) as broker:
        broker.publish("same", b"0", "-r")
        async with (
            both_ends() as (sender, receiver),
            running(feed(f"{broker.url}/#", Node(sender))),
        ):
            await arrives(receiver, {"same": b"0"})
            born = sender.core.slots["same"].born
            broker.publish("mixed", b"retained", "-r")
            broker.publish("mixed", b"newer")
            await arrives(receiver, {"same": b"0", "mixed": b"newer"})
            broker.process.terminate()
            broker.process.wait()
            broker.start()
            broker.publish("missed", b"1", "-r")
            await arrives(receiver, {"same": b"0", "mixed": b"newer", "missed": b"1"})
            assert broker.retained()["mixed"] == b"retained"
            assert sender.core.slots["same"].born == born
            broker.publish("same", b"0", "-r")
            await eventually(lambda: sender.core.slots["same"].born > born)


@pytest.fixture
def guarded(program, tmp_path):
    """A broker that wants TLS, a client's certificate and a password."""
    pem, key, passwords = (tmp_path / name for name in ("cert.pem", "key.pem", "passwords"))
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=broker"
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", pem, "-keyout", key]
    subprocess.run([program("openssl"), *request.split(), *files], check=True, capture_output=True)
    subprocess.run(
        [program("mosquitto_passwd"), "-c", "-b", passwords, "me", "hunter2"], check=True
    )
    settings = [f"cafile {pem}", f"certfile {pem}", f"keyfile {key}", "require_certificate true"]
    settings += ["allow_anonymous false", f"password_file {passwords}"]
    flags = ["--cafile", pem, "--cert", pem, "--key", key, "-u", "me", "-P", "hunter2"]
    with Mosquitto(program, tmp_path, *settings, client_flags=flags) as broker:
        broker.files = f"cert_file={pem}&key_file={key}&ca_file={pem}"
        yield broker


async def test_both_halves_log_in_over_tls(guarded, tmp_path):
    (tmp_path / "password").write_text("hunter2\n")
    url = f"mqtts://me@127.0.0.1:{guarded.port}"
    options = f"?password_file={tmp_path}/password&{guarded.files}"
    guarded.publish("in", b"x" * 100_000, "-r")
    async with both_ends("tcp") as (sender, receiver):
        async with running(feed(f"{url}/in{options}", Node(sender))):
            await arrives(receiver, {"in": b"x" * 100_000})
        async with running(drain(url + options, Node(reading=receiver))):
            await deliver(sender, {"out": b"y" * 100_000})
            await holds(guarded, {"in": b"x" * 100_000, "out": b"y" * 100_000})


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("mqtts://me:hunter3@127.0.0.1:{port}?{files}", "check the user and the password"),
        ("mqtts://me:hunter2@127.0.0.1:{port}", "not trusted"),
        ("mqtts://me:hunter2@localhost:{port}?{files}", "not trusted"),
        ("mqtt://me:hunter2@127.0.0.1:{port}", "mqtts://"),
        ("mqtt://me:hunter2@127.0.0.1:{closed}", "refused"),
    ],
)
async def test_a_failure_is_logged_once_and_leaks_nothing(guarded, caplog, url, cause):
    url = url.format(port=guarded.port, files=guarded.files, closed=free_port())
    async with new_receiver() as receiver:
        before = psutil.Process().num_fds()
        async with running(drain(url, Node(reading=receiver))):
            await eventually(lambda: receiver.core.dropped[Reason.SINK_ERROR] >= 8)
            assert psutil.Process().num_fds() <= before + 2
    assert caplog.text.count("cannot use") == 1
    assert cause in caplog.text
    assert "hunter" not in caplog.text
