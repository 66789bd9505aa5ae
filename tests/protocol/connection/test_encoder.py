"""The encoder alone: which coding a value gets, and against which base."""

import random

import pytest

from aoi_service import limits
from aoi_service.protocol.connection.encoder import Encoder, Outgoing
from aoi_service.protocol.streams.latest.outbox import Slot
from aoi_service.protocol.streams.latest.scheduler import Turn
from aoi_service.protocol.wire import deltas, frames

NOISE = random.Random(0).randbytes(200)


class Coder:
    def __init__(self, compress=True):
        self.encoder, self.number = Encoder(compress), 0
        self.turn = Turn(Slot(0.0, "pose", 0, 1.0, 0.0))

    def send(self, packed, meta=b"", acknowledge=True):
        slot = self.turn.slot
        slot.packed, slot.meta, slot.seq = packed, meta, slot.seq + 1
        self.number += 1
        self.update = Outgoing(self.turn, self.number)
        self.frame = self.encoder.encode(0.0, self.update)[0]
        self.encoder.sent(self.update)
        if acknowledge:
            self.encoder.acknowledged(self.update)
        fields = next(frames.decode_frames(self.frame, 0))
        self.kind, _, self.name, _, self.back, _, _, self.meta, self.coded, *_ = fields
        return self


@pytest.mark.parametrize(
    ("value", "kind"),
    [
        (NOISE, frames.SAME),
        (NOISE[:50] + b"ab" + NOISE[52:], frames.SPARSE),
        (NOISE + b"ab", frames.RESIZED),
        (b"shifted" + NOISE, frames.DEFLATED),
    ],
)
def test_a_change_gets_the_coding_that_suits_it(value, kind):
    coder = Coder().send(NOISE).send(value)
    assert (coder.kind, len(coder.frame) < 25) == (kind, True)
    assert frames.decode_value(kind, coder.coded, NOISE, 1000) == value
    assert Coder(compress=False).send(NOISE).send(value).coded == value


def test_five_bytes_surround_a_value_and_four_stand_for_a_repeat():
    assert len(Coder().send(b"\1").send(b"\2").frame) == 6
    assert len(Coder().send(NOISE).send(NOISE).frame) == 4


def test_only_an_acknowledged_value_is_a_base_and_the_name_crosses_until_then():
    coder = Coder().send(NOISE, acknowledge=False).send(NOISE)
    assert (coder.kind, coder.name, coder.back) == (frames.WHOLE, "pose", 0)
    coder.send(b"lost", acknowledge=False).send(NOISE)
    assert (coder.kind, coder.name, coder.back) == (frames.SAME, None, 2)


def test_a_late_ack_does_not_move_the_base_back():
    coder = Coder()
    late = coder.send(b"old", acknowledge=False).update
    coder.send(NOISE).encoder.acknowledged(late)
    assert coder.send(NOISE).back == 1


def test_an_update_that_a_newer_one_overtook_is_no_base():
    coder = Coder().send(NOISE)
    slow = coder.send(b"slow", acknowledge=False).update
    coder.send(b"quick", acknowledge=False).encoder.acknowledged(slow, overtaken=True)
    assert coder.send(NOISE, acknowledge=False).back == 3
    coder.encoder.acknowledged(coder.update, overtaken=True)
    assert coder.send(NOISE).back == 1


def test_a_base_that_the_receiver_may_have_dropped_is_not_used():
    coder = Coder().send(NOISE)
    backs = [coder.send(NOISE, acknowledge=False).back for _ in range(limits.MAX_BASES)]
    assert backs[-2:] == [limits.MAX_BASES - 1, 0]


def test_after_a_refusal_the_next_is_whole_and_named():
    coder = Coder().send(NOISE).send(NOISE, acknowledge=False)
    coder.encoder.refused(coder.update)
    coder.send(NOISE)
    assert (coder.kind, coder.name, coder.back) == (frames.WHOLE, "pose", 0)


def test_metadata_crosses_only_when_it_differs_from_the_base():
    coder = Coder()
    sent = [coder.send(NOISE, meta).meta for meta in (b"m", b"m", b"n", b"", b"")]
    assert sent == [b"m", None, b"n", b"", None]


@pytest.mark.interpreted
def test_deflate_is_seldom_tried_while_a_mask_beats_it(monkeypatch):
    tries, deflate, rng, coder = [], deltas.deflate, random.Random(1), Coder()
    monkeypatch.setattr(deltas, "deflate", lambda *given: tries.append(1) or deflate(*given))
    kinds = [
        coder.send(b"".join(rng.randbytes(4) + NOISE[n : n + 4] for n in range(12))).kind
        for _ in range(500)
    ]
    assert (set(kinds[1:]), len(tries) < 50) == ({frames.SPARSE}, True)
    assert coder.send(b"shifted" + NOISE[:16] * 5).kind == frames.DEFLATED


@pytest.mark.interpreted
def test_what_does_not_shrink_is_seldom_tried(monkeypatch):
    tries, deflate, rng, coder = [], deltas.deflate, random.Random(1), Coder()
    monkeypatch.setattr(deltas, "deflate", lambda *given: tries.append(1) or deflate(*given))
    for _ in range(500):
        coder.send(rng.randbytes(200))
    assert len(tries) < 25
    assert [coder.send(NOISE).kind for _ in range(40)][-1] == frames.SAME
