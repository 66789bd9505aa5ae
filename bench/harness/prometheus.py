"""A real Prometheus with the shipped rules, and the dashboards' queries as Grafana sends them."""

import contextlib
import json
import math
import re
import shutil
import subprocess
import time
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import urlencode

import yaml

from bench.harness.daemons import PATIENCE, free_port, wait_until

DEPLOY = Path(__file__).parents[2] / "deploy"
VARIABLE = re.compile(r"\$(\w+)|\$\{(\w+)(?::(\w+))?\}")


class Prometheus:
    def __init__(self, url):
        self.url = url

    def api(self, path, **parameters):
        """None until it is ready."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        url = f"{self.url}/api/v1/{path}?{urlencode(parameters)}"
        try:
            with opener.open(url, timeout=PATIENCE) as reply:
                return json.load(reply)["data"]
        except urllib.error.HTTPError as error:
            with error:
                if error.code != 503:
                    raise ValueError(parameters, error.read()) from None
        except OSError:
            pass
        return None

    def values(self, expr):
        data = self.api("query", query=expr)
        return [float(series["value"][1]) for series in data["result"]] if data else []

    def wait_for(self, expr):
        """Its values, once one is a number."""

        def numbers():
            values = self.values(expr)
            time.sleep(0 if values else 0.2)
            return any(map(math.isfinite, values)) and values

        return wait_until(numbers, expr, timeout=45)


@contextlib.contextmanager
def prometheus_for(urls, program, folder):
    """The shipped config, with only its targets and its intervals changed."""
    folder = shutil.copytree(DEPLOY / "prometheus", folder / "prometheus")
    config = yaml.safe_load((folder / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    targets = [url.removeprefix("http://") for url in urls]
    config["scrape_configs"][0]["static_configs"] = [{"targets": targets}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_port()}"
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=warn"]
    command = [program, *flags, f"--web.listen-address={address}"]
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            yield Prometheus(f"http://{address}")
        finally:
            process.kill()


def _interpolated(expr, variables):
    """`expr` as Grafana's Prometheus data source sends it, for variables with one value.

    With no format, its prometheusRegularEscape escapes backslashes and single quotes, but not
    double quotes unless the feature prometheusSpecialCharsInLabelValues is on.
    """

    def value(match):
        if (text := variables.get(match[1] or match[2])) is None:
            return match[0]
        return {None: text.replace("\\", "\\\\").replace("'", "\\\\'"), "raw": text}[match[3]]

    return VARIABLE.sub(value, VARIABLE.sub(value, expr))  # it makes two passes


def dashboard_queries(variables):
    for path in DEPLOY.glob("grafana/dashboards/*.json"):
        board = json.loads(path.read_text())
        declared = {variable["name"] for variable in board["templating"]["list"]}
        for panel in board["panels"]:
            for target in panel["targets"]:
                assert set(re.findall(r"\$\{?([a-z]+)", target["expr"])) <= declared
                yield _interpolated(target["expr"], variables)
