"""The golden bytes of health frames in docs/protocol.md, and what a receiver does with bad ones."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from aoi_service.protocol.health.report import Limit, LinkHealth, LinkState, Report, State, tag
from aoi_service.protocol.wire import frames
from aoi_service.protocol.wire.health import decode_health, encode_health
from aoi_service.reasons import PacketError, Reason
from tests.fuzz import decoders
from tests.fuzz.wire import as_sender
from tests.protocol.wire.test_format_2 import bodies

CAMERA = 0x1CEE05
FULL = Report(State.LINK_FULL, 0.0, CAMERA, 0.81, Limit.LINK, 0.1024, 0.02, 8192.0)
DOWN = Report(State.DOWN, 40.0, links=(LinkHealth("lte", LinkState.UP, 0.1024, 0.0),))
MEANINGS = [(b"", FULL, {CAMERA: 0.0512}), (b"\x11" * 8, DOWN, {})]
STAMP = frames.encode_stamp(0.001, 0.0001)


def test_the_frames_are_as_the_page_shows():
    assert tag("camera") == CAMERA
    for body, (origin, report, parts) in zip(bodies("Frames of health"), MEANINGS, strict=True):
        assert body[3:] == encode_health(origin, report, parts.items(), named=True)
        assert [decode_health(f) for f in frames.decode_frames(body, 3)] == [
            (origin, report, parts)
        ]


@pytest.mark.parametrize("body", [b"", b"\0\0\0\0\0\x09", b"\0\0\0\0\0\0\1", bytes(514)])
def test_a_report_that_is_cut_short_or_too_large_is_refused(body):
    with pytest.raises(PacketError, match="health report"):
        decode_health(body)


@pytest.mark.parametrize(("origin", "report"), [(bytes(8), FULL), (b"", DOWN)])
def test_a_sender_cannot_speak_for_another_or_say_that_it_is_down(origin, report):
    receiver = as_sender([STAMP + encode_health(origin, report, named=True)], agreed=2)
    assert receiver.dropped[Reason.MALFORMED] == 2  # The other is the same bytes as a hello.


@given(st.sampled_from(decoders.SEEDS[decoders.health]), st.integers(0, 30), st.binary(max_size=12))
def test_any_report_is_refused_or_gives_a_verdict_that_can_be_passed_on(seed, at, change):
    decoders.health(seed[:at] + change + seed[at + len(change) :])
