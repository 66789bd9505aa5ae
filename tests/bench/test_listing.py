import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]

_HELPERS = {
    "",
    "state.peers",
    "state.workloads",
    "netem.peers",
    "netem.runs",
    "capacity.servers",
    "mavlink.parts",
    "subscribers.crowd",
}
"""Programs that answer no question: the list itself, and those that a benchmark starts."""


def bench(*arguments):
    command = [sys.executable, "-m", "bench", *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def test_every_benchmark_is_listed():
    programs = {
        ".".join(path.relative_to(ROOT / "bench").with_suffix("").parts).removesuffix("__main__")
        for path in (ROOT / "bench").rglob("*.py")
        if '\nif __name__ == "__main__":' in path.read_text(encoding="utf-8")
    }
    listed = {line.split()[0] for line in bench().stdout.splitlines() if line.startswith("  ")}
    assert listed == {name.rstrip(".") for name in programs} - _HELPERS


def test_one_is_run_by_name_with_its_own_arguments():
    done = bench("capacity", "--help")
    assert (done.returncode, "--part" in done.stdout) == (0, True)


def test_an_unknown_name_gets_one_line():
    done = bench("speed")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
