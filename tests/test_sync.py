"""`aoi_service.sync`: in this process, in scripts, and in a Jupyter kernel."""

import inspect
import itertools
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpec

import aoi_service
from aoi_service import AoiError, ExpiredError, InputError, NetworkError, QueueFullError, limits
from aoi_service.net.background import Background
from aoi_service.sync import Receiver, Sender, Subscriber
from bench.harness.daemons import PATIENCE, Daemons, free_port, wait_until

ANY_PORT = "udp://127.0.0.1:0"


def nobody():
    return f"udp://127.0.0.1:{free_port()}"


@pytest.mark.parametrize("name", ["Sender", "Receiver", "Subscriber"])
def test_each_class_mirrors_its_asyncio_namesake(name):
    ours, theirs = getattr(aoi_service.sync, name), getattr(aoi_service, name)
    assert inspect.signature(ours) == inspect.signature(theirs)
    public = [{each for each in dir(kind) if each[0] != "_"} for kind in (ours, theirs)]
    assert public[0] == public[1] | {"close"}


def test_the_asyncio_classes_name_the_blocking_ones():
    url = nobody()
    for end in aoi_service.Sender(url), aoi_service.Receiver(url), aoi_service.Subscriber(url, "*"):
        with pytest.raises(TypeError, match=f"use aoi_service.sync.{type(end).__name__}"), end:
            pass
    with pytest.raises(AoiError, match=r"'async for'.*aoi_service\.sync\.Subscriber"):
        list(end)


def test_values_cross_a_hub_both_ways_and_closing_ends_a_loop():
    threads = threading.active_count()
    with (
        ThreadPoolExecutor() as pool,
        Receiver(ANY_PORT, share="*", queues="cmd") as hub,
        Sender(hub.urls[0]) as sender,
        Subscriber(hub.urls[0], "*") as subscriber,
    ):
        sender.publish("fix", [1, 2], age="10s")
        sender.sample("count", itertools.count().__next__)
        assert next(each for each in subscriber if each.stream == "fix").age > 9.9
        assert subscriber.latest("fix", max_age=5) is None
        with pytest.raises(InputError, match="owns"):
            hub.publish("fix", 0)
        sender.remove("fix")
        sender.flush()
        assert hub.latest("fix") is None
        commands = []
        loop = pool.submit(commands.extend, (it.value for it in subscriber if it.stream == "cmd"))
        hub.deliver("cmd", "open")
        wait_until(lambda: commands)
        wait_until(lambda: subscriber.latest("count") and subscriber.latest("count").value > 9)
        subscriber.close()
        loop.result(PATIENCE)
        assert commands == ["open"]
    for late in (sender.flush, lambda: sender.publish("a", 1), hub.__enter__, lambda: list(hub)):
        with pytest.raises(AoiError, match="has closed: make a new one"):
            late()
    wait_until(lambda: threading.active_count() <= threads)


def test_a_slow_loop_pushes_back_on_a_queue_and_gets_every_value():
    with Receiver(ANY_PORT) as receiver, Sender(receiver.urls[0], queues="n") as sender:
        updates, sent = iter(receiver), 1
        sender.publish("n", 0)
        assert next(updates).value == 0
        with pytest.raises(TimeoutError, match="not acknowledged in 200ms"):
            sender.deliver("n", sent, timeout="200ms")
        assert next(updates).value == 1
        sender.flush()
        value = bytes(limits.MAX_QUEUE_BYTES // 20)
        with pytest.raises(QueueFullError):  # noqa: PT012
            for sent in range(30):
                sender.publish("n", [sent, value])
        assert [each.value[0] for each in itertools.islice(updates, sent)] == list(range(sent))


def test_errors_reach_the_caller():
    with Receiver(ANY_PORT) as receiver, Sender(receiver.urls[0], expires={"*": 1}) as sender:
        with pytest.raises(NetworkError):
            Receiver(*receiver.urls)
        with pytest.raises(ExpiredError):
            sender.deliver("cmd", "late", age=2)


@pytest.mark.parametrize("is_late", [False, True])
def test_a_value_that_ctrl_c_caught_between_threads_goes_to_the_next_loop(monkeypatch, is_late):
    def interrupt(*args):
        wait(*args)
        raise KeyboardInterrupt

    wait, expires = Background.wait, {"n": 1000}
    with Receiver(ANY_PORT) as hub, Sender(hub.urls[0], queues="n", expires=expires) as sender:
        sender.deliver("n", 1)
        sender.deliver("n", 2)
        with monkeypatch.context() as patch:
            patch.setattr(Background, "wait", interrupt)
            with pytest.raises(KeyboardInterrupt):
                next(iter(hub))
        if is_late:
            wait_until(lambda: hub._interrupted)
            hub._interrupted[0] = hub._interrupted[0]._replace(expires=0.0)
        update = next(iter(hub))
        assert (update.value, update.missed) == ((2, 1) if is_late else (1, 0))


def script(daemons, code):
    start = "import signal, time\nfrom aoi_service.sync import *\n"
    # A shell's background job ignores Ctrl-C, and so would its children.
    start += "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    return daemons.start("-X", "dev", "-c", start + code, prefix=[sys.executable])


def test_a_script_that_forgets_to_close_still_delivers_and_ends(tmp_path):
    with Receiver(ANY_PORT) as receiver, Daemons(tmp_path) as daemons:
        code = f"Sender({receiver.urls[0]!r}).publish('a', 1)\nSubscriber({nobody()!r}, '*')"
        forgetful = script(daemons, code)
        assert (forgetful.wait(), forgetful.log) == (0, "")
        assert receiver.latest("a").value == 1


@pytest.mark.parametrize(
    "code",
    [
        "with Sender(URL) as s: s.publish('a', 1); print(flush=True); s.flush()",
        "with Sender(URL) as s: s.publish('a', 1); print(flush=True)",
        "s = Sender(URL); s.publish('a', 1); print(flush=True); time.sleep(100)",
        "with Receiver(URL) as r: print(flush=True); list(r)",
    ],
    ids=["flushing", "leaving", "unclosed", "reading"],
)
def test_ctrl_c_ends_a_script_without_its_usual_wait(tmp_path, code):
    with Daemons(tmp_path) as daemons:
        waiting = script(
            daemons,
            "import aoi_service.api as api; api._LINGER = 1000\n"
            + code.replace("URL", repr(nobody())),
        )
        waiting.wait_for(lambda: waiting.output)
        time.sleep(0.05)  # To reach the wait. It must end whether or not it has.
        waiting.process.send_signal(signal.SIGINT)
        assert waiting.wait() == -signal.SIGINT
        assert waiting.log.endswith("KeyboardInterrupt\n")
        assert waiting.log.count("Traceback") == 1


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    manager = KernelManager(ip="127.0.0.1", connection_file=str(tmp_path / "kernel.json"))
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    monkeypatch.setattr(KernelManager, "kernel_spec", KernelSpec(argv=command))
    manager.start_kernel()
    client = manager.blocking_client()
    try:
        client.start_channels()
        client.wait_for_ready(4 * PATIENCE)
        yield manager, client
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_a_notebook_sends_between_cells_and_while_one_sleeps_and_can_be_interrupted(kernel):
    manager, client = kernel

    def outcome():
        reply = client.get_shell_msg(timeout=PATIENCE)
        if reply["msg_type"] != "execute_reply":
            return outcome()
        return reply["content"].get("ename", "ok")

    def run(cell):
        client.execute(cell, stop_on_error=False)

    def grows():
        first = wait_until(lambda: hub.latest("clock")).seq
        wait_until(lambda: hub.latest("clock").seq > first + 10)

    with Receiver(ANY_PORT, share="*") as hub:
        run(
            "import time\nfrom aoi_service.sync import *\n"
            f"url = {hub.urls[0]!r}\nsender = Sender(url, stream='clock', source=time.time)"
        )
        assert outcome() == "ok"
        grows()
        waits = (
            "time.sleep(1000)",
            "list(Subscriber(url, '*'))",
            f"Sender({nobody()!r}).deliver('a', 1)",
        )
        for wait in waits:
            run(f"sender.publish('cell', {wait!r})\n{wait}")
            wait_until(lambda wait=wait: hub.latest("cell") and hub.latest("cell").value == wait)
            grows()
            manager.interrupt_kernel()
            assert outcome() == "KeyboardInterrupt"
        run("sender.publish('cell', 'last')\nsender.close()")
        assert (outcome(), hub.latest("cell").value) == ("ok", "last")
