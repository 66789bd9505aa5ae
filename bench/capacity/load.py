"""A lean stand-in for many senders: real handshakes and real packets, with no pacing."""

import random
import select
import socket
import time
from collections import deque
from itertools import zip_longest

import msgpack

from aoi_service.net.address import parse_url
from aoi_service.protocol.handshake.dialing import Dialing
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.handshake.sealer import Sealer
from aoi_service.protocol.wire import format1, packets
from bench.netem.peers import sample

VALUE = msgpack.packb(sample())

Packet = tuple[bytes, bool]
"""A datagram, and whether it will be answered."""


def dial(port: int) -> socket.socket:
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    sock.connect(("127.0.0.1", port))
    sock.settimeout(5)
    return sock


def port_of(url: str) -> int:
    return parse_url(url).port


def connect(sock: socket.socket, key: Key, patience: float = 0.25, agreed: int = 1) -> Sealer:
    """One handshake, tried again as a sender would. The receiver admits 1,000 a second."""
    hello = packets.Hello(random.randbytes(8), 0.0, 1.1, 0.0, False, agreed, health=agreed > 1)
    dialing = Dialing(0.0, key, hello, 1.0, float, random.randbytes)
    for _ in range(40):
        sock.send(dialing.hello(0.0))
        while select.select([sock], [], [], patience)[0]:
            packet = sock.recv(1200)
            connection_id = packets.HEADER.unpack_from(packet)[2]
            if packet[1] == packets.WELCOME and connection_id in dialing.pending:
                return dialing.welcome(0.0, connection_id, packet)[0]
    raise TimeoutError("the receiver answers no hello")


def update(connection: Sealer, stream: str, seq: int) -> bytes:
    return connection.seal(format1.encode_update(stream, seq, 0.0, 0.001, VALUE))


def exchange(sock: socket.socket, packets: list[Packet], window: int = 32) -> None:
    """Keeps `window` packets in flight, until each answer that is due has come."""
    awaited: deque[int] = deque()
    for index, (packet, answered) in enumerate(packets):
        if awaited and index - awaited[0] >= window:
            sock.recv(1200)
            awaited.popleft()
        sock.send(packet)
        if answered:
            awaited.append(index)
    for _ in awaited:
        sock.recv(1200)


def trickle(socks: list[socket.socket], packets: list[list[Packet]], rate: float) -> None:
    """The sockets take turns to send their packets, evenly spaced at `rate` a second in all."""
    due = time.monotonic()
    for row in zip_longest(*packets):
        for sock, packet in zip(socks, row, strict=True):
            while (now := time.monotonic()) < due:
                pass
            due = now + 1 / rate  # A pause of ours is not caught up, since a burst is cheaper.
            if packet:
                sock.send(packet[0])
    for sock, own in zip(socks, packets, strict=True):
        for _ in range(sum(answered for _, answered in own)):
            sock.recv(1200)
