"""The manifests and the docs' commands, against a real API server: `make check-kubernetes`.

No node joins, so nothing is scheduled. The file's name keeps it out of `make test`.
"""

import contextlib
import json
import os
import re
import secrets
import shlex
import shutil
import subprocess
import time

import pytest
import yaml
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from aoi_service.net.keyfile import create_key
from bench.harness.daemons import free_port, wait_until
from tests.deploy.test_docs import ROOT, commands

MANIFEST = "deploy/kubernetes/receivers.yaml"
DOCUMENTED = [line for line in commands("deployment") if line.startswith("kubectl ")]
APPLY = next(line for line in DOCUMENTED if " apply " in line)


class Cluster:
    """Runs kubectl in `folder`, on the server started here and never on the user's own."""

    def __init__(self, folder, config):
        self.folder, self.namespace = folder, "default"
        self._environment = {"PATH": os.environ["PATH"], "HOME": folder, "KUBECONFIG": config}

    def attempt(self, line, given=None):
        command = [*shlex.split(line), "--namespace", self.namespace]
        options = {"cwd": self.folder, "env": self._environment, "text": True, "timeout": 60}
        return subprocess.run(command, input=given, capture_output=True, **options)

    def run(self, line, given=None):
        done = self.attempt(line, given)
        assert (done.returncode, done.stderr) == (0, ""), line  # a warning fails too
        return done.stdout

    def get(self, name):
        return json.loads(self.run(f"kubectl get {name} -o json"))

    def protocols(self):
        """Those of port 7400, in the Service and in the pods."""
        service = self.get("service/aoi-receiver")["spec"]["ports"]
        pod = self.get("deployment/aoi-receiver")["spec"]["template"]["spec"]["containers"][0]
        return [
            sorted(port["protocol"] for port in ports if port["name"] != "http")
            for ports in (service, pod["ports"])
        ]


@contextlib.contextmanager
def running(folder, program, flags):
    command = [program, *(f"--{name}={value}" for name, value in flags.items())]
    with (
        open(folder / f"{program}.log", "w") as log,
        subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def write_credentials(folder, port):
    """Writes the server's signing key and token, and returns the path of a kubeconfig for it."""
    key = ec.generate_private_key(ec.SECP256R1()).private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.TraditionalOpenSSL,
        serialization.NoEncryption(),
    )
    (folder / "signing.pem").write_bytes(key)
    token = secrets.token_hex(16)
    (folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
    server = {"server": f"https://127.0.0.1:{port}", "certificate-authority": "tls/apiserver.crt"}
    config = {
        "clusters": [{"name": "test", "cluster": server}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (folder / "kubeconfig").write_text(yaml.safe_dump(config))
    return folder / "kubeconfig"


@pytest.fixture(scope="module")
def kubeconfig(tmp_path_factory):
    if missing := [p for p in ("etcd", "kube-apiserver", "kubectl") if not shutil.which(p)]:
        packages = "conda-forge has them as etcd, kubernetes-server and kubernetes-client"
        pytest.exit(f"not on PATH: {', '.join(missing)}. {packages}.", returncode=1)
    folder, port = tmp_path_factory.mktemp("kubernetes"), free_port()
    clients, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    etcd = {
        "listen-client-urls": clients,
        "advertise-client-urls": clients,
        "listen-peer-urls": peers,
        "initial-advertise-peer-urls": peers,
        "initial-cluster": f"default={peers}",
    }
    api = {
        "etcd-servers": clients,
        "bind-address": "127.0.0.1",
        "advertise-address": "127.0.0.1",
        "endpoint-reconciler-type": "none",  # the others refuse a loopback address
        "secure-port": port,
        "cert-dir": "tls",
        "token-auth-file": "tokens.csv",
        "authorization-mode": "RBAC",
        "service-account-issuer": "https://127.0.0.1",
        "service-account-key-file": "signing.pem",
        "service-account-signing-key-file": "signing.pem",
        "service-cluster-ip-range": "192.0.2.0/24",
    }
    config = write_credentials(folder, port)
    with running(folder, "etcd", etcd) as store, running(folder, "kube-apiserver", api) as server:

        def is_ready():
            assert (store.poll(), server.poll()) == (None, None), f"see the logs in {folder}"
            time.sleep(0.3)  # each try starts a process
            return Cluster(folder, config).attempt("kubectl get --raw /readyz").returncode == 0

        wait_until(is_ready, "the API server", timeout=90)
        yield config


@pytest.fixture
def cluster(kubeconfig, tmp_path):
    """A new namespace, which admits only pods that meet the strictest security standard."""
    shutil.copytree(ROOT / "deploy", tmp_path / "deploy")
    cluster, name = Cluster(tmp_path, kubeconfig), f"test-{secrets.token_hex(4)}"
    labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
    namespace = {"apiVersion": "v1", "kind": "Namespace"}
    cluster.run(
        "kubectl create -f -",
        json.dumps(namespace | {"metadata": {"name": name, "labels": labels}}),
    )
    cluster.namespace = name
    return cluster


def test_the_documented_commands_give_the_pods_what_they_mount(cluster):
    create_key(cluster.folder / "aoi.key")
    (cluster.folder / "nats.password").write_text("p0123\n")
    for line in DOCUMENTED:
        cluster.run(line)
    template = cluster.get("deployment/aoi-receiver")["spec"]["template"]
    config, key, nats = template["spec"]["volumes"]
    settings = cluster.get(f"configmap/{config['configMap']['name']}")["data"]["receiver.toml"]
    (file,) = cluster.get(f"secret/{key['secret']['secretName']}")["data"]
    assert file.endswith(".key")
    assert 'key-dir = "/keys"' in settings
    (file,) = cluster.get(f"secret/{nats['secret']['secretName']}")["data"]
    assert f"/etc/nats/{file}" in settings

    cluster.run("kubectl create serviceaccount default")  # a controller's job
    template["metadata"]["name"] = "receiver"
    cluster.run("kubectl create -f -", json.dumps({"apiVersion": "v1", "kind": "Pod", **template}))
    for name in ("service/aoi-receiver", "service/aoi-metrics", "pdb/aoi-receiver"):
        selector = cluster.get(name)["spec"]["selector"]
        labels = ",".join(map("=".join, selector.get("matchLabels", selector).items()))
        assert cluster.run(f"kubectl get pods -l {labels} -o name") == "pod/receiver\n"


def test_applying_again_changes_nothing(cluster):
    cluster.run(APPLY)
    cluster.run(APPLY.replace(" apply ", " diff "))


@pytest.mark.parametrize("first", [APPLY, f"kubectl apply -f {MANIFEST}"], ids=["docs", "plain"])
@pytest.mark.parametrize(("gone", "kept"), [("udp", "TCP"), ("tcp", "UDP")])
@pytest.mark.parametrize("from_pods", [False, True])
def test_a_port_can_be_removed_and_put_back(cluster, first, gone, kept, from_pods):
    both = ["TCP", "UDP"]
    assert cluster.attempt(first).returncode == 0
    path = cluster.folder / MANIFEST
    whole = path.read_text()
    field = r"\w+" if from_pods else "port"
    path.write_text(re.sub(rf".*name: {gone}, {field}: 7400.*\n", "", whole))
    cluster.run(APPLY)
    assert cluster.protocols() == [[kept], [kept] if from_pods else both]
    path.write_text(whole)
    cluster.run(APPLY)
    assert cluster.protocols() == [both, both]
