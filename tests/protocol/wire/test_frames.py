"""Format 2's frames and deltas: what is coded comes back, and bad bytes raise only PacketError."""

import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_service.protocol.wire import deltas, frames
from aoi_service.reasons import PacketError

numbers = st.integers(0, 2**63 - 1)
sparse = st.lists(st.sampled_from(b"\0\0\0%c\xff"), min_size=1, max_size=400).map(bytes)
values = st.binary(min_size=1) | sparse


@given(numbers)
def test_a_number_comes_back(number):
    coded = frames.varint(number)
    assert frames.read_varint(b"x" + coded + b"x", 1) == (number, 1 + len(coded))


def test_a_number_of_over_63_bits_is_refused():
    with pytest.raises(PacketError):
        frames.read_varint(frames.varint(2**63), 0)


@pytest.mark.parametrize(("quiet", "until"), [(0, -math.inf), (0.25, 2.25), (1e6, math.inf)])
def test_a_stamp_comes_back(quiet, until):
    stamp = frames.encode_stamp(2.0, 0.01, quiet)
    assert frames.decode_stamp(stamp) == pytest.approx((2.0, 0.01, until, len(stamp)), abs=2e-5)


@given(numbers, st.text(max_size=60), numbers, numbers, st.none() | st.binary(), st.binary())
def test_an_update_comes_back_plain_or_in_a_block(stream_id, name, back, seq, meta, coded):
    named = frames.encode_name(name, 2.5) if name else b""
    frame = frames.encode_update(frames.WHOLE, stream_id, named, back, seq, 0.0, meta, coded)
    fields = (stream_id, name or None, 2.5 if name else 1.0, back, seq, 0.0, meta, coded)
    for body in (frame * 2, frames.encode_block(frame) + frame):
        whole = (frames.WHOLE, *fields, len(frame), None)
        assert list(frames.decode_frames(body, 0)) == [whole] * 2
    with pytest.raises(PacketError):
        list(frames.decode_frames(frame[:-1], 0))


@given(values, st.just(b"") | values)
def test_a_value_comes_back_against_any_base_within_its_allowance(value, base):
    for kind, code in ((frames.RESIZED, frames.encode_resized), (frames.DEFLATED, deltas.deflate)):
        assert frames.decode_value(kind, code(value, base), base, len(value)) == value
        with pytest.raises(PacketError):
            frames.decode_value(kind, code(value, base), base, len(value) - 1)


@pytest.mark.parametrize("coded", [b"", b"\1", b"\1ab", b"\x08a"])
def test_a_mask_must_match_its_bytes_and_the_size(coded):
    assert deltas.decode_sparse(b"\1a", b"", 3) == b"\0\0a"
    with pytest.raises(PacketError):
        deltas.decode_sparse(coded, b"", 3)


@given(st.binary(), st.integers(frames.SAME, frames.DEFLATED), values)
def test_any_bytes_decode_within_bounds_or_raise_a_packet_error(data, kind, base):
    with contextlib.suppress(PacketError):
        assert len(frames.decode_value(kind, data, base, 100)) <= 100
    with contextlib.suppress(PacketError):
        assert len(list(frames.decode_frames(data, 0))) <= len(data)
