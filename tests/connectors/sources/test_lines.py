import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_service.connectors import Node
from aoi_service.connectors.sources import lines
from aoi_service.connectors.sources.fields import field_values
from aoi_service.connectors.sources.hints import FLUSH, WIRING, Hints
from aoi_service.connectors.sources.lines import Format, Lines, LineWriter
from aoi_service.connectors.sources.parsing import parse_contents, parse_text
from aoi_service.net.clock import now
from aoi_service.reasons import Reason
from tests.connectors.pair import pair

PIECES = st.binary(min_size=1) | st.sampled_from([b"\n", b"\r", b"\xc3", b"\xa9"])


@given(st.lists(PIECES))
def test_lines_do_not_depend_on_how_reads_fall(chunks):
    cutter = Lines(raw=True)
    cut = [line for chunk in [*chunks, b""] for line in cutter.feed(chunk)]
    assert cut == re.findall(rb"[^\r\n]+", b"".join(chunks))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r", "\r\n", "\n\r", "\r\r\n"])
def test_a_line_is_whole_at_its_first_break(encoding, end):
    assert Lines().feed(f"7.25{end} {end}é{end[0]}".encode(encoding)) == [b"7.25", "é".encode()]


def test_the_rest_of_a_line_that_had_begun_is_no_value():
    cutter = Lines(mid_line=True)
    assert cutter.feed(b"2") + cutter.feed(b"5\r7.5\r") == [b"7.5"]


@pytest.mark.parametrize(
    "text", ["12e45678", "-1e999", '{"a": [1e999]}', "12e-45678", "9" * 400 + ".5", "9" * 5000]
)
def test_a_number_that_no_float_is_near_stays_text(text):
    assert parse_text(text) == parse_contents(text.encode()) == text


def test_numbers_that_fit_are_numbers():
    assert parse_text("[0e999, -0.0, 5e-324, Infinity]") == [0, 0, 5e-324, float("inf")]


@pytest.mark.parametrize(
    ("data", "value"),
    [
        (b"ON\n", b"ON"),
        (b"1.10\r\n", b"1.10"),
        (b"a\nb\n", b"a\nb\n"),
        (b"\x08\n", b"\x08\n"),
        (b"\xff\xfe7\n", b"\xff\xfe7\n"),
        (b"\n", b"\n"),
    ],
)
def test_a_raw_output_loses_only_the_break_after_one_line_of_text(data, value):
    assert parse_contents(data, raw=True) == value


@pytest.mark.parametrize(
    ("line", "fields", "values"),
    [
        (b'{"class":"TPV","n":1.10,"ok":true}', "class,n,ok", ["TPV", "1.10", "true"]),
        (b'{"message":{"type":"A"},"a.b":0,"1":"x"}', "message.type,a.b,1", ["A", "0", "x"]),
        (b'["a b", 2]', "1", ["a b"]),
        (b"$GPGGA,123519,4807.038,N*47", "1", ["$GPGGA"]),
        (b"!AIVDM,1,1,,A,13u?etPv2;0n:dDP,0*24", "1,5", ["!AIVDM", "A"]),
        (b'17, "Shed; north, ""2""" ,21.5', "2", ['Shed; north, "2"']),
        (b"living room,21.5", "1", ["living room"]),
        (b"21,5;shed", "2", ["shed"]),
        (b"a b\t1,5\tc", "1,3", ["a b", "c"]),
        (b"  can0  123   [8]  11 22", "2", ["123"]),
        (b'  "a b"  7', "1", ["a b"]),
        (b'site/pump {"a":1,"b":2}', "1", ["site/pump"]),
        (b"[12.5] boot ok", "2", ["boot"]),
        (b"K\xfcche;21", "1", ["K\\xfcche"]),
        (b"\xef\xbb\xbfa,1", "1", ["a"]),
        (b'{"class":null}', "class", None),
        (b'{"class":{"a":1}}', "class", None),
        (b'{"class":"TPV"}', "class,device", None),
        (b'{"class":"TP', "1", None),
        (b'{"a":1,"b":2}', "1", None),
        (b"a,,c", "2", None),
        (b"a,b", "3", None),
        (b"a,b", "class", None),
        (b"\xb5b\x01\x07$GPGGA,1", "1", None),
    ],
)
def test_the_fields_of_a_line(line, fields, values):
    assert field_values(line, fields.split(",")) == values


@given(st.text(alphabet='{}[]",;: \t\\1a.\0é').map(str.encode) | st.binary())
def test_any_line_has_its_field_or_lacks_it(line):
    for field in ("1", "2", "a", "a.1"):
        values = field_values(line, [field])
        assert values is None or [type(value) for value in values] == [str]


async def test_lines_with_no_stream_are_counted_and_logged_once(caplog, monkeypatch):
    monkeypatch.setattr(lines, "MAX_SPLIT_STREAMS", 2)
    unusable = [b"\x1b[2Jboot", b"{}", b'{"k":"\\ud800"}', b'{"k":"%s"}' % (b"x" * 300)]
    async with pair() as ends, ends.sender:
        writer = LineWriter("s", Node(ends.sender), Format(split_by=("k",)), "stdin")
        for turn in range(3):
            usable = [b'{"k":"%c","v":%d}' % (key, turn) for key in b"abcd"]
            writer.publish(unusable + usable, now())
        await ends.sender.flush()
        assert ends.values == {"s/a": {"k": "a", "v": 2}, "s/b": {"k": "b", "v": 2}}
        dropped = ends.sender.core.dropped
        assert (dropped[Reason.SOURCE_ERROR], dropped[Reason.STREAM_LIMIT]) == (12, 6)
    said = [message for message in caplog.messages if "skipped a line" in message]
    assert len(said) == 3
    assert "no field k" in said[0]
    assert "limit of 2 streams" in said[2]
    assert all(message.isprintable() for message in said)


@pytest.mark.parametrize(
    ("advice", "reads", "said"),
    [
        (FLUSH, [], "no line in 5s; a program"),
        (FLUSH, [(1, b"7.25 7.5", 0)], "no line break"),
        (FLUSH, [(3, b"1\n" * 2048, 2048), (6, b"1\n" * 2048, 2048)], "2048 lines at once"),
        (WIRING, [(1, bytes(range(256)), 1)], "not text: check the baud rate"),
        (WIRING, [(1, "温度,21\n".encode() * 30, 30)], None),
        (FLUSH, [(0.1, b"1\n" * 2048, 2048), (60, b"1\n", 1)], None),
    ],
)
def test_a_hint_comes_once_and_only_with_cause(caplog, advice, reads, said):
    hints = Hints(0, "it", advice)
    for time, data, count in reads:
        hints.arrived(time, data, count, streams=1)
    hints.overdue()
    hints.overdue()
    assert [said in message for message in caplog.messages] == ([True] if said else [])
