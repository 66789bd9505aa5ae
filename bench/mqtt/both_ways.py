"""Bridges two Mosquittos both ways on one filter, with real daemons over a slow, lossy link.

It does so with two pairs of daemons, and with one pair that subscribes. First each message must
be delivered exactly once on each side. Then clients at both brokers write and delete the same
topics at once, while daemons are killed, and the brokers must end up equal and fall silent.
"""

import argparse
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from itertools import count
from pathlib import Path

from bench.harness.brokers import Mosquitto
from bench.harness.daemons import Daemons, free_port, wait_until

_WAY = 'rate = "256kbit"\nbuffer = "16kB"\ndelay = "100ms"\nloss = 0.01\n'
LINK = f"[forward]\n{_WAY}[reverse]\n{_WAY}"


class Trial:
    """Each message has a size of its own, so that the brokers' logs tell them apart."""

    def __init__(self, daemons: Daemons, brokers: list[Mosquitto], pairs: bool, link: str) -> None:
        self._daemons, self._brokers = daemons, brokers
        self._sizes, self._fences = count(1), count()
        urls = [f"udp://127.0.0.1:{free_port()}" for _ in brokers]
        sources = [("--source", f"{each.url}/t/#?retain=as-published") for each in brokers]
        sinks = [("--sink", each.url) for each in brokers]
        relays = [daemons.link(url, link).url if link else url for url in urls[not pairs :]]
        self._commands = [
            ("receive", urls[1], *sinks[1], *(() if pairs else ("--share", "*", *sources[1]))),
            ("send", relays[-1], *sources[0], *(() if pairs else ("--subscribe", "*", *sinks[0]))),
        ]
        if pairs:
            self._commands += [("receive", urls[0], *sinks[0]), ("send", relays[0], *sources[1])]
        self._running = [daemons.start(*command) for command in self._commands]
        self._settle()

    def _settle(self) -> None:
        """Sends a marker each way twice, so any echo has had time to come round."""
        for here, there in 2 * [self._brokers, self._brokers[::-1]]:
            here.publish_all([(topic := f"t/fence/{next(self._fences)}", b"x")])
            wait_until(lambda there=there, topic=topic: there.received(topic), topic)

    def _seen(self) -> list[Counter]:
        histories = (each.history() for each in self._brokers)
        return [Counter(m for m in history if m[0].count("/") == 1) for history in histories]

    def in_turn(self, topics: int, rounds: int, draw: random.Random) -> int:
        """Each round has a message for every topic, from either side. Returns their number."""
        expected = Counter()
        retained = set()
        for _ in range(rounds):
            for topic in (f"t/{index}" for index in range(topics)):
                deletes = topic in retained and draw.random() < 0.2
                retain, size = deletes or draw.random() < 0.7, 0 if deletes else next(self._sizes)
                draw.choice(self._brokers).publish_all([(topic, b"x" * size)], retain)
                expected[topic, retain, size] += 1
                if retain:
                    (retained.discard if deletes else retained.add)(topic)
            wait_until(lambda: all(seen >= expected for seen in self._seen()), "every message")
        self._settle()
        for seen in self._seen():
            assert seen == expected, f"delivered again: {seen - expected}"
        return expected.total()

    def at_once(self, topics: int, seconds: float, kill: int | None, draw: random.Random) -> None:
        """The daemon `kill` is down for the middle third."""
        for third in range(3):
            if kill is not None and third == 1:
                self._running[kill].kill()
            if kill is not None and third == 2:
                self._running[kill] = self._daemons.start(*self._commands[kill])
            for _ in range(int(seconds / 3 / 0.02)):
                payload = b"%d" % next(self._sizes) if draw.random() < 0.9 else b""
                draw.choice(self._brokers).publish_all([(f"t/{draw.randrange(topics)}", payload)])
                time.sleep(0.02)
        wait_until(self._is_at_rest, lambda: f"equal brokers: {sorted(self._difference())}")

    def _difference(self) -> set:
        one, other = (each.retained().items() for each in self._brokers)
        return one ^ other

    def _is_at_rest(self) -> bool:
        before = self._seen()
        self._settle()
        return not self._difference() and self._seen() == before

    @property
    def daemons(self) -> int:
        return len(self._commands)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.mqtt.both_ways", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    draw = random.Random(parser.parse_args().seed)
    os.environ["PATH"] += os.pathsep + "/usr/sbin"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if not (shutil.which("mosquitto") and shutil.which("mosquitto_sub")):
        sys.exit("bench.mqtt.both_ways: apt install mosquitto mosquitto-clients")
    for name, pairs in ("one link", False), ("two pairs", True):
        with (
            tempfile.TemporaryDirectory() as folder,
            Mosquitto(shutil.which, Path(folder)) as near,
            Mosquitto(shutil.which, Path(folder)) as far,
            Daemons(folder) as daemons,
        ):
            trial = Trial(daemons, [near, far], pairs, LINK)
            print(f"{name}: {trial.in_turn(50, 10, draw)} messages, each once on each side")
            for kill in (None, *range(trial.daemons)):
                trial.at_once(30, 6.0, kill, draw)
                fault = "no fault" if kill is None else f"daemon {kill} killed"
                print(f"{name}: equal and silent after writes on both sides, {fault}", flush=True)


if __name__ == "__main__":
    try:
        main()
    except AssertionError as error:
        sys.exit(f"bench.mqtt.both_ways: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
