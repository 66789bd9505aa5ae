"""Golden bytes. A change to any of them breaks released peers."""

import re
from pathlib import Path

import msgpack
import pytest
from noise.connection import Keypair, NoiseConnection

from aoi_service.pacing.settings import Pacing, make_pacer
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sender import SenderCore
from aoi_service.protocol.wire import format1, packets
from aoi_service.protocol.wire.framing import frame

KEY = Key(bytes(range(32)))
PROTOCOL = Path(__file__).parents[3] / "docs" / "protocol.md"

GOLDEN = {
    "hello": "010122222222222222220000000032a8da57afdcece87b0d47d93427f8311160781c7c73"
    "3fd89f88970aef490d8aa0ee19a4cb8a1b140c802c454bd9f679b4787310c3e0cd5ffc9a"
    "d2f798a4f8f49c895d0e2ce0615cb806dd6761db98beb96e7b167e1f2ab5e9af6ef9ad45"
    "2accde5767c42c640f6c94143ac3eb73fc1b8be403a0c277c0",
    "welcome": "0102222222222222222200000000ff2ee45601ec1b67310c7790404585ae697331eee1c1"
    "f8cf2419731c1fff3e6ba27bfb9b8ae9edecd4e9f7d5072c34074c",
    "update": "0103222222222222222200000000851813be746851af24956da8676af06cc7a573b1e7dd"
    "10116d4633e640398d38f9a28ddc",
    "ack": "0104222222222222222200000000efb8789ad4d790032f03b741b72d76da7e5966f32cef6c",
    "heartbeat": "01032222222222222222000000019f478f7435f8aaf32ea6f2423fe7402a09f8",
    "goodbye": "0103222222222222222200000002fb26b72e09713f716638adcca95de6266fc3",
    "reject": "010522222222222222220000000003",
}


def conversation():
    fixed = iter([b"\x11" * 8, b"\x22" * 8, b"\x33" * 32])
    pacing = Pacing.of(window=1)
    sender = SenderCore(
        0.0, pacing, make_pacer(pacing), key=KEY, random=lambda _: next(fixed), newest_format=1
    )
    receiver = ReceiverCore([KEY], random=lambda size: b"\x44" * size)
    sender.publish(0.0, "pose", msgpack.packb({"x": 1}), 0.0)
    hello = sender.poll(0.0)
    welcome = receiver.receive(500.01, hello)[0]
    sender.receive(0.02, welcome)
    update = sender.poll(0.02)
    ack = receiver.receive(500.03, update)[0]
    sender.receive(0.04, ack)
    heartbeat, goodbye = sender.poll(2.0), sender.close()
    reject = ReceiverCore([KEY]).receive(0.0, update)[0]
    packets = hello, welcome, update, ack, heartbeat, goodbye, reject
    names = "hello", "welcome", "update", "ack", "heartbeat", "goodbye", "reject"
    return dict(zip(names, packets, strict=True))


def test_every_packet_is_as_released():
    assert {name: packet.hex() for name, packet in conversation().items()} == GOLDEN
    assert frame(b"abc") == b"\0\0\0\3abc"


def test_the_specification_shows_the_same_bytes():
    text = re.sub(r"\s", "", PROTOCOL.read_text(encoding="utf-8"))
    assert [name for name, packet in GOLDEN.items() if name + packet not in text] == []


@pytest.mark.filterwarnings("ignore:One of ephemeral keypairs")
def test_an_independent_library_reads_the_golden_packets():
    packets = {name: bytes.fromhex(packet) for name, packet in GOLDEN.items()}
    peer = NoiseConnection.from_name(b"Noise_NNpsk0_25519_ChaChaPoly_SHA256")
    peer.set_as_responder()
    peer.set_psks(psk=KEY.secret)
    peer.set_prologue(packets["hello"][:22])
    peer.set_keypair_from_private_bytes(Keypair.EPHEMERAL, b"\x44" * 32)
    peer.start_handshake()
    assert msgpack.unpackb(peer.read_message(packets["hello"][22:]))["sender"] == b"\x11" * 8
    assert peer.write_message(b"\x80") == packets["welcome"][14:]

    def body(state, name):
        return msgpack.unpackb(state.decrypt_with_ad(packets[name][:14], packets[name][14:]))

    forward = peer.noise_protocol.cipher_state_decrypt
    assert body(forward, "update") == [0, "pose", 1, -10003, 10004, b"\x81\xa1x\x01"]
    assert [body(forward, "heartbeat"), body(forward, "goodbye")] == [[1], [2]]
    assert body(peer.noise_protocol.cipher_state_encrypt, "ack") == [20000, 0, None, None]


def test_a_quiet_update_carries_its_deadline_in_microseconds():
    body = format1.encode_update("s", 1, 2.0, 0.0, b"\1", quiet=0.025)
    assert msgpack.unpackb(body) == [0, "s", 1, 2_000_000, 0, b"\1", 25_000]
    assert format1.decode_data(body) == ("s", 1, 2.0, 0.0, b"\1", 0.025)


def test_fields_from_a_later_release_are_ignored():
    pack = msgpack.packb
    assert format1.decode_data(pack([0, "s", 1, 0, 0, b"\1", 0, {"new": 1}]))[0] == "s"
    assert packets.decode_ack(pack([10**6, 0, None, None, "new"])).arrived == 1.0
    assert packets.decode_welcome(pack({"new": 1})) == (None, 1, [], None, False)
    hello = {"sender": bytes(8), "uptime": 0, "heartbeat": 10**6, "new": []}
    assert packets.decode_hello(pack(hello)).heartbeat == 1.0
