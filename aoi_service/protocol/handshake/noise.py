"""Noise_NNpsk0_25519_ChaChaPoly_SHA256, from revision 34 of the Noise specification.

-> psk, e
<- e, ee
"""

import hashlib
import hmac
import struct
from copy import copy
from functools import cache

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from aoi_service.reasons import PacketError, Reason

DH_SIZE = 32
TAG_SIZE = 16
_NAME = b"Noise_NNpsk0_25519_ChaChaPoly_SHA256"

nonce = struct.Struct("<4xQ").pack
"""The ChaChaPoly nonce for a counter (section 12.3)."""


class _SymmetricState:
    """Section 5.2. In this pattern each key seals one message, so its counter is always 0."""

    def __init__(self, prologue: bytes, psk: bytes, ephemeral: bytes) -> None:
        """The state after the first message's tokens, which is the same at both ends."""
        self._chain = self._hash = hashlib.sha256(_NAME).digest()
        self._mix_hash(prologue)
        self._chain, mixed, self._key = self._hkdf(psk, 3)
        self._mix_hash(mixed)
        self.mix_ephemeral(ephemeral)

    def _hkdf(self, material: bytes, count: int) -> list[bytes]:
        secret = hmac.digest(self._chain, material, "sha256")
        outputs = [b""]
        for index in range(1, count + 1):
            outputs.append(hmac.digest(secret, outputs[-1] + bytes([index]), "sha256"))
        return outputs[1:]

    def _mix_hash(self, data: bytes) -> None:
        self._hash = hashlib.sha256(self._hash + data).digest()

    def mix_ephemeral(self, public: bytes) -> None:
        self._mix_hash(public)
        self._chain, self._key = self._hkdf(public, 2)

    def mix_exchange(self, private: X25519PrivateKey, public: bytes) -> None:
        try:
            shared = private.exchange(X25519PublicKey.from_public_bytes(public))
        except ValueError:
            raise PacketError(Reason.MALFORMED, "an unusable ephemeral key") from None
        self._chain, self._key = self._hkdf(shared, 2)

    def encrypt(self, payload: bytes) -> bytes:
        sealed = ChaCha20Poly1305(self._key).encrypt(nonce(0), payload, self._hash)
        self._mix_hash(sealed)
        return sealed

    def decrypt(self, sealed: bytes) -> bytes:
        try:
            payload = ChaCha20Poly1305(self._key).decrypt(nonce(0), sealed, self._hash)
        except InvalidTag:
            raise PacketError(Reason.UNAUTHENTIC, "a damaged or forged handshake") from None
        self._mix_hash(sealed)
        return payload

    def split(self) -> tuple[ChaCha20Poly1305, ChaCha20Poly1305]:
        forward, reverse = self._hkdf(b"", 2)
        return ChaCha20Poly1305(forward), ChaCha20Poly1305(reverse)


class Initiator:
    """The sender's half. `entropy` is 32 random bytes, and `message` goes to the responder."""

    def __init__(self, prologue: bytes, psk: bytes, payload: bytes, entropy: bytes) -> None:
        self._private = X25519PrivateKey.from_private_bytes(entropy)
        public = self._private.public_key().public_bytes_raw()
        self._state = _SymmetricState(prologue, psk, public)
        self.message = public + self._state.encrypt(payload)

    def finish(self, message: bytes) -> tuple[bytes, ChaCha20Poly1305, ChaCha20Poly1305]:
        """The answer's payload, then the ciphers towards and from the responder.

        Raises PacketError on a false answer, and is then still good for the true one.
        """
        state = copy(self._state)
        state.mix_ephemeral(message[:DH_SIZE])
        state.mix_exchange(self._private, message[:DH_SIZE])
        return state.decrypt(message[DH_SIZE:]), *state.split()


class Responder:
    """The receiver's half. Raises PacketError, at no public-key cost, unless `psk` fits."""

    def __init__(self, prologue: bytes, psk: bytes, message: bytes) -> None:
        self._remote = message[:DH_SIZE]
        self._state = _SymmetricState(prologue, psk, self._remote)
        self.payload = self._state.decrypt(message[DH_SIZE:])

    def answer(
        self, payload: bytes, entropy: bytes
    ) -> tuple[bytes, ChaCha20Poly1305, ChaCha20Poly1305]:
        """The second message, then the ciphers from and towards the initiator."""
        private = X25519PrivateKey.from_private_bytes(entropy)
        public = private.public_key().public_bytes_raw()
        self._state.mix_ephemeral(public)
        self._state.mix_exchange(private, self._remote)
        return public + self._state.encrypt(payload), *self._state.split()


@cache
def rehearse() -> None:
    """Runs one handshake on throwaway keys, so that the libraries load what they need.

    A slow host takes 0.3 s over that. In a real handshake it would pass for the link's round
    trip, and the first timeouts would be far too long.
    """
    zeros = bytes(DH_SIZE)
    initiator = Initiator(b"", zeros, b"", zeros)
    initiator.finish(Responder(b"", zeros, initiator.message).answer(b"", zeros)[0])
