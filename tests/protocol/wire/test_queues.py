"""The golden bytes of queues and expiry in docs/protocol.md, and the decoders' refusals."""

import random
import re

import msgpack
import pytest

from aoi_service.protocol.connection.decoder import Decoder
from aoi_service.protocol.handshake.sealer import Sealer
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.streams.expiry import Expiry
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.streams.queued.inbox import Inbox
from aoi_service.protocol.wire import frames, packets, segments
from aoi_service.protocol.wire.frames import Part, QueueFrame
from aoi_service.protocol.wire.segments import Record
from aoi_service.reasons import PacketError, Reason
from tests.protocol.wire.reader import Reader
from tests.protocol.wire.test_format_2 import KEY, PAGE, bodies
from tests.protocol.world import Host, World

pack = msgpack.packb
GOLDEN = bodies("Frames of queues")


def test_the_independent_reader_finds_what_the_page_says():
    reader = Reader()
    for number, body in enumerate(GOLDEN):
        reader.take(number, body)
    assert (reader.updates, reader.expiries) == ([("v", 1.0, 1, 95, b"", pack(7))], {"v": 100_000})
    assert reader.queued == {
        (9, 0): ("door", 1, 95, b"", 0, (b"", 0), pack(True)),
        (9, 1): ("door", 2, 97, b"", 0, (b"", 0), pack(False)),
        (9, 2): ("arm", 4, 95, b"m", 100_000, (b"\x11" * 8, 3), pack("up")),
    }
    assert reader.asks[-1] == (9, 2, 4, 3)


def test_our_receiver_takes_them_and_answers_as_the_page_says():
    core, peer = ReceiverCore(), Peer(0.0, packets.Hello(bytes(8), 0.0, 1.1, 0.0, False), KEY)
    decoder = Decoder(core.store, peer, 0.0, Inbox(core.intake, KEY.id, b"token"))
    for number, body in enumerate(GOLDEN):
        assert decoder.take(0.02, number, body, [])[1] == []
    held = {name: (each.seq, each.packed, each.expiry) for name, each in core.streams.items()}
    half = pytest.approx((0.5, False))
    assert held == {"v": (1, b"\7", half), "door": (2, b"\xc2", None), "arm": (4, b"\xa2up", half)}
    assert core.dropped[Reason.GAP] == 3
    ack = re.search(r"ACK is `([0-9a-f]+)`", PAGE)[1]
    assert packets.encode_ack(0.02, 0, [], None, decoder.reports).hex() == ack


@pytest.mark.interpreted
def test_the_independent_reader_follows_a_real_sender(monkeypatch):
    reader, seal, rng, world = Reader(), Sealer.seal, random.Random(0), World()

    def tapped(connection, body):
        reader.take(connection.next_number, body)
        return seal(connection, body)

    monkeypatch.setattr(Sealer, "seal", tapped)
    host = Host(world, queues=["*"], expires={"b": 60})
    sent = [(rng.choice("ab"), rng.choice([n, bytes(900), rng.randbytes(900)])) for n in range(40)]
    for name, value in sent:
        host.publish(name, value, age=rng.random())
    world.run(5)
    found = [(name, msgpack.unpackb(value)) for name, *_, value in reader.queued.values()]
    assert found == sent


def test_one_packet_releases_only_so_many_values_and_an_ask_releases_more(monkeypatch):
    monkeypatch.setattr("aoi_service.protocol.streams.queued.inbox._PER_PACKET", 10_000)
    core, peer = ReceiverCore(), Peer(0.0, packets.Hello(bytes(8), 0.0, 1.1, 0.0, False), KEY)
    decoder = Decoder(core.store, peer, 0.0, Inbox(core.intake, KEY.id, b"token"))
    stamp, whole = frames.encode_stamp(0.0, 0.0), b""
    for at in range(0, 40, 10):
        body = segments.encode_records([Record("a", at + n, 0.0, b"\1") for n in range(1, 11)])
        whole += frames.encode_queue(
            QueueFrame(1, 0, 0, 0, Part(at, 10, 0.0, 0, len(body), 0, body))
        )
    decoder.take(0.0, 0, stamp + whole, [])
    assert core.streams["a"].seq == 20
    decoder.take(0.0, 1, stamp + frames.encode_queue(QueueFrame(1, 0, 40, 0, None)), [])
    assert core.streams["a"].seq == 40


def test_a_hubs_own_record_may_follow_one_that_it_passes_on():
    records = [Record("a", 5, 0.0, b"\1", origin=b"\7" * 8), Record("b", 2, 0.0, b"\2")]
    assert segments.decode_records(segments.encode_records(records), 2, 0.0, 0.0) == records


@pytest.mark.parametrize(
    "body",
    [
        "",
        "000100 0101",
        "0101610000 0101",
        "1101610100 0101",
        "0101ff0100 0101",
        "090161 0107 00 0100 0101",
        "0101610100 0101 00",
    ],
    ids=["empty", "no name", "no seq", "unknown flag", "not UTF-8", "short origin", "too long"],
)
def test_a_bad_record_is_refused(body):
    with pytest.raises(PacketError):
        segments.decode_records(bytes.fromhex(body), 1, 0.0, 0.0)


@pytest.mark.parametrize(
    "changes",
    [
        {"values": 0},
        {"values": 1001, "size": 9999},
        {"size": 1 << 21},
        {"total": 99},
        {"unit": 1, "total": 30},
    ],
    ids=str,
)
def test_a_piece_that_fits_no_segment_is_refused(changes):
    part = Part(0, 1, 0.0, 0, 20, 0, bytes(20))
    good, bad = (
        frames.encode_queue(QueueFrame(1, 0, 0, 0, p)) for p in (part, part._replace(**changes))
    )
    assert next(frames.decode_frames(good, 0)).part == part
    with pytest.raises(PacketError):
        next(frames.decode_frames(bad, 0))


def test_an_expiry_beyond_the_round_trip_grows_with_it_up_to_a_limit():
    expiry = frames.read_expiry(frames.encode_expiry(Expiry(1.0, True)), 0)[0]
    assert expiry.deadline(10.0, 0.7) == pytest.approx(11.7, abs=1e-3)
    assert expiry.deadline(10.0, 3.0) == pytest.approx(12.0, abs=1e-3)
