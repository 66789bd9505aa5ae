import pytest

from aoi_service.connectors.brokers.stamp import Stamp, parse_stamp
from aoi_service.connectors.mqtt import bridge
from aoi_service.connectors.mqtt.bridge import check_url
from aoi_service.errors import InputError


@pytest.mark.parametrize(
    ("url", "shown", "topics"),
    [
        ("mqtt://broker/#", "mqtt://broker:1883", "#"),
        ("mqtt://[::1]:1884/site/+/temp/#", "mqtt://[::1]:1884", "site/+/temp/#"),
        ("mqtts://broker/%23", "mqtts://broker:8883", "#"),
        ("mqtt://broker//a b/me@here/why%3F", "mqtt://broker:1883", "/a b/me@here/why?"),
    ],
)
def test_a_filter_keeps_its_wildcards(url, shown, topics):
    broker = check_url(url, source=True)
    assert (str(broker.url), broker.filters) == (shown, (topics,))


def test_a_password_comes_from_the_url_or_a_file_and_is_never_shown(tmp_path):
    (tmp_path / "password").write_bytes("\ufeffhunter2 #?@/\r\n".encode())
    for url in ("me:hunter2 #?@%2F@broker", f"me@broker?password_file={tmp_path}/password"):
        broker = check_url(f"mqtt://{url}", source=False)
        assert (broker.user, broker.password) == ("me", "hunter2 #?@/")
        assert "hunter2" not in repr(broker)


@pytest.mark.parametrize(
    ("rest", "source", "cause"),
    [
        ("", True, "name the topics"),
        ("/a", False, "ends at the port"),
        ("/a#", True, "whole level"),
        ("/#/a", True, "comes last"),
        ("/a%00", True, "control character"),
        ("/%ff", True, "is not mqtt://"),
        (":99999", False, "is not mqtt://"),
        (":port", False, "is not mqtt://"),
        ("?password=hunter2", False, "password_file=FILE"),
        ("?password_file=x", False, "keep one"),
        ("?ca_file=x", False, "write mqtts://"),
        ("/a?retain=always", True, "retain=as-published"),
        ("?retain=as-published", False, "sender's --source"),
        ("/a?status=+/link", True, "receiver's --sink"),
        ("/a?filter=b+", True, "whole level"),
        ("/a?" + "&".join(f"filter={n}" for n in range(256)), True, "at most 256"),
        ("/$share/g/a?retain=as-published", True, "do not share"),
        ("?status=+/#", False, "status topic"),
        ("?status=a/+", False, "last level"),
        ("?client_id=%00", False, "client_id is not valid"),
    ],
)
def test_a_bad_url_names_the_cause_and_not_the_password(rest, source, cause):
    with pytest.raises(InputError, match=cause) as error:
        check_url(f"mqtt://me:hunter2@broker{rest}", source=source)
    assert "hunter2" not in str(error.value)


@pytest.mark.parametrize("option", ["password_file", "ca_file", "cert_file"])
@pytest.mark.parametrize("content", [None, b"", b"two\nlines"])
def test_an_unusable_file_is_refused_at_the_start(tmp_path, option, content):
    if content is not None:
        (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=option.removesuffix("_file")):
        check_url(f"mqtts://me@broker?{option}={tmp_path}/file")


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr(bridge, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"aoi-service\[mqtt\]"):
        check_url("mqtt://broker")


def test_the_stamp_format_is_pinned():
    stamp = Stamp("00ff00ff00ff00ff", 7, 1800000000.25)
    assert str(stamp) == "00ff00ff00ff00ff 7 1800000000.250000"
    assert parse_stamp(str(stamp)) == stamp
    assert [parse_stamp(text) for text in ("", "a b c", "a 1 nan")] == [None] * 3
    assert str(parse_stamp(f"{stamp} 0a0b later")) == f"{stamp} 0a0b"
    assert stamp.is_after(stamp._replace(seq=6, time=2e9))
    assert not stamp.is_after(Stamp("other", 6, 2e9))
