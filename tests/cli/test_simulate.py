import json
import re
from pathlib import Path

import pytest

from aoi_service.cli import main
from bench.harness.daemons import Daemons

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/links.md").read_text().partition("## `aoi link`")[0]


@pytest.fixture
def aoi(tmp_path):
    with Daemons(tmp_path) as daemons:
        yield daemons.run


def simulate(aoi, name, *flags):
    link = ROOT / f"bench/links_data/{name}.toml"
    return json.loads(aoi("simulate", "--link", str(link), "--json", *flags).output)


def test_a_second_link_carries_on_while_the_first_is_dead(aoi, tmp_path):
    (tmp_path / "dead.toml").write_text("[forward]\nloss = 1")
    (tmp_path / "slow.toml").write_text("[forward]\ndelay = '100ms'")
    flags = "--link", "dead.toml", "--link", "slow.toml", "--duration", "5s", "--json"
    assert 0.1 < json.loads(aoi("simulate", *flags).output)["age"] < 0.13


def test_it_agrees_with_an_independent_simulator(aoi):
    zero_wait = simulate(aoi, "slow-radio", "--policy", "zero-wait", "--cost", "0.005")
    timer = simulate(aoi, "lossy", "--policy", "periodic", "--interval", "1s", "--runs", "8")
    assert zero_wait["cost"] == pytest.approx(0.2183, rel=0.01)
    assert timer["cost"] == pytest.approx(0.6305, rel=0.02)
    assert set(timer) == set(re.findall(r"`(\w+)`", PAGE.partition("| Field |")[2]))


@pytest.mark.parametrize(
    ("flags", "cap"),
    [
        ("--policy paper", "the default cap of 100 a second"),
        ("--policy zero-wait --max-rate 50", "--max-rate 50"),
        ("--max-rate none --limit *=20", "--limit"),
        ("--policy zero-wait --max-rate none", None),
        ("--interval 50ms", None),
        ("--workload fast.jsonl", "the default cap of 100 a second"),
        ("--workload fast.jsonl --max-rate 30", "--max-rate 30"),
        ("--workload fast.jsonl --interval 50ms", None),
    ],
)
def test_it_says_when_a_cap_hides_the_rule(flags, cap, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("quick.toml").write_text('forward.service = "lognormal:median=1ms,sigma=1.5"')
    messages = ({"t": n / 400, "stream": "imu", "text": str(n)} for n in range(1200))
    Path("fast.jsonl").write_text("\n".join(map(json.dumps, messages)))
    command = f"simulate --link quick.toml --duration 3s {flags}".split()
    assert main.run(command) == 0
    assert re.findall("timed by (.*),", capsys.readouterr().out) == ([cap] if cap else [])
    assert main.run([*command, "--json"]) == 0
    capped = json.loads(capsys.readouterr().out)["capped"]
    assert capped > 0.7 if cap else capped == 0


def test_a_seed_repeats_its_run(aoi):
    first, again, other = (simulate(aoi, "mixed", "--duration", "20s", "--seed", s) for s in "112")
    assert first == again
    assert first["age"] != other["age"]


def test_the_documented_examples_run(aoi, tmp_path):
    for saved in re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL):
        (tmp_path / saved.split()[1]).write_text(saved)
    lines = re.findall(r"^aoi (simulate .*)", PAGE, re.MULTILINE)
    assert len(lines) == 3
    for line in lines:
        assert "cost" in aoi(*line.split()).output
    assert (tmp_path / "tunnel.png").read_bytes().startswith(b"\x89PNG")


def test_a_workload_runs_as_documented(aoi, tmp_path):
    page = (ROOT / "docs/workloads.md").read_text()
    lines, link = re.findall(r"```(?:json|toml)\n(.*?)```", page, re.DOTALL)
    odd = json.dumps({"t": 2.5, "stream": "\x1b[2J", "text": "x"})
    (tmp_path / "pump.jsonl").write_text(lines + odd)
    (tmp_path / "narrow.toml").write_text(link)
    (command,) = re.findall(r"^aoi (simulate .*)", page, re.MULTILINE)
    text = aoi(*command.split(), "--plot", "pump.png").output
    assert re.search(r"ms +2 +2 +0 +right +pump/flow", text)
    assert "\\x1b[2J" in text
    assert (tmp_path / "pump.png").read_bytes().startswith(b"\x89PNG")

    figures = json.loads(aoi(*command.split(), "--json", "--duration", "2s").output)
    assert set(figures["streams"]) == {"pump/state", "pump/flow"}
    assert figures["added_age"] == figures["streams"]["pump/flow"]["added_age"] > 0.02
    documented = re.findall(r"`(\w+)`", (PAGE + page).partition("| Field |")[2])
    assert {*figures, *figures["streams"]["pump/flow"]} <= {*documented}
