"""Format 2 at the receiver, with frames made one by one: what is refused, and what is kept."""

import gc
import random
import tracemalloc

import msgpack
import pytest

from aoi_service import limits
from aoi_service.pacing.settings import Pacing, make_pacer
from aoi_service.protocol.connection.decoder import Decoder
from aoi_service.protocol.handshake.keys import OPEN_KEY
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sender import SenderCore
from aoi_service.protocol.streams.latest.store import Store
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.wire import deltas, frames, packets
from aoi_service.protocol.wire.frames import DEFLATED, REMOVAL, SAME, SPARSE, UNIT, WHOLE
from aoi_service.reasons import Reason

STAMP = frames.encode_stamp(0.5, 0.001)
OLD, NEW = msgpack.packb("old " * 10), msgpack.packb("new " * 10)


def update(coded=OLD, kind=WHOLE, *, id=0, name="s", back=0, seq=1, meta=None):
    named = frames.encode_name(name, 1.0) if name else b""
    return frames.encode_update(kind, id, named, back, seq, 0.0, meta, coded)


def opening(id, total=1 << 20):
    """The first fragment of an update that never ends."""
    return frames.encode_fragment(id, 0, total, 0, bytes(UNIT))


def whole(frame):
    return frames.encode_fragment(0, 0, len(STAMP + frame), 0, STAMP + frame)


class Client:
    def __init__(self, receiver=None):
        self.receiver = receiver or ReceiverCore()
        sender = SenderCore(0.0, Pacing(), make_pacer(Pacing()))
        sender.receive(0.02, self.receiver.receive(0.01, sender.poll(0.0))[0])
        self.connection = sender.sealer

    def send(self, *sent, number=None, stamp=STAMP):
        """What became of the frames, by the ACK."""
        connection = self.connection
        number = connection.next_number = connection.next_number if number is None else number
        reply = self.receiver.receive(1.0, connection.seal(stamp + b"".join(sent)))[0]
        self.ack = reply and connection.open(number, reply)
        return reply and list(self.ack.refusals)

    def held(self, name="s"):
        stream = self.receiver.streams.get(name)
        return stream and stream.packed


BAD = {
    "cut short": (update(NEW, seq=2)[:-1], Reason.MALFORMED),
    "unknown kind": (bytes([frames.BLOCK | 64]), Reason.UNSUPPORTED),
    "unknown id": (update(NEW, id=9, name="", seq=2), Reason.UNKNOWN_BASE),
    "unknown base": (update(kind=SAME, back=7), Reason.UNKNOWN_BASE),
    "another's id": (update(NEW, name="t", seq=2), Reason.MALFORMED),
    "no seq": (update(NEW, seq=0), Reason.MALFORMED),
    "seq overflows": (update(NEW, back=1, seq=2**63 - 1), Reason.MALFORMED),
    "delta of nothing": (update(kind=SAME, seq=2), Reason.MALFORMED),
    "bad mask": (update(b"\x3f", SPARSE, back=1), Reason.MALFORMED),
    "not deflate": (update(b"\xff\xff", DEFLATED, seq=2), Reason.MALFORMED),
    "not msgpack": (update(b"\xc1", seq=2), Reason.BAD_VALUE),
    "empty": (update(b"", seq=2), Reason.BAD_VALUE),
    "expands": (update(deltas.deflate(bytes(2 << 20)), DEFLATED, seq=2), Reason.OVERSIZE),
    "grows": (update(frames.varint(2 << 20) + b"\0", frames.RESIZED, back=1), Reason.OVERSIZE),
    "large block": (frames.encode_block(bytes(frames.LONGEST_BLOCK + 1)), Reason.OVERSIZE),
    "large meta": (update(NEW, seq=2, meta=bytes(limits.MAX_META + 1)), Reason.OVERSIZE),
    "large total": (opening(0, 2 << 20), Reason.OVERSIZE),
    "fragment past its end": (frames.encode_fragment(0, 0, 20, 1, bytes(UNIT)), Reason.MALFORMED),
    "fragment too early": (frames.encode_fragment(0, 5, 99, 0, bytes(UNIT)), Reason.MALFORMED),
    "fragments of another": (whole(update(NEW, id=1, name="t")), Reason.MALFORMED),
    "fragments of a block": (whole(frames.encode_block(update(NEW, seq=2))), Reason.MALFORMED),
    "fragments of two": (whole(update(NEW, seq=2) * 2), Reason.MALFORMED),
}


@pytest.mark.parametrize("case", BAD)
def test_a_bad_frame_is_refused_and_counted_and_the_stream_recovers(case):
    (frame, reason), client = BAD[case], Client()
    assert client.send(update()) == []
    assert client.send(frame) == [reason]
    assert client.receiver.dropped == {reason: 1}
    assert list(client.receiver.streams) == ["s"]
    assert client.held() == OLD
    assert client.send(update(NEW, seq=3)) == []
    assert client.ack.missing == 1, "a later ACK must not vouch for the refused packet"
    assert client.held() == NEW


def test_frames_around_a_refused_one_are_taken_and_even_a_quiet_packet_is_answered():
    client, quiet = Client(), frames.encode_stamp(0.5, 0.0, 100.0)
    assert client.send(update(), stamp=quiet) is None
    sent = update(NEW, seq=2), update(id=1, name=""), update(id=2, name="t")
    assert client.send(*sent, stamp=quiet) == [None, Reason.UNKNOWN_BASE, None]
    assert (client.held(), client.held("t")) == (NEW, OLD)


def test_a_delta_uses_the_value_and_metadata_of_the_packet_that_it_names():
    client = Client()
    client.send(update(meta=b"first"))
    client.send(update(NEW, seq=2, meta=b"second"))
    assert client.send(update(kind=SAME, back=2, seq=2)) == []
    assert (client.held(), client.receiver.streams["s"].meta) == (OLD, b"first")
    assert client.send(update(kind=SAME, back=2, seq=2)) == []
    assert (client.held(), client.receiver.streams["s"].meta) == (NEW, b"second")
    assert client.send(update(kind=SAME, back=4, seq=9)) == [Reason.UNKNOWN_BASE]


def test_a_late_update_is_not_a_base():
    client = Client()
    client.send(update(NEW, seq=2), number=1)
    assert client.send(update(), number=0) == []
    assert client.send(update(kind=SAME, back=2, seq=5), number=2) == [Reason.UNKNOWN_BASE]
    assert client.held() == NEW


def test_only_so_many_bases_are_kept():
    client = Client()
    for seq in range(limits.MAX_BASES + 1):
        client.send(update(msgpack.packb(seq), seq=seq + 1))
    back = limits.MAX_BASES + 1
    assert client.send(update(kind=SAME, back=back, seq=999)) == [Reason.UNKNOWN_BASE]
    assert client.send(update(kind=SAME, back=back, seq=999)) == []
    assert client.held() == b"\1"


def test_past_the_room_for_bases_values_still_cross_whole(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BASE_BYTES", 100)
    client = Client()
    assert client.send(update()) == []
    assert client.send(update(kind=SAME, back=1)) == [Reason.UNKNOWN_BASE]
    assert client.send(update(NEW, seq=2)) == []
    assert client.held() == NEW


def test_fragments_join_in_any_order_and_repeated():
    client, body = Client(), STAMP + update(value := msgpack.packb(bytes(range(250))))
    units = [*range(-(-len(body) // UNIT))]
    random.Random(0).shuffle(units)
    for back, unit in enumerate([units[0], *units]):
        assert client.held() is None
        data = body[unit * UNIT : (unit + 1) * UNIT]
        assert client.send(frames.encode_fragment(0, back, len(body), unit, data)) == []
    assert client.held() == value


def test_a_removed_id_bars_late_updates_and_is_then_free(monkeypatch):
    monkeypatch.setattr(limits, "MAX_IDS", 1)
    client = Client()
    client.send(update(kind=REMOVAL, seq=2), number=1)
    client.send(update(), number=0)
    assert client.held() is None
    assert client.send(update(id=1, name="t"), number=2) == [Reason.MEMORY_LIMIT]
    client.send(number=2 + packets.HISTORY)
    assert client.send(update(id=1, name="t")) == []


def test_one_packet_expands_to_one_large_value_at_most():
    client, coded = Client(), deltas.deflate(msgpack.packb(bytes(600_000)))
    sent = [update(coded, DEFLATED, id=id, name=str(id)) for id in range(3)]
    assert client.send(*sent) == [None, Reason.OVERSIZE, Reason.OVERSIZE]
    assert client.send(sent[1]) == []


def test_one_packet_holds_only_so_many_frames():
    client = Client()
    refusals = client.send(*(update(id=id, name=str(id)) for id in range(limits.MAX_FRAMES + 9)))
    assert refusals == [None] * limits.MAX_FRAMES + [Reason.MALFORMED]


def test_half_arrived_updates_are_limited_for_a_packet_and_a_connection():
    client = Client()
    assert client.send(*map(opening, range(4))) == [None] * 3 + [Reason.MEMORY_LIMIT]
    assert [client.send(opening(id)) for id in range(3, 16)] == [[]] * 12 + [[Reason.MEMORY_LIMIT]]
    assert client.send(update()) == []
    assert client.send(opening(15)) == [], "a newer update frees its stream's room"


def test_half_arrived_updates_are_limited_for_a_stream():
    client = Client()
    results = [client.send(opening(0, 99)) for _ in range(limits.MAX_PARTIALS + 1)]
    assert results == [[]] * limits.MAX_PARTIALS + [[Reason.MEMORY_LIMIT]]


def test_past_the_limit_in_all_the_largest_connections_end(monkeypatch):
    monkeypatch.setattr(limits, "MAX_INBOX_BYTES", 4 << 20)
    honest = Client()
    honest.send(update())
    for _ in range(5):
        Client(honest.receiver).send(*map(opening, range(3)))
    assert honest.receiver.dropped == {Reason.MEMORY_LIMIT: 4}
    assert honest.receiver.connections == 2
    assert honest.send(update(kind=SAME, back=1)) == []


def test_metadata_counts_towards_what_a_receiver_stores(monkeypatch):
    monkeypatch.setattr(limits, "MAX_STORED", 1000)
    client = Client()
    assert client.send(update(meta=bytes(600))) == []
    assert client.send(update(id=1, name="t", meta=bytes(600))) == [Reason.STREAM_LIMIT]
    assert client.send(update(kind=REMOVAL, seq=2), update(id=1, name="t", meta=bytes(600))) == []


def test_what_made_way_is_reported_once(monkeypatch):
    monkeypatch.setattr(limits, "MAX_HALF_OPEN", 1)
    receiver = Client(Client().receiver).receiver
    assert [each.reason for each in receiver.take_evictions()] == [Reason.HANDSHAKE_LIMIT]
    assert receiver.take_evictions() == []


LOADS = {
    "ids": lambda n: update(id=n + 999, seq=n + 999),
    "wide names": lambda n: update(id=n + 999, name="\U0001f6f0" + "x" * 250, seq=n + 999),
    "bases": lambda n: update(id=n % 4, seq=n + 999, meta=b"meta"),
    "bases let go": lambda n: update(id=n // 100, seq=n + 999, back=n % 100 == 99),
    "removals": lambda n: update(kind=REMOVAL, id=n + 999, seq=n + 999),
    "small fragments": lambda n: opening(n + 999, 99),
    "large fragments": lambda n: opening(n + 999, 15_000),
}


@pytest.mark.parametrize("load", LOADS)
def test_the_memory_counted_covers_the_memory_used(load):
    hello = packets.Hello(bytes(8), 0.0, 1.1, 0.0, False)
    store, peer = Store(ReceiverCore().dropped), Peer(0.0, hello, OPEN_KEY)
    tracemalloc.start()
    try:
        inbox = Decoder(store, peer, 0.0)
        for n in range(700):
            assert inbox.take(1.0, 999 + n, STAMP + LOADS[load](n), [])[1] == []
        gc.collect(0)
        counted, before = inbox.size, tracemalloc.get_traced_memory()[0]
        del inbox
        used = before - tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert counted / 4 < used <= counted


def test_a_late_fragment_of_a_removal_that_took_long_leaves_nothing_half_arrived():
    client = Client()
    body = STAMP + update(b"", REMOVAL, name="long/" * 8)

    def piece(number, unit, data):
        client.send(frames.encode_fragment(0, number, len(body), unit, data), number=number)

    piece(0, 0, body[:UNIT])
    piece(100, 1, body[UNIT:])
    piece(99, 1, body[UNIT:])
    client.send(update(id=1), number=300)
    piece(301, 1, body[UNIT:])
    inbox = client.receiver._connections[client.connection.id].decoder
    assert not inbox._partials
    client.send(update(id=1), number=101 + 17 * packets.HISTORY)
    assert list(inbox._known) == [1]
