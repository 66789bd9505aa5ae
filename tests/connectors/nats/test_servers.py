"""Several servers: a list in the URL, a cluster under TLS, and a leaf node."""

import socket
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_service.net.address import Url
from bench.harness.daemons import free_port
from bench.harness.nats import Nats
from tests.connectors.nats.rig import Receiver, contents, holds
from tests.ends import eventually


async def test_the_second_host_is_used_while_the_first_is_down(node):
    receiver = Receiver()
    receiver.put("s", 1, 1)
    async with receiver.feeding(f"nats://127.0.0.1:{free_port()},127.0.0.1:{node.port}/b"):
        await holds(node, {"s": b"1"})


async def test_under_tls_it_fails_over_to_a_node_that_it_was_told_of(program, tmp_path):
    pem, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=node"
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", pem, "-keyout", key]
    subprocess.run([program("openssl"), *request.split(), *files], check=True, capture_output=True)  # noqa: ASYNC221
    tls = f'tls {{ cert_file: "{pem}", key_file: "{key}" }}'
    ports = free_port(), free_port()
    routes = ", ".join(f"nats://127.0.0.1:{port}" for port in ports)
    one, other = (
        f"cluster {{ name: c, listen: 127.0.0.1:{p}, routes: [{routes}] }}" for p in ports
    )
    quick = tls, "jetstream: false", "trace: true"  # JetStream would take seconds to elect.
    with (
        Nats(program, tmp_path, one, *quick) as first,
        Nats(program, tmp_path, other, *quick) as second,
    ):
        await eventually(lambda: f":{second.port}".encode() in greeting(first))
        async with Receiver().feeding(f"natss://127.0.0.1:{first.port}/b?ca_file={pem}"):
            await eventually(lambda: "STREAM.INFO.KV_b" in first.log.read_text())
            first.stop()
            await eventually(lambda: '"name":"aoi"' in second.log.read_text().replace(" ", ""))


def greeting(node):
    with socket.create_connection(("127.0.0.1", node.port)) as sock:
        return sock.recv(4096)


def test_a_node_from_before_tls_must_have_the_name_that_the_user_gave():
    from aoi_service.connectors.nats.nodes import Servers

    servers = Servers([Url("natss", "hub.test", 1)])
    servers.learn(servers.next(), [("told.test", 2), ("192.0.2.1", 3)], [("forged.test", 4)])
    assert {each.host: each.name for each in (servers.next() for _ in range(4))} == {
        "hub.test": "hub.test",
        "told.test": "told.test",
        "192.0.2.1": "hub.test",
        "forged.test": "hub.test",
    }


@given(st.binary() | st.text('[]{}",:.1a').map(lambda t: b'INFO {"connect_urls":%b}' % t.encode()))
def test_any_greeting_gives_nodes_or_none(greeting):
    from aoi_service.connectors.nats.nodes import nodes_in

    assert all(host and 0 < port < 1 << 16 for host, port in nodes_in(greeting))


@pytest.fixture
def hub_and_leaf(program, tmp_path):
    def domain(name):
        return f'jetstream {{ store_dir: "{tmp_path / name}", domain: {name} }}'

    port = free_port()
    remote = f'leafnodes {{ remotes: [{{ url: "nats://127.0.0.1:{port}" }}] }}'
    with (
        Nats(program, tmp_path, domain("hub"), f"leafnodes {{ listen: 127.0.0.1:{port} }}") as hub,
        Nats(program, tmp_path, domain("leaf"), remote) as leaf,
    ):
        yield hub, leaf


async def test_a_domain_reaches_the_hubs_bucket_through_a_leaf(hub_and_leaf, caplog):
    hub, leaf = hub_and_leaf
    receiver = Receiver()
    receiver.put("s", 1, 1)
    receiver.put("gone", 1, 1)
    async with receiver.feeding(f"{leaf.url}/b?domain=hub"):
        await holds(hub, {"s": b"1", "gone": b"1"})
        receiver.put("s", 2, 2)
        receiver.put("gone", None, 2)
        await holds(hub, {"s": b"2", "gone": None})
    assert await contents(leaf, ["s"]) == {}
    async with receiver.feeding(f"{leaf.url}/b"):
        await eventually(lambda: "in the domain 'leaf': if it belongs in another" in caplog.text)
    async with receiver.feeding(f"{leaf.url}/b?domain=typo"):
        await eventually(lambda: "no server has the domain typo" in caplog.text)
