"""Connectors from other packages, on the command line. The first is that of docs/connectors.md."""

import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from bench.harness.daemons import Daemons, free_port

PAGE = (Path(__file__).parents[2] / "docs/connectors.md").read_text(encoding="utf-8")
URL = "udp://127.0.0.1:9"
HEAD = "import asyncio\nfrom aoi_service import InputError\nfrom aoi_service.connectors import *\n"


@pytest.fixture
def daemons(tmp_path):
    with Daemons(tmp_path) as daemons:
        yield daemons


@pytest.fixture
def env(tmp_path):
    paths = filter(None, [str(tmp_path / "site"), os.environ.get("PYTHONPATH")])
    return {"PYTHONPATH": os.pathsep.join(paths)}


@pytest.fixture
def install(tmp_path):
    """Leaves what pip would for a package whose module has `code`, and the kind `mine`."""

    def install(code, package="first"):
        info = tmp_path / f"site/{package}-1.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[aoi_service.connectors]\nmine = {package}:Mine\n")
        (info.parent / f"{package}.py").write_text(HEAD + textwrap.dedent(code))

    return install


def test_the_pages_package_is_installed_and_mirrors_a_folder(tmp_path, daemons, env):
    for name, text in re.findall(r"```\w+\n# (aoi-folder/\S+)\n(.*?)```", PAGE, re.DOTALL):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    text = PAGE.replace("7400", str(free_port()))
    pip, mkdir, receive, send = map(shlex.split, re.findall(r"^\$ (.*)", text, re.MULTILINE))
    offline = "--no-index", "--no-build-isolation", "--quiet", "--target", "site"
    subprocess.run([sys.executable, "-m", *pip, *offline], cwd=tmp_path, check=True)
    subprocess.run(mkdir, cwd=tmp_path, check=True)
    near, far = tmp_path / "near/alarm.txt", tmp_path / "far/alarm.txt"
    receiver = daemons.start(*receive[1:], env=env)
    sender = daemons.start(*send[1:], env=env)
    for text in ("fire", "clear"):
        near.write_text(text)
        sender.wait_for(lambda text=text: far.exists() and far.read_text() == text)
    near.unlink()
    sender.wait_for(lambda: not far.exists())
    assert (sender.stop(), receiver.stop()) == (0, 0)


def test_a_bridge_sets_up_its_own_way_back_and_hears_no_echo(daemons, env, install):
    install("""
        class Mine(Connector):
            streams = ["mine/*"]

            async def bridge(self, node):
                node.publish(f"mine/{self.target}", self.target, meta=b"m")
                node.publish(f"other/{self.target}", 0)
                async for event in node.events():
                    said = [event.name, event.value, event.meta] if type(event) is Updated else []
                    print(type(event).__name__, *said, flush=True)
    """)
    receiver = daemons.receive("--bridge", "mine:base", "--sink", "none", env=env, http=True)
    sender = daemons.send(receiver.url, "--bridge", "mine:robot", env=env)
    for daemon, far in (sender, "base"), (receiver, "robot"):
        daemon.wait_for(lambda daemon=daemon: re.search("Updated.*\n", daemon.output))
        assert daemon.output == f"PeerJoined\nUpdated mine/{far} {far} b'm'\n"
    assert receiver.metric("aoi_age_seconds", stream=os.uname().nodename) is None
    assert sender.stop() == 0
    receiver.wait_for(lambda: receiver.output.endswith("PeerLeft\n"))


def test_a_bridge_may_join_later_uses_and_its_log_stays_one_line(daemons, env, install):
    install("""
        import logging

        class Mine(Connector):
            streams = ["mine/*"]

            def join(self, other):
                self.target += "\\n" + other.target
                return True

            async def bridge(self, node):
                logging.getLogger("mine").warning("running for %s", self.target)
    """)
    sender = daemons.run("send", URL, "--bridge", "mine:a", "--bridge", "mine:b", env=env)
    assert re.findall("running for .*", sender.log) == [r"running for a\nb"]


def test_a_source_that_returns_is_delivered_under_its_name(daemons, env, install):
    install("""
        class Mine(Connector):
            async def source(self, node):
                node.publish("a", self.target)
    """)
    receiver = daemons.receive()
    assert daemons.run("send", receiver.url, "--source", "n=mine:x=1", env=env).wait() == 0
    update = receiver.wait_for_update()
    assert (update["stream"], update["value"]) == ("n/a", "x=1")


SOURCE = "class Mine(Connector):\n    async def source(self, node): "
BRIDGE = "class Mine(Connector):\n    async def bridge(self, node): pass"
CHECK = SOURCE + "pass\n    def check(self): "


@pytest.mark.parametrize(
    ("code", "flag", "status", "cause"),
    [
        ("import absent", "source", 2, "'mine' of the package first: ModuleNotFoundError: No"),
        ("raise SystemExit(3)", "source", 2, "of the package first: SystemExit: 3"),
        ("Mine = 1", "source", 2, "first:Mine is not a subclass of Connector"),
        (SOURCE + "pass", "bridge", 2, "is not a bridge: give it to --source"),
        (BRIDGE, "bridge", 2, "unusable `streams`"),
        (CHECK + "raise InputError('give a port')", "source", 2, "aoi: give a port"),
        (CHECK + "1 / 0", "source", 2, "cannot start: ZeroDivisionError"),
        (SOURCE + "1 / 0", "source", 1, "the mine source failed: ZeroDivisionError"),
        (SOURCE + "node.held", "source", 1, "a source cannot read"),
    ],
)
def test_a_broken_connector_gives_one_line(daemons, env, install, code, flag, status, cause):
    install(code)
    sender = daemons.run("send", URL, f"--{flag}", "mine:x", env=env)
    (line,) = sender.log.splitlines()
    assert cause in line
    assert sender.wait() == status


def test_a_broken_connector_is_not_loaded_unless_it_is_asked_for(daemons, env, install):
    install("open('loaded', 'w')\nraise ImportError")
    receiver = daemons.receive(env=env)
    daemons.send(receiver.url, "--source", "name=system", env=env)
    receiver.wait_for_update()
    assert "mine (installed)" in daemons.run("send", URL, "--source", "min", env=env).log
    assert not (daemons.folder / "loaded").exists()


def test_two_packages_may_not_add_one_kind(daemons, env, install):
    install(SOURCE + "pass")
    install(SOURCE + "pass", "second")
    log = daemons.run("send", URL, "--source", "mine", env=env).log
    assert "first and second each add the connector 'mine'" in log
