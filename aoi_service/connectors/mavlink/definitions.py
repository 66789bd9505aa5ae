"""The messages that the bridge knows, from messages.txt."""

import struct
from functools import cached_property
from importlib.resources import files
from typing import Any


class Definition:
    def __init__(self, line: str) -> None:
        number, self.name, extra, self._fields = line.split(" ", 3)
        self.id, self.extra = int(number), int(extra)

    @cached_property
    def fields(self) -> dict[str, tuple[int, struct.Struct]]:
        """The offset and the layout of each, in wire order."""
        found, offset = {}, 0
        for field in self._fields.split():
            name, form = field.lstrip("*").split(":")
            found[name] = offset, (layout := struct.Struct("<" + form))
            offset += layout.size
        return found

    @cached_property
    def instance(self) -> str | None:
        """The field that the definitions mark as telling instances apart."""
        return self._fields.partition("*")[2].partition(":")[0] or None

    def read(self, payload: bytes, name: str) -> Any:
        """A number, a tuple of them, or text as bytes. What the payload leaves out is zero."""
        offset, layout = self.fields[name]
        values = layout.unpack(payload[offset : offset + layout.size].ljust(layout.size, b"\0"))
        if isinstance(values[0], bytes):
            return values[0].partition(b"\0")[0]
        return values[0] if len(values) == 1 else values

    def pack(self, values: dict[str, Any]) -> bytes:
        """A whole payload, from numbers. Fields that are not given are zero."""
        return b"".join(
            layout.pack(values[name]) if name in values else bytes(layout.size)
            for name, (_, layout) in self.fields.items()
        )


_LINES = files(__package__).joinpath("messages.txt").read_text("ascii").splitlines()

BY_ID = {each.id: each for each in (Definition(line) for line in _LINES if line[0] != "#")}
BY_NAME = {each.name: each for each in BY_ID.values()}
