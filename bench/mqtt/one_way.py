"""Bridges a workload between two Mosquittos over a slow link, and kills each process in turn.

After each fault the two brokers must retain the same messages, and at the end no unretained
message may have reached the far broker twice. It prints how long each recovery took.
"""

import argparse
import contextlib
import os
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import count, cycle
from pathlib import Path

from aoi_service.connectors.sources.workload import Message, load_workload
from aoi_service.errors import InputError
from bench.harness.brokers import Mosquitto
from bench.harness.daemons import Daemons, wait_until

_WAY = 'rate = "64kbit"\nbuffer = "16kB"\ndelay = "300ms"\nloss = 0.01\n'
SATELLITE = f"[forward]\n{_WAY}[reverse]\n{_WAY}"

_EVENT = "trial/event"
_STEP = 0.1
"""Seconds between the site's batches of messages."""


class Site:
    """The near broker's clients. They retain the workload's messages, over and over, and add
    unretained ones, each of a size of its own so that the far broker's log tells them apart."""

    def __init__(self, broker: Mosquitto, messages: Sequence[Message]) -> None:
        self._broker = broker
        self.first = {each.stream: each.payload for each in messages if not each.time}
        steps = [[] for _ in range(int(messages[-1].time / _STEP) + 1)]
        for each in messages:
            if each.time:
                steps[int(each.time / _STEP)].append((each.stream, each.payload))
        self.still = sorted(self.first.keys() - {topic for step in steps for topic, _ in step})
        self._steps, self._turns = cycle(steps), count()
        self._event_topics = cycle([_EVENT, *self.still[-1:]])
        self.events = 0

    def start(self) -> None:
        self._broker.publish_all(self.first.items())

    def _step(self) -> None:
        self._broker.publish_all(next(self._steps))
        if not next(self._turns) % 3:
            self.events += 1
            self._broker.publish_all([(next(self._event_topics), b"x" * self.events)], retain=False)

    @contextlib.contextmanager
    def busy(self) -> Iterator[None]:
        def run() -> None:
            while not stop.wait(_STEP):
                with contextlib.suppress(OSError):  # The broker may be down.
                    self._step()

        stop, thread = threading.Event(), threading.Thread(target=run)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


class Trial:
    """`pause` is the seconds of traffic before each fault, and the seconds that it lasts."""

    def __init__(
        self,
        daemons: Daemons,
        near: Mosquitto,
        far: Mosquitto,
        messages: Sequence[Message],
        link: str,
        pause: float,
    ) -> None:
        self._daemons, self._near, self._far, self._pause = daemons, near, far, pause
        self.site = Site(near, messages)
        self._history = []
        self._receiver = daemons.receive("--sink", far.url)
        self._link = daemons.link(self._receiver.url, link)

    def _send(self) -> None:
        source = f"{self._near.url}/#?retain=as-published"
        self._sender = self._daemons.send(self._link.url, "--source", source)

    def _receive(self) -> None:
        self._receiver = self._daemons.receive("--sink", self._far.url, url=self._receiver.url)

    def _stop_far(self) -> None:
        self._far.stop()
        self._history += self._far.history()

    def _delete(self, *stops: Callable[[], None]) -> None:
        for stop in stops:
            stop()
        some = self.site.still[: max(1, len(self.site.still) // 20)]
        del self.site.still[: len(some)]
        self._near.publish_all((topic, b"") for topic in some)

    def faults(self) -> dict[str, tuple[Callable[[], object], Callable[[], object]]]:
        """How each begins and ends. The brokers keep nothing across a restart."""

        def sender() -> None:
            self._sender.kill()

        def receiver() -> None:
            self._receiver.kill()

        return {
            "start": (self.site.start, self._send),
            "near broker killed": (self._near.stop, self._near.start),
            "all published again": (lambda: None, self.site.start),
            "sender killed": (sender, self._send),
            "receiver killed": (receiver, self._receive),
            "far broker killed": (self._stop_far, self._far.start),
            "deleted, sender down": (lambda: self._delete(sender), self._send),
            "deleted, both down": (
                lambda: self._delete(sender, receiver),
                lambda: (self._receive(), self._send()),
            ),
        }

    def suffer(self, fault: str, patience: float) -> tuple[int, float]:
        """The topics retained, and the seconds from the fault's end until both brokers agreed."""
        begin, end = self.faults()[fault]
        with self.site.busy():
            time.sleep(self._pause)
            begin()
            time.sleep(self._pause)
            end()
            ended = time.monotonic()
            time.sleep(self._pause)
        wanted = self._near.retained()

        def difference() -> set:
            return self._far.retained().items() ^ wanted.items()

        # Each look starts several processes.
        wait_until(
            lambda: not difference() or time.sleep(0.2),
            lambda: f"equal brokers after {fault!r}: {sorted(difference())[:5]}",
            patience,
        )
        return len(wanted), time.monotonic() - ended

    def events(self) -> Counter:
        """How often each unretained message reached the far broker."""
        history = self._history + self._far.history()
        return Counter(size for _, retained, size in history if size and not retained)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.mqtt.one_way", description=__doc__)
    parser.add_argument("workload", type=Path, help="such as the recorded boat")
    args = parser.parse_args()
    os.environ["PATH"] += os.pathsep + "/usr/sbin"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if not (shutil.which("mosquitto") and shutil.which("mosquitto_sub")):
        sys.exit("bench.mqtt.one_way: apt install mosquitto mosquitto-clients")
    messages = load_workload(args.workload)
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(shutil.which, Path(folder), log_type="information") as near,
        Mosquitto(shutil.which, Path(folder)) as far,
        Daemons(folder) as daemons,
    ):
        trial = Trial(daemons, near, far, messages, SATELLITE, pause=2.0)
        for fault in trial.faults():
            topics, seconds = trial.suffer(fault, patience=300)
            print(f"{fault:24}{topics:6} topics equal after {seconds:5.1f} s", flush=True)
        events = trial.events()
    twice = sum(times > 1 for times in events.values())
    print(f"unretained: {trial.site.events} published, {len(events)} delivered, {twice} twice")
    sys.exit(1 if twice or not events else 0)


if __name__ == "__main__":
    try:
        main()
    except (InputError, AssertionError) as error:
        sys.exit(f"bench.mqtt.one_way: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
