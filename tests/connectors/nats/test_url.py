import pytest

from aoi_service.cli.settings import ReceiveSettings
from aoi_service.connectors.nats import bridge
from aoi_service.connectors.running import find_sinks
from aoi_service.errors import InputError


@pytest.mark.parametrize(
    ("text", "shown", "login"),
    [
        ("nats://host/fleet", "nats://host:4222/fleet", {}),
        (
            "natss://me:a%2Fb@[::1]:1/B_-2",
            "natss://[::1]:1/B_-2",
            {"user": "me", "password": "a/b"},
        ),
        (
            "nats://a,b@c,[::1]:1,c/b?domain=hub",
            "nats://c:4222,[::1]:1/b?domain=hub",
            {"token": "a,b"},
        ),
        ("nats://hunter2@host/b?replicas=3", "nats://host:4222/b", {"token": "hunter2"}),
        ("nats://host/b?password_file={file}", "nats://host:4222/b", {"token": "hunter2"}),
    ],
)
def test_a_url_is_read(tmp_path, text, shown, login):
    (tmp_path / "secret").write_text("hunter2\n")
    target = bridge.check_url(text.format(file=tmp_path / "secret"))
    assert (str(target), target.login) == (shown, login)
    assert "hunter2" not in repr(target)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("nats://me:hunter2@host", "name the bucket"),
        ("nats://host/a.b", "name the bucket"),
        ("nats://host/" + "b" * 253, "name the bucket"),
        ("nats://hunter/2@host/b", "name the bucket"),
        ("nats://me:hunter/2@host/b", "%2F"),
        ("nats://me:hunter2@host:99999/b", "is not nats://"),
        ("nats://me:hunter2@a,/b", "is not nats://"),
        ("nats://a,nats://me:hunter2@b/b", "is not nats://"),
        ("nats://" + ",".join(f"h{n}" for n in range(65)) + "/b", "at most 64"),
        ("nats://host/b?domain=a.b", "name the domain"),
        ("nats://host/b?replicas=0", "1 to 5"),
        ("nats://host/b?replicas=12", "1 to 5"),
        ("nats://host/b?password=hunter2", "replicas=N, password_file=FILE"),
        ("nats://host/b?ca_file=ca.pem", "write natss://"),
        ("nats://me:hunter2@host/b?password_file=p", "keep one"),
        ("nat://me:hunter2@host/b", "nats://HOST:PORT/BUCKET"),
    ],
)
def test_a_bad_url_is_explained_and_never_quoted(text, cause):
    with pytest.raises(InputError, match=cause) as error:
        find_sinks([text])
    assert "hunter" not in str(error.value)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(bridge, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"aoi-service\[nats\]"):
        find_sinks(["nats://host/b"])


def test_a_variable_keeps_a_list_of_hosts_whole():
    environ = {"AOI_SINK": "stdout, nats://a,b:1/fleet,none"}
    settings = ReceiveSettings.load({"url": ["udp://127.0.0.1:1"]}, environ)
    assert settings.sink == ("stdout", "nats://a,b:1/fleet", "none")
