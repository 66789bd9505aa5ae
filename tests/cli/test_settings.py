import socket
from pathlib import Path

import pytest

from aoi_service.cli.main import build_app, run
from aoi_service.cli.settings import ReceiveSettings, SendSettings
from aoi_service.errors import InputError
from aoi_service.net.keyfile import load_key

URL = "udp://127.0.0.1:7400"


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "aoi.toml"
        path.write_bytes(text.encode(encoding))
        return str(path)

    return write


@pytest.fixture
def refusal(capsys, tmp_path, monkeypatch):
    """The one line with which a command line is refused."""
    monkeypatch.chdir(tmp_path)

    def refuse(*args):
        assert run(list(args)) == 2
        out, err = capsys.readouterr()
        assert (out, err.count("\n")) == ("", 1)
        return err

    return refuse


def test_flags_beat_variables_which_beat_the_file(config):
    path = config(f'url = "{URL}"\nstream = "file"\nmax-rate = 5\nwindow = 2')
    variables = {"AOI_CONFIG": path, "AOI_STREAM": "variable", "AOI_MAX_RATE": "none"}
    settings = SendSettings.load({"stream": "flag", "window": None}, variables)
    assert (*map(str, settings.url), settings.stream) == (URL, "flag")
    assert (settings.pacing.max_rate, settings.pacing.window) == (None, 2)


def test_defaults_with_stray_and_empty_variables():
    stray = {
        "AOI_PORT": "udp://10.0.0.1:7400",
        "AOI_SERVICE_HOST": "10.0.0.1",
        "AOI_HTTP_PORT": "tcp://10.0.0.1:80",
        "AOI_SINK": "only the receiver has one",
        "AOI_KEY_FILE": "",
    }
    settings = SendSettings.load({"url": URL}, stray)
    assert settings == SendSettings.load({"url": URL}, {})
    assert (settings.stream, settings.source) == (socket.gethostname(), ("system",))


def test_a_stronger_setting_replaces_its_synonym():
    assert SendSettings.load({"url": URL, "interval": "2s"}, {"AOI_COST": "9"}).pacing.cost is None
    periodic = {"AOI_COST": "9", "AOI_POLICY": "periodic"}
    assert SendSettings.load({"url": URL, "interval": "2s"}, periodic).pacing.cost == 9
    assert not ReceiveSettings.load(
        {"url": [URL], "key_file": ["k"]}, {"AOI_INSECURE": "1"}
    ).insecure


def test_lists_in_variables():
    variables = {"AOI_URL": f"{URL}, tcp://[::1]:1", "AOI_KEY_FILE": "old key,new\r"}
    settings = ReceiveSettings.load({"url": (), "insecure": False}, variables)
    assert [str(url) for url in settings.url] == [URL, "tcp://[::1]:1"]
    assert settings.key_file == (Path("old key"), Path("new"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_by_windows(config, encoding):
    path = config(f'version = 1\r\nurl = "{URL}"\r\nstream = "température"\r\n', encoding)
    assert SendSettings.load({"config": path}, {}).stream == "température"


def test_paths_start_from_the_config(config, tmp_path):
    path = config(f'url = "{URL}"\nkey_file = "k"\nrecord = "/r.csv"\nsource = "file:v"')
    settings = SendSettings.load({"config": path}, {})
    assert (settings.key_file, settings.record) == (tmp_path / "k", Path("/r.csv"))
    assert settings.source == (f"file:{tmp_path}/v",)
    path = config(f'url = "{URL}"\nsource = ["a=file:v", "replay:w", "b=exec:cat file:v"]')
    sources = (f"a=file:{tmp_path}/v", f"replay:{tmp_path}/w", "b=exec:cat file:v")
    assert SendSettings.load({"config": path}, {}).source == sources


@pytest.mark.parametrize("text", ['"2, id"', '[2, "id"]'])
def test_fields_as_text_or_a_list(config, text):
    path = config(f'url = "{URL}"\nsplit-by = {text}\nraw = true')
    settings = SendSettings.load({"config": path}, {})
    assert (settings.split_by, settings.raw) == (("2", "id"), True)


def test_a_source_in_a_variable_or_a_config_text_is_one_source(config):
    source = "exec:cut -d, -f1,2 a,stdin"
    assert SendSettings.load({"url": URL}, {"AOI_SOURCE": source}).source == (source,)
    path = config(f'url = "{URL}"\nsource = "{source}"')
    assert SendSettings.load({"config": path}, {}).source == (source,)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("max-rat = 5", "did you mean max-rate?"),
        ("zzz = 5", "the settings are"),
        ("[pacing]\ncost = 1", "no section [pacing]"),
        ("cost = ", "is not TOML"),
        ("cost = nan", "aoi.toml: cost: "),
        ("cost = true", "aoi.toml: cost: "),
        ("http = 9100", "http: must be text"),
        ("stream = 7", "must be text"),
        ("max_rate = 1\nmax-rate = 2", "twice"),
        ("source = []", "the list is empty"),
        ("prefix = 7", "must be text"),
        ("version = 2", "upgrade aoi"),
        ("cost = 1\ninterval = 1", "give one"),
    ],
)
def test_a_bad_config_gets_one_line(refusal, config, text, said):
    assert said in refusal("send", URL, "--config", config(text))


@pytest.mark.parametrize(
    ("args", "said"),
    [
        (["send"], "give a URL"),
        (["receive"], "give a URL"),
        (["receive", "--config", "absent.toml"], "cannot read the config absent.toml"),
        (["receive", "--config", "."], "Is a directory"),
        (["receive", URL, "--sink", "stdot"], "'stdot' is not a sink"),
        (["receive", URL, "--key-file", "absent"], "cannot read the key file"),
        (["send", "host:7400"], "is not udp://HOST:PORT"),
        (["send", URL, "--cost", "-1"], "--cost: "),
        (["send", URL, "--clock", "gps"], "--clock: 'gps'"),
        (["send", URL, "--stream", ""], "--stream: "),
        (["send", URL, "--source", "exec:"], "is not a source"),
        (["send", URL, "--source", "file:."], "is a folder"),
        (["send", URL, "--source", "file:/dev/zero"], "--source stdin"),
        (["send", URL, "--source", "python:absent_module:f"], "cannot import absent_module"),
        (["send", URL, "--source", "python:math:nothing"], "has no function"),
        (["send", URL, "--source", "python:math:sin"], "needs arguments"),
        (["send", URL, "--source", "python:math:pi"], "is not a function"),
        (["send", URL, "--source", "=system"], "a stream's name takes"),
        (["send", URL, "--source", "a=system", "--source", "a=file:v"], "two sources would write"),
        (["send", URL, "--source", "a=stdin", "--source", "b=stdin"], "would read stdin"),
        (["send", URL, "--source", "replay:absent.jsonl"], "absent.jsonl"),
        (["send", URL, "--prefix", "x" * 255], "leaves no room"),
        (["send", URL, "--source", "serial:/dev/ttyS0?baud=fast"], "write it like"),
        (["send", URL, "--source", "serial:/dev/ttyS0?speed=4800"], "baud is the only option"),
        (["send", URL, "--source", "serial:."], "is not a serial port"),
        (["send", URL, "--split-by", "1"], "--split-by needs lines"),
        (["send", URL, "--split-by", "0"], "numbered from 1"),
        (["send", URL, "--split-by", "a,"], "--split-by: give JSON keys"),
        (["link", URL, URL, "--link", "absent.toml"], "cannot read absent.toml"),
    ],
)
def test_bad_usage_gets_one_line(refusal, args, said):
    assert said in refusal(*args)


def test_a_bad_variable_is_named():
    with pytest.raises(InputError, match=r"^AOI_WINDOW: 'wide'"):
        SendSettings.load({"url": URL}, {"AOI_WINDOW": "wide"})


def test_secrets_reach_no_error(refusal, capsys, config):
    assert run(["keygen", "k"]) == 0
    secret = Path("k").read_text().split('"')[1]
    said = [
        capsys.readouterr().out,
        refusal("send", URL, "--config", "k"),
        refusal("send", URL, "--key-file", secret),
        refusal("send", URL, "--config", config(f'key-file = "{secret}"')),
        refusal("send", URL, "--config", config(f"key-file = {secret}")),
        refusal("receive", URL, "--key-file", Path("k").read_text()),
        refusal("send", "mqtt://me:hunter2@127.0.0.1:1/#"),
        refusal("send", URL, "--source", "mqt://me:hunter2@127.0.0.1:1/#"),
        refusal("receive", URL, "--sink", "mqt://me:hunter2@127.0.0.1:1"),
    ]
    assert not [line for line in said if secret[-20:] in line or "hunter2" in line]


def test_keygen_limits_streams_and_never_overwrites(refusal, capsys):
    assert run(["keygen", "k", "--stream", "a/*", "--stream", "b"]) == 0
    key = load_key("k")
    assert key.id.hex() in capsys.readouterr().out
    assert (key.streams, Path("k").stat().st_mode & 0o777) == (("a/*", "b"), 0o600)
    assert "exists" in refusal("keygen", "k")
    assert load_key("k") == key


@pytest.mark.parametrize(("name", "model"), [("send", SendSettings), ("receive", ReceiveSettings)])
def test_every_flag_is_a_setting(name, model):
    function = build_app([name]).registered_commands[0].callback
    assert set(function.__annotations__) - {"return", "context", "config"} == set(model.names())


@pytest.mark.parametrize("kind", [SendSettings, ReceiveSettings])
def test_queues_and_expiries_come_from_flags_variables_or_the_file(config, kind):
    path = config('queue = ["a/*", "b"]\nexpire = { "a/*" = "500ms", "b=c" = 2 }')
    for flags, variables in [
        ({"queue": ["a/*", "b"], "expire": ["a/*=500ms", "b=c=2s"]}, {}),
        ({}, {"AOI_QUEUE": "a/*, b", "AOI_EXPIRE": "a/*=0.5,b=c=2"}),
        ({"config": path}, {}),
    ]:
        given = kind.load({"url": [URL]} | flags, variables).guarantees
        assert (given.queue, given.expire) == (("a/*", "b"), (("a/*", 0.5), ("b=c", 2.0)))


@pytest.mark.parametrize("text", ["cmd/*", "cmd/*=soon", "cmd/*=0", "cmd/*=-1s", "=1s"])
def test_an_unusable_expiry_is_refused_by_name(refusal, text):
    assert "--expire" in refusal("send", URL, "--expire", text)


def test_a_pattern_that_cannot_match_is_doubted():
    sound, unsound = ["boat/a", "*/a", "bo?t/*", "boat/c++"], ["a/*", "boat", "boat/#", "boat/+/a"]
    flags = {"url": [URL], "queue": sound + unsound, "expire": ["cmd=1s"]}
    doubts = SendSettings.load(flags, {}).doubts("boat/")
    assert [doubt.split("'")[1] for doubt in doubts] == [*unsound, "cmd"]
