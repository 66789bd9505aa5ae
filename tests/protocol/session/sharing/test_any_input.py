"""Whatever a holder of the key seals, the other end raises nothing and serves the rest."""

import contextlib
import math

import msgpack
from hypothesis import given, settings
from hypothesis import strategies as st

from aoi_service.protocol.handshake import noise
from aoi_service.protocol.wire import frames, packets, subscriptions
from aoi_service.reasons import PacketError
from tests.faults.readers import Mapping
from tests.protocol.session.sharing.scene import Reader, Scene

integers = st.integers(-(2**63), 2**64 - 1) | st.integers(0, 10**6)
anything = st.none() | integers | st.binary(max_size=9) | st.text(max_size=5)
patterns = st.lists(st.text("*?[]!-\\/sa", max_size=6) | anything, max_size=3)
requests = st.tuples(st.just(bytes(8)), integers, st.integers(0, 2), patterns | st.just(["*"]))
acks = st.tuples(integers, integers, st.none() | st.binary(max_size=3), st.none() | integers)
grants = st.dictionaries(st.sampled_from(["receiver", "refusal", "synced"]), anything | patterns)


@settings(max_examples=40)
@given(grants, st.binary(max_size=30))
def test_the_decoders_raise_only_packet_errors(grant, junk):
    for decode in (subscriptions.decode_grant, subscriptions.decode_request):
        for body in (junk, msgpack.packb(grant | {"receiver": bytes(8)})):
            with contextlib.suppress(PacketError):
                decode(body)
    assert subscriptions.is_once(junk) in (False, True)


@settings(max_examples=20)
@given(st.lists(requests, min_size=1, max_size=3), st.lists(acks, max_size=6))
def test_no_subscriber_can_stop_anothers_feed(requests, acks):
    scene = Scene()
    scene.every(0.05, lambda: [scene.publish(name, scene.time) for name in "st"])
    honest, rogue = Reader(scene), Reader(scene)
    scene.run(0.015)
    rogue.there.up = False
    scene.run(0.01)
    rogue.alive, intake, route = False, rogue.core.links[0]._connection, Mapping(rogue, 0, 0)
    for number, request in enumerate(requests):
        parts = packets.REQUEST, intake.id, number, msgpack.packb(request)
        scene.hub.arrive(subscriptions.seal(intake.encrypt, *parts), route)
    for number, ack in enumerate(acks):
        scene.run(0.06)
        header = packets.HEADER.pack(1, packets.ACK, intake.id, number)
        sealed = intake.encrypt(noise.nonce(number), msgpack.packb(ack), header)
        scene.hub.arrive(header + sealed, route)
    scene.run(0.3)
    assert honest.age("s") < 0.1
    assert len(rogue.data) < 100


big = st.integers(0, 2**63 - 1) | st.integers(0, 3)
prefaces = st.builds(subscriptions.Preface, st.sampled_from([bytes(8), b"o" * 8]), big, big)
metas = st.none() | st.binary(max_size=12) | prefaces.map(subscriptions.encode_preface)
updates = st.tuples(
    st.sampled_from([frames.WHOLE, frames.REMOVAL]), st.sampled_from("sx"), big, metas
)


@settings(max_examples=40)
@given(st.lists(updates, max_size=6))
def test_a_subscriber_holds_only_what_it_asked_for_whatever_it_is_sent(updates):
    scene = Scene()
    reader = Reader(scene, "s")
    scene.run(0.1)
    (feed,) = scene.fanout.feeds.values()
    for kind, name, seq, meta in updates:
        named = frames.encode_name(name, 1)
        frame = frames.encode_update(kind, ord(name), named, 0, seq, 0.0, meta, b"\1")
        packet = feed.link.connection.seal(frames.encode_stamp(0.0, 0.0) + frame)
        assert reader.receive(packet).reply
    assert {name for name, _ in reader.seen} <= {"s"}
    for stream in reader.core.streams.values():
        assert stream.seq > 0 <= stream.uncertainty < math.inf
