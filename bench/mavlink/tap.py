"""Logs the datagrams of one UDP port, without standing in their way."""

import socket
import struct
import time

from bench.mavlink import wire
from bench.mavlink.vehicle import widen

_ETH_P_ALL, _IPV4 = 3, 0x800


def tap(port, path):
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_ALL))
    widen(sock)
    with open(path, "w", buffering=1) as log:
        print("null", flush=True)
        while True:
            packet, (_, protocol, way, *_) = sock.recvfrom(65536)
            udp, out = packet[(packet[0] & 15) * 4 :], way == socket.PACKET_OUTGOING
            is_udp = protocol == _IPV4 and packet[9] == socket.IPPROTO_UDP
            if is_udp and struct.unpack_from("!HH", udp)[not out] == port:
                log.write(f"{time.monotonic()} {out:d} {udp[8:].hex()}\n")


def tapped(path):
    """The frames that came in and those that went out, each as [(time, frame)]."""
    ways = [], []
    for at, out, data in (line.split(" ") for line in path.read_text().split("\n")[:-1]):
        ways[int(out)].extend((float(at), frame) for frame in wire.split(bytes.fromhex(data)))
    return ways
