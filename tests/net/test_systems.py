"""macOS and Windows. On Linux each is imitated. On one of them, its own tests run as they are."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PLATFORMS = {"macos": "darwin", "windows": "win32"}
pytestmark = pytest.mark.interpreted
ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="it needs the imitation")


def run(system, program):
    if sys.platform == "linux":
        start = f"from tests.net import imitation; imitation.{system}()"
    elif sys.platform == PLATFORMS[system]:
        start = ""
    else:
        pytest.skip(f"this is not {system}")
    imports = "import asyncio, socket, time\nfrom aoi_service import *"
    text = f"{start}\n{imports}\n{textwrap.dedent(program)}"
    done = subprocess.run([sys.executable, "-c", text], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
    return done


@pytest.mark.parametrize("system", PLATFORMS)
def test_the_readmes_example_runs_on_the_default_loop(system):
    from bench.harness.daemons import free_port

    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    example = example[1].replace("7400", str(free_port()))
    both = example + example + example.replace("udp:", "tcp:")  # The port is free at once.
    assert run(system, both).stdout.count("value=[52.1, 4.3]") == 3


@ON_LINUX
def test_a_value_ages_while_a_mac_sleeps():
    program = """
        async def main():
            async with Receiver("udp://127.0.0.1:0") as receiver:
                async with Sender(receiver.urls[0]) as sender:
                    sender.publish("setpoint", 1)
                assert receiver.latest("setpoint", max_age="10min")
                imitation.slept += 3600
                assert receiver.latest("setpoint", max_age="10min") is None
        asyncio.run(main())
    """
    run("macos", program)


def test_a_mac_queues_nothing_behind_unsent_bytes():
    program = """
        from aoi_service.net.tcp.path import TcpWire
        async def main():
            with socket.socket() as deaf:
                deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
                deaf.bind(("127.0.0.1", 0))
                deaf.listen()
                sock = socket.socket()
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 200_000)
                sock.connect(deaf.getsockname())
                _, wire = await asyncio.get_running_loop().create_connection(TcpWire, sock=sock)
                print(sum(wire.write(bytes(1000)) for _ in range(1000)))
                wire.abort()
        asyncio.run(main())
    """
    assert 1 <= int(run("macos", program).stdout) < 40


def test_windows_ages_are_finer_than_its_tick():
    program = """
        from aoi_service.net.clock import now
        print(len({now() for _ in range(1000)}))
    """
    assert int(run("windows", program).stdout) > 100


def test_windows_takes_no_more_clients_than_select_can():
    program = """
        async def main():
            async with Receiver("tcp://127.0.0.1:0") as receiver:
                address, idle = ("127.0.0.1", int(receiver.urls[0].rpartition(":")[2])), []
                for _ in range(600):
                    idle.append(socket.create_connection(address))
                    await asyncio.sleep(0)
                async with Sender(receiver.urls[0]) as sender:
                    sender.publish("fix", 1)
                    await sender.flush()
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(main())
    """
    run("windows", program)


def test_windows_says_that_dscp_has_no_effect():
    program = """
        async def main():
            async with Receiver("udp://127.0.0.1:0", "tcp://127.0.0.1:0", dscp="EF"):
                pass
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            runner.run(main())
    """
    assert run("windows", program).stderr.count("--dscp has no effect on Windows") == 1
