"""State and budgets in real daemons. The first two are quick forms of `bench restart`."""

import contextlib
import random
import subprocess
import sys
from pathlib import Path

import pytest

from aoi_service.net.state.file import DamagedError
from aoi_service.net.state.records import Balance
from bench import restart
from bench.harness.daemons import Daemons

MESSAGES = [(0.0, f"still/{number}", number) for number in range(2778)] + [(0.1, "moving", 1)]

FULL = """
import sys
from pathlib import Path
from bench.restart import full_disk
from tests.net.state.test_daemons import MESSAGES
full_disk(MESSAGES, Path(sys.argv[1]), Path(sys.argv[2]), 0.0)
"""


def test_a_killed_receivers_file_is_whole(tmp_path):
    """`kills` checks each file. How far behind it is depends on the machine's load."""
    assert len(restart.kills(MESSAGES, tmp_path, count=2, longest=0.2)) == 2


def test_a_receiver_starts_and_saves_on_a_full_disk(tmp_path, program):
    program("unshare")
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(restart.on_own_disk(disk, "true"), capture_output=True).returncode:
        pytest.skip("this user may not mount a filesystem of its own")
    command = restart.on_own_disk(disk, sys.executable, "-c", FULL, tmp_path, disk)
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[3])
    assert done.returncode == 0, done.stderr


def test_a_file_has_one_daemon_and_one_role(tmp_path):
    with Daemons(tmp_path) as daemons:
        first = daemons.receive("--state-file", "state")
        second = daemons.run("receive", "udp://127.0.0.1:0", "--state-file", "state")
        assert (second.wait(), "another process has it" in second.log) == (2, True)
        first.stop()
        sender = daemons.run("send", first.url, "--state-file", "state")
        assert (sender.wait(), "is a receiver's state file" in sender.log) == (2, True)


def spent(path):
    with contextlib.suppress(DamagedError):  # A copy that is made during a save may be torn.
        return sum(amount for _, amount in restart.read(path, Balance)[0].spent)
    return 0


def test_a_kill_does_not_renew_a_monthly_budget(tmp_path):
    flags = "--budget", "1MB/month", "--state-file", "state"
    with Daemons(tmp_path) as daemons:
        receiver = daemons.receive()
        sender = daemons.send(receiver.url, *flags, http=True)
        receiver.wait_for_update()
        left = sender.metric("aoi_budget_left_bytes")
        assert 990_000 < left < 999_700
        sender.wait_for(lambda: spent(tmp_path / "state") >= 1e6 - left - 1)
        sender.kill()
        for _ in range(2):
            sender = daemons.send(receiver.url, *flags, http=True)
            sender.wait_for_log("nothing is sent for")
            assert sender.metric("aoi_budget_left_bytes") <= left
            assert sender.metric("aoi_sent_bytes_total") == 0
            sender.stop()


def test_a_subscription_spends_the_budget_only_both_ways(tmp_path):
    (tmp_path / "map").write_bytes(random.Random(0).randbytes(15_000).hex().encode())
    flags = "--budget", "100GB/day", "--subscribe", "map", "--interval", "1h"
    with Daemons(tmp_path) as daemons:
        hub = daemons.receive("--share", "map", "--source", "map=file:map")
        spent = []
        for name, more in ("one", ()), ("both", ("--budget-both-ways",)):
            sender = daemons.send(hub.url, "--stream", name, *flags, *more, http=True)
            sender.wait_for_update()
            spent.append(100e9 - sender.metric("aoi_budget_left_bytes"))
        assert spent[0] < 15_000 < spent[1]
        wrong = daemons.run("send", hub.url, "--budget", "5/s", "--budget-both-ways")
        assert (wrong.wait(), "needs a --budget in bytes" in wrong.log) == (2, True)
