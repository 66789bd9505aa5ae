import pytest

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
