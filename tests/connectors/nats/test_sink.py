import signal
import subprocess
import tracemalloc

import psutil
import pytest

from aoi_service.connectors import Node
from aoi_service.connectors.nats.bridge import drain
from aoi_service.connectors.nats.keys import key_of
from aoi_service.reasons import Reason
from bench.harness.brokers import Mosquitto
from bench.harness.daemons import free_port
from bench.harness.nats import Nats
from tests.connectors.mqtt.rig import running
from tests.connectors.nats.rig import Receiver, contents, holds, reading, writes
from tests.ends import both_ends, deliver, eventually


def errors(receiver):
    return receiver.driver.core.dropped[Reason.SINK_ERROR]


async def test_values_of_any_name_are_kept_and_removed(node):
    odd = ["a.b", "*", ">", "a/>", "a b\r\nPUB x 0", "/" * 255, "é" * 127, "$KV", "A", "a"]
    values = {"robot-7/level": {"x": 1.5}, "raw": b"\xff\r\n", "empty": b"", "text": "on"}
    async with (
        both_ends() as (sender, receiver),
        running(drain(f"{node.url}/b", Node(reading=receiver))),
    ):
        await deliver(sender, values | {name: name.encode() for name in odd})
        kept = {"robot-7.level": b'{"x": 1.5}', "raw": b"\xff\r\n", "empty": b"", "text": b'"on"'}
        await holds(node, kept | {key_of(name): name.encode() for name in odd})
        sender.remove("raw")
        receiver.discard("text")
        await holds(node, {"raw": None, "text": None})
        await deliver(sender, {"raw": 1, "text": 2})
        await holds(node, {"raw": b"1", "text": b"2"})
        assert not receiver.core.dropped[Reason.SINK_ERROR]


async def test_a_frozen_server_delays_no_ack_and_then_gets_only_the_newest(node, monkeypatch):
    monkeypatch.setattr("aoi_service.connectors.nats.session.PATIENCE", 0.5)
    async with (
        both_ends() as (sender, receiver),
        running(drain(f"{node.url}/b", Node(reading=receiver))),
    ):
        await deliver(sender, {"s": 0, "ended": 0})
        await holds(node, {"s": b"0", "ended": b"0"})
        node.process.send_signal(signal.SIGSTOP)
        sender.remove("ended")
        for value in range(1, 51):
            await deliver(sender, {"s": value})
        await eventually(lambda: receiver.core.dropped[Reason.SINK_ERROR])
        node.process.send_signal(signal.SIGCONT)
        await holds(node, {"s": b"50", "ended": None})
        assert await writes(node) <= 6


async def test_an_absent_server_costs_no_memory():
    receiver = Receiver()
    async with receiver.feeding(f"nats://127.0.0.1:{free_port()}/b"):
        await eventually(lambda: errors(receiver))
        tracemalloc.start()
        for seq in range(1, 2001):
            receiver.put(f"s{seq % 10}", bytes(1000), seq)
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert held < 50_000


async def test_deletions_that_wait_have_a_limit(node, monkeypatch, caplog):
    monkeypatch.setattr("aoi_service.connectors.nats.sink.MAX_STREAMS", 2)
    receiver = Receiver()
    async with receiver.feeding(f"{node.url}/b"):
        for name in "xyz":
            receiver.put(name, None, 1)
        await holds(node, {"x": None, "y": None})
    assert "2 deletions wait" in caplog.text


@pytest.mark.parametrize("how", ["store lost", "bucket deleted"])
async def test_a_new_bucket_is_filled_for_the_senders_that_are_there(node, how):
    receiver = Receiver()
    receiver.put("away", 1, 1, "b")
    receiver.put("here", 1, 1)
    async with receiver.feeding(f"{node.url}/b"):
        await holds(node, {"away": b"1", "here": b"1"})
        receiver.put("last", 1, 1)
        await holds(node, {"last": b"1"})
        receiver.peers["b"].gone = True
        if how == "store lost":
            node.stop()
            node.wipe()
            node.start()
        else:
            async with reading(node) as jetstream:
                await jetstream.delete_key_value("b")
        await holds(node, {"here": b"1", "last": b"1"})
        assert await contents(node, ["away"]) == {}
        receiver.peers["b"].gone = False
        await holds(node, {"away": b"1"})


async def test_more_streams_than_fit_in_flight(node):
    receiver = Receiver()
    for index in range(700):
        receiver.put(f"s/{index}", index, 1)
    async with receiver.feeding(f"{node.url}/b"):
        await holds(node, {"s.699": b"699"})
    assert await writes(node) == 700


async def test_a_value_over_the_limit_is_skipped_and_the_connection_stays(node, caplog):
    receiver = Receiver()
    largest = bytes((1 << 20) - 200)
    receiver.put("over", largest + b"x", 1)
    receiver.put("fits", largest, 1)
    async with receiver.feeding(f"{node.url}/b?replicas=1"):
        await holds(node, {"fits": largest})
        assert errors(receiver) == 1
        receiver.put("over", 2, 2)
        await holds(node, {"over": b"2"})
    assert "'over' has 1048377 bytes" in caplog.text


async def test_a_full_bucket_is_tried_again_and_keeps_its_settings(node, caplog):
    receiver = Receiver()
    async with reading(node) as jetstream:
        bucket = await jetstream.create_key_value(bucket="b", max_bytes=2000)
        await bucket.put("filler", bytes(1500))
        async with receiver.feeding(f"{node.url}/b?replicas=3"):
            receiver.put("s", bytes(1000), 1)
            await eventually(lambda: errors(receiver) >= 2)
            await jetstream.purge_stream("KV_b")
            await holds(node, {"s": bytes(1000)})
    assert "refuses the stream 's' (maximum bytes exceeded)" in caplog.text
    assert "already exists with replicas=1" in caplog.text
    assert "cannot use" not in caplog.text


async def test_a_forbidden_key_holds_up_no_other(program, tmp_path, caplog):
    denied = '"$KV.b.Secret", "$JS.API.CONSUMER.>"'
    user = f"{{ user: me, password: pw, permissions: {{ publish: {{ deny: [{denied}] }} }} }}"
    receiver = Receiver()
    receiver.put("Secret", 1, 1)
    receiver.put("open", 1, 1)
    with Nats(program, tmp_path, f"authorization {{ users: [{user}] }}") as node:
        async with receiver.feeding(f"nats://me:pw@127.0.0.1:{node.port}/b"):
            await holds(node, {"open": b"1"}, user="me", password="pw")
            await eventually(lambda: errors(receiver) >= 2)
    assert "may not publish to $KV.b.Secret" in caplog.text
    assert "cannot use" not in caplog.text


@pytest.fixture(scope="module")
def guarded(program, tmp_path_factory):
    """A node that wants TLS, a client's certificate and a password."""
    folder = tmp_path_factory.mktemp("guarded")
    pem, key = folder / "cert.pem", folder / "key.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=node"
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", pem, "-keyout", key]
    subprocess.run([program("openssl"), *request.split(), *files], check=True, capture_output=True)
    tls = f'tls {{ cert_file: "{pem}", key_file: "{key}", ca_file: "{pem}", verify: true }}'
    with Nats(program, folder, tls, "authorization { user: me, password: hunter2 }") as node:
        node.files, node.pem = f"cert_file={pem}&key_file={key}&ca_file={pem}", pem
        yield node


async def test_it_logs_in_over_tls(guarded, tmp_path):
    (tmp_path / "password").write_text("hunter2\n")
    options = f"password_file={tmp_path}/password&{guarded.files}"
    receiver = Receiver()
    receiver.put("s", 1, 1)
    async with receiver.feeding(f"natss://me@127.0.0.1:{guarded.port}/b?{options}"):
        await holds(guarded, {"s": b"1"}, authority=guarded.pem, user="me", password="hunter2")


async def test_it_logs_in_with_a_token(program, tmp_path):
    receiver = Receiver()
    receiver.put("s", 1, 1)
    with Nats(program, tmp_path, "authorization { token: hunter2 }") as node:
        async with receiver.feeding(f"nats://hunter2@127.0.0.1:{node.port}/b"):
            await holds(node, {"s": b"1"}, token="hunter2")


async def fails(url, caplog):
    """The log, once it has been shown to be short and to have no secret."""
    receiver = Receiver()
    before = psutil.Process().num_fds()
    async with receiver.feeding(url):
        await eventually(lambda: errors(receiver) >= 4)
        assert psutil.Process().num_fds() <= before + 1
    assert caplog.text.count("cannot use") == 1
    assert "hunter" not in caplog.text
    return caplog.text


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("natss://me:hunter3@127.0.0.1:{port}/b?{files}", "check the user and the password"),
        ("natss://me:hunter2@127.0.0.1:{port}/b", "not trusted"),
        ("natss://me:hunter2@localhost:{port}/b?{files}", "not trusted"),
        ("nats://me:hunter2@127.0.0.1:{closed}/b", "refused|Connect call failed"),
        ("natss://me:hunter2@127.0.0.1:{port}/c?replicas=3&{files}", "cannot make the bucket"),
    ],
)
async def test_a_failure_is_logged_once_and_leaks_nothing(guarded, caplog, url, cause):
    url = url.format(port=guarded.port, files=guarded.files, closed=free_port())
    log = await fails(url, caplog)
    assert any(each in log for each in cause.split("|"))


async def test_a_password_is_never_sent_without_the_tls_that_was_asked_for(node, caplog):
    assert "offers no TLS" in await fails(f"natss://me:hunter2@127.0.0.1:{node.port}/b", caplog)


async def test_a_server_without_jetstream_is_named(program, tmp_path, caplog):
    with Nats(program, tmp_path, "jetstream: false") as node:
        assert "JetStream is off" in await fails(f"{node.url}/b", caplog)


async def test_the_port_of_another_kind_of_server(program, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("aoi_service.connectors.nats.session.PATIENCE", 0.1)
    with Mosquitto(program, tmp_path) as broker:
        assert "check the port" in await fails(f"nats://127.0.0.1:{broker.port}/b", caplog)
