import pytest

from aoi_service.lab.link.file import parse_link
from aoi_service.pacing.settings import Pacing
from bench import sharing
from bench.links import __main__ as links
from bench.links.acp import AcpPacer
from bench.links.search import FixedPacer, Setting, quick_cost, search

PATH = parse_link({"forward": {"service": "20ms", "delay": "80ms"}, "reverse": {"delay": "80ms"}})


def test_the_search_fills_a_steady_bottleneck_exactly():
    setting = search(PATH, 0.0, 20)
    assert setting.window > 1
    assert links.measure(PATH, Pacing(), 20, 1, lambda: FixedPacer(setting)).age < 0.112


def test_the_search_and_the_simulator_measure_alike():
    link, setting = links.load("mixed"), Setting(6, 0.04, 0.3)
    full = links.measure(link, Pacing(), 200, 1, lambda: FixedPacer(setting)).age
    assert quick_cost(FixedPacer(setting), link, 0, 200, 0, 0.12) == pytest.approx(full, rel=0.03)


def test_acp_beats_one_in_flight_on_a_long_path():
    one = links.measure(PATH, Pacing.of(window=1), 100, 1).age
    assert links.measure(PATH, Pacing(), 100, 1, AcpPacer).age < 0.8 * one


def test_own_links_keep_their_baselines(tmp_path, capsys, monkeypatch):
    assert all(links.load(f"own/{name}") for name in links.OWN)
    found = [Setting(2, 0.05, 1)]
    monkeypatch.setattr(links, "search", lambda *_: found.pop())
    flags = "--link=quick-changes", "--duration=3", "--seeds=1", "--jobs=1"
    for _ in range(2):
        links.main(["own", *flags, f"--baselines={tmp_path}/kept.json"])
        assert "| quick-changes | window 2, 50ms apart |" in capsys.readouterr().out


def test_a_crowd_differs_by_its_seed_even_with_no_chance_in_link_or_pacer():
    first, other = (sharing.crowd(30, 0.005, 0.005, 4, s, Setting(1, 0.16, 1)) for s in (0, 1))
    assert first[0] != other[0]
    assert first[1] > 0.99


def test_the_table_and_chart_leave_out_absent_traces_aloud(tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("AOI_DATA", raising=False)
    links.main(["--duration", "3", "--seeds", "1", "--plot", str(tmp_path / "links.png")])
    out, err = capsys.readouterr()
    assert "| handover | 0.005 |" in out
    assert "lte-driving is left out" in err
    assert (tmp_path / "links.png").stat().st_size > 10_000
