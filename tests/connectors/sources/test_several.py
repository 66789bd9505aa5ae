import inspect
import json
import subprocess
from unittest.mock import Mock, call

import pytest

from aoi_service.connectors.sources.attach import attach_sources
from aoi_service.connectors.sources.scope import Scope
from aoi_service.connectors.sources.spec import Spec, name_sources, parse_spec
from aoi_service.errors import InputError
from aoi_service.net.sender import SenderDriver
from aoi_service.reasons import Reason
from bench.harness.daemons import Daemons
from tests.connectors.pair import pair, running, until


def workload(path, **values):
    lines = [json.dumps({"t": 0, "stream": name, "text": text}) for name, text in values.items()]
    path.write_text("\n".join(lines))
    return f"replay:{path}"


@pytest.mark.parametrize(
    ("text", "spec"),
    [
        ("exec:FOO=1 cmd", Spec(None, "exec", "FOO=1 cmd")),
        ("exec:MODE=system", Spec(None, "exec", "MODE=system")),
        ("file:a=file:b", Spec(None, "file", "a=file:b")),
        ("mqtt://h/a?ca_file=file:x", Spec(None, "mqtt", "//h/a?ca_file=file:x")),
        ("a/b:c=exec:X=1 cmd\nmore", Spec("a/b:c", "exec", "X=1 cmd\nmore")),
        ("system=stdin", Spec("system", "stdin", "")),
    ],
)
def test_a_name_is_only_what_comes_before_a_source(text, spec):
    assert parse_spec(text) == spec


@pytest.mark.parametrize(
    ("texts", "names"),
    [
        (["system"], ["s"]),
        (["system", "a=stdin", "mqtt://h/#", "b=replay:w"], ["s", "a", None, "b"]),
        (["system", "file:/run/t.json", "python:m:read"], ["s/system", "s/t.json", "s/read"]),
        (["exec:cat a", "exec:/bin/cat b", "s/cat-2=stdin"], ["s/cat", "s/cat-3", "s/cat-2"]),
        (["exec:TOKEN=a/hunter2 get", "stdin"], ["s/exec", "s/stdin"]),
    ],
)
def test_sources_without_names_get_distinct_ones(texts, names):
    assert [spec.name for spec in name_sources(list(map(parse_spec, texts)), "s")] == names


def test_a_name_may_not_be_the_default_stream_of_another():
    with pytest.raises(InputError, match="two sources would write the stream 's'"):
        name_sources([parse_spec("s=stdin"), parse_spec("system")], "s")


async def test_the_feed_ends_when_every_source_has(tmp_path):
    sources = [workload(tmp_path / "w", x="1"), "far=" + workload(tmp_path / "v", x="2")]
    async with pair() as ends:
        feed = attach_sources(sources, "s", ends.sender)
        async with ends.sender:
            await feed()
        assert ends.values == {"x": b"1", "far/x": b"2"}


@pytest.mark.interpreted
def test_a_scope_covers_every_method_that_names_a_stream():
    methods = inspect.getmembers(SenderDriver, inspect.isfunction)
    naming = {name for name, method in methods if "stream" in inspect.signature(method).parameters}
    assert "publish" in naming
    assert {name for name in naming if not name.startswith("_")} <= set(vars(Scope))


def test_only_its_writer_ends_a_stream_which_is_then_free():
    driver, writers = Mock(), {}
    first, second = (Scope(driver, Spec("n", "mqtt", url), writers, "n/") for url in "ab")
    first.publish("x", 1)
    second.remove("x")
    first.remove("x")
    second.publish("x", 2)
    assert driver.mock_calls == [call.publish("n/x", 1), call.remove("n/x"), call.publish("n/x", 2)]


async def test_a_stream_has_one_writer(tmp_path, caplog):
    (tmp_path / "value").write_text("7")
    sources = [workload(tmp_path / "w", x="1", y="2"), f"x=file:{tmp_path}/value"]
    async with pair() as ends:
        feed = attach_sources(sources, "s", ends.sender)
        async with ends.sender, running(feed()):
            await until(lambda: ends.values == {"x": 7, "y": b"2"})
            assert ends.sender.core.dropped[Reason.CONFLICT] == 1
    assert "the file source 'x' already writes" in caplog.text


@pytest.mark.parametrize(
    ("end", "said"), [("", "has ended"), ("x" * (2 << 20), "has failed")], ids=["ends", "fails"]
)
def test_every_source_runs_and_outlives_the_others(tmp_path, end, said):
    (tmp_path / "value").write_text("1")
    with Daemons(tmp_path) as daemons:
        receiver = daemons.receive()
        flags = ["--source", "stdin", "--source", "file:value", "--stream", "s", "--prefix", "p/"]
        sender = daemons.send(receiver.url, *flags, stdin=subprocess.PIPE)
        sender.write(f"line\n{end}")
        sender.process.stdin.close()
        sender.wait_for_log(f"the stdin source 's/stdin' {said}")
        (tmp_path / "value").write_text("2")
        receiver.wait_for_update(lambda update: update["value"] == 2)
        last = {update["stream"]: update["value"] for update in receiver.updates()}
        assert last == {"p/s/stdin": "line", "p/s/value": 2}
        assert sender.stop() == 0
