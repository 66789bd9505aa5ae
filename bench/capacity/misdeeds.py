"""What a captured key can do to a hub on loopback. Each goes on, flat out, until it is killed."""

import random
import select
import socket
import time
from collections.abc import Callable, Iterator
from itertools import count

import msgpack

from aoi_service.protocol.handshake import noise
from aoi_service.protocol.handshake.dialing import Dialing
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.handshake.sealer import Sealer
from aoi_service.protocol.wire import deltas, frames, packets, subscriptions
from aoi_service.protocol.wire.framing import frame
from bench.capacity import load
from bench.capacity.payloads import colliding_map, long_claims

_STAMP = frames.encode_stamp(0.0, 0.0)
_LONGEST = 120.0
"""Seconds after which one stops by itself, should nobody be left to kill it."""


def _serials() -> Iterator[int]:
    end = time.monotonic() + _LONGEST
    for serial in count(1):
        if time.monotonic() > end:
            return
        yield serial


def _welcomed(sock: socket.socket, key: Key, **claims: object) -> tuple[Dialing, int, bytes]:
    hello = packets.Hello(random.randbytes(8), 0.0, 1.1, 0.0, False)._replace(**claims)
    dialing = Dialing(-hello.uptime, key, hello, 1.0, float, random.randbytes)
    for _ in _serials():
        sock.send(dialing.hello(0.0))
        while select.select([sock], [], [], 0.005)[0]:
            packet = sock.recv(1200)
            connection_id = packets.HEADER.unpack_from(packet)[2]
            if packet[1] == packets.WELCOME and connection_id in dialing.pending:
                return dialing, connection_id, packet
    raise TimeoutError("the hub answers no hello")


def _connect(sock: socket.socket, key: Key, **claims: object) -> Sealer:
    dialing, connection_id, welcome = _welcomed(sock, key, **claims)
    return dialing.welcome(0.0, connection_id, welcome)[0]


def _update(
    name: str,
    seq: int,
    coded: bytes,
    kind: int = frames.WHOLE,
    *,
    stream_id: int = 0,
    weight: float = 1.0,
    meta: bytes | None = None,
) -> bytes:
    named = frames.encode_name(name, weight)
    return frames.encode_update(kind, stream_id, named, 0, seq, 0.0, meta, coded)


def _flood(make: Callable[[int], bytes], port: int, key: Key, **claims: object) -> None:
    sock = load.dial(port)
    connection = _connect(sock, key, **claims)
    for serial in _serials():
        sock.send(connection.seal(_STAMP + make(serial)))


def collisions(port: int, key: Key) -> None:
    """Maps of 64 kB with one hash, over TCP, under its own name and a forbidden one."""
    connection, value = _connect(load.dial(port), key), colliding_map(4000)
    with socket.create_connection(("127.0.0.1", port)) as sock:
        for serial in _serials():
            name = "theirs/map" if serial % 2 else "forbidden"
            sock.sendall(frame(connection.seal(_STAMP + _update(name, serial, value))))


def store(port: int, key: Key) -> None:
    """Values of 1 MB that fit in a datagram, each under a new name and sender id."""
    sock = load.dial(port)
    coded = deltas.deflate(msgpack.packb(bytes(1_000_000)))
    for serial in _serials():
        connection = _connect(sock, key)
        update = _update(f"theirs/{serial}", 1, coded, frames.DEFLATED)
        sock.send(connection.seal(_STAMP + frames.encode_block(update)))
        sock.send(connection.seal(frames.encode_goodbye()))


def connections(port: int, key: Key) -> None:
    """Connections that ask for endless patience."""
    sock = load.dial(port)
    for _ in _serials():
        sock.send(_connect(sock, key, heartbeat=1e12).seal(b""))


def weights(port: int, key: Key) -> None:
    """Twenty streams of weight 10⁶, which the subscriber reads too."""

    def make(serial: int) -> bytes:
        value, turn = msgpack.packb(random.randbytes(100)), serial % 20
        return _update(f"theirs/{turn}", serial, value, stream_id=turn, weight=1e6)

    _flood(make, port, key)


def identity(port: int, key: Key) -> None:
    """The highest seq for the other key's stream, under its sender's id, read by subscribing.

    It claims to have started first. One that starts later takes any name that its key allows.
    """
    sock = load.dial(port)
    dialing, connection_id, welcome = _welcomed(sock, key, subscribe=0)
    _, _, outward, inward = dialing.finish(connection_id, welcome)
    body = subscriptions.encode_request(subscriptions.Request(bytes(8), 0.0, 1, ["ours/pose"]))
    sock.send(subscriptions.seal(outward.encrypt, packets.REQUEST, connection_id, 0, body))
    for _ in _serials():
        packet = sock.recv(1200)
        header, sealed = packet[: packets.HEADER_SIZE], packet[packets.HEADER_SIZE :]
        _, kind, _, number = packets.HEADER.unpack(header)
        if kind == packets.DATA and (body := inward.decrypt(noise.nonce(number), sealed, header)):
            meta = next(frames.decode_frames(body, frames.decode_stamp(body)[3]))[7]
            break
    update = _update("ours/pose", 2**63 - 1, b"\1")
    _flood(lambda _: update, port, key, sender=meta[: packets.ID_SIZE], uptime=1e6)


def patterns(port: int, key: Key) -> None:
    """Subscriptions with ranges too wide to take, and the costliest that are taken."""
    sock = load.dial(port)
    for serial in _serials():
        dialing, connection_id, welcome = _welcomed(sock, key, subscribe=0)
        outward = dialing.finish(connection_id, welcome).outward
        each = "[\x01-\uffff]" * 8 if serial % 2 else "[\u0101-\u0111]" * 8
        asked = [f"{serial}.{n}{each}" for n in range(16)]
        body = subscriptions.encode_request(subscriptions.Request(bytes(8), 0.0, 16, asked))
        sock.send(subscriptions.seal(outward.encrypt, packets.REQUEST, connection_id, 0, body))


def metadata(port: int, key: Key) -> None:
    """Metadata of 60 kB that claims long arrays, and differs each time."""

    def block(seq: int) -> bytes:
        meta = long_claims(60_000 + seq % 2)
        return frames.encode_block(_update("theirs/meta", seq, b"\1", meta=meta))

    _flood(block, port, key)


def refusals(port: int, key: Key) -> None:
    """Small packets with 250 frames to refuse."""
    nameless = frames.encode_update(frames.SAME, 0, b"", 1, 1, 0.0, None, b"")
    block = frames.encode_block(nameless * 250)
    _flood(lambda _: block, port, key)


ALL = {
    each.__name__: each
    for each in (collisions, store, connections, weights, identity, patterns, metadata, refusals)
}
