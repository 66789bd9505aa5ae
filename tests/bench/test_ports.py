import subprocess
import sys
from pathlib import Path

from bench.harness.daemons import free_port

PICK = """
import os, sys
os.getpid = lambda: 7
from bench.harness.daemons import free_port
print(free_port(), flush=True)
sys.stdin.read()
"""


def test_two_processes_that_begin_at_one_place_pick_different_ports():
    command, root = [sys.executable, "-c", PICK], Path(__file__).parents[2]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": root}
    with subprocess.Popen(command, **options) as one, subprocess.Popen(command, **options) as other:
        assert int(one.stdout.readline()) != int(other.stdout.readline())


def test_no_port_is_soon_picked_again():
    assert len({free_port() for _ in range(500)}) == 500
