"""The simulator's hosts, each with its own clock, joined by a link that a test scripts."""

from typing import NamedTuple

from aoi_service.lab.simulator import network
from aoi_service.lab.simulator.network import FORWARD, Clock
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.streams.guarantees import Guarantees
from aoi_service.values import decode_value

KEY = Key(bytes(range(32)))
REMOVED = object()
"""The value in a delivery that ended its stream."""


class Delivery(NamedTuple):
    time: float
    stream: str
    value: object
    age: float
    uncertainty: float
    packet: bytes


class World(network.Network):
    """`forward` and `reverse` turn a packet into the (delay, packet) pairs that arrive."""

    def __init__(self, seed=0, delay=0.01, **receiver):
        super().__init__(seed)
        self.forward = self.reverse = lambda packet: [(delay, packet)]
        self.deliveries = []
        self.sent = []
        self.start_receiver(**receiver)

    def start_receiver(self, clock=None, keys=(KEY,), synced=False, newest_format=2):
        super().start_receiver(clock or Clock(5000.0), keys, synced, newest_format)

    def run(self, duration):
        self.advance(self.time + duration)

    def carry(self, direction, packet):
        if direction == FORWARD:
            self.sent.append((self.time, packet))
            assert len(self.sent) < 1000 or self.sent[-1000][0] < self.time, "a send storm"
        way = self.forward if direction == FORWARD else self.reverse
        return [(self.time + delay, copy) for delay, copy in way(packet)]

    def deliver(self, stream, packet):
        value = REMOVED if stream.removed else decode_value(stream.packed)
        age = self.now - stream.meter.born
        delivery = Delivery(self.time, stream.name, value, age, stream.uncertainty, packet)
        self.deliveries.append(delivery)

    def latest(self, stream):
        held = self.receiver.streams.get(stream)
        return held and decode_value(held.packed)

    def age(self, stream):
        return self.receiver.streams[stream].meter.read(self.now).age

    def values(self, stream):
        return [each.value for each in self.deliveries if each.stream == stream]


class Host(network.Host):
    """A sender. Values wait until the world runs, so a test can set a scene first."""

    turnaround = 0.0

    def __init__(
        self,
        world,
        clock=None,
        key=KEY,
        synced=False,
        tcp=False,
        newest_format=2,
        queues=(),
        expires=None,
        links=(),
        **pacing,
    ):
        settings, clock = Pacing.of(**pacing), clock or Clock(100.0)
        super().__init__(
            world,
            settings,
            clock=clock,
            key=key,
            synced=synced,
            tcp=tcp,
            newest_format=newest_format,
            links=links,
            guarantees=Guarantees.of(queues, expires),
        )
        self.world = world
        self.events = []
        self.arm()

    def sample(self, *streams):
        for stream in streams:
            self.add_source(stream)
        self.arm()
        return self

    def publish(self, stream, value, age=0.0):
        ticket = self.put(stream, value, age)
        self.arm()
        return ticket

    def receive(self, packet, link=0):
        if event := super().receive(packet, link):
            self.events.append((packet, event))


class Taker:
    """A program that reads `core`'s queued values at once, unless it is paused."""

    def __init__(self, world, core=None, wants=lambda name: True):
        self.world, self._end = world, core
        self.taken, self.missed, self.times, self.paused = [], [], [], False
        readers = (core.core if core else world.receiver).readers
        self.reader = readers.open(lambda name, peer: wants(name), self._wake)

    def _wake(self):
        self.world.at(self.world.time, self._take)

    def resume(self):
        self.paused = False
        self._wake()

    def _take(self):
        while not self.paused and (found := self.reader.pop((self._end or self.world).now)):
            packed = found[0].record.packed
            self.taken.append(decode_value(packed) if packed else REMOVED)
            self.missed.append(found[1])
            self.times.append(self.world.time)
            self.reader.done(found[0])


def dead(_packet):
    return []
