"""Format 2 as a real sender makes it, at any speed that a benchmark needs.

A sender and a receiver run in virtual time, and the sender's frames can be sealed again for a
real receiver. Each packet asks for an ACK if the rehearsed one got one.
"""

import math
import random
import time
from collections import deque

import msgpack

from aoi_service.pacing.settings import Pacing, make_pacer
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sender import SenderCore
from aoi_service.protocol.wire import frames
from bench.capacity import load

_DELAY = 0.001
"""Seconds each way."""
_UNHURRIED = 3000.0
"""Seconds within which a quiet packet needs no ACK: longer than any run."""


class Rehearsal:
    """One sender of `streams` moving poses, each as large as `load.VALUE`.

    They take turns to change, `at_once` of them `hertz` times a second.
    """

    def __init__(
        self, name: str, streams: int, at_once: int = 200, hertz: float = 100, **settings: object
    ) -> None:
        self._at_once, self._hertz = min(at_once, streams), hertz
        self.updates = self.packets = self.acks = self.bytes = 0
        self.sender_seconds = 0.0
        """CPU spent in the sender's state machine."""
        self._names = [f"{name}/pose-{index}" for index in range(streams)]
        pacing = Pacing.of(**settings)
        self._sender = SenderCore(0.0, pacing, make_pacer(pacing))
        self._receiver = ReceiverCore()
        self._replies: deque[tuple[float, bytes]] = deque()
        self._now, self._ticks, self._body = 2 * _DELAY, 0, b""
        self._rng = random.Random(name)
        self._sender.receive(self._now, self._receiver.receive(_DELAY, self._sender.poll(0.0))[0])
        seal = self._sender.sealer.seal

        def overhear(body: bytes) -> bytes:
            self._body = body
            return seal(body)

        self._sender.sealer.seal = overhear

    def take(self, updates: int) -> tuple[list[load.Packet], int]:
        """The next packets, not yet sealed, and how many updates they hold: at least `updates`."""
        taken, before = [], self.updates
        while self.updates - before < updates:
            tick = (self._ticks + 1) / self._hertz
            reply_due = self._replies[0][0] if self._replies else math.inf
            now = self._now = max(self._now, min(tick, reply_due, self._sender.deadline()))
            values = self._values() if now >= tick else []
            began = time.thread_time()
            for name, packed in values:
                self._sender.publish(now, name, packed, now)
            if now >= reply_due:
                self._sender.receive(now, self._replies.popleft()[1])
            packet = self._sender.poll(now)
            self.sender_seconds += time.thread_time() - began
            if isinstance(packet, bytes):
                taken.append(self._carry(packet))
        return taken, self.updates - before

    def _values(self) -> list[tuple[str, bytes]]:
        names, size = self._names, self._at_once
        first, self._ticks = self._ticks * size % len(names), self._ticks + 1
        return [(name, self._pose()) for name in names[first : first + size]]

    def _pose(self) -> bytes:
        pose = [1.5 + self._rng.random() / 100, -2.25, 0.75, 0.1]
        return msgpack.packb({"born": 1000 + self._now, "pose": pose, "mode": "ok"})

    def _carry(self, packet: bytes) -> load.Packet:
        reply, _, events = self._receiver.receive(self._now + _DELAY, packet)
        if reply:
            self._replies.append((self._now + 2 * _DELAY, reply))
        elif body := self._body:
            sent, uncertainty, _, at = frames.decode_stamp(body)
            self._body = frames.encode_stamp(sent, uncertainty, _UNHURRIED) + body[at:]
        self.updates += len(events)
        self.packets += 1
        self.acks += bool(reply)
        self.bytes += len(packet)
        return self._body, bool(reply)
