"""Whatever the bytes, the reader gives sound delays or an InputError. See bench/fuzz_logs.py."""

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fuzz.log_samples.soundness import OPTIONS, SAMPLES, check

PIECES = [*' \t\r\n\0,;|"#.-=<:%[]{(²٣', "1e999", "nan", "9" * 5000, " ms", "seq=", "-- --\n"]


@given(st.binary(max_size=200), st.sampled_from(OPTIONS))
def test_any_bytes(data, options):
    check(data, *options)


@settings(max_examples=600)
@given(
    st.sampled_from(SAMPLES),
    st.lists(
        st.tuples(st.integers(0, 999), st.integers(0, 9), st.sampled_from(PIECES)), max_size=6
    ),
    st.sampled_from(OPTIONS),
)
def test_damaged_logs(data, edits, options):
    for place, length, piece in edits:
        place %= len(data) + 1
        data = data[:place] + piece.encode() + data[place + length :]
    check(data, *options)
