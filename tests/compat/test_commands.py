"""The released commands, flags, variables, config keys, exit statuses and JSON fields remain."""

import json
import re

import pytest

from bench.harness.daemons import free_port
from tests.compat.answers import fetch, shape
from tests.compat.versions import json_of_both, only

COMMANDS = ("demo", "receive", "send", "top", "keygen", "link", "simulate", "solve", "paper")
# Groups of pacing settings that go together. Between them they hold every one of 0.1.0.
PACING = [
    {"policy": "online", "cost": 0.005, "window": "auto", "max-rate": "none"},
    {"interval": "200ms"},
    {"max-rate": "300/min"},
    {"budget": "600/min"},
    {"policy": "periodic", "interval": "50ms"},
    {"policy": "zero-wait", "window": 2},
    {"policy": "threshold", "threshold": "150ms", "window": 1},
    {"policy": "paper", "mean-lower": "30ms", "second-moment-upper": 0.01},
]
PACING_SINCE_0_2 = [
    {"limit": "*=20", "weight": "*=2"},
    {"on-change": True, "no-compress": True},
]
TOKEN = "0123456789abcdef"


def variable(flag):
    return "AOI_" + flag.upper().replace("-", "_")


def as_flags(settings):
    return " ".join(f"--{name} {value}".removesuffix(" True") for name, value in settings.items())


def as_config(settings):
    return "".join(f"{name} = {json.dumps(value)}\n" for name, value in settings.items())


def as_variables(settings):
    return {
        variable(name): ",".join(value) if isinstance(value, list) else str(value).lower()
        for name, value in settings.items()
    }


def flags_in(text):
    """Each flag in a command's help, and whether it takes a value."""
    rows = re.findall(r"^  (?:(-\w), )?(--[\w-]+)( \S)?", text, re.MULTILINE)
    return {flag: bool(value) for *names, value in rows for flag in names if flag}


@pytest.fixture(scope="module")
def released_help(released):
    """By command line."""
    commands = COMMANDS if released.number == "0.1.0" else (*COMMANDS, "subscribe")
    return released.outputs(["aoi --help", *(f"aoi {name} --help" for name in commands)], None)


def test_every_flag_remains(released_help, current):
    for line, text in current.outputs(released_help, None).items():
        old = released_help[line]
        assert "--help" in flags_in(old)
        assert flags_in(old).items() - flags_in(text).items() == set(), line
        assert set(re.findall(r"AOI_\w+", old)) <= set(re.findall(r"AOI_\w+", text)), line
        assert text.count("[required]") <= old.count("[required]"), line


def test_pacing_flags_give_the_released_rates(released, current, tmp_path):
    (tmp_path / "link.toml").write_text('forward.delay = "20ms"\nreverse.delay = "20ms"')
    simulate = "aoi simulate --link link.toml --duration 10s --json"
    groups = [{}, *PACING, *(PACING_SINCE_0_2 if released.number != "0.1.0" else ())]
    lines = [f"{simulate} {as_flags(settings)}" for settings in groups]
    for line, was, now in json_of_both(released, current, lines, tmp_path):
        assert shape(was) - shape(now) == set()
        assert (now["runs"], now["seed"]) == (was["runs"], was["seed"])
        assert now["rate"] == pytest.approx(was["rate"], rel=0.1), line


def test_pacing_settings_are_read_from_variables_and_config_files(current, tmp_path):
    """With no input to send, a sender that takes its settings exits at once."""
    send = f"aoi send udp://127.0.0.1:{free_port()} --source stdin"
    good, bad = [], {}
    for number, settings in enumerate(PACING + PACING_SINCE_0_2):
        (tmp_path / f"{number}.toml").write_text(as_config(settings))
        good.append(f"AOI_CONFIG={number}.toml {send}")
        bad |= {f"{variable(name)}=nonsense {send}": variable(name) for name in settings}
    (tmp_path / "underscores.toml").write_text("version = 1\nmax_rate = 10")
    good.append(f"AOI_PORT=tcp://127.0.0.1:7400 AOI_COST= {send} --config underscores.toml")
    bad[f"AOI_CONFIG=absent.toml {send}"] = "absent.toml"
    bad[f"AOI_CLOCK=nonsense {send}"] = "AOI_CLOCK"
    for name in ("AOI_CLOCK", "AOI_INSECURE"):
        bad[f"{name}=nonsense aoi receive udp://127.0.0.1:0"] = name

    outcomes = current.run([*good, *bad], tmp_path)
    for line in good:
        assert outcomes[line].status == 0, (line, outcomes[line].log)
    for line, cause in bad.items():
        assert outcomes[line].status == 2, line
        assert cause in outcomes[line].log


@only("0.2.0")
def test_every_flag_of_a_daemon_is_still_a_config_key(released_help, current, tmp_path):
    """A key that is known is refused for its value, and one that is not for its name."""
    lines = []
    for command in ("send", "receive", "subscribe"):
        flags = {flag[2:] for flag in flags_in(released_help[f"aoi {command} --help"])}
        keys = dict.fromkeys(sorted(flags - {"", "help", "config"}), "")
        (tmp_path / f"{command}.toml").write_text(as_config(keys))
        lines.append(f"aoi {command} --config {command}.toml")
    for outcome in current.run(lines, tmp_path).values():
        assert outcome.status == 2
        assert "unknown setting" not in outcome.log


@only("0.1.0")
@pytest.mark.parametrize("way", ["variables", "config"])
def test_the_other_settings_take_effect(way, released_help, current, keys, daemons, tmp_path):
    def start(command, settings, elsewhere):
        known = {flag[2:] for flag in flags_in(released_help[f"aoi {command} --help"])}
        assert known - {"", "help", "config"} == (settings.keys() - {"url"}).union(*elsewhere)
        (tmp_path / f"{command}.toml").write_text(as_config(settings))
        given = as_variables(settings) if way == "variables" else {"AOI_CONFIG": f"{command}.toml"}
        daemon = daemons.start(command, **current.options(**given))
        daemon.http = f"http://{settings['http']}"
        daemon.wait_for_log("serving")
        return daemon

    def shared():
        return {"http": f"127.0.0.1:{free_port()}", "http-token-file": "token", "clock": "synced"}

    (tmp_path / "token").write_text(TOKEN)
    urls = [f"{scheme}://127.0.0.1:{free_port()}" for scheme in ("udp", "tcp")]
    receiving = {"url": urls, "key-file": [*keys.values()], "insecure": False}
    receiver = start("receive", receiving | {"sink": ["none"]} | shared(), [])
    # A comma does not part a source, as it parts a list.
    sending = {
        "url": urls[1],
        "key-file": keys[current],
        "stream": "robot/a,b",
        "source": "exec:echo 1,2",
    }
    sender = start("send", sending | {"record": "record.csv"} | shared(), PACING)

    record = tmp_path / "record.csv"
    sender.wait_for(lambda: record.exists() and '"robot/a,b"' in record.read_text(), "a record")
    for daemon in (receiver, sender):
        assert fetch(daemon, "/v1/streams/robot/a,b").status == 401
        assert json.loads(fetch(daemon, "/v1/streams/robot/a,b", TOKEN).body)["value"] == "1,2"
    assert receiver.output == ""
    assert (sender.stop(), receiver.stop()) == (0, 0)
