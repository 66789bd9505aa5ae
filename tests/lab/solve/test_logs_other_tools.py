"""Each tool's output is read rightly or refused."""

import pytest

from aoi_service.errors import InputError
from aoi_service.lab.solve.logs import read_bytes
from tests.fuzz.log_samples.ping_samples import TIMES, UNIX
from tests.lab.solve.other_samples import (
    READABLE,
    ROUTEROS,
    ROUTEROS_HEADER,
    ROUTES,
    SENTENCES,
    UNKNOWN,
)
from tests.lab.solve.test_logs_ping import EXPECTED, WRAPPINGS, found


def row(seq, time, host="192.0.2.1"):
    return f"{seq:5} {host:40}   56  55 {time}\n"


@pytest.mark.parametrize("name", ROUTEROS)
def test_routeros(name):
    assert found(ROUTEROS[name]) == EXPECTED
    assert found(ROUTEROS[name] * 2) == (list(TIMES) * 2, 2, 0)


@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize("name", ["6", "7, with a wrapped summary", "ipv6", "mac", "no route"])
def test_routeros_as_scripts_keep_it(name, wrapping):
    assert found("\n".join(map(WRAPPINGS[wrapping], ROUTEROS[name].split("\n")))) == EXPECTED


def test_routeros_times_are_sums():
    times = {"40ms100us": 40.1, "407us": 0.407, "4ms39us": 4.039, "1s2ms3us": 1002.003, "0ms": 0}
    times |= {"2s": 2000, "1s125ms...": 1125}
    text = "".join(row(seq, time) for seq, time in enumerate(times))
    assert found(f"{ROUTEROS_HEADER}\n{text}") == (list(times.values()), 0, 0)


def test_routeros_reports_a_time_that_was_cut_short():
    log = read_bytes(f"{ROUTEROS_HEADER}\n{row(0, '5ms')}{row(1, '12...')}{row(2, '5ms')}".encode())
    assert (len(log.delays), log.lost) == (2, 0)
    assert log.skipped["a time that was cut short"].first_line == 3


@pytest.mark.parametrize("start", [0, 400])
def test_routeros_pages_are_one_run(start):
    text = ""
    for page in range(start, start + 60, 20):
        rows = [row(seq, f"{seq}ms") for seq in range(page, page + 19)]
        text += f"{ROUTEROS_HEADER}\n{''.join(rows)}{page + 19:5} 192.0.2.1{'timeout':>50}\n"
        text += f"    sent={page + 20} received={page + 19} packet-loss=5% max-rtt=900ms\n"
    log = read_bytes(text.encode())
    assert (len(log.delays), log.lost, log.notes) == (57, 3, [])


def test_routeros_counts_a_multicast_probe_once():
    rows = [row(seq, f"{n}ms echo reply", f"fe80::{n}") for seq in (0, 1) for n in (1, 2, 3)]
    assert found(f"{ROUTEROS_HEADER}\n{''.join(rows)}") == ([1, 1], 0, 4)


def test_routeros_with_no_reply_says_so():
    text = f"{ROUTEROS_HEADER}\n{row(0, '3ms net unreachable')}{row(1, '3ms net unreachable')}"
    with pytest.raises(InputError, match=r"no replies \(2 lost"):
        found(text)


@pytest.mark.parametrize("tool", READABLE)
def test_tools_that_are_read(tool):
    assert found(READABLE[tool]) == EXPECTED


@pytest.mark.parametrize("tool", SENTENCES)
def test_sentences_with_one_time(tool):
    assert found("\n".join(map(SENTENCES[tool].format, TIMES))) == (list(TIMES), 0, 0)


@pytest.mark.parametrize("unit", [None, "ms"])
@pytest.mark.parametrize("tool", ROUTES)
def test_a_route_is_not_a_link(tool, unit):
    with pytest.raises(InputError, match=r"many hosts.*expected ping"):
        found(ROUTES[tool], unit=unit)


@pytest.mark.parametrize("unit", [None, "ms"])
@pytest.mark.parametrize("tool", UNKNOWN)
def test_other_formats_are_refused(tool, unit):
    with pytest.raises(InputError, match=r"expected ping|no time for each reply"):
        found(UNKNOWN[tool], unit=unit)


def test_the_refusal_quotes_a_line():
    with pytest.raises(InputError, match=r"not understood, such as line 2 \(64 bytes.*12ms100us\)"):
        found(UNKNOWN["compound times under ping's heading"])


def test_a_named_column_is_read_from_any_table():
    assert found(ROUTES["nmap --traceroute"], column="RTT")[0][:2] == [12.5, 7.25]


def test_a_long_summary_is_not_unread_data():
    names = ("RTT", "send delay", "receive delay", "IPDV (jitter)", "send IPDV", "timer error")
    summary = "".join(f"{name:>16}  7ms  53ms  12ms  140ms  3.1ms\n" for name in names)
    assert found(UNIX["irtt"] + summary) == EXPECTED


def test_a_status_that_denies_a_failure_is_none():
    text = "seq,rtt_ms,status\n1,12,no timeout\n2,5000,timed out\n3,7,0 lost\n4,140,ok\n"
    assert found(text) == EXPECTED


def test_another_ping_in_the_same_file_is_not_taken_for_routeros_failures():
    with pytest.raises(InputError, match="not understood"):
        found(UNIX["iputils"] * 2 + ROUTEROS["6"])
