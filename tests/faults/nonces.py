"""Every key and nonce that seals anything, at either end, in a handshake or after it."""

import contextlib
from collections.abc import Iterator
from unittest.mock import patch

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from aoi_service.protocol.handshake import noise


@contextlib.contextmanager
def each_used_once() -> Iterator[set[tuple[bytes, bytes]]]:
    """Inside it, sealing with a pair for the second time raises AssertionError."""
    used: set[tuple[bytes, bytes]] = set()

    class Watched:
        def __init__(self, key: bytes) -> None:
            self._key, self._cipher = key, ChaCha20Poly1305(key)
            self.decrypt = self._cipher.decrypt

        def encrypt(self, nonce: bytes, message: bytes, associated: bytes) -> bytes:
            assert (self._key, nonce) not in used, "a key and nonce were used twice"
            used.add((self._key, nonce))
            return self._cipher.encrypt(nonce, message, associated)

    with patch.object(noise, "ChaCha20Poly1305", Watched):
        yield used
