"""Whatever comes in, a decoder raises only its documented error."""

import contextlib
import datetime
import math

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_service import limits
from aoi_service.errors import InputError
from aoi_service.protocol.wire import format1, packets
from aoi_service.protocol.wire.framing import Deframer, frame
from aoi_service.reasons import PacketError
from aoi_service.values import check_value, decode_value, encode_value
from tests.fuzz.wire import as_hub, as_receiver, as_sender, end_of_list, fuzz, seeds

integers = st.integers(-(2**63), 2**64 - 1)
scalars = st.none() | st.booleans() | integers | st.floats(allow_nan=False) | st.binary()
scalars |= st.text()
values = st.recursive(
    scalars, lambda inner: st.lists(inner) | st.dictionaries(scalars, inner), max_leaves=12
)
inputs = st.binary() | values.map(msgpack.packb)
updates = st.tuples(st.just(0), st.text(), integers, integers, integers, inputs).map(msgpack.packb)
acks = st.tuples(integers, integers, st.none() | st.text(), st.none() | integers).map(msgpack.packb)


@given(inputs | updates | acks)
def test_message_decoders_raise_only_packet_errors(body):
    decoded = 0
    for decode in (
        packets.decode_hello,
        packets.decode_welcome,
        format1.decode_data,
        packets.decode_ack,
    ):
        with contextlib.suppress(PacketError):
            decode(body)
            decoded += 1
    assert decoded < 4


@given(st.lists(inputs | updates, max_size=5))
def test_a_receiver_acknowledges_whatever_a_key_holder_seals(bodies):
    receiver = as_sender(bodies)
    for stream in receiver.streams.values():
        assert 0 <= stream.meter.read(100.0).age < math.inf


@given(st.lists(inputs | acks, max_size=5))
def test_a_sender_keeps_its_pace_whatever_a_key_holder_answers(bodies):
    assert as_receiver(bodies).deadline() < 1000


@given(st.sampled_from(seeds()), st.integers(1, 400), st.binary(max_size=2))
def test_the_fuzzers_checks_hold_on_its_seeds_with_a_byte_changed(seed, at, change):
    fuzz(seed[:at] + change + seed[at + 1 :])


@given(st.lists(st.binary(max_size=40)), st.integers(1, 50))
def test_frames_survive_any_cutting(packets, step):
    data, deframer = b"".join(map(frame, packets)), Deframer(40)
    pieces = (data[start : start + step] for start in range(0, len(data), step))
    assert [packet for piece in pieces for packet in deframer.feed(piece)] == packets


def test_a_frame_past_the_limit_is_refused_on_its_length_alone():
    with pytest.raises(PacketError):
        Deframer(40).feed(b"\0\0\0\x29")


@given(values)
def test_a_value_comes_back_as_it_went(value):
    assert decode_value(encode_value(value)) == value


@pytest.mark.parametrize(
    ("value", "plain"),
    [
        (np.float32(0.5), 0.5),
        (np.int8(-3), -3),
        (np.bool_(True), True),
        (np.arange(4).reshape(2, 2), [[0, 1], [2, 3]]),
        ({"v": np.array(["é"])}, {"v": ["é"]}),
        (datetime.datetime.fromtimestamp(5, datetime.UTC), msgpack.Timestamp(5)),
    ],
)
def test_numpy_and_times_become_plain_values(value, plain):
    assert decode_value(encode_value(value)) == plain


def nested(depth):
    return [nested(depth - 1)] if depth else 0


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (2**64, "64 bits"),
        ({1}, "set"),
        (np.complex64(1), "complex"),
        ({(1, 2): 3}, "key"),
        ("\ud800", "surrogate"),
        (nested(limits.MAX_DEPTH + 1), "nests"),
    ],
)
def test_what_cannot_travel_is_refused_with_the_reason(value, reason):
    with pytest.raises(InputError, match=reason):
        encode_value(value)


def test_the_deepest_value_travels():
    assert decode_value(encode_value(nested(limits.MAX_DEPTH))) == nested(limits.MAX_DEPTH)


@pytest.mark.parametrize(
    "packed", [b"", b"\1\1", b"\xc1", b"\xdd\0\x0f\0\0" * 200_000, b"\x91" * 999], ids=len
)
def test_a_value_that_lies_about_its_size_is_refused(packed):
    with pytest.raises(InputError, match="not valid msgpack"):
        check_value(packed)


def test_the_fuzzer_reaches_the_end_of_a_subscribers_list():
    assert "held" in as_hub([]).streams
    assert "held" not in as_hub([end_of_list()]).streams
