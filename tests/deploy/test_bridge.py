"""Stock MQTT clients at both ends of real daemons, across an emulated link."""

import time
from pathlib import Path

from aoi_service.connectors.sources.workload import Message
from bench.harness.brokers import Mosquitto
from bench.harness.daemons import Daemons, wait_until
from bench.mqtt.one_way import Trial

MIXED = Path(__file__).parents[2] / "bench/links_data/mixed.toml"
TOPICS = [f"site/{number}/°C" for number in range(50)]


def test_fifty_topics_end_on_their_last_payloads_through_restarts_and_a_move(program, tmp_path):
    with (
        Mosquitto(program, tmp_path) as near,
        Mosquitto(program, tmp_path) as far,
        Daemons(tmp_path) as daemons,
    ):
        last = {}

        def publish(label, topics=TOPICS):
            for topic in topics:
                last[topic] = b"\xff\x00\r\n" + f"{label} {topic}".encode()
                near.publish(topic, last[topic], "-r")

        def settles():
            # Each look starts several processes.
            wait_until(lambda: far.retained() == last or time.sleep(0.5), far.retained)

        first = daemons.receive("--sink", far.url)
        second = daemons.receive("--sink", far.url)
        link = daemons.link(first.url, MIXED)
        daemons.send(link.url, "--source", f"{near.url}/site/+/#")
        publish("early")
        publish("start")
        settles()

        near.restart()
        publish("after the near restart", TOPICS[:25])
        settles()

        far.stop()
        publish("while the far broker was down", TOPICS[10:35])
        far.start()
        settles()

        # As behind a balancer: the same address now leads to the other receiver.
        link.kill()
        daemons.link(second.url, MIXED, url=link.url)
        publish("after the move", TOPICS[5:])
        settles()

        # The first receiver still holds older values of 45 topics, and must not offer them.
        far.restart()
        settles()
        wait_until(lambda: far.received(TOPICS[0]) == 2)
        assert first.stop() == 0
        assert far.retained() == last
        assert {far.received(topic) for topic in TOPICS[5:]} == {1}


def test_two_brokers_agree_after_each_process_is_killed(program, tmp_path):
    messages = [Message(0.0, topic, b"first") for topic in TOPICS]
    messages += [Message(0.05 * n, TOPICS[n % 5], b"%d" % n) for n in range(1, 100)]
    link = '[forward]\nrate = "64kbit"\ndelay = "20ms"\nloss = 0.01\n'
    with (
        Mosquitto(program, tmp_path) as near,
        Mosquitto(program, tmp_path) as far,
        Daemons(tmp_path) as daemons,
    ):
        trial = Trial(daemons, near, far, messages, link, pause=0.15)
        topics = [trial.suffer(fault, patience=30)[0] for fault in trial.faults()]
        assert topics[1] <= 5
        assert [topics[0], *topics[2:]] == [50, 50, 50, 50, 50, 48, 46]
        assert set(trial.events().values()) == {1}
