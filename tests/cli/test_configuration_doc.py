"""The examples in docs/configuration.md and those of `aoi link` run, and no flag is left out."""

import contextlib
import os
import re
import shlex
import signal
from pathlib import Path

import pytest
import typer

from aoi_service.cli.main import build_app
from bench.harness.daemons import AOI, Daemons, free_port, wait_until

DOCS = Path(__file__).parents[2] / "docs"
PAGES = {
    "configuration": (DOCS / "configuration.md").read_text(),
    "relay": (DOCS / "links.md").read_text().split("## `aoi link`")[1],
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


@pytest.mark.parametrize(
    ("page", "number"), [(page, n) for page in PAGES for n in range(len(blocks(page, "sh")))]
)
def test_an_example_delivers_its_value(tmp_path, page, number):
    ports = {"7400": str(free_port()), "7401": str(free_port())}

    def on_free_ports(text):
        return re.sub("740[01]", lambda port: ports[port[0]], text)

    for saved in blocks(page, "toml"):
        (tmp_path / saved.split()[1]).write_text(on_free_ports(saved))
    (tmp_path / "aoi").write_text(f'#!/bin/sh\nexec {shlex.join(AOI)} "$@"\n')
    (tmp_path / "aoi").chmod(0o755)
    script = on_free_ports(blocks(page, "sh")[number])
    with Daemons(tmp_path) as daemons:
        env = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
        shell = daemons.start(script, prefix=["sh", "-ec"], env=env, start_new_session=True)

        def streams():
            return set(re.findall(r'"stream": "(.*?)".*"value": {"celsius": 21.5}', shell.output))

        try:
            assert shell.wait() == 0, shell.log
            wait_until(lambda: len(streams()) == script.count("aoi send"), lambda: shell.log)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.process.pid, signal.SIGKILL)


@pytest.mark.parametrize("name", ["send", "receive", "subscribe", "get", "keygen", "demo", "link"])
def test_every_flag_has_a_row(name):
    command = typer.main.get_command(build_app([name])).commands[name]
    flags = {flag for param in command.params for flag in param.opts if flag.startswith("--")}
    page = PAGES["relay" if name == "link" else "configuration"]
    assert flags
    assert flags <= set(re.findall(r"^\| `(--[a-z-]+)", page, re.MULTILINE))
