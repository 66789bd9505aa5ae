"""A real Prometheus, with the shipped rules and dashboard queries, against real daemons."""

import re
import subprocess
from pathlib import Path

import yaml

from aoi_service.limits import MAX_QUEUE_VALUES
from bench.harness.daemons import Daemons, free_port
from bench.harness.prometheus import dashboard_queries, prometheus_for

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
STREAM = '$SYS/o\'clock "7" C:\\new (a|b)+[°C]{2}.*?^\\'
VARIABLES = {
    "stream": STREAM,
    "match": re.sub(r"[][\\$^*+?.(){}|]", r"\\\g<0>", STREAM),
    "rows": "50",
    "__rate_interval": "4s",
}


def documented_queries():
    blocks = re.findall(r"```promql\n(.*?)```", (ROOT / "docs/metrics.md").read_text(), re.DOTALL)
    return [line for block in blocks for line in block.splitlines() if line and line[0] != "#"]


def rule_names(kind):
    files = [DEPLOY / "prometheus" / name for name in ("aoi.rules.yml", "aoi.alerts.yml")]
    groups = [group for path in files for group in yaml.safe_load(path.read_text())["groups"]]
    return {rule[kind] for group in groups for rule in group["rules"] if kind in rule}


def stuck_sender(daemons, url):
    """It has no link, so it skips values of STREAM, and queues each line of the file `lines`."""
    (daemons.folder / "lines").write_text("log 1\ncmd 1\n")
    (daemons.folder / "state").write_text("1\n2\n")
    sources = "--source", "q=file:lines", "--source", "file:state", "--stream", STREAM
    queues = "--queue", "q/log", "--queue", "q/cmd", "--expire", "q/cmd=1s"
    return daemons.send(url, *sources, "--match", r"(log|cmd)? ?\d", *queues, http=True)


def test_every_query_and_rule_has_data_and_a_stopped_sender_alerts(program, tmp_path):
    with Daemons(tmp_path) as daemons:
        left = daemons.receive("--sink", f"mqtt://127.0.0.1:{free_port()}", http=True)
        receiver = daemons.receive("--sink", "none", http=True)
        link = daemons.link(receiver.url, DEPLOY / "compose/link.toml")
        moved = daemons.send(
            left.url, "--stream", STREAM, "--source", "stdin", stdin=subprocess.PIPE
        )
        moved.write("1\n")
        moved.process.stdin.close()
        assert moved.wait() == 0
        dead = f"udp://127.0.0.1:{free_port()}?name=dead&budget=1GB/day"
        sender = daemons.send(link.url, dead, "--stream", STREAM, "--max-rate", "20", http=True)
        daemons.run("keygen", "wrong.key")
        daemons.send(left.url, "--key-file", "wrong.key")
        stuck = stuck_sender(daemons, dead)

        targets = [daemon.http for daemon in (left, receiver, sender, stuck)]
        with prometheus_for(targets, program("prometheus"), tmp_path) as prometheus:
            # No stream is removed here: aoi.test.yml covers that rule.
            records = rule_names("record") - {"stream:aoi_removed:recent"}
            queries = [*dashboard_queries(VARIABLES), *documented_queries(), *records]
            assert len(queries) > 35
            for expr in queries:
                prometheus.wait_for(expr)
            names = prometheus.api(
                "label/stream/values", **{"match[]": "stream:aoi_age_seconds:min"}
            )
            assert set(names) - {"q/log", "q/cmd"} == {STREAM}
            (tmp_path / "lines").write_text("cmd 2\n" + "log 2\n" * MAX_QUEUE_VALUES)
            for daemon in (sender, receiver, stuck):
                check = [program("promtool"), "check", "metrics"]
                subprocess.run(check, input=daemon.get("/metrics").encode(), check=True)

            # The copy at the receiver that was left passes the limit, and raises no alert. It is
            # rightly the freshest while the other has not been scraped, or its scrape timed out.
            old, new = (
                f'{{instance="{target.removeprefix("http://")}"}}' for target in targets[:2]
            )
            scraped = f"on () min_over_time(up{new}[3s]) == 1 and on () up{new} offset 3s"
            prometheus.wait_for(f"aoi_age_seconds{old} offset 2s > 15 and {scraped}")
            stale = 'ALERTS{alertname="AoiStreamStale", alertstate="firing"}'
            assert not prometheus.values(f"last_over_time(({stale} and {scraped})[5m:1s])")
            sender.kill()
            prometheus.wait_for(f"{stale} and {scraped}")

            receiver.kill()
            left.kill()
            stuck.kill()
            for alert in rule_names("alert"):
                prometheus.wait_for(f'last_over_time(ALERTS{{alertname="{alert}"}}[5m])')
            rules = [rule for group in prometheus.api("rules")["groups"] for rule in group["rules"]]
            assert {rule["health"] for rule in rules} == {"ok"}
