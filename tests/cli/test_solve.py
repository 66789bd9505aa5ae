import csv
import json
import os
import random
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from aoi_service.cli.main import run
from aoi_service.pacing.settings import Pacing
from tests.fuzz.log_samples.ping_samples import UNIX
from tests.lab.solve.other_samples import ROUTEROS, UNKNOWN

with open(Path(__file__).with_name("known-answers.csv")) as file:
    KNOWN = list(csv.DictReader(file))


@pytest.fixture
def solve(capsys, tmp_path):
    """Solves a law, or a list of delays in seconds, and gives the JSON."""

    def solved(source, *flags):
        if isinstance(source, list):
            (tmp_path / "delays").write_text("\n".join(map(str, source)))
            source, flags = tmp_path / "delays", (*flags, "--unit", "s")
        assert run(["solve", str(source), *flags, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return solved


@pytest.mark.parametrize("row", KNOWN, ids=lambda row: f"{row['law']} {row['cost']}")
def test_known_answers(solve, row):
    source = [0, 2] if row["law"] == "samples 0 and 2" else row["law"]
    found = solve(
        source, "--cost", row["cost"], *(["--budget", row["budget"]] * bool(row["budget"]))
    )
    names = ("threshold", "age", "rate", "total_cost", "zero_wait_total_cost")
    figures = [
        *(found[x] for x in ("threshold", "age", "rate", "cost")),
        found["zero_wait"]["cost"],
    ]
    assert figures == pytest.approx([float(row[name]) for name in names], rel=1e-6)


def test_the_json_fields_and_what_was_read(solve, tmp_path):
    (tmp_path / "ping").write_text(UNIX["iputils"])
    found = solve(tmp_path / "ping")
    assert " ".join(found) == "threshold age rate cost zero_wait gain flags input notes"
    counts = {"count": 3, "lost": 1, "duplicates": 0, "skipped": 3}
    assert found["input"] == {"format": "ping", "mean": pytest.approx(0.053), **counts}


def test_routeros_is_read_and_an_unknown_format_exits_2(solve, tmp_path, capsys):
    (tmp_path / "log").write_text(ROUTEROS["6"])
    read = solve(tmp_path / "log")["input"]
    assert (read["format"], read["count"], read["mean"]) == ("ping", 3, pytest.approx(0.053))
    (tmp_path / "log").write_text(UNKNOWN["other rows above a summary"])
    assert run(["solve", str(tmp_path / "log")]) == 2
    assert "expected ping" in capsys.readouterr().err


def lognormal(count, sigma=1.0):
    rng = random.Random(0)
    return [0.02 * rng.lognormvariate(0, sigma) for _ in range(count)]


@pytest.mark.parametrize(
    ("source", "flags", "said"),
    [
        ("5ms", [], ["Waiting gains nothing"]),
        ("uniform:low=580ms,high=620ms", [], ["Waiting gains nothing", "too long"]),
        ("lognormal:mu=1,sigma=1.5", [], ["lowers the mean age by 37.5%"]),
        ("1ms", ["--budget", "1MB/day"], ["breaks the budget", "bytes for an update"]),
        (lognormal(2000), [], ["lowers"]),
        ([*lognormal(2000), "<1ms"], [], ["lowers", "read as half"]),
        (lognormal(50), [], ["lowers", "Only 50 delays"]),
        (sorted(lognormal(2000)), [], ["lowers", "too correlated"]),
        ([*lognormal(2000), *[1] * 40], [], ["lowers", "too correlated"]),
        ([0.005] * 500, [], ["gains nothing"]),
        ([*lognormal(2000), 30], [], ["lowers", "outages"]),
        ([*lognormal(2000), *["timeout"] * 500], [], ["lowers", "20% were lost"]),
        ([*lognormal(2000, 0.4), *[0] * 50], [], ["gains", "50 delays are exactly 0"]),
    ],
)
def test_it_says_when_to_doubt_it_and_only_then(solve, source, flags, said):
    notes = solve(source, *flags)["notes"]
    assert len(notes) == len(said), notes
    assert all(words in note for words, note in zip(said, notes, strict=True)), notes


@pytest.mark.parametrize(("median", "max_rate"), [("20ms", "auto"), ("100us", None)])
def test_the_flags_are_a_senders(solve, median, max_rate):
    found = solve(f"lognormal:median={median},sigma=1.5", "--cost", "1e-9")
    words = shlex.split(found["flags"])
    pairs = zip(words[::2], words[1::2], strict=True)
    pacing = Pacing.of(**{flag[2:].replace("-", "_"): value for flag, value in pairs})
    assert pacing.threshold == pytest.approx(found["threshold"], rel=0.005)
    assert (pacing.window, pacing.max_rate, pacing.cost) == (1, max_rate, 1e-9)


def test_a_pipe_gives_text_and_a_plot(tmp_path):
    command = [sys.executable, "-m", "aoi_service", "solve", "-", "--plot", tmp_path / "p.svg"]
    text = subprocess.check_output(command, input=UNIX["macos"], text=True)
    assert "Read 3 delays (ping) with mean 53ms; 1 lost." in text
    assert "aoi send URL --policy threshold" in text
    assert "zero-wait" in (tmp_path / "p.svg").read_text()


def test_a_files_text_stays_text(capsys, tmp_path):
    (tmp_path / "$t^$").write_text("seq,rtt\x1b]0;x\x07 (ms)\n" + "1,5\n" * 50)
    assert run(["solve", str(tmp_path / "$t^$"), "--plot", str(tmp_path / "p.png")]) == 0
    assert r"column rtt\x1b]0;x\x07 (ms)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["missing.txt"], "neither a file nor a law"),
        (["."], "Is a directory"),
        (["lognormal:mu=1"], "sigma is missing"),
        (["0"], "every delay is zero"),
        (["1", "--cost", "-1"], "cost"),
        (["1", "--budget", "0"], "budget"),
        (["1", "--unit", "ms"], "are for files"),
        (["1", "--plot", "p.txt"], "end the name in"),
    ],
)
def test_bad_input_is_one_line(capsys, args, cause):
    assert run(["solve", *args]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err


@pytest.mark.skipif("AOI_DATA" not in os.environ, reason="AOI_DATA names no folder of public logs")
def test_public_lists_match_their_plain_mean(solve):
    folders = os.environ["AOI_DATA"].split(os.pathsep)
    paths = sorted(path for folder in folders for path in Path(folder, "rtt").glob("*.txt"))
    assert paths
    for path in paths:
        delays = [float(word) / 1000 for word in path.read_text().split()]
        read = solve(path, "--unit", "ms")["input"]
        assert (read["count"], read["mean"]) == (
            len(delays),
            pytest.approx(sum(delays) / len(delays)),
        )
