"""A receiver on loopback under junk, churn, and senders that open endless fragments or ids."""

import random
import resource
import socket
import statistics
import time
from collections import deque
from collections.abc import Callable
from itertools import count

import psutil

from aoi_service import limits
from aoi_service.cli.daemon import raise_file_limit
from aoi_service.net.keyfile import load_key
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.wire import format1, frames, packets
from bench.capacity import load
from bench.harness.daemons import Daemon, Daemons, free_port

_SENDERS = 20_000
_JUNK_EACH = 20
_IDLE_CLIENTS = 3000
_MEMORY_CAP = 384 << 20
"""Bytes that the receiver's address space may grow by: twice what all connections may hold."""
_HOARDING = 10.0
"""Seconds for each kind of greedy sender."""


def _junk(rng: random.Random) -> bytes:
    start = rng.choice([b"", bytes([1, packets.HELLO]), bytes([1, packets.DATA])])
    return start + rng.randbytes(rng.choice([5, 40, 200, 1400]))


def _receiver(daemons: Daemons) -> tuple[Daemon, int]:
    """It has an honest sender over each transport."""
    port = free_port()
    flags = (f"tcp://127.0.0.1:{port}", "--key-file", "key", "--sink", "none")
    receiver = daemons.receive(*flags, url=f"udp://127.0.0.1:{port}", http=True)
    for scheme in ("udp", "tcp"):
        url = f"{scheme}://127.0.0.1:{port}"
        daemons.send(url, "--key-file", "key", "--stream", scheme).wait_for_log("connected")
    return receiver, port


def _strangers(daemons: Daemons, key: Key) -> dict[str, float]:
    (receiver, port), rng = _receiver(daemons), random.Random(0)
    process = psutil.Process(receiver.process.pid)
    churn, flood, idle = load.dial(port), load.dial(port), deque()

    figures = {}
    for sender in range(1, _SENDERS + 1):
        for _ in range(_JUNK_EACH):
            flood.send(_junk(rng))
        idle.append(socket.create_connection(("127.0.0.1", port)))
        if len(idle) > _IDLE_CLIENTS:
            idle.popleft().close()
        connection = load.connect(churn, key)
        churn.send(load.update(connection, f"brief-{sender}", 1))
        churn.send(connection.seal(format1.encode_signal(format1.GOODBYE)))
        if sender % (_SENDERS // 4) == 0:
            figures[f"resident_after_{sender}_bytes"] = process.memory_info().rss
    for client in idle:
        client.close()

    first, *_, last = figures.values()
    figures["resident_last_over_first"] = last / first
    for scheme in ("udp", "tcp"):
        age = receiver.metric("aoi_average_age_seconds", stream=scheme)
        figures[f"honest_{scheme}_mean_age_seconds"] = age
    return figures | {"log_lines": receiver.log.count("\n")}


def _fragment(serial: int) -> bytes:
    """The start of a large update that never ends."""
    return frames.encode_fragment(serial, 0, 1 << 20, 0, bytes(frames.UNIT))


def _id(serial: int) -> bytes:
    """A new id for one name, so that no limit on streams steps in first."""
    name = frames.encode_name("greedy", 1.0)
    return frames.encode_update(frames.WHOLE, serial, name, 0, serial + 1, 0.0, None, b"\0")


def _hoard(port: int, key: Key, frame: Callable[[int], bytes], many: bool) -> dict[str, float]:
    """Sends full packets, each as soon as the last is answered, on one connection or on a new one
    after each refusal."""
    serials, took, refused = count(), [], []
    with load.dial(port) as sock:
        connection, start = load.connect(sock, key, agreed=2), time.monotonic()
        while (sent := time.monotonic()) < start + _HOARDING:
            body = frames.encode_stamp(0.0, 0.0)
            while len(body) < limits.MAX_DATAGRAM - 70:
                body += frame(next(serials))
            sock.send(connection.seal(body))
            reply = sock.recv(limits.MAX_DATAGRAM)
            took.append(time.monotonic() - sent)
            ended = packets.is_reject(reply)
            if ended or any(connection.open(connection.next_number - 1, reply).refusals):
                refused.append(time.monotonic() - start)
                if ended or many:
                    connection = load.connect(sock, key, agreed=2)
    if not refused:
        raise RuntimeError("a greedy sender was never refused")
    return {"refused_after_seconds": refused[0], "answer_seconds": statistics.median(took)}


def _hoarders(
    daemons: Daemons, key: Key, frame: Callable[[int], bytes], many: bool
) -> dict[str, float]:
    receiver, port = _receiver(daemons)
    process = psutil.Process(receiver.process.pid)
    process.rlimit(resource.RLIMIT_AS, (process.memory_info().vms + _MEMORY_CAP,) * 2)
    start, before = time.monotonic(), _age_integrals(receiver)
    figures = _hoard(port, key, frame, many)
    age = max(b - a for a, b in zip(before, _age_integrals(receiver), strict=True))
    if "MemoryError" in receiver.log:
        raise RuntimeError(f"the receiver ran out of memory:\n{receiver.log}")
    return figures | {
        "honest_age_seconds": age / (time.monotonic() - start),
        "resident_bytes": process.memory_info().rss,
    }


def _age_integrals(receiver: Daemon) -> list[float]:
    return [receiver.metric("aoi_age_integral_total", stream=scheme) for scheme in ("udp", "tcp")]


def measure(daemons: Daemons) -> dict[str, float]:
    raise_file_limit()
    key = load_key(daemons.folder / "key")
    with daemons:  # Leaving it ends the processes, which the next trial would share the CPU with.
        figures = _strangers(daemons, key)
    for kind, frame in (("fragments", _fragment), ("ids", _id)):
        for spread in ("one", "many"):
            with daemons:
                trial = _hoarders(daemons, key, frame, spread == "many")
            figures |= {f"{kind}_{spread}_{name}": each for name, each in trial.items()}
    return figures
