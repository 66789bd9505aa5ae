"""A reader of format 2, written from docs/protocol.md. It shares no code with the package."""

import io
import struct
import zlib


class Bytes(io.BytesIO):
    def number(self):
        value = shift = 0
        while True:
            (byte,) = self.read(1)
            value, shift = value | (byte & 127) << shift, shift + 7
            if byte < 128:
                return value

    def counted(self):
        return self.read(self.number())


def inflate(data, dictionary=b""):
    return zlib.decompressobj(-15, dictionary[:32768]).decompress(data)


def unmask(data, size):
    length = (size + 7) // 8
    mask = int.from_bytes(data.read(length) if length <= 4 else unmask(data, length), "big")
    return bytes(data.read(1)[0] if mask >> size - 1 - i & 1 else 0 for i in range(size))


def value_of(kind, data, base):
    if kind in (1, 5):
        return base if kind == 1 else None
    coded = Bytes(data.counted())
    if kind in (0, 4):
        return coded.read() if kind == 0 else inflate(coded.read(), base)
    size = len(base) if kind == 2 else coded.number()
    padded = base[:size].ljust(size, b"\0")
    return bytes(a ^ b for a, b in zip(unmask(coded, size), padded, strict=True))


def _records(data, count, born):
    name, meta, expiry, origin, seqs = "", b"", 0, (b"", 0), {}
    for _ in range(count):
        flags = data.number()
        name = data.counted().decode() if flags & 1 else name
        meta = data.counted() if flags & 2 else meta
        expiry = data.number() if flags & 4 else expiry
        origin = (data.counted(), data.number()) if flags & 8 else origin
        seqs[name] = (seqs.get(name, 0) + data.number()) % 2**63
        later = data.number()
        born += -(later + 1) // 2 if later % 2 else later // 2
        yield name, seqs[name], born, meta, expiry, origin, data.counted()


class Reader:
    """`updates` holds (name, weight, seq, born in ticks, meta, value); a removal has no value."""

    def __init__(self):
        self.updates, self.kinds, self.reports = [], set(), []
        self.expiries, self.queued, self.asks = {}, {}, []
        """By name; (name, seq, born, meta, expiry, origin, value) by queue and position; and each
        queue frame's first four numbers."""
        self._names, self._bases, self._pieces = {}, {}, {}

    def take(self, number, body):
        data = Bytes(body)
        if not body:
            return
        sent, _uncertainty, _quiet = data.number(), data.number(), data.number()
        while head := data.read(1):
            self.kinds.add(head[0] if head[0] & 7 == 7 else head[0] & 7)
            if head[0] == 7:
                data = Bytes(inflate(data.counted()) + data.read())
            elif head[0] == 6:
                self._fragment(number, data)
            elif head[0] in (23, 31, 39):
                self._queue(sent, head[0], data)
            elif head[0] == 47:
                self.reports.append(data.counted())
            elif head[0] != 15:
                self._update(number, sent, head[0], data)

    def _fragment(self, number, data):
        stream, back, total, unit = (data.number() for _ in range(4))
        pieces = self._pieces.setdefault((stream, number - back), {})
        pieces.update(enumerate(data.counted(), 16 * unit))
        if len(pieces) == total:
            self.take(number - back, bytes(pieces[at] for at in range(total)))

    def _queue(self, sent, head, data):
        queue, known, above, lost = (data.number() for _ in range(4))
        self.asks.append((queue, known, known + above, lost))
        if head == 23:
            return
        ahead, values, age, size = (data.number() for _ in range(4))
        total, unit = (data.number(), data.number()) if head == 39 else (None, 0)
        pieces = self._pieces.setdefault(("queue", queue, position := known + above + ahead), {})
        pieces.update(enumerate(data.counted(), 16 * unit))
        if total in (None, len(pieces)):
            body = bytes(pieces[at] for at in range(len(pieces)))
            records = _records(Bytes(inflate(body) if size else body), values, sent - age)
            self.queued.update(((queue, at), each) for at, each in enumerate(records, position))

    def _update(self, number, sent, head, data):
        stream, step = data.number(), head >> 5
        if head & 8:
            size = data.number()
            name = data.read(size // 2).decode()
            weight = struct.unpack(">f", data.read(4))[0] if size % 2 else 1.0
            self._names[stream] = name, abs(weight)
            self.expiries[name] = data.number() if weight < 0 else 0
        seq, meta, base = self._bases[stream, number - data.number()] if step else (0, b"", b"")
        seq += data.number() if step in (0, 7) else step
        born = sent - data.number()
        meta = data.counted() if head & 16 else meta
        value = value_of(head & 7, data, base)
        self._bases[stream, number] = seq, meta, value
        self.updates.append((*self._names[stream], seq, born, meta, value))
