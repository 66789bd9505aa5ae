"""Everything in deploy/ is accepted by the program that will read it."""

import configparser
import json
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from aoi_service.cli import daemon, main
from aoi_service.net.keyfile import create_key

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
UNITS = sorted(DEPLOY.glob("systemd/*.service"))
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
MANIFESTS = list(yaml.safe_load_all((DEPLOY / "kubernetes/receivers.yaml").read_text()))
NATS = list(yaml.safe_load_all((DEPLOY / "kubernetes/nats.yaml").read_text()))


def output_of(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture
def host(tmp_path, monkeypatch, capsys):
    """Runs a command line up to the point where it would open a socket, under a scratch root."""

    class Host:
        def moved(self, text):
            return re.sub(r"(?<![\w/])/(etc|keys|var)\b", rf"{tmp_path}/\1", text)

        def put(self, path, text):
            path = Path(self.moved(path))
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(self.moved(text))

        def accepts(self, args):
            status = main.run([self.moved(arg) for arg in args])
            assert status == 0, capsys.readouterr().err

    monkeypatch.setattr(daemon, "run", lambda coroutine: coroutine.close())
    for folder in ("keys", "etc/aoi", "etc/aoi/keys"):
        (tmp_path / folder).mkdir(parents=True)
        create_key(tmp_path / folder / "aoi.key")
    return Host()


def with_each_example(config):
    """The config, and then the config with each `#key = value` line in force."""
    yield config
    for line, key in re.findall(r"^#(([\w-]+) = .*)", config, re.MULTILINE):
        yield re.sub(rf"^{key} = .*", "", config, flags=re.MULTILINE) + line + "\n"


def test_the_check_itself_can_fail(host):
    host.put("/etc/aoi/bad.toml", 'url = "udp://127.0.0.1:7400"\nsorce = "system"')
    with pytest.raises(AssertionError, match="sorce"):
        host.accepts(["send", "--config", "/etc/aoi/bad.toml"])


@pytest.mark.parametrize(("role", "verb"), [("sender", "send"), ("receiver", "receive")])
def test_each_unit_and_each_example_setting_is_accepted(host, role, verb):
    unit = (DEPLOY / f"systemd/aoi-{role}.service").read_text()
    line = re.search(r"^ExecStart=/usr/bin/env aoi (.*)", unit, re.MULTILINE)[1]
    credential = re.search(r"^LoadCredential=(\S+):", unit, re.MULTILINE)
    assert (f"${{CREDENTIALS_DIRECTORY}}/{credential[1]}" if credential else "--key-dir") in line
    configs = list(with_each_example((DEPLOY / f"config/{role}.toml").read_text()))
    assert len(configs) > 4
    for config in configs:
        host.put(f"/etc/aoi/{role}.toml", config)
        host.accepts(shlex.split(line.replace("${CREDENTIALS_DIRECTORY}", "/keys")))
        host.accepts([verb, "--config", f"/etc/aoi/{role}.toml"])


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_systemd_accepts_the_unit_and_finds_it_hardened(program, unit):
    assert unit.name not in output_of(program("systemd-analyze"), "verify", unit)
    output_of(program("systemd-analyze"), "security", "--offline=true", "--threshold=20", unit)


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_a_unit_is_restarted_however_often_it_fails(unit):
    sections = configparser.ConfigParser(strict=False, interpolation=None)
    sections.read(unit)
    assert sections["Unit"].get("StartLimitIntervalSec") == "0"
    assert sections["Service"]["Restart"] == "on-failure"


def test_systemd_accepts_the_documented_ways_out_of_the_sandbox(program, tmp_path):
    docs = (ROOT / "docs/deployment.md").read_text()
    drop_ins = re.findall(r"```ini\n(.*?)```", docs, re.DOTALL)
    for needed in ("=/tmp/", "=/home/", "PrivateDevices=no"):
        assert any(needed in text for text in drop_ins)
    unit = tmp_path / "aoi-sender.service"
    unit.write_text("\n".join([(DEPLOY / "systemd" / unit.name).read_text(), *drop_ins]))
    assert unit.name not in output_of(program("systemd-analyze"), "verify", unit)


def test_only_the_build_stage_has_a_compiler():
    _, build, final = re.split(r"^FROM ", (DEPLOY / "Dockerfile").read_text(), flags=re.MULTILINE)
    assert {"build-essential", "libffi-dev"} <= set(build.partition("pip install")[0].split())
    assert "apt-get" not in final


def test_compose_restarts_every_daemon():
    policies = {name: service.get("restart") for name, service in COMPOSE["services"].items()}
    assert policies == dict.fromkeys(policies, "unless-stopped") | {"keygen": "no"}


def test_kubernetes_is_applied_on_the_server_side():
    """See check_kubernetes.py for what goes wrong otherwise."""
    for path in (ROOT / "docs/deployment.md", *DEPLOY.glob("kubernetes/*.yaml")):
        lines = re.findall(r"kubectl apply .*-f .*", path.read_text())
        assert lines
        assert all("--server-side" in line for line in lines)


def test_the_image_has_its_files_and_runs_a_valid_command_as_no_root(host):
    text = (DEPLOY / "Dockerfile").read_text()
    let_in = re.findall(r"^!(.*)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.MULTILINE)
    copied = " ".join(re.findall(r"^COPY (?!--from)(.*) \S+$", text, re.MULTILINE)).split()
    assert copied == let_in
    assert all((ROOT / name).exists() for name in copied)
    assert re.search(r"^USER [1-9]", text, re.MULTILINE)
    host.accepts(json.loads(re.search(r"^CMD (.*)", text, re.MULTILINE)[1]))


def test_the_compose_file_fits_its_schema():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    output_of(*check, DEPLOY / "compose.yaml")


def mounts(service):
    """The files and folders that a compose service takes from deploy/, by their path inside."""
    pairs = (volume.split(":")[:2] for volume in COMPOSE["services"][service]["volumes"])
    return {inside: DEPLOY / outside for outside, inside in pairs if outside.startswith(".")}


@pytest.mark.parametrize("service", ["sender", "link", "receiver"])
def test_each_compose_command_is_accepted(host, service):
    for inside, outside in mounts(service).items():
        host.put(inside, outside.read_text())
    host.accepts(shlex.split(COMPOSE["services"][service]["command"]))


def test_compose_makes_a_key_once(tmp_path):
    (script,) = COMPOSE["services"]["keygen"]["command"]
    script = script.replace("/keys", str(tmp_path))
    script = f'aoi() {{ "{sys.executable}" -m aoi_service "$@"; }}; {script}'
    assert "Wrote key" in output_of("sh", "-c", script)
    assert output_of("sh", "-c", script) == ""


def test_prometheus_accepts_its_configs_and_the_rules_pass_their_cases(program, host):
    for inside, outside in mounts("prometheus").items():
        host.put(inside, outside.read_text())
    configs = host.moved("/etc/prometheus/prometheus.yml"), DEPLOY / "prometheus/prometheus.yml"
    output_of(program("promtool"), "check", "config", *configs)
    output_of(program("promtool"), "test", "rules", DEPLOY / "prometheus/aoi.test.yml")


def test_grafana_is_given_the_dashboards_and_the_scrape_interval():
    mounted = mounts("grafana")

    def provisioned(kind):
        return yaml.safe_load(
            (mounted[f"/etc/grafana/provisioning/{kind}"] / "aoi.yml").read_text()
        )

    folder = mounted[provisioned("dashboards")["providers"][0]["options"]["path"]]
    assert sorted(path.name for path in folder.iterdir()) == ["aoi-fleet.json", "aoi-stream.json"]
    scraping = yaml.safe_load((DEPLOY / "compose/prometheus.yml").read_text())["global"]
    (source,) = provisioned("datasources")["datasources"]
    assert source["jsonData"]["timeInterval"] == scraping["scrape_interval"]


def test_the_dashboards_are_what_the_generator_writes(tmp_path):
    output_of(sys.executable, DEPLOY / "grafana/generate.py", tmp_path)
    for name in ("aoi-fleet.json", "aoi-stream.json"):
        assert (tmp_path / name).read_text() == (DEPLOY / "grafana/dashboards" / name).read_text()


@pytest.mark.parametrize("manifest", MANIFESTS + NATS, ids=lambda manifest: manifest["kind"])
def test_each_manifest_fits_the_strict_schema(manifest):
    assert kubernetes_validate.validate(manifest, "1.30", strict=True) == "1.30"


def test_the_pods_accept_their_config_and_listen_on_the_declared_ports(host):
    by_kind = {manifest["kind"]: manifest for manifest in MANIFESTS}
    (container,) = by_kind["Deployment"]["spec"]["template"]["spec"]["containers"]
    ((name, config),) = by_kind["ConfigMap"]["data"].items()
    host.put("/etc/nats/password", "secret")
    for variant in with_each_example(config):
        host.put(f"/etc/aoi/{name}", variant)
        host.accepts(container["args"])
    settings = tomllib.loads(config)
    declared = [f"{port['name']}://0.0.0.0:{port['containerPort']}" for port in container["ports"]]
    assert declared == [*settings["url"], f"http://{settings['http']}"]


def test_nats_accepts_its_pods_config_which_names_every_pod(program, host, monkeypatch):
    by_kind = {manifest["kind"]: manifest for manifest in NATS}
    pods = by_kind["StatefulSet"]["spec"]
    (container,) = pods["template"]["spec"]["containers"]
    ((name, config),) = by_kind["ConfigMap"]["data"].items()
    host.put(f"/etc/nats/{name}", config)
    for variable in container["env"]:
        monkeypatch.setenv(variable["name"], "p0123\n")
    assert "is valid" in output_of(
        program("nats-server"), "-t", *map(host.moved, container["args"])
    )
    routes = [f"nats-{index}.{pods['serviceName']}" for index in range(pods["replicas"])]
    assert re.findall(r"nats://(.*?):6222", config) == routes
