"""Packets on a byte stream: each follows its length, as four big-endian bytes."""

import struct

from aoi_service.reasons import PacketError, Reason

_LENGTH = struct.Struct("!I")


def frame(packet: bytes) -> bytes:
    return _LENGTH.pack(len(packet)) + packet


class Deframer:
    def __init__(self, largest: int) -> None:
        self._largest = largest
        self._buffer = bytearray()

    @property
    def buffered(self) -> int:
        return len(self._buffer)

    def feed(self, data: bytes) -> list[bytes]:
        """The packets that `data` completes. After a PacketError the stream is useless."""
        buffer = self._buffer
        buffer += data
        packets = []
        start = 0
        while len(buffer) - start >= _LENGTH.size:
            (length,) = _LENGTH.unpack_from(buffer, start)
            if length > self._largest:
                raise PacketError(Reason.OVERSIZE, f"not aoi, or a packet of {length} bytes")
            end = start + _LENGTH.size + length
            if end > len(buffer):
                break
            packets.append(bytes(buffer[end - length : end]))
            start = end
        del buffer[:start]
        return packets
