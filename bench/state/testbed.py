"""Two network namespaces, joined by links that carry IP packets by the byte.

Each link is a pair of TUN devices, and one process carries packets between them. So the kernel's
own UDP and TCP cross it, with no need for netem. The product's link model decides each packet's
fate, as in the simulator.
"""

import contextlib
import ctypes
import fcntl
import gc
import heapq
import itertools
import json
import math
import os
import select
import struct
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection

from aoi_service.lab.link.model import Direction
from bench.harness.data import Folders
from bench.netem.testbed import BenchError, Side
from bench.state.cases import Link

TUN = "/dev/net/tun"
UPLOAD_PORT = 5201
"""TCP to or from this port is counted apart from the contender's bytes."""

_TUNSETIFF, _IFF_TUN_NO_PI = 0x400454CA, 0x1001
_BURST = 64
"""Packets read from one device before the others, and the deliveries, get their turn."""


def address(side: int, link: int = 0) -> str:
    """Side 0 is the near one, and side 1 the far one."""
    return f"10.77.{link}.{side + 1}"


def is_upload(packet: bytes) -> bool:
    if packet[0] >> 4 != 4 or packet[9] != 6:
        return False
    return UPLOAD_PORT in struct.unpack_from("!HH", packet, 4 * (packet[0] & 15))


class Queue:
    """One direction of a link, whose time 0 is the monotonic time `began`, and its slots."""

    def __init__(self, direction: Direction, slot: float, began: float) -> None:
        self._direction, self._slot, self._began = direction, slot, began

    def offer(self, size: int, now: float) -> float | None:
        """When a packet offered `now` arrives, or None if it never does."""
        if (arrival := self._direction.cross(now - self._began, size)) is None:
            return None
        slot = self._slot
        return self._began + (math.ceil(arrival / slot) * slot if slot else arrival)


def _carry(devices: list[int], ways: list[tuple[Direction, float]], pipe: Connection) -> None:
    """Link i joins devices 2i and 2i + 1. Each message on `pipe` is answered with the totals.

    Packets cross at once until a message brings the time at which the links began.
    """
    gc.disable()
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    queues, pending, order, totals = [], [], itertools.count(), Counter()
    while True:
        wait = max(pending[0][0] - time.monotonic(), 0) if pending else None
        ready = select.select([*devices, pipe], [], [], wait)[0]
        for end, device in enumerate(devices):
            for packet in _read(device) if device in ready else ():
                now = time.monotonic()
                totals["bytes"] += 0 if is_upload(packet) else len(packet)
                if due := queues[end].offer(len(packet), now) if queues else now:
                    heapq.heappush(pending, (due, next(order), end, packet))
        while pending and (late := time.monotonic() - pending[0][0]) >= 0:
            _, _, end, packet = heapq.heappop(pending)
            with contextlib.suppress(OSError):
                os.write(devices[end ^ 1], packet)
            totals["packets"] += 1
            totals["late"] += late
            if end % 2 == 0 and is_upload(packet):
                totals["upload"] += len(packet)
        if pipe in ready:
            if (began := pipe.recv()) is not None:
                queues = [Queue(direction, slot, began) for direction, slot in ways]
            pipe.send(totals)


def _read(device: int) -> Iterator[bytes]:
    with contextlib.suppress(BlockingIOError):
        for _ in range(_BURST):
            yield os.read(device, 65536)


def _open_tun(side: Side, name: str) -> int:
    """A TUN device belongs to the namespace in which it is opened, so this thread goes there."""
    setns = ctypes.CDLL(None).setns
    with open("/proc/thread-self/ns/net") as home, open(f"/proc/{side.pid}/ns/net") as there:
        if setns(there.fileno(), 0):
            raise BenchError("cannot enter the network namespace")
        try:
            device = os.open(TUN, os.O_RDWR | os.O_NONBLOCK)
        finally:
            setns(home.fileno(), 0)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN_NO_PI))
    return device


class Testbed:
    """Link i is the device `link{i}` on both sides. `cleanup` removes everything."""

    def __init__(
        self,
        cleanup: contextlib.ExitStack,
        links: Sequence[Link],
        data: Folders = (),
        seed: int = 0,
    ) -> None:
        self.near, self.far = self._sides = Side(cleanup), Side(cleanup)
        devices, ways = [], []
        for number, link in enumerate(links):
            ways += [(way, link.slot) for way in link.model(data).start(seed + (number << 32))]
        # No IPv6 chatter, so that only the contender's packets are counted.
        quiet = "addrgenmode none" if os.path.exists("/proc/sys/net/ipv6") else ""
        for link, (number, side) in itertools.product(range(len(links)), enumerate(self._sides)):
            devices.append(_open_tun(side, f"link{link}"))
            cleanup.callback(os.close, devices[-1])
            side.run(
                "ip -batch -",
                f"link set lo up\n"
                f"link set link{link} {quiet} txqueuelen 5000\n"
                f"address add {address(number, link)}/24 dev link{link}\n"
                f"link set link{link} up\n",
            )
        self._carrier = self.near.fork(lambda pipe: _carry(devices, ways, pipe))

    def shape(self, began: float) -> None:
        """Until this call the links are perfect, for a contender that cannot set up over loss.

        Their recordings and outages count from `began`, a monotonic time that has passed.
        """
        self._carrier.send(began)
        self._carrier.recv()

    def totals(self) -> Counter:
        """The contender's `bytes` offered both ways, the `upload`'s bytes that reached the far
        side, the `packets` delivered, and the seconds by which they were `late` in all."""
        self._carrier.send(None)
        return self._carrier.recv()

    def overruns(self) -> int:
        """Packets that the kernel dropped because the carrier did not read them in time."""
        devices = [each for side in self._sides for each in json.loads(side.run("ip -s -j link"))]
        return sum(each["stats64"]["tx"]["dropped"] for each in devices)
