"""The shell examples of the pages under docs/, as they are written."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from aoi_service.reasons import Reason
from bench.harness.brokers import Mosquitto
from bench.harness.daemons import Daemons, environment, free_port
from bench.harness.nats import Nats

ROOT = Path(__file__).parents[2]
BUDGETED = {"aoi_budget_left_bytes"}
"""The page's sender has no budget."""
SENDER_METRICS = "curl -s 127.0.0.1:9401/metrics"


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def commands(name):
    return "".join(re.findall(r"```sh\n(.*?)```", page(name), re.DOTALL)).splitlines()


class Shell:
    """Runs lines in turn, with a free port for each one that they name."""

    def __init__(self, daemons, program):
        self.daemons, self.ports, self.started = daemons, {}, []
        self._program = program

    def run(self, line):
        line = re.sub(r"\b(?:[79]4\d\d|188\d)\b", self._port, line)
        if line.endswith("&"):
            daemon = self.daemons.start(*shlex.split(line)[1:-1])
            daemon.wait_for_log("listening on|connected to udp")
            self.started.append(daemon)
            return ""
        for name in re.findall(r"\b(?:curl|openssl|promtool)\b", line):
            self._program(name)
        ours = f'python() {{ "{sys.executable}" "$@"; }}; aoi() {{ python -m aoi_service "$@"; }}'
        options = {"cwd": self.daemons.folder, "env": environment({"no_proxy": "*"}), "text": True}
        return subprocess.check_output(["sh", "-c", f"{ours}; {line}"], timeout=30, **options)

    def _port(self, match):
        return str(self.ports.setdefault(match[0], free_port()))


@pytest.fixture
def shell(tmp_path, program):
    with Daemons(tmp_path) as daemons:
        yield Shell(daemons, program)


def test_metrics_examples(shell):
    receive, send, *rest = commands("metrics")
    shell.run(receive)
    shell.run(send)
    shell.started[0].wait_for_log("new stream")
    top, one, stalest, events, _, _, guarded = map(shell.run, rest)
    assert "robot-7/system" in top
    fields = re.search(r"A stream has (`stream`.*?)\. Times", page("metrics"), re.DOTALL)[1]
    assert list(json.loads(one)) == re.findall(r"`(\w+)`", fields)
    assert "value" not in json.loads(stalest)["streams"][0]
    assert events.count('data: {"stream": "robot-7/system"') == 2
    assert json.loads(guarded)["streams"] == []

    shell.started[1].wait_for(lambda: "aoi_link_rate" in shell.run(SENDER_METRICS), "a link rate")
    scrapes = "".join(shell.run(f"curl -s 127.0.0.1:{port}/metrics") for port in (9400, 9401))
    documented = re.findall(r"^\| `(aoi_\w+)`", page("metrics"), re.MULTILINE)
    assert set(re.findall(r"# TYPE (aoi_\w+)", scrapes)) == set(documented) - BUDGETED
    assert scrapes.count('{stream="') == 2 * 25
    assert [reason for reason in Reason if f"`{reason}`" not in page("metrics")] == []


def test_queues_example(shell):
    for line in commands("queues"):
        shell.run(line)
    values = [update["value"] for update in shell.started[0].updates()]
    assert values == [*range(1, 1001), "open"]


def test_mqtt_example(shell, program, tmp_path):
    with Mosquitto(program, tmp_path) as near, Mosquitto(program, tmp_path) as far:
        shell.ports = {"1883": near.port, "1884": far.port}
        printed = "".join(map(shell.run, commands("mqtt")))
        assert printed == "robot-7/battery 87.5\ngate/wanted open\n"


def test_nats_example(shell, program, tmp_path):
    (reader,) = re.findall(r"```python\n(.*?)```", page("nats"), re.DOTALL)
    with Nats(program, tmp_path) as node:
        receive, send = (line.replace("4222", str(node.port)) for line in commands("nats")[1:3])
        shell.run(receive)
        shell.started[0].wait_for_log("connected to nats")
        shell.run(send)
        (tmp_path / "read.py").write_text(reader.replace("4222", str(node.port)))
        read = shell.daemons.start("-u", "read.py", prefix=[sys.executable])
        assert read.wait_for(lambda: read.output.endswith("\n") and read.output) == (
            "robot-7.level b'0.75'\n"
        )


def test_deployment_examples(shell, tmp_path):
    """What would change this host is run under a scratch root, or only has its files checked."""
    shutil.copytree(ROOT / "deploy", tmp_path / "deploy")
    os.makedirs(tmp_path / "etc/systemd/system")
    for line in commands("deployment"):
        assert all((ROOT / path).exists() for path in re.findall(r"deploy/\S+", line))
        if line.split()[0] in ("aoi", "install", "promtool", "python"):
            shell.run(line.replace(" /etc/", " etc/"))
    unit = (tmp_path / "etc/systemd/system/aoi-receiver.service").read_text()
    needed = set(re.findall(r"/(etc/aoi/[\w.]+\w)", unit))
    assert needed == {"etc/aoi/keys", "etc/aoi/receiver.toml"}
    assert all((tmp_path / path).exists() for path in needed)
    alerts = re.findall(r"alert: (\w+)", (ROOT / "deploy/prometheus/aoi.alerts.yml").read_text())
    assert re.findall(r"^\| `(Aoi\w+)`", page("deployment"), re.MULTILINE) == alerts
