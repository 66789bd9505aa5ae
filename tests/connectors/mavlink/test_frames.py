import random

import pytest
from pymavlink.dialects.v10 import ardupilotmega as v1
from pymavlink.dialects.v20 import ardupilotmega as v2
from pymavlink.dialects.v20 import common

from aoi_service.connectors.mavlink import classes
from aoi_service.connectors.mavlink.definitions import BY_ID, BY_NAME
from aoi_service.connectors.mavlink.frames import Frame
from aoi_service.connectors.mavlink.parcels import Kind, Parcel, pack, unpack
from aoi_service.connectors.mavlink.parser import Parser


def attitude(dialect=v2, at=1, key=None):
    mav = dialect.MAVLink(None, 1, 1)
    mav.signing.secret_key, mav.signing.sign_outgoing = key, bool(key)
    return mav.attitude_encode(at, 0.5, 0, 0, 0, 0, 0).pack(mav)


def parse(data, step=10_000):
    parser = Parser()
    chunks = (data[at : at + step] for at in range(0, len(data), step))
    frames = [frame for chunk in chunks for frame in parser.feed(chunk, 0.0)]
    return frames + parser.feed(b"", 0.0, last=True), parser.skipped


def test_the_table_agrees_with_pymavlink_and_has_every_listed_message():
    shared = common.mavlink_map.keys() & BY_ID.keys()
    assert len(shared) > 150
    assert all(BY_ID[each].extra == common.mavlink_map[each].crc_extra for each in shared)
    assert classes.LISTED.keys() <= BY_NAME.keys()


def test_any_message_can_be_classed_however_short_it_is():
    for each in BY_ID.values():
        for payload in b"", b"\xff" * 255:
            frame = Frame(2, 1, 1, each.id, each.extra, payload)
            assert frame.target[0] in (0, 255)
            if not classes.class_of(frame).order:
                assert "/" not in (classes.instance_of(frame) or "")


@pytest.mark.parametrize("step", [1, 7, 10_000])
def test_frames_are_found_between_garbage_and_written_as_they_came(step):
    chance = random.Random(step)
    sent = [attitude(chance.choice([v1, v2]), at) for at in range(200)] + [attitude(key=bytes(32))]
    data = b"".join(chance.randbytes(chance.randint(1, 40)) + frame for frame in sent)
    frames, skipped = parse(data, step)
    assert [frame.to_bytes() for frame in frames] == sent
    assert skipped == len(sent)


def test_a_damaged_frame_never_passes_as_another_dialect():
    good = attitude()
    damaged = [good[:12] + bytes([a, b]) + good[14:] for a in range(1, 9) for b in range(256)]
    frames, _ = parse(good + b"".join(each + good for each in damaged if each != good))
    assert {frame.to_bytes() for frame in frames} == {good}


@pytest.mark.parametrize(("version", "number"), [(2, 54321), (1, 3), (2, 30)])
def test_another_dialect_is_numbered_again_with_a_true_checksum(version, number):
    [frame], skipped = parse(Frame(version, 7, 1, number, 123, b"abc").to_bytes())
    data = frame.body(99, False)
    assert (frame.name, skipped) == (f"UNKNOWN_{number}", 0)
    assert int.from_bytes(data[-2:], "little") == v2.x25crc(data[1:-2] + bytes([123])).crc


def test_a_frame_with_an_unknown_incompatibility_is_skipped():
    data = bytearray(attitude()[:-2])
    data[2] = 2
    data += v2.x25crc(data[1:] + bytes([39])).crc.to_bytes(2, "little")
    assert parse(bytes(data)) == ([], 1)


def test_a_parcel_has_these_bytes():
    frames = tuple(parse(attitude() + attitude(key=bytes(32)))[0])
    assert pack(Parcel(Kind.FRAMES, frames[:1])).hex(" ", -9) == (
        "000001011e00002700 08010000000000003f"
    )
    parcel = Parcel(Kind.REPEAT, frames, 5, 3)
    assert unpack(value := pack(parcel)) == parcel
    assert value.hex().startswith("810500000003000000")
    assert [unpack(each) for each in (value[:-1], b"", b"\x7f", "text")] == [None] * 4
