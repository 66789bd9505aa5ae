"""Real `aoi` processes on loopback, for tests and benchmarks.

    with Daemons(tmp_path) as daemons:
        receiver = daemons.receive(http=True)
        link = daemons.link(receiver.url, "[forward]\\ndelay = '20ms'")
        daemons.send(link.url, "--stream", "pose")
        receiver.wait_for_update(lambda update: update["stream"] == "pose")

Output goes to files, so nothing blocks on it. Leaving the block ends every process.
"""

import atexit
import contextlib
import itertools
import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from pathlib import Path

import psutil
from prometheus_client.parser import text_string_to_metric_families

AOI = (sys.executable, "-m", "aoi_service")
PATIENCE = 30.0  # seconds: only a failing test waits this long, however loaded the machine

_PORTS = range(10_000, 32_000)
"""Below those that the kernel hands out, so that no socket takes one by chance."""
_BLOCK = 200
"""Ports that one process claims at a time."""


def _own_ports():
    """A port is often picked long before it is bound, so no two processes may pick from one block.
    Holding the first of a block claims the rest."""
    firsts, refused = _PORTS[::_BLOCK], 0
    for turn in itertools.count(os.getpid()):
        first = firsts[turn % len(firsts)]
        with socket.socket() as claim:
            try:
                claim.bind(("127.0.0.1", first))
            except OSError:
                if (refused := refused + 1) == len(firsts):
                    return
            else:
                refused = 0
                yield from range(first + 1, first + _BLOCK)


_ports, _picking = _own_ports(), threading.Lock()
atexit.register(_ports.close)


def free_port():
    """A port that is free for both TCP and UDP. Prefer port 0 where it will do."""
    with _picking:
        for port in itertools.islice(_ports, len(_PORTS)):
            with (
                socket.socket() as tcp,
                socket.socket(type=socket.SOCK_DGRAM) as udp,
                contextlib.suppress(OSError),
            ):
                tcp.bind(("127.0.0.1", port))
                udp.bind(("127.0.0.1", port))
                return port
    raise OSError(f"no port from {_PORTS[0]} to {_PORTS[-1]} is free")


def wait_until(condition, what="the condition", timeout=PATIENCE):
    """The first true result of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what() if callable(what) else what}")
        time.sleep(0.02)
    return result


def environment(extra=None):
    """This process's variables, less any that would configure a daemon."""
    return {k: v for k, v in os.environ.items() if not k.startswith("AOI_")} | (extra or {})


class Daemon:
    """One process. `url` is where it listens, and `http` the base URL of its API, if any."""

    def __init__(self, args, files, *, env=None, prefix=AOI, **popen):
        self.args = [str(arg) for arg in args]
        self.url = self.http = None
        self._stdout, self._stderr = files.with_suffix(".out"), files.with_suffix(".err")
        with self._stdout.open("wb") as stdout, self._stderr.open("wb") as stderr:
            streams = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr}
            self.process = subprocess.Popen(
                [*prefix, *self.args], env=environment(env), **(streams | popen)
            )

    @property
    def output(self):
        return self._stdout.read_text(errors="replace")

    @property
    def log(self):
        return self._stderr.read_text(errors="replace")

    def updates(self):
        """The JSON lines printed so far."""
        return [json.loads(line) for line in self._stdout.read_bytes().split(b"\n")[:-1]]

    def wait_for(self, condition, what="the condition", timeout=PATIENCE):
        """Like `wait_until`, but it fails at once, with the log, if the process ends."""

        def check():
            ended = self.process.poll() is not None
            result = condition()
            assert result or not ended, f"aoi {self.args} ended before {what}:\n{self.log}"
            return result

        return wait_until(check, lambda: f"{what} from aoi {self.args}:\n{self.log}", timeout)

    def wait_for_log(self, pattern):
        return self.wait_for(lambda: re.search(pattern, self.log), f"the log line {pattern!r}")

    def wait_for_update(self, matches=lambda update: True, timeout=PATIENCE):
        """The newest printed update that `matches`."""
        return self.wait_for(
            lambda: next(filter(matches, reversed(self.updates())), None), "an update", timeout
        )

    def write(self, data):
        """Needs `stdin=subprocess.PIPE`."""
        self.process.stdin.write(data if isinstance(data, bytes) else data.encode())
        self.process.stdin.flush()

    def get(self, path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(self.http + path, timeout=PATIENCE) as response:
            return response.read().decode()

    def metric(self, name, **labels):
        """The sum of the samples that have these labels, or None if there are none."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics"))
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None

    def wait(self, timeout=PATIENCE):
        """The exit status. Time that it spends in the queue for a CPU does not count."""
        left, used = timeout, self._cpu_seconds()
        while left > 0:
            with contextlib.suppress(subprocess.TimeoutExpired):
                return self.process.wait(step := min(left, 1.0))
            before, used = used, self._cpu_seconds()
            left -= max(used - before, step / 100) if self._is_runnable() else step
        raise subprocess.TimeoutExpired(self.args, timeout)

    def _cpu_seconds(self):
        with contextlib.suppress(psutil.Error):
            return sum(psutil.Process(self.process.pid).cpu_times()[:2])
        return 0.0

    def _is_runnable(self):
        with contextlib.suppress(psutil.Error):
            return psutil.Process(self.process.pid).status() == psutil.STATUS_RUNNING
        return False

    def stop(self, how=signal.SIGTERM):
        """Signals it, and returns the exit status."""
        self.process.send_signal(how)
        return self.wait()

    def kill(self):
        self.process.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout, self.process.stderr):
            if pipe:
                with contextlib.suppress(OSError):
                    pipe.close()


class Daemons:
    """Starts processes in `folder`. Other keywords go to Popen; `env` adds variables."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self._started = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for daemon in self._started:
            daemon.kill()

    def start(self, *args, http=False, **options):
        """Any command. With `http`, it returns once the API answers."""
        address = f"127.0.0.1:{free_port()}" if http is True else http
        args = (*args, "--http", address) if http else args
        files = self.folder / f"aoi-{len(self._started)}"
        daemon = Daemon(args, files, **({"cwd": self.folder} | options))
        self._started.append(daemon)
        if http:
            daemon.http = f"http://{address}"
            daemon.wait_for(lambda: _answers(daemon), "the HTTP API")
        return daemon

    def run(self, *args, **options):
        """Runs a command to its end."""
        daemon = self.start(*args, **options)
        daemon.wait()
        return daemon

    def send(self, url, *flags, **options):
        return self.start("send", url, *flags, **options)

    def receive(self, *flags, url="udp://127.0.0.1:0", **options):
        """Returns once it listens. To restart one, pass its `url` again."""
        return _listening(self.start("receive", url, *flags, **options))

    def link(self, target, link, *flags, url=None, **options):
        """A relay to `target`. `link` is the Path of a link file, or its text."""
        if not isinstance(link, Path):
            text, link = link, self.folder / f"link-{len(self._started)}.toml"
            link.write_text(text)
        url = url or f"{target.partition(':')[0]}://127.0.0.1:0"
        args = ("link", url, target, "--link", link.resolve(), *flags)
        return _listening(self.start(*args, **options))


def _listening(daemon):
    daemon.url = daemon.wait_for_log(r"listening on ((?:udp|tcp)://\S+:\d+)")[1]
    return daemon


def _answers(daemon):
    with contextlib.suppress(OSError):
        daemon.get("/healthz")
        return True
    return False
