"""The README's examples run, and every link in the docs leads somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from bench.harness.daemons import Daemons, free_port, wait_until

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
PAGES = sorted(ROOT.glob("docs/*.md"))


def test_the_two_host_example(tmp_path):
    port = str(free_port())
    lines = re.findall(r"^(?:receiver|sender)\$ aoi (.*)", README, re.MULTILINE)
    receive, send = (
        shlex.split(
            re.sub(r"0\.0\.0\.0|receiver\.example", "127.0.0.1", line)
            .replace("7400", port)
            .replace("9400", port)
        )
        for line in lines
    )
    keygen = re.search(r"`aoi (keygen .*?)`", README)[1].split()
    with Daemons(tmp_path) as daemons:
        assert daemons.run(*keygen).wait() == 0
        receiver = daemons.start(*receive)
        daemons.start(*send)
        wait_until(lambda: "cpu_percent" in receiver.output, lambda: receiver.log)
        receiver.wait_for_log("serving")
        receiver.http = re.search(r"<(http://.*?)>", README)[1].replace("9400", port)
        assert "<html" in receiver.get("/")
        assert "robot-7" in receiver.get("/v1/streams")


def test_the_python_example():
    (code,) = re.findall(r"```python\n(.*?)```", README, re.DOTALL)
    command = [sys.executable, "-c", code.replace("7400", str(free_port()))]
    assert "52.1" in subprocess.check_output(command, text=True, timeout=30)


def test_every_page_is_in_the_index():
    index = README.partition("## Docs")[2]
    assert [page.name for page in PAGES if f"(docs/{page.name})" not in index] == []


def test_every_picture_is_shown():
    text = README + "".join(page.read_text("utf-8") for page in PAGES)
    assert [each.name for each in ROOT.glob("docs/img/*") if f"img/{each.name})" not in text] == []


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *PAGES], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
