"""`/page/values`: values as the page shows them, which is as text or as a JPEG or PNG picture."""

import base64
import json
from collections.abc import Iterable, Iterator

from aoi_service.observe.jsonform import packed_json, to_json
from aoi_service.observe.views import Decode, View, undecoded
from aoi_service.values import decode_value

PREVIEW, WHOLE = 160, 65_536
"""Characters of a value in a row of the list, and on its own."""

_PICTURES = {b"\xff\xd8\xff": "jpeg", b"\x89PNG\r\n\x1a\n": "png"}

_FLAT = frozenset([*range(0xA0, 0xC0), 0xC4, 0xC5, 0xC6, 0xD9, 0xDA, 0xDB])
"""The first bytes of msgpack's text and bytes, which are quick to decode at any size."""

_PACKED_PER_CHARACTER = 8
"""A structure with more bytes than this for each character shown is not decoded in a preview."""

_LARGEST_STRUCTURE = 65_536
"""Bytes. A larger one would hold up packets for over 5 ms at each update."""

_PIECE = 3 * 4096
"""Bytes of a picture in one piece. Base64 of a multiple of three has no padding."""


def render_values(
    view: View, names: Iterable[str], limit: int, decode: Decode = undecoded
) -> Iterator[str]:
    """A list with an entry for each name, which is null if it has no value."""
    yield "["
    for index, name in enumerate(names):
        stream = view.streams.get(name)
        yield "," * bool(index)
        if not (stream and stream.packed):
            yield "null"
        elif isinstance(decoded := decode(name, stream.packed, stream.meta), dict):
            yield _text("json", len(stream.packed), to_json(decoded), limit)
        elif decoded:
            yield from _describe_bytes(decoded, limit)
        else:
            yield from describe(stream.packed, limit)
    yield "]\n"


def describe(packed: bytes, limit: int) -> Iterator[str]:
    """One value's `kind` and `size`, and its `text`, which may be `cut`, or its `base64`."""
    if packed[0] not in _FLAT:
        if len(packed) > min(_PACKED_PER_CHARACTER * limit, _LARGEST_STRUCTURE):
            yield json.dumps({"kind": "large", "size": len(packed)})
        else:
            yield _text("json", len(packed), packed_json(packed), limit)
        return
    value = decode_value(packed)
    yield from _describe_bytes(value if isinstance(value, bytes) else str(value).encode(), limit)


def _describe_bytes(data: bytes, limit: int) -> Iterator[str]:
    kind = next((kind for magic, kind in _PICTURES.items() if data.startswith(magic)), None)
    if kind is None:
        try:
            yield _text("text", len(data), data.decode(), limit)
        except UnicodeDecodeError:
            yield _text("bytes", len(data), data[:limit].hex(" "), limit)
        return
    yield f'{{"kind": "{kind}", "size": {len(data)}, "base64": "'
    for start in range(0, len(data) if limit == WHOLE else 0, _PIECE):
        yield base64.b64encode(data[start : start + _PIECE]).decode()
    yield '"}'


def _text(kind: str, size: int, text: str, limit: int) -> str:
    return json.dumps({"kind": kind, "size": size, "text": text[:limit], "cut": len(text) > limit})
