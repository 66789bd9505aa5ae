"""No key harms another: whichever uses most of something is the one that is refused."""

import random
import tracemalloc

import msgpack
import pytest

from aoi_service import limits
from aoi_service.errors import InputError
from aoi_service.protocol.handshake.dialing import Dialing
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.streams.patterns import check_subscription
from aoi_service.protocol.wire import frames, packets, subscriptions
from aoi_service.reasons import Reason
from aoi_service.values import check_value, encode_value
from bench.capacity.payloads import colliding_map, long_claims

OURS, THEIRS = Key(b"o" * 32), Key(b"t" * 32, ("theirs/*", "both"))
STAMP = frames.encode_stamp(0.0, 0.0)
RANDOM = random.Random(0)


@pytest.fixture
def hub():
    return ReceiverCore([OURS, THEIRS])


class Client:
    """`connection` is None if its hello was not welcomed."""

    def __init__(self, hub, key, sender=None, heartbeat=1.1, now=0.0, confirm=True):
        hello = packets.Hello(sender or RANDOM.randbytes(8), 0.0, heartbeat, 0.0, False)
        dialing = Dialing(now, key, hello, 1.0, float, RANDOM.randbytes)
        reply = hub.receive(now, dialing.hello(now))[0]
        self.hub, self.now, self.connection, self._ids = hub, now, None, {}
        if reply and reply[1] == packets.WELCOME:
            self.connection = dialing.welcome(now, packets.HEADER.unpack_from(reply)[2], reply)[0]
            if confirm:
                self.send(b"")

    def send(self, body):
        return self.hub.receive(self.now, self.connection.seal(body))[0]

    def put(self, name, packed=b"\1", seq=1):
        """Why it was refused, or None."""
        stream_id, named = self._ids.setdefault(name, len(self._ids)), frames.encode_name(name, 1)
        frame = frames.encode_update(frames.WHOLE, stream_id, named, 0, seq, 0.0, None, packed)
        reply = self.send(STAMP + frame)
        return next(
            iter(self.connection.open(self.connection.next_number - 1, reply).refusals), None
        )

    def leave(self):
        self.send(frames.encode_goodbye())

    @property
    def is_connected(self):
        return self.send(b"")[1] == packets.ACK


def test_a_name_is_authorised_before_its_value_is_looked_at(hub):
    assert Client(hub, THEIRS).put("ours/pose", b"\xc1") is Reason.FORBIDDEN


def test_a_map_whose_keys_collide_is_refused_and_an_honest_series_is_not():
    with pytest.raises(InputError, match="keys of a map collide"):
        check_value(colliding_map(200))
    encode_value({msgpack.Timestamp(second): second for second in range(2000)})
    encode_value(dict.fromkeys([*range(-2000, 2000), 0.5, None]))


def test_metadata_gets_no_room_for_lengths_that_it_only_claims():
    meta = long_claims(60_000)
    tracemalloc.start()
    assert not subscriptions.is_once(meta)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1 << 20


def test_wide_ranges_in_patterns_are_refused():
    assert check_subscription(["[а-я]*", "[一-龥]/[0-9]"])
    with pytest.raises(InputError, match="ranges"):
        check_subscription([f"{n}[\x01-\uffff]" for n in range(16)])


@pytest.mark.parametrize(("limit", "most"), [("MAX_STORED", 2040), ("MAX_STREAMS", 20)])
@pytest.mark.parametrize("leaves", [False, True])
def test_the_key_that_fills_the_store_gives_way(hub, monkeypatch, limit, most, leaves):
    monkeypatch.setattr(limits, limit, most)
    value = msgpack.packb(bytes(100))
    lost = Client(hub, OURS)
    lost.put("lost/pose", value)
    lost.leave()
    for n in range(40):
        greedy = Client(hub, THEIRS)
        greedy.put(f"theirs/{n}", value)
        if leaves:
            greedy.leave()
    live = Client(hub, OURS)
    assert [live.put(f"live/{n}", value) for n in range(5)] == [None] * 5
    assert "lost/pose" in hub.streams
    assert len(hub.streams) == 20


def test_one_keys_churn_forgets_only_its_own_streams(hub, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BRIEF_SENDERS", 4)
    for n, key in enumerate([OURS, *[THEIRS] * 10]):
        client = Client(hub, key)
        client.put(f"theirs/{n}")
        client.leave()
    assert list(hub.streams) == ["theirs/0", "theirs/8", "theirs/9", "theirs/10"]


def test_the_key_with_most_connections_gives_way_and_patience_ends(hub, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CONNECTIONS", 6)
    greedy = [Client(hub, THEIRS, heartbeat=1e12) for _ in range(7)]
    assert greedy[-1].connection is None
    ours = [Client(hub, OURS) for _ in range(3)]
    assert all(each.connection and each.is_connected for each in ours)
    assert Client(hub, THEIRS).connection is None
    assert hub.connections == 6
    hub.expire(25 * 3600)
    assert hub.connections == 0


def test_one_keys_hellos_hold_up_only_its_own(hub, monkeypatch):
    monkeypatch.setattr(limits, "MAX_HALF_OPEN", 4)
    monkeypatch.setattr(limits, "MAX_HANDSHAKE_RATE", 10)
    slow = Client(hub, OURS, confirm=False)
    greedy = [Client(hub, THEIRS, confirm=False) for _ in range(15)]
    assert greedy[-1].connection is None
    assert Client(hub, OURS).connection
    assert slow.is_connected


def test_the_key_whose_connections_hold_most_loses_them(hub, monkeypatch):
    monkeypatch.setattr(limits, "MAX_INBOX_BYTES", 1 << 20)
    ours = Client(hub, OURS)
    ours.send(STAMP + frames.encode_fragment(0, 0, 200_000, 0, bytes(16)))
    for _ in range(20):
        Client(hub, THEIRS).send(STAMP + frames.encode_fragment(0, 0, 100_000, 0, bytes(16)))
    assert hub.dropped[Reason.MEMORY_LIMIT]
    assert ours.is_connected


def test_a_sender_is_a_key_and_an_id(hub):
    Client(hub, THEIRS, b"the same").put("both", b"\1", seq=2**63 - 1)
    assert Client(hub, OURS, b"the same", now=1.0).put("both", b"\2") is None
    assert hub.streams["both"].packed == b"\2"


def test_refusals_make_no_ack_larger_than_its_packet(hub):
    client = Client(hub, THEIRS)
    nameless = frames.encode_update(frames.SAME, 0, b"", 1, 1, 0.0, None, b"")
    packet = client.connection.seal(STAMP + frames.encode_block(nameless * 250))
    ack = hub.receive(0.0, packet)[0]
    assert len(ack) <= len(packet)
    assert set(client.connection.open(1, ack).refusals) == {Reason.UNKNOWN_BASE}


def test_a_shortened_ack_never_passes_a_refused_frame_as_taken():
    refusals = [None, Reason.FORBIDDEN, None, None, Reason.FORBIDDEN, None]
    assert packets.shorten(refusals, 3) == [None, Reason.FORBIDDEN, Reason.UNKNOWN_BASE]


def test_a_revoked_key_loses_its_connections_and_a_narrowed_one_its_rights(hub):
    ours, theirs = Client(hub, OURS, b"our name"), Client(hub, THEIRS)
    half_open = Client(hub, THEIRS, confirm=False)
    ours.put("pose")
    theirs.put("theirs/pose")
    hub.use_keys([OURS])
    assert [each.is_connected for each in (ours, theirs, half_open)] == [True, False, False]
    assert Client(hub, THEIRS).connection is None
    assert "theirs/pose" in hub.streams
    hub.use_keys([Key(OURS.secret, ("other",))])
    assert not ours.is_connected
    assert Client(hub, OURS, b"our name").put("pose", seq=2) is Reason.FORBIDDEN
