"""TCP through a tunnel that drops large packets or stalls, each in a network namespace."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from bench.harness.daemons import environment

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def play(program):
    if sys.platform != "linux":
        pytest.skip("only Linux has network namespaces")
    alone = [program("unshare"), "--map-root-user", "--net"]
    probe = [*alone, ip := program("ip"), "tuntap", "add", "mode", "tun"]
    if (done := subprocess.run(probe, capture_output=True, text=True)).returncode:
        pytest.skip(f"needs a TUN device in a network namespace: {done.stderr.strip()}")
    path = os.environ["PATH"] + os.pathsep + os.path.dirname(ip)

    def seconds(scene, number):
        command = [*alone, sys.executable, "-m", "tests.net.tcp.tunnel", scene, str(number)]
        variables = environment({"PATH": path})
        done = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return float(done.stdout)

    return seconds


@pytest.mark.parametrize("role", ["sender", "subscriber"])
def test_smaller_segments_cross_a_tunnel_that_drops_large_ones(play, role):
    """This size takes both steps down. The scene fails unless the value and the clock cross."""
    play(f"narrow-{role}", 600)


def test_a_stall_is_not_followed_by_a_silence_as_long(play):
    assert play("stall-sender", 3) < 2
