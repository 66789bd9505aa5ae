"""`aoi subscribe`, `aoi send --subscribe` and `aoi receive --share`, as processes."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest

from aoi_service.cli.settings import ReceiveSettings, SendSettings, SubscribeSettings
from aoi_service.errors import InputError
from aoi_service.net.keyfile import create_key, load_key, parse_key
from bench.harness.daemons import Daemons, free_port

PAGE = (Path(__file__).parents[2] / "docs" / "subscribing.md").read_text(encoding="utf-8")
URL = {"url": "udp://127.0.0.1:1"}


def test_the_pages_commands_carry_state_and_setpoints_both_ways(tmp_path):
    port = str(free_port())
    commands = {}
    for host, line in re.findall(r"^(hub|robot|laptop)\$ aoi (.*)", PAGE, re.MULTILINE):
        line = re.sub(r"0\.0\.0\.0|hub\.example", "127.0.0.1", line).replace("7400", port)
        commands.setdefault(host, []).append(shlex.split(line, comments=True))
    *keygens, receive = commands["hub"]
    with Daemons(tmp_path) as daemons:
        assert [each.wait() for each in [daemons.start(*line) for line in keygens]] == [0] * 2
        daemons.start(*receive)
        vehicle = daemons.start(*commands["robot"][0])
        watcher = daemons.start(*commands["laptop"][0])
        daemons.start(*commands["laptop"][1], stdin=subprocess.PIPE).write('{"speed": 1}\n')
        assert vehicle.wait_for_update()["value"] == {"speed": 1}
        assert "cpu_percent" in watcher.wait_for_update()["value"]
        assert watcher.stop() == vehicle.stop() == 0
        assert {update["stream"] for update in vehicle.updates()} == {"cmd/robot-7/drive"}
        assert {update["stream"] for update in watcher.updates()} == {"robot-7/system"}


def test_a_sender_gets_the_receivers_source_and_none_of_its_own_values_from_any_run(tmp_path):
    with Daemons(tmp_path) as daemons:
        flags = "--share", "*", "--source", "count=python:time:monotonic"
        receiver = daemons.receive(*flags, url="tcp://127.0.0.1:0")
        flags = "--source", "own=stdin", "--subscribe", "*"
        for run in (1, 2):
            sender = daemons.send(receiver.url, *flags, stdin=subprocess.PIPE)
            sender.wait_for(lambda sender=sender: len(sender.updates()) > 3)
            sender.write(f"{run}\n")
            sender.process.stdin.close()
            receiver.wait_for_update(lambda update, run=run: update["value"] == run)
            later = len(sender.updates()) + 10
            sender.wait_for(lambda sender=sender, later=later: len(sender.updates()) > later)
            assert {update["stream"] for update in sender.updates()} == {"count"}
            sender.kill()
        assert "subscribes to *" in receiver.log


def test_settings_come_from_flags_variables_and_the_config(tmp_path):
    (config := tmp_path / "aoi.toml").write_text('subscribe = ["a/*", "b"]\ndscp = 10')
    given = SubscribeSettings.load(URL | {"config": str(config)}, {})
    assert (given.subscribe, given.dscp) == (("a/*", "b"), 10)
    given = SendSettings.load(URL, {"AOI_SUBSCRIBE": "a, b", "AOI_DSCP": "ef", "AOI_SINK": "none"})
    assert (given.subscribe, given.dscp, given.sink) == (("a", "b"), 46, ("none",))
    given = ReceiveSettings.load(URL, {"AOI_SHARE": "a,b", "AOI_SOURCE": "exec:cut -f 1,2"})
    assert (given.share, given.source) == (("a", "b"), ("exec:cut -f 1,2",))


def test_a_variable_that_is_meant_for_the_other_daemon_changes_nothing():
    assert ReceiveSettings.load(URL, {"AOI_SOURCE": "stdin"}).source == ()
    assert SendSettings.load(URL, {"AOI_SINK": "mqtt://broker"}).subscribe == ()


@pytest.mark.parametrize(
    ("settings", "flags", "complaint"),
    [
        (SubscribeSettings, {}, "give a pattern after the URL"),
        (SubscribeSettings, {"subscribe": ["x" * 300]}, "is not a pattern"),
        (SendSettings, {"sink": ["stdout"]}, "--sink needs --subscribe"),
        (ReceiveSettings, {"source": ["stdin"]}, "--source needs --share"),
        (ReceiveSettings, {"dscp": "fast"}, "--dscp: 'FAST' is not a DSCP"),
    ],
)
def test_an_unusable_setting_is_named(settings, flags, complaint):
    with pytest.raises(InputError, match=complaint):
        settings.load(URL | flags, {})


def test_a_key_reads_all_that_is_shared_unless_it_is_narrowed(tmp_path):
    create_key(plain := tmp_path / "plain", ["a"])
    assert load_key(plain).read == ("*",)
    assert "read" not in plain.read_text(), "the release refuses a setting that it does not know"
    create_key(narrow := tmp_path / "narrow", [""], ['b"/*'])
    assert (load_key(narrow).streams, load_key(narrow).read) == ((), ('b"/*',))
    for line in ("read = 7", "reads = []"):
        with pytest.raises(InputError, match="read"):
            parse_key(plain.read_bytes() + line.encode())
