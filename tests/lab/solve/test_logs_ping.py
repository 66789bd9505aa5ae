import re
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_service.errors import InputError
from aoi_service.lab.solve.logs import read_bytes
from tests.fuzz.log_samples.ping_samples import (
    BSD,
    CODE_PAGES,
    COUNTS,
    FROM,
    LINUX,
    TIMES,
    UNIX,
    windows,
)
from tests.fuzz.log_samples.samples import FPING, irtt

EXPECTED = (list(TIMES), 1, 0)


def found(text, encoding="utf-8", **options):
    """The delays in ms, the losses and the duplicates."""
    log = read_bytes(text.encode(encoding), **options)
    return [round(delay * 1000, 6) for delay in log.delays], log.lost, log.duplicates


def reply(seq, ms=5, mark=""):
    return f"{FROM}icmp_seq={seq} ttl=57 time={ms} ms{mark}\n"


@pytest.mark.parametrize("system", UNIX)
def test_unix(system):
    text = UNIX[system]
    assert found(text) == EXPECTED
    assert found(text.partition("---")[0]) == EXPECTED
    assert found(text * 2) == (list(TIMES) * 2, 2, 0)


@pytest.mark.parametrize("system", [name for name in UNIX if name not in ("router", "irtt")])
def test_only_the_summary_tells_of_losses_at_the_end(system):
    head, rule, summary = UNIX[system].partition("ping ---")
    assert found(head + rule + summary.replace("4", "9", 1)) == (list(TIMES), 6, 0)


@pytest.mark.parametrize("language", CODE_PAGES)
@pytest.mark.parametrize("ip", ["192.0.2.1", "fe80::1%12", "2001:db8:1:2:3:4:5:6"])
def test_windows(language, ip):
    page = CODE_PAGES[language]
    for options in ({}, {"summary": False}, {"unreachable": True}):
        text = windows(language, ip, **options).replace("\n", "\r\n")
        for encoding in (page, "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"):
            assert found(text, encoding) == EXPECTED, (options, encoding)


WRAPPINGS = {
    "a stamp before": lambda line: f"2026-03-01 09:15:02 - {line}",
    "a stamp after": lambda line: f"{line} - 09:15:02",
    "a syslog prefix": lambda line: f"Mar  1 09:15:02 rover probe[412]: {line}",
    "a cell of a sheet": lambda line: f'"{line}",,',
    "a stamp in a cell": lambda line: f"01.03.2026 09:15;{line}",
    "colour": lambda line: f"\x1b[32m{line}\x1b[0m",
    "double spacing": lambda line: f"  {line} \r\r\n",
}


@pytest.mark.parametrize("wrapping", WRAPPINGS)
@pytest.mark.parametrize(
    "text",
    [UNIX["iputils"], UNIX["busybox"], windows("english"), windows("german", "2001:db8::1")],
    ids=["iputils", "busybox", "windows", "ipv6"],
)
def test_lines_as_scripts_keep_them(wrapping, text):
    assert found("\n".join(map(WRAPPINGS[wrapping], text.split("\n")))) == EXPECTED


@pytest.mark.parametrize("summary", [True, False])
def test_sentences_round_a_run_are_not_losses(summary):
    text = "Taken on the roof.\nC:\\>ping 192.0.2.1\n" + windows("german", summary=summary)
    assert found(text + "Press any key to continue . . .\n" * summary) == EXPECTED


def test_powershell_appends_utf16_to_a_console_file():
    text = windows("english").replace("\n", "\r\n")
    assert len(read_bytes(text.encode() + text.encode("utf-16-le")).delays) == 6


def test_under_a_millisecond_is_read_as_half():
    log = read_bytes(b"Reply from 192.0.2.1: bytes=32 time<1ms TTL=128\n")
    assert list(log.delays) == [0.0005]
    assert log.rounded == 1


@pytest.mark.parametrize(
    "line",
    [
        "time={}ms",
        "09:15:02 host.test:time={} ms",
        "Probing 192.0.2.1:80/tcp - Port is open - time={}.000ms",
        "Reply from 192.0.2.1: {}.00ms",
    ],
)
def test_replies_with_nothing_but_a_time(line):
    assert found("\n".join(map(line.format, TIMES))) == (list(TIMES), 0, 0)


@pytest.mark.parametrize("mark", [" (DUP!)", " (YİNELENEN!)"])
@pytest.mark.parametrize("heading", [LINUX + "\n", ""])
def test_marked_duplicates(mark, heading):
    assert found(heading + reply(1) + reply(2, 6) + reply(1, 900, mark)) == ([5, 6], 0, 1)


def test_unmarked_duplicates_and_late_replies():
    late = "Request timeout for icmp_seq 1\n" + reply(2) + reply(1, 1500)
    assert found(f"{BSD}\n{reply(0)}{reply(0, 9)}{late}") == ([5, 5, 1500], 0, 1)


def test_sequence_numbers_wrap_or_start_again():
    assert found("".join(map(reply, (65_534, 65_535, 1, 2)))) == ([5] * 4, 1, 0)
    assert found(reply(1) * 3) == ([5] * 3, 0, 0)


def test_a_file_cut_at_either_end_invents_no_loss():
    summary = "900 packets transmitted, 800 received, 11% packet loss\n"
    assert found(reply(899) + reply(900) + summary) == ([5, 5], 0, 0)
    assert found(reply(1) + reply(2, 123)[:-5]) == ([5], 0, 0)


@given(st.lists(st.lists(st.integers(1, 5000), max_size=3), min_size=1, max_size=30))
def test_any_mix_of_losses_and_duplicates(probes):
    probes.append([1])
    rows = [
        reply(seq, ms, " (DUP!)" * (copy > 0))
        for seq, times in enumerate(probes, 1)
        for copy, ms in enumerate(times)
    ]
    delays = [times[0] for times in probes if times]
    expected = delays, len(probes) - len(delays), len(rows) - len(delays)
    assert found(LINUX + "\n" + "".join(rows)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            f"{LINUX}\nFrom 192.0.2.9 icmp_seq=1 Destination Host Unreachable",
            r"no replies \(1 lost",
        ),
        (f"{LINUX}\n\n{COUNTS}", "no time for each reply"),
        (f"{LINUX}\n16 bytes from 192.0.2.1: icmp_seq=1 ttl=64", "no time for each reply"),
        (re.sub("Antwort.*", "Zielhost nicht erreichbar.", windows("german")), r"\(4 lost"),
        ("Pinging 192.0.2.1 with 32 bytes of data:\nRequest timed out.", r"\(1 lost"),
        ("Pinging 192.0.2.1 with 32 bytes of data:\nGeneral failure.", r"\(1 lost"),
        ("192.0.2.1 : - - -", r"fping output has no replies \(3 lost"),
        ("192.0.2.1 is alive", "no time for each reply: run it again with -C"),
        ("192.0.2.1 : xmt/rcv/%loss = 4/3/25%, min/avg/max = 7/53/140", "no time for each"),
    ],
)
def test_a_log_with_no_delays_says_why(text, cause):
    with pytest.raises(InputError, match=cause):
        found(text)


@pytest.mark.parametrize("mode", FPING)
def test_fping(mode):
    assert found(FPING[mode]) == EXPECTED
    assert found(FPING[mode] * 2) == (list(TIMES) * 2, 2, 0)


def test_fping_hosts_are_never_mixed():
    text = "a.test      : 1.00 2.00\nlonger.test : 3.00 -\n"
    assert found(text, column="longer.test") == ([3], 1, 0)
    for column in (None, "other"):
        with pytest.raises(InputError, match=r"--column.*a\.test, longer\.test"):
            found(text, column=column)


@pytest.mark.parametrize("indent", [None, 4])
def test_irtt_json(indent):
    assert found(irtt(indent)) == (list(TIMES), 1, 2)
    assert found(irtt(indent).rpartition("0000")[0]) == ([12, 7], 1, 2)


def test_the_installed_ping(program):
    command = [program("ping"), "-c", "3", "-i", "0.2", "-D", "127.0.0.1"]
    ran = subprocess.run(command, capture_output=True, text=True, check=False)
    if "not permitted" in ran.stderr:
        pytest.skip("ping may not open its socket here")
    delays, lost, _ = found(ran.stdout)
    assert (len(delays), lost) == (3, 0)
    average = float(re.search(r"= [\d.]+/([\d.]+)/", ran.stdout)[1])
    assert sum(delays) / 3 == pytest.approx(average, rel=0.02, abs=0.002)


@pytest.mark.parametrize("before", ["", "12:00:05 "])
@pytest.mark.parametrize("middle", [" ", " tos=0 iplen=28\n"])
def test_hping_marks_a_duplicate_before_the_reply(before, middle):
    line = "len=28 ip=192.0.2.1 ttl=64 id=7" + middle + "icmp_seq={} rtt={}.0 ms\n"
    late = f"{before}DUP! {line.format(65_200, 4500)}"
    assert found(line.format(0, 5) + line.format(1, 6) + late + line.format(2, 7)) == (
        [5, 6, 7],
        0,
        1,
    )


def test_a_duplicate_in_translation_long_after_its_probe():
    rows = "".join(map(reply, range(1, 5001))) + reply(2, 900, " (YİNELENEN!)") + reply(5001)
    assert found(rows) == ([5] * 5001, 0, 1)
