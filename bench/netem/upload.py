"""Both ends of a bulk TCP upload, which keeps the link's buffer full."""

import socket
from multiprocessing.connection import Connection

from bench.netem.testbed import RECEIVER_IP

_ADDRESS = (RECEIVER_IP, 7500)
_CHUNK = 1 << 16


def drain(pipe: Connection) -> None:
    with socket.create_server(_ADDRESS) as server:
        pipe.send("ready")
        client, _ = server.accept()
        while client.recv(_CHUNK):
            pass


def pour(_pipe: Connection) -> None:
    with socket.create_connection(_ADDRESS) as sock:
        while True:
            sock.sendall(bytes(_CHUNK))
