"""Bridges two Mosquittos both ways over 64 kbit/s, and cuts the link for 20 s.

Both sides keep changing retained state. Button presses go from the site to the hub and commands
the other way, in bursts, under `--queue` patterns. Each must be published at the other broker once
and in order, and the brokers must end up retaining the same. Drive commands have an expiry too,
and must arrive in time or never.
"""

import argparse
import contextlib
import os
import random
import shutil
import signal
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from paho.mqtt.client import CallbackAPIVersion, Client, MQTTv5

from bench.harness.brokers import Mosquitto
from bench.harness.daemons import Daemons, wait_until

BEFORE, OUTAGE, AFTER = 15.0, 20.0, 15.0
"""Seconds. The first counts from the relay's start."""

EXPIRY = 1.0
"""Seconds that a drive command is good for."""

_STEP = 0.1
"""Seconds between the clients' batches of messages."""

_WAY = '{ rate = "64kbit", buffer = "16kB", delay = "100ms", loss = 0.01 }'
_UP, _DOWN = f"forward = {_WAY}\nreverse = {_WAY}", "forward = { loss = 1 }\nreverse = { loss = 1 }"
LINK = "".join(
    f'[[phase]]\nduration = "{seconds}s"\n{ways}\n'
    for seconds, ways in [(BEFORE, _UP), (OUTAGE, _DOWN), (3600, _UP)]
)


class Side:
    """A broker with one client, which publishes at QoS 1 and notes all that the broker delivers."""

    def __init__(self, broker: Mosquitto, client: Client) -> None:
        self.broker, self._client = broker, client
        self.heard: list[tuple[str, bytes, float]] = []
        client.on_message = lambda _client, _data, it: self.heard.append(
            (it.topic, it.payload, time.monotonic())
        )
        client.subscribe("site/#", qos=1)
        self.publish("site/ready", b"").wait_for_publish()

    def publish(self, topic: str, payload: bytes, retain: bool = False):
        return self._client.publish(topic, payload, qos=1, retain=retain)

    def under(self, prefix: str) -> list[tuple[str, bytes, float]]:
        return [each for each in self.heard if each[0].startswith(prefix)]


@contextlib.contextmanager
def side(folder: str) -> Iterator[Side]:
    with Mosquitto(shutil.which, Path(folder), "set_tcp_nodelay true") as broker:
        client = Client(CallbackAPIVersion.VERSION2, protocol=MQTTv5)
        client.connect("127.0.0.1", broker.port)
        client.loop_start()
        try:
            yield Side(broker, client)
        finally:
            client.disconnect()
            client.loop_stop()


def play(site: Side, hub: Side, until: float, draw: random.Random) -> None:
    step = 0
    while time.monotonic() < until:
        step += 1
        for index in draw.sample(range(40), 10):
            site.publish(f"site/state/{index}", b'{"value": %.3f}' % draw.random(), retain=True)
        hub.publish(f"site/wanted/{draw.randrange(5)}", b"%d" % step, retain=True)
        # Equal payloads in a row are different presses.
        for _ in range(draw.choice([0] * 6 + [1, 3])):
            site.publish(f"site/button/{draw.randrange(2)}", draw.choice([b"single", b"double"]))
        for _ in range(draw.choice([0] * 6 + [1, 3])):
            hub.publish(f"site/cmd/{draw.randrange(3)}", draw.choice([b"on", b"off", b""]))
        if not step % 5:
            hub.publish("site/drive", b"%d" % step)
        time.sleep(_STEP)


def _messages(side: Side, prefix: str) -> list[tuple[str, bytes]]:
    return [each[:2] for each in side.under(prefix)]


def check_queued(name: str, prefix: str, origin: Side, other: Side) -> str:
    sent, got = origin.under(prefix), other.under(prefix)
    assert _messages(origin, prefix) == _messages(other, prefix), (
        f"{name}: {len(sent)} at their own broker and {len(got)} at the other, or in another order"
    )
    delays = [there[2] - here[2] for here, there in zip(sent, got, strict=True)]
    return f"{len(sent)} {name}, each once and in order, after {max(delays):.1f} s at most"


def check_expiring(hub: Side, site: Side) -> str:
    sent = {payload: when for _, payload, when in hub.under("site/drive")}
    got = [(int(payload), when - sent[payload]) for _, payload, when in site.under("site/drive")]
    numbers, delays = zip(*got, strict=True)
    assert list(numbers) == sorted(set(numbers)), "a drive command came twice, or out of order"
    assert max(delays) <= EXPIRY, f"a drive command came after {max(delays):.2f} s"
    delay = f"{statistics.median(delays):.2f} s at the median and {max(delays):.2f} s at most"
    return f"{len(got)} of {len(sent)} drive commands, after {delay}"


def trial(folder: str, scheme: str, seed: int) -> None:
    with side(folder) as site, side(folder) as hub, Daemons(folder) as daemons:

        def flags(end: Side) -> list[str]:
            source = f"{end.broker.url}/site/#?retain=as-published"
            return ["--source", source, "--sink", end.broker.url]

        commands = "--queue", "site/cmd/*", "--queue", "site/drive"
        commands += "--expire", f"site/drive={EXPIRY}s"
        listen = f"{scheme}://127.0.0.1:0"
        receiver = daemons.receive("--share", "site/*", *flags(hub), *commands, url=listen)
        relay = daemons.link(receiver.url, LINK, "--seed", seed)
        began = time.monotonic()
        daemons.send(relay.url, "--subscribe", "site/*", *flags(site), "--queue", "site/button/*")
        for name, here, there in ("site/up", site, hub), ("site/down", hub, site):
            here.publish(name, b"x", retain=True)
            wait_until(lambda there=there, name=name: there.under(name), "the bridge")
        assert time.monotonic() < began + BEFORE - 5, "the bridge took too long to start"
        play(site, hub, began + BEFORE + OUTAGE + AFTER, random.Random(seed))
        ended = time.monotonic()
        wait_until(lambda: site.broker.retained() == hub.broker.retained(), "equal brokers")
        equal = time.monotonic() - ended
        time.sleep(3)  # A repeat or an echo would come now.
        retained = site.broker.retained()
        assert retained == hub.broker.retained(), "the brokers have drifted apart again"
        assert not any(topic.split("/")[1] in ("button", "cmd", "drive") for topic in retained)
        print(f"{scheme}: {check_queued('button presses', 'site/button/', site, hub)}")
        print(f"{scheme}: {check_queued('commands', 'site/cmd/', hub, site)}")
        print(f"{scheme}: {check_expiring(hub, site)}")
        print(f"{scheme}: {len(retained)} retained topics, equal {equal:.1f} s after the last")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.mqtt.commands", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--over", nargs="+", choices=["udp", "tcp"], default=["udp", "tcp"])
    options = parser.parse_args()
    os.environ["PATH"] += os.pathsep + "/usr/sbin"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if not (shutil.which("mosquitto") and shutil.which("mosquitto_sub")):
        sys.exit("bench.mqtt.commands: apt install mosquitto mosquitto-clients")
    for scheme in options.over:
        with tempfile.TemporaryDirectory() as folder:
            trial(folder, scheme, options.seed)


if __name__ == "__main__":
    try:
        main()
    except AssertionError as error:
        sys.exit(f"bench.mqtt.commands: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
