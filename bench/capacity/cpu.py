"""CPU for each update of 62 bytes, in alternating rounds: flat out, and at part load."""

import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import count

import msgpack

from aoi_service.net.keyfile import load_key
from aoi_service.protocol.handshake.sealer import Sealer
from bench.capacity import load
from bench.capacity.rehearsal import Rehearsal
from bench.capacity.servers import FLOOR_CIPHER
from bench.harness.cpu_time import cpu_time
from bench.harness.daemons import Daemon, Daemons, free_port

Contender = tuple[list[int], Callable[[int], int]]
"""The processes whose time counts, and what sends them about so many updates and says how many."""
Maker = Callable[[int], tuple[list[load.Packet], int]]
"""Gives the packets for about so many updates, and says how many they hold."""

_ROUNDS = 70
"""Many short rounds, so that all meet the same changes in a shared host's speed."""
_SENDERS, _PART_LOAD = 64, 6400
"""At part load: sockets, and updates a second from them all."""
_WARM_UP = 1000
"""Updates in which a sender learns its link, besides three for each stream."""


def _server(daemons: Daemons, name: str, port: int) -> Daemon:
    prefix = (sys.executable, "-m", "bench.capacity.servers")
    server = daemons.start(name, port, prefix=prefix, cwd=None, stdout=subprocess.PIPE)
    if not server.process.stdout.readline():
        raise RuntimeError(f"{name} did not start:\n{server.log}")
    return server


def _driver(socks: list[socket.socket], makers: list[Maker]) -> Callable[[int], int]:
    """One socket sends flat out, and several at part load."""

    def drive(updates: int) -> int:
        packets, counts = zip(*(make(updates // len(socks)) for make in makers), strict=True)
        if len(socks) == 1:
            load.exchange(socks[0], packets[0])
        else:
            load.trickle(socks, list(packets), _PART_LOAD)
        return sum(counts)

    return drive


def _floor(daemons: Daemons, senders: int = 1) -> Contender:
    server = _server(daemons, "floor", port := free_port())
    socks, value = [load.dial(port) for _ in range(senders)], msgpack.unpackb(load.VALUE)
    packet = bytes(12) + FLOOR_CIPHER.encrypt(bytes(12), msgpack.packb(["pose", 1, value]), b"")
    makers = [lambda updates: ([(packet, True)] * updates, updates)] * senders
    return [server.process.pid], _driver(socks, makers)


def _aoi(daemons: Daemons, streams: int, senders: int = 1) -> tuple[Contender, Rehearsal]:
    receiver = daemons.receive("--key-file", "key", "--sink", "none")
    socks = [load.dial(load.port_of(receiver.url)) for _ in range(senders)]
    key = load_key(daemons.folder / "key")
    rehearsals = [Rehearsal(f"robot-{index}", streams) for index in range(senders)]

    def make(each: Rehearsal, connection: Sealer, updates: int) -> tuple[list[load.Packet], int]:
        bodies, updates = each.take(updates)
        return [(connection.seal(body), answered) for body, answered in bodies], updates

    makers = []
    for sock, each in zip(socks, rehearsals, strict=True):
        makers.append(partial(make, each, load.connect(sock, key, agreed=2)))
        load.exchange(sock, makers[-1](_WARM_UP + 3 * streams)[0])
        each.updates = each.packets = each.acks = each.bytes = each.sender_seconds = 0
    return ([receiver.process.pid], _driver(socks, makers)), rehearsals[0]


def _coap(daemons: Daemons) -> Contender:
    server = _server(daemons, "coap", port := free_port())
    sock, ids = load.dial(port), count()

    def put(message_id: bytes) -> bytes:
        """Confirmable, with its id as its token (RFC 7252, section 3)."""
        return b"\x42\x03" + message_id * 2 + b"\xb4pose\xff" + load.VALUE

    def drive(updates: int) -> int:
        load.exchange(sock, [(put(next(ids).to_bytes(2)), True) for _ in range(updates)])
        return updates

    return [server.process.pid], drive


def _mosquitto(daemons: Daemons) -> Contender:
    from paho.mqtt.client import CallbackAPIVersion, Client

    port, config = free_port(), daemons.folder / "broker.conf"
    config.write_text(
        f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_type none\n"
        "set_tcp_nodelay true\nmax_queued_messages 0\nmax_inflight_messages 32\n"
    )
    broker = daemons.start("-c", config, prefix=("mosquitto",))
    subscriber = _server(daemons, "subscriber", port)
    publisher = Client(CallbackAPIVersion.VERSION2)
    publisher.max_inflight_messages_set(32)
    publisher.connect("127.0.0.1", port)
    publisher.loop_start()

    def drive(updates: int) -> int:
        for payload in [load.VALUE] * updates + [b""]:
            publisher.publish("pose", payload, qos=1)
        subscriber.process.stdout.readline()
        return updates

    return [broker.process.pid, subscriber.process.pid], drive


def _alternate(contenders: dict[str, tuple[Contender, int]]) -> dict[str, float]:
    rounds = {name: [] for name in contenders}
    for _ in range(_ROUNDS):
        for name, ((pids, drive), updates) in contenders.items():
            before = sum(map(cpu_time, pids))
            sent = drive(updates)
            time.sleep(0.002)  # The last packets may need no answer.
            rounds[name].append((sum(map(cpu_time, pids)) - before) / sent)
    return {name: statistics.mean(times) for name, times in rounds.items()}


def measure(daemons: Daemons) -> dict[str, float]:
    single, one = _aoi(daemons, 1)
    full, few = _aoi(daemons, 200)
    full_20000, many = _aoi(daemons, 20_000)
    cpu = _alternate(
        {
            "floor": (_floor(daemons), 4_000),
            "full": (full, 2_000),
            "full_20000": (full_20000, 2_000),
            "single": (single, 1_000),
            "mosquitto": (_mosquitto(daemons), 500),
            "aiocoap": (_coap(daemons), 300),
            "part_floor": (_floor(daemons, _SENDERS), 512),
            "part_single": (_aoi(daemons, 1, _SENDERS)[0], 512),
        }
    )
    figures = {f"{name}_seconds": each for name, each in cpu.items()}
    for name, each in cpu.items():
        floor = "part_floor" if name.startswith("part") else "floor"
        if name != floor:
            figures[f"{name}_over_floor"] = each / cpu[floor]
    sending = [each.sender_seconds / each.updates for each in (few, many)]
    return figures | {
        "receiver_20000_over_200": cpu["full_20000"] / cpu["full"],
        "sender_200_seconds": sending[0],
        "sender_20000_over_200": sending[1] / sending[0],
        "full_updates_per_packet": few.updates / few.packets,
        "full_20000_updates_per_packet": many.updates / many.packets,
        "single_packets_per_ack": one.packets / one.acks,
        "single_bytes_per_packet": one.bytes / one.packets,
    }
