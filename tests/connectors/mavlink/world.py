"""Two routers in virtual time. Their peers speak through pymavlink, which checks every frame."""

import heapq
import itertools
import math
import random
from collections import Counter

from pymavlink.dialects.v10 import ardupilotmega as v1
from pymavlink.dialects.v20 import ardupilotmega as v2

from aoi_service.connectors.mavlink.outbox import Outbox
from aoi_service.connectors.mavlink.parser import Parser
from aoi_service.connectors.mavlink.router import Router, Value
from aoi_service.connectors.mavlink.signing import Signer

STEP = 0.01
UNIX_TIME = 1_800_000_000


class End:
    """A router, and a model of the daemon: queues keep their order, and nothing arrives late."""

    def __init__(self, world, seed):
        self.world, self.terms, self.published, self.drops = world, {}, [], Counter()
        self.router = Router(self, random.Random(seed), 0.0)
        self.peers, self.warnings, self._free = [], [], {}

    def begin(self, stream, terms):
        self.terms[stream] = terms

    def remove(self, stream):
        del self.terms[stream]

    def dropped(self, reason, why=""):
        self.drops[reason] += 1

    def warn(self, text):
        self.warnings.append(text)

    def publish(self, stream, value, born, settled):
        world, terms = self.world, self.terms[stream]
        self.published.append(stream)
        expires = born + (terms.expire or math.inf) - world.delay
        expires += 2 * world.delay * terms.plus_round_trip
        leaves = max(world.now, world.back) + world.lag(stream)
        if terms.queue:
            leaves = max(leaves, self._free.get(terms.queue, 0))
            self._free[terms.queue] = min(leaves + world.gap, expires)
        far = world.air if self is world.ground else world.ground
        arrival = Value(stream, value, b"id", bool(terms.queue), born, world.delay, expires)
        if leaves + world.delay <= expires:
            world.at(leaves + world.delay, lambda: far.router.arrived(arrival, world.now))
        world.at(min(leaves + 2 * world.delay, expires + world.delay), settled)


class Peer:
    def __init__(self, end, system, component=1, version=2, key=None, port_key=None):
        self.end, self.world, self.got, self.answer = end, end.world, [], lambda message: None
        signer = port_key and Signer(port_key, lambda: UNIX_TIME + self.world.now)
        self.port, self._parser = Outbox(end.dropped, signer), Parser()
        self.mav = (v1 if version == 1 else v2).MAVLink(self, system, component)
        self.mav.robust_parsing = True
        if key:
            self.mav.signing.secret_key, self.mav.signing.sign_outgoing = key, True
            self.mav.signing.timestamp = (UNIX_TIME - 1_420_070_400) * 100_000
        end.router.routes.open(self.port)
        end.peers.append(self)

    def write(self, data):
        self.last_sent = bytes(data)
        for frame in self._parser.feed(self.last_sent, self.world.now):
            self.end.router.heard(self.port, frame, self.world.now)

    def beat(self):
        kind, autopilot = (6, 8) if self.mav.srcSystem > 200 else (2, 3)
        self.mav.heartbeat_send(kind, autopilot, 0, 0, 0)

    def command(self, number=400, first=1, target=1, confirmation=0):
        self.mav.command_long_send(target, 1, number, confirmation, first, 0, 0, 0, 0, 0, 0)

    def read(self):
        while data := self.port.take(self.world.now):
            for message in self.mav.parse_buffer(data):
                message.at = self.world.now
                self.got.append(message)
                self.answer(message)

    def of(self, name):
        return [message for message in self.got if message.get_type() == name]


class World:
    """`gap` is the seconds that each queued value takes, and `lag` gives a stream more delay."""

    def __init__(self, delay=0.05, gap=0.0, **peers):
        self.now, self.delay, self.gap, self.back, self.lag = 0.0, delay, gap, 0.0, lambda _: 0.0
        self._events, self._order = [], itertools.count()
        self.air, self.ground = End(self, 1), End(self, 2)
        self.vehicle, self.station = (
            Peer(self.air, 1, **peers),
            Peer(self.ground, 255, 190, **peers),
        )
        self.every(1.0, lambda: [peer.beat() for peer in self.air.peers + self.ground.peers])
        self.run(2 * delay + 1.2)

    def at(self, when, action):
        heapq.heappush(self._events, (when, next(self._order), action))

    def every(self, period, action):
        action()
        self.at(self.now + period, lambda: self.every(period, action))

    def cut(self, seconds):
        """What is published from now on waits for that long."""
        self.back = self.now + seconds

    def run(self, seconds):
        for _ in range(round(seconds / STEP)):
            self.now += STEP
            while self._events and self._events[0][0] <= self.now:
                heapq.heappop(self._events)[2]()
            for end in self.air, self.ground:
                end.router.advance(self.now)
                for peer in end.peers:
                    peer.read()
