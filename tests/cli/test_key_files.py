"""Key files, key folders and SIGHUP."""

import signal

import pytest

from aoi_service.cli import main
from aoi_service.errors import InputError
from aoi_service.net.keyfile import create_key, load_key, parse_key
from bench.harness.daemons import Daemons


@pytest.fixture
def daemons(tmp_path):
    (tmp_path / "keys").mkdir()
    with Daemons(tmp_path) as daemons:
        yield daemons


def test_a_folders_keys_come_and_go_and_a_broken_one_harms_no_other(daemons):
    keys, spare = daemons.folder / "keys", daemons.folder / "spare.key"
    create_key(spare)
    hub = daemons.receive("--key-dir", "keys", url="tcp://127.0.0.1:0", http=True)
    assert "no keys" in hub.log
    (broken := daemons.folder / "broken").write_text("version = 1\nkey = ")
    broken.rename(keys / "broken.key")  # So that it is never seen empty, which is another fault.
    hub.wait_for_log(r"broken.key .* line 2")
    (keys / "a.key").write_bytes(spare.read_bytes())
    revoked = create_key(keys / "b.key")
    daemons.send(hub.url, "--key-file", spare, "--stream", "a", "--max-rate", "10")
    b = daemons.send(hub.url, "--key-file", "keys/b.key", "--stream", "b", "--max-rate", "10")
    hub.wait_for(lambda: hub.metric("aoi_connections") == 2)

    (keys / "b.key").unlink()
    hub.wait_for_log(f"revoked {revoked.id.hex()}")
    assert hub.metric("aoi_connections") == 1
    b.wait_for_log("keys differ")
    assert hub.log.count("broken.key") == 1


def test_sighup_reads_the_key_file_again_at_both_ends(daemons):
    path = daemons.folder / "aoi.key"
    create_key(path)
    hub = daemons.receive("--key-file", path)
    sender = daemons.send(hub.url, "--key-file", path, "--max-rate", "10")
    hub.wait_for_update()
    path.unlink()
    new = create_key(path)
    hub.process.send_signal(signal.SIGHUP)
    hub.wait_for_log(f"added {new.id.hex()}; revoked")
    sender.wait_for_log("keys differ")
    seen = hub.updates()[-1]["seq"]
    sender.process.send_signal(signal.SIGHUP)
    sender.wait_for_log(new.id.hex())
    hub.wait_for_update(lambda update: update["seq"] > seen)


def test_keygen_prints_both_scopes_and_warns_of_the_one_left_open(tmp_path, capsys):
    assert main.run(["keygen", str(tmp_path / "a.key"), "--read", "robot-7/*"]) == 0
    out, err = capsys.readouterr()
    assert "write all streams, and read 'robot-7/*'" in out
    assert "may write every stream" in err
    assert main.run(["keygen", str(tmp_path / "b.key"), "--read", "a", "--stream", ""]) == 0
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("version = 1", 'version = "1"', None),
        ("\n", "\r", None),
        ("\n", "\r\r\n", None),
        ("key = ", "key\xa0= ", r"no-break space \(U\+00A0\) in line 3"),
        ('["*"]', "[\u201c*\u201d]", "curly quotes in line 5"),
        ("version = 1", 'version = "one"', "should read version = 1"),
    ],
)
def test_a_mangled_key_file_opens_or_names_the_cause(tmp_path, old, new, problem):
    create_key(path := tmp_path / "a.key")
    mangled = path.read_text().replace(old, new).encode()
    if problem is None:
        assert parse_key(mangled) == load_key(path)
    else:
        with pytest.raises(InputError, match=problem):
            parse_key(mangled)
