import csv
import gzip
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_service.errors import InputError
from aoi_service.lab.solve.logs import read_bytes, read_file, saved
from tests.fuzz.log_samples.samples import CLEAN, MS, TABLES


def found(text, **options):
    log = read_bytes(text if isinstance(text, bytes) else text.encode(), **options)
    return [round(delay * 1000, 6) for delay in log.delays]


@pytest.mark.parametrize("name", TABLES)
def test_a_saved_table_reads_as_the_clean_one(name):
    assert found(TABLES[name]) == MS


@pytest.mark.parametrize(
    "text",
    [
        "12.5\n7\n1400.25\n",
        "12,5\r\n7\r\n\r\n1400,25",
        "From the roof\n\n12.5\n  7\n1400.25\n",
        "To 192.0.2.1 on 3 March:\n12.5\n7\n1400.25\n",
        "Port : 80\n12.5\n7\n1400.25\n",
        '"12,5"\n"7"\n"1400,25"\n',
        "12.5,\n7,\n1400.25,\n",
        "12.5, 7, 1400.25",
        "12.5,7,1400.25",
        "12,5;7;1400,25",
        "12.5 7 1400.25\n",
        "[12.5, 7, 1400.25]",
        "[\n  12.5,\n  7,\n  null,\n  1400.25\n]\n",
        "12.5\nNaN\n7\n-1\ntimeout\n1400.25\n",
    ],
)
def test_lists(text):
    assert found(text, unit="ms") == MS
    with pytest.raises(InputError, match="--unit"):
        found(text)


@given(
    st.lists(st.integers(1, 999_999), min_size=1, max_size=20),
    st.sampled_from([",", ";", "\t", "|"]),
    st.sampled_from([".", ","]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([[], [["Café link"]], [["Run 4", "", ""], []]]),
    st.permutations(range(3)),
)
def test_any_way_of_saving(hundredths, separator, mark, quoting, encoding, title, order):
    rows = [["when", "Round trip (ms)", "seq"]]
    rows += [["01.03.2026 09:15", f"{n / 100:.2f}".replace(".", mark), 7] for n in hundredths]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerows(title + [[row[i] for i in order] for row in rows])
    assert found(text.getvalue().encode(encoding)) == [n / 100 for n in hundredths]


def test_a_column_is_chosen_by_name_or_number():
    text = "up delay (ms),down delay (ms)\n1,5\n2,6\n"
    for column in ("down delay (ms)", "Down Delay", "2"):
        assert found(text, column=column) == [5, 6]
    assert found("10.5 3\n11.5 4\n", column="2", unit="s") == [3000, 4000]
    assert found("10,25\n20,30\n", column="2", unit="ms") == [25, 30]


def test_it_reports_what_it_left_out():
    log = read_bytes(
        b"seq,rtt_ms,x\n1,5,0\n2,,0\n3,Request timed out.,0\n4,oops,0\n5,6,0\n6,1", unit="s"
    )
    assert (list(log.delays), log.lost) == ([5, 6], 1)
    assert [skipped.first_line for skipped in log.skipped.values()] == [1, 3, 5, 7]
    assert log.notes == ["The header says ms, but --unit was followed."]


def test_a_status_column_marks_losses():
    text = '"Status","Latency"\n"Success","12"\n"TimedOut","0"\n"Success","7"\n'
    log = read_bytes(text.encode(), unit="ms")
    assert (list(log.delays), log.lost) == ([0.012, 0.007], 1)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("", {}, "empty"),
        ("Dear all,\nno numbers here.\n", {}, "found no delays"),
        ("seq,rtt\n1,5\n", {}, "line 2: 5 has no unit"),
        ("a,b\n1,5\n2,6\n", {"unit": "ms"}, "--column with one of a, b"),
        ("rtt_min_ms,rtt_max_ms\n1,5\n2,6\n", {}, "--column with one of"),
        ("time_ms,speed\n0,5\n100,6\n200,4\n", {}, "--column with one of"),
        ("1,12\n2,15\n3,11\n", {"unit": "ms"}, "--column with one of 1, 2"),
        (CLEAN, {"column": "delay"}, "choose from seq, rtt_ms, signal"),
        (CLEAN, {"unit": "miles"}, "not one of s, ms"),
        ("950\n1,234\n", {"unit": "ms"}, "1,234 on line 2 may mark decimals or thousands"),
        ("950\n1.234\n870\n", {"unit": "ms"}, "1.234 on line 2 may mark decimals or thousands"),
        ("seq,rtt_ms\n1,12,5\n2,13,25\n", {}, "quote any decimal commas"),
        ("1,5\n2.5\n", {"unit": "ms"}, "one decimal mark"),
        ("1700000000\n" * 20, {"unit": "s"}, "too long for a delay"),
        ('rtt_ms,note\n5,"open\n' + "6,x\n" * 50, {}, "line 2 does not end"),
        ('{"seq": 1, "rtt_ms": 5}\n{"seq": 2, "rtt_ms": 6}\n', {}, "JSON.*jq"),
        (b"PK\x03\x04\x14\x00\x06\x00" + bytes(range(256)), {}, "save a spreadsheet as CSV"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "damaged or cut off"),
    ],
)
def test_it_asks_and_does_not_guess(text, options, cause):
    with pytest.raises(InputError, match=cause):
        found(text, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_block_edges_change_nothing(monkeypatch, encoding):
    monkeypatch.setattr(saved, "_BLOCK", 101)
    text = "seq;rtt (µs)\r\n" + "".join(f"{n};{n}000,0 µs\r\n" for n in range(500))
    assert found(text.encode(encoding)) == list(range(500))


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(saved.MOST_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 2 GiB"):
        read_file(str(tmp_path / "huge"))


def test_the_limit_holds_inside_gzip(monkeypatch):
    monkeypatch.setattr(saved, "MOST_BYTES", 10_000)
    with pytest.raises(InputError, match="over the limit"):
        found(gzip.compress(b"5 ms\n" * 10_000))
