"""The config, key, link and record files that the release wrote or documented open unchanged."""

import re
import shutil
import subprocess

import pytest

from bench.harness.daemons import free_port
from tests.compat.answers import shape
from tests.compat.versions import json_of_both, only

# What the released docs describe and no released file shows.
MORE_LINKS = {
    "buffer.toml": '[forward]\nservice = "400ms"\nbuffer = 5',
    "laws.toml": '[forward]\nservice = "exponential:mean=30ms"\ndelay = 0.1\n'
    'jitter = "uniform:low=20ms,high=60ms"\n[reverse]\ndelay = "lognormal:mu=-4,sigma=0.5"',
}
# Two of the released links name these recordings, which are not in the repository.
RECORDINGS = {
    "rtt/5g_urban_driving.txt": "200\n400\n300\n",
    "mahimahi/ATT-LTE-driving-2016.up": "10\n20\n300\n",
}


def write_examples(page, folder):
    """Saves each TOML example under the name in its first line."""
    for text, name in re.findall(r"```toml\n(# (\S+)\n.*?)```", page, re.DOTALL):
        (folder / name).write_text(text)


@pytest.mark.parametrize(
    ("receiving", "sending", "scheme"),
    [("receiver.toml", "sender.toml", "udp"), ("receive.toml", "send.toml", "tcp")],
    ids=["deployed", "documented"],
)
def test_configs_with_a_released_key(receiving, sending, scheme, released, current, keys, daemons):
    """Only addresses and the stream are overridden. The key is found beside the configs."""
    folder = shutil.copytree(released.tree / "deploy/config", daemons.folder / "etc")
    write_examples(released.page("docs/configuration.md"), folder)
    shutil.copy(keys[released], folder)
    options = {"http": True, **current.options()}
    url = f"{scheme}://127.0.0.1:{free_port()}"
    receiver = daemons.receive("--config", folder / receiving, url=url, **options)
    flags = ("--config", folder / sending, "--stream", "shed")
    sender = daemons.send(url, *flags, stdin=subprocess.PIPE, **options)
    sender.write('{"celsius": 21.5}\n')
    field = "cpu_percent" if sending == "sender.toml" else "celsius"
    receiver.wait_for(lambda: field in receiver.get("/v1/streams"), "the value")


@only("0.2.0")
def test_a_key_still_limits_what_may_be_read(released, current, daemons):
    released.outputs(["aoi keygen aoi.key --read 'open/*'"], daemons.folder)
    key, options = ("--key-file", "aoi.key"), current.options()
    sources = ("--source", "open/a=system", "--source", "shut/a=system")
    receiver = daemons.receive(*key, "--share", "*", *sources, **options)
    subscriber = daemons.start("subscribe", receiver.url, "*", *key, **options)
    subscriber.wait_for(lambda: len(subscriber.updates()) > 3, "updates")
    assert {update["stream"] for update in subscriber.updates()} == {"open/a"}


@only("0.1.0")  # Both releases have the same link files.
def test_links_mean_what_they_meant(released, current, tmp_path):
    """A slow timer measures the link and not the pacer. The margin is for other random draws."""
    for path in (*released.tree.glob("bench/links_data/*.toml"), "deploy/compose/link.toml"):
        shutil.copy(released.tree / path, tmp_path)
    write_examples(released.page("docs/links.md") + released.page("docs/relay.md"), tmp_path)
    for name, text in (MORE_LINKS | RECORDINGS).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    timer = "--policy periodic --interval 250ms --duration 150s --json"
    lines = [f"aoi simulate --link {path.name} {timer}" for path in tmp_path.glob("*.toml")]
    assert len(lines) == 16
    for line, was, now in json_of_both(released, current, lines, tmp_path):
        assert now["age"] == pytest.approx(was["age"], rel=0.1), line
        assert now["delivered"] == pytest.approx(was["delivered"], abs=0.05), line


def test_a_released_record_is_extended_and_solved_as_it_was(released, current, daemons, tmp_path):
    record = tmp_path / "record.csv"
    receiver = daemons.receive("--sink", "none", **released.options())

    def extend(version, stream):
        flags = ("--stream", stream, "--record", record, "--window", "1")
        sender = daemons.send(receiver.url, *flags, **version.options())
        sender.wait_for(lambda: record.exists() and record.read_text().count(stream) > 5, "rows")
        assert sender.stop() == 0
        return record.read_text()

    before = extend(released, "=earlier")
    after = extend(current, "=later")
    assert after.startswith(before)
    assert after.count("aoi_record") == 1
    solve = "aoi solve record.csv --cost 0.01 --budget 600/min --json"
    ((_, was, now),) = json_of_both(released, current, [solve], tmp_path)
    assert shape(was) - shape(now) == set()
    assert was["input"]["count"] == after.count("\n") - 1
    assert was["input"].items() <= now["input"].items()
    assert now["threshold"] == pytest.approx(was["threshold"])
