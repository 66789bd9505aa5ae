"""The golden bytes of format 2 in docs/protocol.md, read by the package and by a reader of its own.

A change to any of them breaks peers that speak the format.
"""

import random
import re
from pathlib import Path

import msgpack
import pytest
from noise.connection import Keypair, NoiseConnection

from aoi_service.pacing.settings import Pacing, make_pacer
from aoi_service.protocol.connection.decoder import Decoder
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.handshake.sealer import Sealer
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sender import SenderCore
from aoi_service.protocol.streams.latest.store import Store
from aoi_service.protocol.streams.peer import Peer
from aoi_service.protocol.wire import frames, packets
from tests.faults.ledger import next_value
from tests.protocol.wire.reader import Reader
from tests.protocol.world import REMOVED, Host, World

KEY = Key(bytes(range(32)))
PAGE = (Path(__file__).parents[3] / "docs" / "protocol.md").read_text(encoding="utf-8")
pack = msgpack.packb


def sealed():
    block = PAGE.partition("### Packets in format 2")[2].split("```")[1]
    found = re.findall(r"^([a-z]+) +((?:[0-9a-f]+\s+?)(?:^ +[0-9a-f]+\s)*)", block, re.MULTILINE)
    return {name: bytes.fromhex(text) for name, text in found}


def bodies(heading="Frames in format 2"):
    section = PAGE.partition(f"### {heading}")[2].partition("\n#")[0]
    return [bytes.fromhex(text) for text in re.findall(r"^\| \d+ \| `([0-9a-f ]+)`", section, re.M)]


def conversation():
    fixed = iter([b"\x11" * 8, b"\x22" * 8, b"\x33" * 32])
    pacing = Pacing.of(window=1)
    sender = SenderCore(0.0, pacing, make_pacer(pacing), key=KEY, random=lambda _: next(fixed))
    dialing = sender.links[0].dialing
    dialing.greeting = dialing.greeting._replace(health=False)
    receiver = ReceiverCore([KEY], random=lambda size: b"\x44" * size)
    sender.publish(0.0, "pose", pack({"x": 1}), 0.0)
    made = {"hello": sender.poll(0.0)}
    made["welcome"] = receiver.receive(500.01, made["hello"])[0]
    sender.receive(0.02, made["welcome"])
    made["update"] = sender.poll(0.02)
    made["ack"] = receiver.receive(500.03, made["update"])[0]
    sender.receive(0.04, made["ack"])
    return made | {"heartbeat": sender.poll(2.0), "goodbye": sender.close()}


def test_every_packet_is_as_the_page_shows():
    assert conversation() == sealed()


@pytest.mark.filterwarnings("ignore:One of ephemeral keypairs")
def test_an_independent_library_reads_the_packets():
    golden = sealed()
    peer = NoiseConnection.from_name(b"Noise_NNpsk0_25519_ChaChaPoly_SHA256")
    peer.set_as_responder()
    peer.set_psks(psk=KEY.secret)
    peer.set_prologue(golden["hello"][:22])
    peer.set_keypair_from_private_bytes(Keypair.EPHEMERAL, b"\x44" * 32)
    peer.start_handshake()
    assert msgpack.unpackb(peer.read_message(golden["hello"][22:]))["format"] == 2
    assert peer.write_message(pack({"format": 2})) == golden["welcome"][14:]

    def body(state, name):
        return state.decrypt_with_ad(golden[name][:14], golden[name][14:])

    forward = peer.noise_protocol.cipher_state_decrypt
    assert body(forward, "update") == bodies()[0]
    assert [body(forward, "heartbeat"), body(forward, "goodbye")] == [b"", b"\0\0\0\x0f"]
    assert msgpack.unpackb(body(peer.noise_protocol.cipher_state_encrypt, "ack")) == [20000, 0]


MEANINGS = [
    ("pose", 1.0, 1, -1000, b"", pack({"x": 1})),
    ("pose", 1.0, 2, 95, b"m", pack({"x": 2})),
    ("pose", 1.0, 3, 95, b"m", pack({"x": 2})),
    ("pose", 1.0, 12, 95, b"m", pack({"x": 200})),
    ("pose", 1.0, 13, 95, b"", None),
    ("log", 2.0, 1, 95, b"", pack("a" * 39)),
    ("log", 2.0, 2, 95, b"", pack("a" * 38 + "b")),
    ("site/a", 1.0, 1, 95, b"", pack(1)),
    ("site/b", 1.0, 1, 95, b"", pack(2)),
    ("map", 1.0, 1, 95, b"", pack("0123456789")),
]


def test_both_readers_find_in_the_frames_what_the_page_says():
    reader, taken = Reader(), []
    peer = Peer(0.0, packets.Hello(bytes(8), 0.0, 1.1, 0.0, False), KEY)
    inbox = Decoder(Store(ReceiverCore().dropped), peer, 0.0)
    for number, body in enumerate(bodies()):
        reader.take(number, body)
        events = []
        assert inbox.take(1.0, number, body, events)[1] == []
        taken += [(each.name, each.seq, each.packed or None) for each in events]
    assert reader.updates == MEANINGS
    assert taken == [(name, seq, value) for name, _, seq, _, _, value in MEANINGS]
    assert reader.kinds == set(range(8))


@pytest.mark.interpreted
def test_the_independent_reader_follows_a_real_sender(monkeypatch):
    reader, seal, rng, world = Reader(), Sealer.seal, random.Random(0), World()

    def tapped(connection, body):
        reader.take(connection.next_number, body)
        return seal(connection, body)

    monkeypatch.setattr(Sealer, "seal", tapped)
    host, values = Host(world, weight={"site/1": 3}), {f"site/{n}": b"" for n in range(8)}
    for _ in range(60):
        for name, last in values.items():
            values[name] = next_value(rng, last)
            host.publish(name, values[name])
        host.core.remove(host.now, rng.choice(list(values)))
        world.run(0.3)
    host.stop()
    assert [(name, value) for name, *_, value in reader.updates] == [
        (each.stream, None if each.value is REMOVED else pack(each.value))
        for each in world.deliveries
    ]
    assert reader.kinds == {*range(8), frames.GOODBYE, frames.HEALTH}
