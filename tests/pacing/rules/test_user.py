"""A user's own waiting rule, in virtual time, in `Sender` and in both commands."""

import itertools
import json
import math
import re
import statistics
import threading
from pathlib import Path

import numpy
import pytest

from aoi_service import InputError, OnlineRule, Receiver, Sender
from aoi_service.cli.settings import SendSettings
from aoi_service.pacing.settings import Pacing, make_pacer
from bench.harness.daemons import Daemons
from tests.ends import eventually
from tests.protocol.world import Host, World

NOWHERE = "udp://127.0.0.1:9"
PAGE = (Path(__file__).parents[3] / "docs/algorithm.md").read_text(encoding="utf-8")


class Pause:
    """No threshold rule: it gives the same answer to every delay."""

    threshold = 0.0

    def __init__(self, answer=0.1):
        self.answer, self.delays = answer, []

    def wait(self, delay):
        self.delays.append(delay)
        if isinstance(self.answer, BaseException):
            raise self.answer
        return self.answer


def gaps(world):
    return [b.time - a.time for a, b in itertools.pairwise(world.deliveries)]


@pytest.mark.parametrize("wait", [0.1, numpy.float32(0.125), 0])
def test_the_wait_after_each_ack_is_the_rules(wait):
    world, delays = World(), itertools.cycle([0.02] * 9 + [0.03])
    world.reverse = lambda packet: [(next(delays), packet)]
    host = Host(world, policy=Pause(wait), window=1).sample("s")
    world.run(5)
    assert {round(gap - float(wait), 6) for gap in gaps(world)} == {0.03, 0.04}
    assert host.core.pacer.rule_steps >= len(gaps(world))
    assert host.core.pacer.rule_threshold == 0


def test_it_sets_the_wait_within_the_default_window():
    world, free = World(delay=0.0), 0.0

    def queue(packet):
        nonlocal free
        free = max(free, world.time) + world.rng.expovariate(200)
        return [(free - world.time, packet)]

    world.forward = queue
    Host(world, policy=Pause).sample("s")
    world.run(10)
    assert statistics.median(gaps(world)) == pytest.approx(0.105, rel=0.05)


def test_a_long_wait_is_not_taken_for_a_dead_link():
    world = World()
    Host(world, policy=Pause(100.0), window=1).sample("s")
    world.run(90)
    assert world.receiver.streams["s"].owner.is_live(world.now)
    world.run(20)
    assert gaps(world) == pytest.approx([100.02])


def test_a_stall_is_not_added_to_the_wait():
    world = World()
    Host(world, policy=Pause, window=1).sample("s")
    world.run(2)
    world.forward = lambda packet: [(max(7 - world.time, 0) + 0.01, packet)]
    world.run(5.5)
    assert world.age("s") < 0.15


def test_a_class_gets_the_cost_if_it_takes_one():
    assert make_pacer(Pacing.of(policy=OnlineRule, interval=3)).rule_threshold == 3
    dearer = Pacing.of(policy=lambda cost: OnlineRule(4 * cost), cost=2)
    assert make_pacer(dearer).rule_threshold == 4
    assert make_pacer(Pacing.of(policy=Pause, cost=2)).rule_threshold == 0


async def test_the_first_link_calls_the_instance_and_another_has_its_own():
    rule = Pause(0.001)
    async with Receiver("udp://127.0.0.1:0") as receiver:
        urls = [f"{receiver.urls[0]}?name={name}" for name in "ab"]
        async with Sender(*urls, source=float, policy=rule, window=1) as sender:
            first, second = (link.pacer for link in sender._driver.core.links)
            await eventually(lambda: first.rule_steps and second.rule_steps)
            assert len(rule.delays) == first.rule_steps


def test_a_rule_that_cannot_be_copied_serves_one_link():
    rule = Pause(threading.Lock())
    Sender(NOWHERE, policy=rule)
    with pytest.raises(InputError, match=r"cannot be copied.*give its class"):
        Sender(f"{NOWHERE}?name=a", f"{NOWHERE}?name=b", policy=rule)


async def _later(self, delay):
    return 0.0


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (42, "neither a policy's name nor a rule"),
        ("mine", "or python:MODULE:CLASS"),
        ("python:rules", "write it like python:rules:Patient"),
        ("python:no_such_rules:Rule", "cannot import no_such_rules: ModuleNotFoundError"),
        ("python:json:Rule", "has no class 'Rule'"),
        ("python:json:JSONDecoder", "has no method `wait`"),
        ("python:math:pi", "has no method `wait`"),
        (lambda gain: Pause(), "needs arguments"),
        (lambda: 1 / 0, "could not start: ZeroDivisionError"),
        (type("Bare", (), {"wait": Pause.wait}), "`threshold` raised AttributeError"),
        (type("Odd", (Pause,), {"threshold": "1s"}), "`threshold` gave '1s'"),
        (type("Deaf", (Pause,), {"wait": lambda self: 0}), "takes one delay"),
        (type("Async", (Pause,), {"wait": _later}), "must be a plain method"),
    ],
)
def test_an_unusable_rule_is_refused_at_the_start(policy, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        Sender(NOWHERE, policy=policy)


@pytest.mark.parametrize(
    "answer",
    [math.nan, -1, math.inf, 1e12, None, "1", True, KeyError("k"), SystemExit(3)],
    ids=repr,
)
async def test_a_sender_outlives_a_faulty_rule_and_asks_it_again(answer, caplog):
    rule = Pause(answer)
    async with (
        Receiver("udp://127.0.0.1:0") as receiver,
        Sender(receiver.urls[0], policy=rule, window=1) as sender,
    ):
        for value in range(3):
            sender.publish("s", value)
            await sender.flush()
        assert receiver.latest("s").value == 2
    assert len(rule.delays) >= 3
    (line,) = [record for record in caplog.records if "policy" in record.message]
    assert re.match("policy Pause: `wait` (gave|raised) ", line.message)
    assert line.exc_info is None


def test_a_threshold_that_goes_wrong_later_is_replaced():
    rule, faults = Pause(), []
    pacer = make_pacer(Pacing.of(policy=rule, cost=2), original=True, on_fault=faults.append)
    rule.threshold = math.nan
    assert pacer.rule_threshold == 2
    assert "`threshold` gave nan" in faults[0]


def test_a_flag_a_variable_and_a_config_file_all_name_a_rule(tmp_path):
    name, flags = "python:aoi_service:PaperRule", {"url": [NOWHERE]}
    (config := tmp_path / "aoi.toml").write_text(f'policy = "{name}"')
    for more, variables in [
        ({"policy": name}, {}),
        ({}, {"AOI_POLICY": name}),
        ({"config": config}, {}),
    ]:
        assert make_pacer(SendSettings.load(flags | more, variables).pacing).rule_threshold >= 1
    with pytest.raises(InputError, match=r"^AOI_POLICY: cannot import no_such_rules"):
        SendSettings.load(flags, {"AOI_POLICY": "python:no_such_rules:Rule"})


def test_simulate_runs_the_documented_rule_and_stops_at_a_faulty_one(tmp_path):
    for text, name in re.findall(r"```\w+\n(# (\S+)\n.*?)```", PAGE, re.DOTALL):
        (tmp_path / name).write_text(text)
    (tmp_path / "broken.py").write_text("raise SystemExit('no licence')")
    (tmp_path / "faulty.py").write_text("class Rule:\n threshold = 0\n wait = lambda _, d: d / 0")
    own, default = (line.split() for line in re.findall(r"^aoi (simulate .*)", PAGE, re.MULTILINE))
    with Daemons(tmp_path) as daemons:
        ages = [json.loads(daemons.run(*line, "--json").output)["age"] for line in (own, default)]
        assert ages[0] > 1.1 * ages[1]
        for module, cause in [("broken", "no licence"), ("faulty", "raised ZeroDivisionError")]:
            failed = daemons.start(*default, "--policy", f"python:{module}:Rule")
            assert failed.wait() == 2
            (line,) = failed.log.splitlines()
            assert cause in line
