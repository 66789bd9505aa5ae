import statistics
from itertools import groupby

import pytest

from aoi_service.errors import InputError
from aoi_service.lab.link.file import load_link, parse_link


def forward(**keys):
    return parse_link({"forward": keys}).start(0)[0]


def test_a_queue_serves_in_turn_and_drops_past_its_buffer():
    way = forward(service="1s", buffer=2, delay="10s")
    assert [way.cross(now, 100) for now in (0, 0, 0, 1, 5)] == [11, 12, None, 13, 16]


def test_loss_comes_after_the_queue_and_nothing_overtakes():
    way = forward(service="1ms", loss=0.25, jitter="exponential:mean=5ms")
    arrivals = [way.cross(n / 2000, 100) for n in range(2000)]
    arrived = [time for time in arrivals if time is not None]
    assert len(arrived) == pytest.approx(1500, abs=60)
    assert arrived == sorted(arrived)
    assert arrived[-1] > 1.99


@pytest.mark.parametrize("rate", ["8kbit", "8 Kbit/s", "0.008Mbit", "1kB/s"])
def test_time_for_each_byte_is_added_to_the_service(rate):
    way = forward(rate=rate, service="1s", delay="10s")
    assert [way.cross(0, size) for size in (500, 2000)] == [11.5, 14.5]


def test_a_buffer_in_bytes_takes_packets_until_it_is_full():
    way = forward(rate="1kB/s", buffer="2kB")
    packets = [(0, 1500), (0, 250), (0, 250), (0, 1), (1.5, 5000), (2, 1), (7, 1000)]
    assert [way.cross(*packet) for packet in packets] == [1.5, 1.75, 2, None, 7, None, 8]
    way = forward(rate="1kB/s", buffer="1MB")
    assert all(way.cross(0, 30) for _ in range(2000))


@pytest.mark.parametrize(("loss", "burst"), [(0.1, 5), (0.3, 1), (0.8, 4)])
def test_bursts_have_their_mean_run_and_keep_the_share_lost(loss, burst):
    way = forward(loss=loss, burst=burst)
    fates = [way.cross(n, 100) is None for n in range(40_000)]
    runs = [len(list(run)) for lost, run in groupby(fates) if lost]
    assert statistics.fmean(fates) == pytest.approx(loss, rel=0.1)
    assert statistics.fmean(runs) == pytest.approx(burst, rel=0.1)


@pytest.mark.parametrize("key", ["service", "delay", "jitter"])
@pytest.mark.parametrize("scale", [0, 1])
def test_a_recording_loses_packets_and_holds_up_no_others(tmp_path, key, scale):
    (tmp_path / "trace").write_text("500\n lost\n250\n")
    link = parse_link({"forward": {key: f"replay:trace,every=1s,scale={scale}"}}, tmp_path)
    way = link.start(0)[0]
    assert [way.cross(now, 100) for now in (0, 1, 1.5, 2)] == [scale / 2, None, None, 2 + scale / 4]
    with pytest.raises(InputError, match="line 2"):
        parse_link({"forward": {"service": "mahimahi:trace"}}, tmp_path)


def test_a_law_has_its_mean():
    way = forward(delay="uniform:low=20ms,high=60ms")
    assert statistics.fmean(way.cross(n, 100) - n for n in range(4000)) == pytest.approx(
        0.04, rel=0.02
    )


def test_phases_repeat_and_a_queue_carries_over():
    phases = [{"duration": "10s", "forward": {"service": each}} for each in ("6s", "1s")]
    way = parse_link({"phase": phases}).start(0)[0]
    assert [way.cross(now, 100) for now in (0, 0, 0, 20)] == [6, 12, 13, 26]


def test_traces_loop_and_are_found_beside_the_file(tmp_path):
    (tmp_path / "trace").write_bytes(b"\xef\xbb\xbf1000\r\n1000\r\n\r\n4000\r\n")
    text = (
        '[forward]\nservice = "mahimahi:trace"\n[reverse]\ndelay = "replay:trace,every=10s,scale=2"'
    )
    (tmp_path / "link.toml").write_text(text, encoding="utf-16")
    there, back = load_link(tmp_path / "link.toml").start(0)
    assert [there.cross(now, 100) for now in (0, 0, 0, 4.5, 8.5)] == [1, 1, 4, 5, 9]
    assert [back.cross(now, 100) for now in (0, 20, 30)] == [2, 28, 32]


@pytest.fixture
def traced(tmp_path):
    """A direction with opportunities at seconds 1, 1, 2 and 4 of every 4."""
    (tmp_path / "trace").write_text("1000\n1000\n2000\n4000\n")

    def way(**keys):
        return parse_link({"forward": {"service": "mahimahi:trace"} | keys}, tmp_path).start(0)[0]

    return way


def test_packets_share_a_grant_or_span_several_and_what_is_left_is_gone(traced):
    way = traced(grant="100B")
    packets = [(0, 60), (0, 140), (0, 1), (2.5, 50), (2.5, 50), (2.5, 201), (6.5, 100), (6.5, 1)]
    assert [way.cross(*packet) for packet in packets] == [1, 1, 2, 4, 4, 6, 8, 9]


def test_a_backlog_uses_every_granted_byte_whatever_the_skip(traced):
    way = traced(grant="100B", skip="0.1s")
    assert [way.cross(0, 40) for _ in range(1000)][-1] == pytest.approx(400 - 0.1)


def test_grants_in_a_later_phase_start_from_that_phase(tmp_path):
    (tmp_path / "trace").write_text("1000\n")
    ways = {"service": "10s"}, {"service": "mahimahi:trace", "grant": "100B"}
    link = parse_link({"phase": [{"duration": "9s", "forward": way} for way in ways]}, tmp_path)
    way = link.start(0)[0]
    assert [way.cross(0, 150) for _ in range(3)] == [10, 12, 13]


def test_skip_moves_every_recording_of_its_own_direction(traced, tmp_path):
    assert [traced(skip="1.5s", **keys).cross(0, 150) for keys in ({}, {"grant": "100B"})] == [
        0.5,
        2.5,
    ]
    (tmp_path / "times").write_text("125\n250\n500\n")
    way = dict.fromkeys(("service", "delay", "jitter"), "replay:times,every=10s")
    there, back = parse_link({"forward": way | {"skip": "20s"}, "reverse": way}, tmp_path).start(0)
    assert [there.cross(0, 1), there.cross(10, 1), back.cross(0, 1)] == [1.5, 10.375, 0.375]


def test_a_policer_starts_full_drops_without_queueing_and_saves_up_to_its_burst():
    way = forward(police="1kB/s", police_burst="2kB")
    packets = [(0, 1500), (0, 600), (0, 500), (0.5, 501), (0.5, 500), (60, 2001), (60, 2000)]
    assert [way.cross(*packet) for packet in packets] == [0, None, 0, None, 0.5, None, 60]


def test_a_policer_holds_only_in_its_phase():
    ways = {}, {"police": "1B/s", "police_burst": "100B"}
    way = parse_link({"phase": [{"duration": "9s", "forward": w} for w in ways]}).start(0)[0]
    assert [way.cross(now, 100) for now in (0, 0, 9, 9, 18)] == [0, 0, 9, None, 18]


@pytest.mark.parametrize("phased", [False, True])
def test_both_directions_take_turns_on_a_shared_channel(phased):
    ways = {"forward": {"rate": "1kB/s"}, "reverse": {"rate": "500B/s"}}
    tables = {"phase": [ways | {"duration": "2s"}]} if phased else ways
    there, back = parse_link(tables | {"turn": "250ms"}).start(0)
    packets = [(there, 1), (there, 1), (back, 1), (there, 1), (back, 3.875), (there, 9)]
    assert [way.cross(now, 500) for way, now in packets] == [1.5, 2, 3.25, 4, 5.25, 9.5]
    there, back = parse_link(tables | {"turn": 0}).start(0)
    assert [there.cross(1, 500), back.cross(1, 500)] == [1.5, 2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[forward]\ndelay = 40ms", "not TOML"),
        ("[forwards]", "unknown key 'forwards'"),
        ("[forward]\nloss = 5", r"forward\.loss: 5 is not a chance"),
        ("[forward]\nbuffer = 0", r"forward\.buffer"),
        ('[forward]\nbuffer = "64"', r"forward\.buffer: '64' is not a size"),
        ("[forward]\nrate = 80000", r"forward\.rate: .* like 80kbit"),
        ('[forward]\nrate = "80kbps"', r"forward\.rate"),
        ('[forward]\nrate = "0kbit"', r"forward\.rate"),
        ("[forward]\nburst = 3", r"forward\.burst: .* loss = "),
        ("[forward]\nloss = 0.1\nburst = 0.5", r"forward\.burst"),
        ("[forward]\nloss = 0.9\nburst = 2", r"forward\.burst: .* at least 9"),
        ('[reverse]\ndelay = "gamma:k=1"', r"reverse\.delay"),
        ('[forward]\ndelay = "replay:absent,every=1s"', "cannot read"),
        ("[[phase]]\n[phase.forward]", "phase 1: needs a duration"),
        ('[forward]\ngrant = "200B"', r"forward\.grant: .*mahimahi:FILE"),
        ("[forward]\ngrant = 200", r"forward\.grant: 200 is not a size"),
        ('[forward]\ngrant = "1.5B"', "whole number of bytes"),
        ('[reverse]\nskip = "30s"', r"reverse\.skip: this direction has no replay"),
        ('[reverse]\nskip = "-1s"', r"reverse\.skip: .* not a time"),
        ("[reverse]\nskip = 1e300", "limit of 30 days"),
        ('[forward]\npolice = "96kbit"', r"forward\.police: .* police_burst = "),
        ('[forward]\npolice_burst = "30kB"', r"forward\.police_burst: .* police = "),
        ("[forward]\npolice = 96", r"forward\.police: 96 is not a rate"),
        ('turn = "soon"', "turn: 'soon' is not a time"),
        ('[forward]\nturn = "20ms"', "above the file's first table"),
        ('[[phase]]\nturn = "20ms"', "above the file's first table"),
        ('turn = "20ms"\n[reverse]\nservice = "mahimahi:trace"', "cannot share a channel"),
        ("[forward]\n[[phase]]", "in each phase"),
    ],
)
def test_a_bad_file_is_refused_by_name_and_key(tmp_path, text, cause):
    (tmp_path / "trace").write_text("1")
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=rf"bad\.toml: .*{cause}"):
        load_link(tmp_path / "bad.toml")
