import json
import random
from itertools import pairwise
from statistics import fmean, median, pstdev, quantiles

import pytest

from aoi_service.errors import InputError
from aoi_service.lab.link.file import parse_link
from aoi_service.lab.link.model import LOST
from bench.harness import batch, data
from bench.moving import hindsight, traces, trials
from bench.moving.__main__ import main
from bench.state.cases import least_rise
from bench.state.workloads import vehicle


def test_a_seed_repeats_its_link_and_seeds_span_every_kind_and_width():
    assert trials.draw_link(5, 5000) == trials.draw_link(5, 5000) != trials.draw_link(15, 5000)
    needs = len(trials.NEEDS)
    assert len({(seed % needs, seed % len(trials.KINDS)) for seed in range(30)}) == 30
    rooms = [trials.draw_link(s, 1000, "phone")[0].phases[0].forward.rate / 1000 for s in range(40)]
    assert min(rooms) < 0.3 < 10 < max(rooms)


@pytest.mark.parametrize("kind", trials.KINDS)
def test_every_kind_carries_a_trickle(kind):
    out, _ = trials.draw_link(1, 20_000, kind)[0].start(0)
    assert sum(out.cross(n / 5, 100) is not None for n in range(200)) > 170


def test_grants_vary_and_stall_as_the_recorded_ones_do():
    """Verizon's and AT&T's vary by 0.53 and 0.89 of the mean, and are stalled 1% and 12%."""
    spreads, stalled = [], []
    for seed in range(8):
        times = traces.cellular_grants(random.Random(seed), 300, 120).times
        assert len(times) == pytest.approx(300 * 120, rel=0.05)
        assert list(times) == sorted(times)
        counts = [0] * 121
        for time in times:
            counts[int(time)] += 1
        spreads.append(pstdev(counts) / fmean(counts))
        stalled.append(sum(b - a for a, b in pairwise(times) if b - a > 0.5) / 120)
    assert 0.53 < fmean(spreads) < 0.89
    assert 0.01 < fmean(stalled) < 0.12


def test_a_carrier_has_the_tail_and_the_losses_of_the_recorded_ones():
    """Their 99th percentiles are 3.7 and 9.9 medians, and they lose 0.6% and 1.5%."""
    times = [t for s in range(8) for t in traces.carrier_delays(random.Random(s), 0.03, 600).times]
    arrived = [time for time in times if time != LOST]
    assert median(arrived) == pytest.approx(0.03, rel=0.1)
    assert 3.7 < quantiles(arrived, n=100)[-1] / 0.03 < 15
    assert 0.006 < 1 - len(arrived) / len(times) < 0.015


def test_the_vehicle_is_like_the_recorded_one():
    messages = vehicle(1, 10)
    assert len(messages) / 10 == pytest.approx(137, rel=0.05)
    assert sum(len(each.payload) for each in messages) / 10 == pytest.approx(2900, rel=0.3)


def test_the_search_finds_a_window_near_what_a_narrow_link_holds():
    way = {"rate": "2kB/s", "delay": "100ms", "buffer": "20kB"}
    link = parse_link({"forward": way, "reverse": way})
    found = hindsight.search(trials.Trial("vehicle", vehicle(0, 8), "", link), 0)
    assert 300 < found["window"] < 1200
    assert found["best"] < found["unpaced"] / 3
    assert found["runs"] <= 16


def test_baselines_are_searched_for_once(tmp_path, monkeypatch, capsys):
    found = [{"unpaced": 1e-3, "best": 1e-3, "window": None, "size": 1200}]
    monkeypatch.setattr(hindsight, "search", lambda *_: found.pop())
    for _ in range(2):
        main(["generated", "--first=2", "--count=1", "--jobs=1", f"--baselines={tmp_path}/kept"])
        assert "unpaced + 3 ms: 1 of 1" in capsys.readouterr().out
    assert len(json.loads((tmp_path / "kept").read_text())) == 1
    (tmp_path / "kept").write_text("[]")
    with pytest.raises(InputError, match="does not hold baselines"):
        batch.Baselines(tmp_path / "kept")


def test_rows_leave_out_absent_recordings_aloud(tmp_path, capsys):
    main(["rows", "--seeds=1", "--case=site-carrier", "--case=site-narrow", f"--data={tmp_path}"])
    out, err = capsys.readouterr()
    assert "| site-narrow | 142.0 |" in out
    assert "site-carrier is left out: it needs the public recording carriers/b.txt" in err


def test_a_recording_is_found_in_any_folder_and_starts_elsewhere(tmp_path, monkeypatch):
    (tmp_path / "rtt").mkdir()
    (tmp_path / "rtt/starlink.txt").write_text("20\n" * 6000)
    monkeypatch.setenv("AOI_DATA", f"{tmp_path}/absent:{tmp_path}")
    (phase,) = trials.recorded(0, data.folders()).link.phases
    assert 20 <= phase.forward.skip == phase.reverse.skip <= 40


def test_the_least_rise_finds_a_counter_that_stood_still():
    assert least_rise([(t, 3 * t) for t in range(20)]) == 24
    assert least_rise([(t, min(t, 5) + max(t - 13, 0)) for t in range(20)]) == 0
    assert least_rise([(0, 0), (7, 9)]) is None
