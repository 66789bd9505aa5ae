"""Our handshake against `noiseprotocol`, an independent implementation, in both roles."""

import os
import subprocess
import sys

import pytest
from noise.connection import NoiseConnection

from aoi_service.protocol.handshake import noise
from aoi_service.reasons import PacketError

PSK = bytes(range(32))


def theirs(initiator):
    peer = NoiseConnection.from_name(b"Noise_NNpsk0_25519_ChaChaPoly_SHA256")
    peer.set_as_initiator() if initiator else peer.set_as_responder()
    peer.set_psks(psk=PSK)
    peer.set_prologue(b"prologue")
    peer.start_handshake()
    return peer


def assert_talks(peer, outward, inward):
    for number in range(3):
        assert peer.decrypt(outward.encrypt(noise.nonce(number), b"out", None)) == b"out"
        assert inward.decrypt(noise.nonce(number), peer.encrypt(b"in"), None) == b"in"


def test_our_initiator_with_their_responder():
    ours, peer = noise.Initiator(b"prologue", PSK, b"hello", os.urandom(32)), theirs(False)
    assert peer.read_message(ours.message) == b"hello"
    payload, forward, reverse = ours.finish(bytes(peer.write_message(b"welcome")))
    assert payload == b"welcome"
    assert_talks(peer, forward, reverse)


def test_our_responder_with_their_initiator():
    peer = theirs(True)
    ours = noise.Responder(b"prologue", PSK, bytes(peer.write_message(b"hello")))
    assert ours.payload == b"hello"
    message, forward, reverse = ours.answer(b"welcome", os.urandom(32))
    assert peer.read_message(message) == b"welcome"
    assert_talks(peer, reverse, forward)


@pytest.mark.parametrize(("prologue", "psk"), [(b"other", PSK), (b"prologue", bytes(32))])
def test_another_key_or_prologue_is_refused(prologue, psk):
    with pytest.raises(PacketError):
        noise.Responder(prologue, psk, bytes(theirs(True).write_message(b"hello")))


def test_a_false_answer_does_not_spoil_the_true_one():
    ours, peer = noise.Initiator(b"prologue", PSK, b"", os.urandom(32)), theirs(False)
    peer.read_message(ours.message)
    answer = bytes(peer.write_message(b"welcome"))
    for false in (b"", bytes(len(answer)), answer[:-1] + bytes([answer[-1] ^ 1])):
        with pytest.raises(PacketError):
            ours.finish(false)
    assert ours.finish(answer)[0] == b"welcome"


FIRST_HANDSHAKE = """
import sys
from aoi_service.pacing.settings import Pacing, make_pacer
from aoi_service.protocol.handshake import noise
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sender import SenderCore

{}
loaded = set(sys.modules)
noise.Initiator(b"", bytes(32), b"", bytes(32))
print(sorted(set(sys.modules) - loaded))
"""


@pytest.mark.parametrize(
    "end", ["ReceiverCore()", "SenderCore(0.0, Pacing(), make_pacer(Pacing()))"]
)
def test_the_first_handshake_spends_none_of_its_round_trip_on_imports(end):
    command = [sys.executable, "-c", FIRST_HANDSHAKE.format(end)]
    assert subprocess.check_output(command, text=True) == "[]\n"
