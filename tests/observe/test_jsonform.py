import json

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_service.observe.jsonform import packed_json, record_json, to_json
from aoi_service.values import decode_value, encode_value

SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(),
    st.text(),
    st.binary(),
    st.builds(msgpack.ExtType, st.integers(0, 127), st.binary()),
    st.builds(msgpack.Timestamp, st.integers(-(2**63), 2**63 - 1), st.integers(0, 10**9 - 1)),
)
VALUES = st.recursive(SCALARS, lambda inner: st.lists(inner) | st.dictionaries(SCALARS, inner))


def strict_loads(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


@given(VALUES)
def test_any_value_is_one_line_of_printable_json_by_either_path(value):
    packed = encode_value(value)
    text = packed_json(packed)
    strict_loads(text)
    assert text.isascii()
    assert text.isprintable()
    assert text == to_json(decode_value(packed))


@pytest.mark.parametrize(
    ("value", "form"),
    [
        (b"\xff\x00", {"base64": "/wA="}),
        (b"21.5", {"base64": "MjEuNQ==", "text": "21.5"}),
        ([float("nan"), float("inf"), -float("inf")], ["NaN", "Infinity", "-Infinity"]),
        (msgpack.Timestamp(0), "1970-01-01T00:00:00Z"),
        (msgpack.Timestamp(10, 120), "1970-01-01T00:00:10.00000012Z"),
        (msgpack.Timestamp(2**62), {"ext": -1, "base64": "AAAAAEAAAAAAAAAA"}),
        (msgpack.ExtType(5, b"a"), {"ext": 5, "base64": "YQ=="}),
        ({7: 0, None: 1, b"\xff": 2}, {"7": 0, "null": 1, '{"base64": "/w=="}': 2}),
        ("\x1b[2J\x7f\x9b\u202eé", "\x1b[2J\x7f\x9b\u202eé"),
    ],
)
def test_forms(value, form):
    assert strict_loads(packed_json(encode_value(value))) == form


def test_a_record_has_the_four_fields():
    line = record_json('a"\n', 3, 0.25, encode_value({"x": 1}))
    assert strict_loads(line) == {"stream": 'a"\n', "seq": 3, "age": 0.25, "value": {"x": 1}}
