"""A subscriber written from docs/protocol.md, on an independent Noise library, reads from ours."""

import hmac
import struct

import msgpack
import pytest
from noise.connection import NoiseConnection

from tests.faults.readers import Bystander
from tests.protocol.session.sharing.scene import Scene
from tests.protocol.wire.reader import Bytes, Reader
from tests.protocol.world import KEY, Host

HELLO, DATA, ACK, REQUEST, CHALLENGE = 1, 3, 4, 6, 7


class Address(Bystander):
    def send(self, packet):
        self.received.append(packet)


def header(kind, number):
    return struct.pack("!BBQI", 1, kind, 0x22, number)


class Subscriber:
    def __init__(self, address):
        prologue = header(HELLO, 0) + hmac.digest(KEY.secret, b"aoi key id", "sha256")[:8]
        noise = NoiseConnection.from_name(b"Noise_NNpsk0_25519_ChaChaPoly_SHA256")
        noise.set_as_initiator()
        noise.set_psks(psk=KEY.secret)
        noise.set_prologue(prologue)
        noise.start_handshake()
        hello = {"sender": bytes(8), "uptime": 0, "heartbeat": 10**6, "format": 2, "subscribe": 0}
        address.seem_to_send(prologue + noise.write_message(msgpack.packb(hello)))
        self.welcome = msgpack.unpackb(noise.read_message(address.received.pop()[14:]))
        self._first = noise.noise_protocol.cipher_state_encrypt
        self._second = noise.noise_protocol.cipher_state_decrypt

    def seal(self, kind, number, message):
        self._first.n = number + 2**32 * (kind == REQUEST)
        head, body = header(kind, number), msgpack.packb(message) if message else b""
        return head + self._first.encrypt_with_ad(head, body)

    def open(self, packet):
        _, kind, _, number = struct.unpack_from("!BBQI", packet)
        self._second.n = number + 2**32 * (kind == CHALLENGE)
        return kind, number, self._second.decrypt_with_ad(packet[:14], packet[14:])


def test_it_subscribes_reads_a_preface_moves_and_leaves():
    scene = Scene(delay=0.05)
    host = Host(scene)
    for value in (1, 2):
        host.core.publish(host.now, "pose", bytes([value]), host.now, b"own")
        host.arm()
        scene.run(1)
    home, away = Address(scene.hub), Address(scene.hub)
    subscriber = Subscriber(home)
    assert subscriber.welcome == {"format": 2, "receiver": scene.fanout.id}
    for number, pattern in enumerate(["other", "p*"]):
        assert not home.received
        home.seem_to_send(subscriber.seal(REQUEST, number, [bytes(8), 0, 2, [pattern]]))
        scene.run(0)

    assert subscriber.open(home.received.pop(0)) == (DATA, 0, b"")  # It leads a pair.
    scene.run(0.001)
    kind, number, body = subscriber.open(home.received.pop(0))
    assert (kind, number) == (DATA, 1)
    (reader := Reader()).take(number, body)
    ((name, _, seq, born, meta, value),) = reader.updates
    preface = Bytes(meta)
    origin, lead, ticks = preface.read(8), preface.number(), preface.number()
    assert (name, value, preface.read()) == ("pose", b"\2", b"own")
    assert (origin, (seq - lead) % 2**63) == (host.core.id, 2)
    assert born / 1e5 == pytest.approx(-1, abs=0.001)
    assert 0.05 < ticks / 1e5 < 0.055
    assert scene.fanout.owes("pose")
    home.seem_to_send(subscriber.seal(ACK, 1, [0, 0]))
    assert not scene.fanout.owes("pose")

    away.seem_to_send(subscriber.seal(REQUEST, 2, [bytes(8), 0]))
    kind, number, token = subscriber.open(away.received.pop())
    assert (kind, number, len(token)) == (CHALLENGE, 2, 8)
    away.seem_to_send(subscriber.seal(REQUEST, 3, [token, 0]))
    scene.run(0.001)
    assert subscriber.open(away.received.pop())[0] == DATA
    away.seem_to_send(subscriber.seal(REQUEST, 4, None))
    assert not scene.fanout.subscribers
