"""A stream's name as a key. It is a stored format, which docs/nats.md states.

A key is levels with dots between. NATS allows no empty level, takes `*` and `>` for wildcards, and
its clients accept only letters, digits and `-/_=`.
"""

import re

_ESCAPED = re.compile(rb"[^A-Za-z0-9_/-]")


def key_of(name: str) -> str:
    """No two names have the same key: `=` only ever begins an escape or is a whole level."""
    escaped = _ESCAPED.sub(lambda byte: b"=%02X" % byte[0][0], name.encode()).decode()
    return ".".join(level or "=" for level in escaped.split("/"))
