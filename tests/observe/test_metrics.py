import gzip
import random
import re
import subprocess
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from aoi_service.net.clock import now
from aoi_service.net.link_url import parse_links
from aoi_service.net.sender import SenderDriver
from aoi_service.observe.http import serve_http
from aoi_service.observe.metrics import Metrics
from aoi_service.observe.views import view_of
from aoi_service.pacing.settings import Pacing
from tests.ends import both_ends, deliver, eventually, get, new_receiver, new_sender

AWKWARD = ['quote" back\\slash', "line\nbreak", "100%d {x} @", "温度/°C", "\x1b[2J"]


def samples(text):
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def scrape(driver):
    return "".join(Metrics(view_of(driver)).render())


async def test_both_ends_count_the_same_deliveries():
    async with both_ends() as (sender, receiver):
        for value in range(3):
            born = now() - 100
            sender.publish("pose", value, born)
            await sender.flush()
        for driver in (sender, receiver):
            seen = samples(scrape(driver))
            assert seen["aoi_age_seconds", "pose"] == pytest.approx(now() - born, abs=2)
            assert seen["aoi_average_age_seconds", "pose"] == pytest.approx(100, abs=2)
            assert seen["aoi_average_cost_seconds", "pose"] == pytest.approx(100, abs=2)
            assert seen["aoi_age_integral_total", "pose"] > 0
            assert seen["aoi_updates_total", "pose"] >= 3
            assert seen["aoi_peak_age_seconds_bucket", "pose", "60.0"] == 0
            assert seen["aoi_peak_age_seconds_bucket", "pose", "600.0"] == 2
            assert seen["aoi_peak_age_seconds_count", "pose"] == 2
            assert seen["aoi_peak_age_seconds_sum", "pose"] == pytest.approx(200, abs=4)
            assert 0 < seen["aoi_clock_uncertainty_seconds", "pose"] < 2
            assert seen["aoi_link_up", "pose"] == 1
            assert seen["aoi_dropped_total", "conflict"] == 0
        assert samples(scrape(receiver))["aoi_connections",] == 1
        learnt = samples(scrape(sender))
        assert learnt["aoi_rtt_seconds",] == sender.core.links[0].rtt
        assert learnt["aoi_window",] >= 1
        assert learnt["aoi_threshold_seconds",] == sender.core.pacer.threshold
        assert learnt["aoi_rule_threshold_seconds",] == sender.core.pacer.rule_threshold
        assert learnt["aoi_rule_steps_total",] == sender.core.pacer.rule_steps


async def test_the_rules_steps_are_of_all_links_and_outlast_a_reconnection():
    async with new_receiver() as receiver:
        links = parse_links([f"{receiver.urls[0]}?name={name}" for name in "ab"])
        async with SenderDriver(links, Pacing.of(window=1)) as sender:
            sender.sample("clock", now)
            pacers = [link.pacer for link in sender.core.links]
            await eventually(lambda: all(pacer.rule_steps > 2 for pacer in pacers))
            steps = sum(pacer.rule_steps for pacer in pacers)
            pacers[0].connected(now(), 0.01)
            assert samples(scrape(sender))["aoi_rule_steps_total",] == steps


async def test_age_keeps_rising_after_the_sender_has_gone():
    async with new_receiver() as receiver:
        async with new_sender(receiver) as sender:
            await deliver(sender, {"pose": 1})
        async with serve_http(receiver, "127.0.0.1:0") as url:
            first, then = [samples((await get(f"{url}/metrics")).body.decode()) for _ in range(2)]
    for name in ("aoi_age_seconds", "aoi_age_integral_total"):
        assert then[name, "pose"] > first[name, "pose"]
    assert then["aoi_link_up", "pose"] == 0


async def test_a_sender_with_nobody_to_talk_to_reports_only_what_it_knows():
    sender = new_sender(new_receiver())
    sender.sample("pose", lambda: 1)
    seen = samples(scrape(sender))
    assert seen["aoi_link_up", "pose"] == 0
    assert ("aoi_age_seconds", "pose") in seen
    assert ("aoi_rtt_seconds",) not in seen


async def test_names_stay_text_and_promtool_finds_nothing(program):
    async with both_ends() as (sender, receiver):
        await deliver(sender, dict.fromkeys(AWKWARD, 1))
        for driver in (sender, receiver):
            async with serve_http(driver, "127.0.0.1:0") as url:
                reply = await get(f"{url}/metrics", Accept_Encoding="gzip")
            text = gzip.decompress(reply.body).decode()
            for family in ("aoi_age_seconds", "aoi_peak_age_seconds_sum"):
                assert [key[1] for key in samples(text) if key[0] == family] == AWKWARD
            assert check_metrics(program, text) == (0, "")


def check_metrics(program, text):
    command = [program("promtool"), "check", "metrics"]
    done = subprocess.run(command, input=text, capture_output=True, encoding="utf-8")
    return done.returncode, done.stdout + done.stderr


async def test_brief_metrics_keep_what_the_rules_and_the_fleet_dashboard_use():
    deploy = Path(__file__).parents[2] / "deploy"
    users = [*deploy.glob("prometheus/aoi.[ar]*.yml"), deploy / "grafana/dashboards/aoi-fleet.json"]
    used = set(re.findall(r"(?<!:)\baoi_\w+", "".join(path.read_text() for path in users)))
    async with both_ends() as (sender, receiver):
        await deliver(sender, {f"pose-{index}": 1 for index in range(60)})
        full = samples(scrape(receiver))
        async with serve_http(receiver, "127.0.0.1:0", metrics="brief") as url:
            brief = samples((await get(f"{url}/metrics")).body.decode())
    left_out = full.keys() - brief.keys()
    assert len(left_out) == 60 * 20
    assert "aoi_age_seconds" in used
    assert not used & {name for name, *_ in left_out}
    assert sum("pose-59" in key for key in brief) == 5


async def test_a_stream_may_appear_during_a_scrape():
    async with both_ends() as (sender, receiver):
        await deliver(sender, {"a": 1, "b": 2})
        pieces = Metrics(view_of(receiver)).render()
        start = next(pieces) + next(pieces)
        await deliver(sender, {"c": 3})
        seen = samples(start + "".join(pieces))
    assert [key[1] for key in seen if key[0] == "aoi_age_seconds"] == ["a", "b"]


async def test_both_ends_count_the_same_bytes_and_weigh_the_same_ages():
    async with new_receiver() as receiver:
        pacing = Pacing.of(max_rate=None, weight={"heavy": 3})
        async with SenderDriver(receiver.urls[0], pacing) as sender:
            sender.publish("setting", 1, now() - 10_000)
            for seed in range(2):
                sender.publish("heavy", random.Random(seed).randbytes(500), now() - 100)
                sender.publish("light", seed, now() - 500)
                await sender.flush()
            await eventually(lambda: sender.bytes_sent == receiver.bytes_received)
            near, far = samples(scrape(sender)), samples(scrape(receiver))
    assert near["aoi_sent_bytes_total",] == far["aoi_received_bytes_total",]
    assert 0 < near["aoi_received_bytes_total",] <= far["aoi_sent_bytes_total",] < 1000
    for seen in (near, far):
        assert seen["aoi_weighted_mean_age_seconds",] == pytest.approx(200, abs=5)
        assert seen["aoi_moving_streams",] == 2
        assert 1000 < seen["aoi_stream_bytes_total", "heavy"] < near["aoi_sent_bytes_total",]
        assert 0 < seen["aoi_stream_bytes_total", "light"] < 100
