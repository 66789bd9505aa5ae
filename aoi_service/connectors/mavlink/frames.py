"""A MAVLink 1 or 2 frame, and its bytes."""

import struct
from binascii import crc_hqx
from typing import Any, NamedTuple

from aoi_service.connectors.mavlink.definitions import BY_ID, BY_NAME, Definition

MAGIC_1, MAGIC_2 = 0xFE, 0xFD
SIGNED = 0x01
"""The only incompatibility flag that MAVLink defines."""

SIGNATURE_SIZE = 13

Address = tuple[int, int]
"""A system and a component. In a target, 0 stands for all."""

_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def checksum(data: bytes) -> int:
    """CRC-16/MCRF4XX, which is the standard library's CRC with every bit order reversed."""
    crc = crc_hqx(data.translate(_MIRRORED), 0xFFFF)
    return _MIRRORED[crc & 0xFF] << 8 | _MIRRORED[crc >> 8]


_LAST_STEPS = {checksum(bytes([byte ^ 0xFF])) ^ 0xFF: byte for byte in range(256)}
"""What one more byte adds to a checksum, and that byte XOR the checksum's low half."""


def find_extra(data: bytes, crc: int) -> int | None:
    """The CRC_EXTRA that gives `data` this checksum. One damaged frame in 256 has one too."""
    before = checksum(data)
    byte = _LAST_STEPS.get(crc ^ (before >> 8))
    return None if byte is None else byte ^ (before & 0xFF)


class Frame(NamedTuple):
    version: int
    system: int
    component: int
    id: int
    extra: int
    """The message's CRC_EXTRA, with which a frame of any dialect can be numbered again."""
    payload: bytes
    compatibility: int = 0
    seq: int = 0
    signature: bytes = b""
    """A frame that has one is sealed: no byte of it may change."""
    vouched: bool = False
    """Its signature was checked and taken off, so an endpoint with the key signs it again."""

    @property
    def definition(self) -> Definition | None:
        """None for another dialect's message, even one that reuses a known id."""
        found = BY_ID.get(self.id)
        return found if found and found.extra == self.extra else None

    @property
    def name(self) -> str:
        return found.name if (found := self.definition) else f"UNKNOWN_{self.id}"

    @property
    def source(self) -> Address:
        return self.system, self.component

    @property
    def target(self) -> Address:
        fields = found.fields if (found := self.definition) else {}
        if "target_system" not in fields:
            return (self.get("target") if self.name == "MANUAL_CONTROL" else 0), 0
        component = self.get("target_component") if "target_component" in fields else 0
        return self.get("target_system"), component

    def get(self, field: str) -> Any:
        """A field of a known message."""
        return BY_ID[self.id].read(self.payload, field)

    def aimed_at(self, system: int) -> "Frame":
        at = BY_ID[self.id].fields["target_system"][0]
        payload = self.payload[:at].ljust(at, b"\0") + bytes([system]) + self.payload[at + 1 :]
        return self._replace(payload=payload)

    def body(self, seq: int, signed: bool) -> bytes:
        """The frame up to its signature."""
        size, source = len(self.payload), self.source
        if self.version == 1:
            header = bytes([MAGIC_1, size, seq, *source, self.id])
        else:
            header = bytes([MAGIC_2, size, SIGNED * signed, self.compatibility, seq, *source])
            header += self.id.to_bytes(3, "little")
        data = header + self.payload
        return data + struct.pack("<H", checksum(data[1:] + bytes([self.extra])))

    def to_bytes(self) -> bytes:
        return self.body(self.seq, bool(self.signature)) + self.signature


def build(name: str, source: Address, like: Frame, **values: Any) -> Frame:
    """A mission message, in the version of `like` and signed if that was."""
    definition = BY_NAME[name]
    payload = definition.pack(values)
    if like.version == 1:  # It has no extensions, and `mission_type` is the first of those.
        payload = payload[: definition.fields["mission_type"][0]]
    else:
        payload = payload.rstrip(b"\0") or b"\0"
    return Frame(
        like.version, *source, definition.id, definition.extra, payload, vouched=like.vouched
    )
