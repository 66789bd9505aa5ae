"""A pre-shared key, and the streams that its holders may write and read."""

import hmac
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property

KEY_SIZE = 32


@dataclass(frozen=True)
class Key:
    secret: bytes = field(repr=False)
    streams: tuple[str, ...] = ("*",)
    read: tuple[str, ...] = ("*",)
    """Of the streams that a receiver shares."""

    @cached_property
    def id(self) -> bytes:
        """Names the key in a hello and in logs. It reveals nothing of the secret."""
        return hmac.digest(self.secret, b"aoi key id", "sha256")[:8]

    def allows(self, stream: str) -> bool:
        return any(fnmatchcase(stream, pattern) for pattern in self.streams)


OPEN_KEY = Key(bytes(KEY_SIZE))
"""What both ends use when given no key, so that there is one protocol and not two."""
