"""A receiver that shares, and subscribers on links that a test scripts."""

from aoi_service.lab.simulator.network import Clock
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sharing.own import OwnStreams
from aoi_service.protocol.streams.queued.queue import Ticket
from aoi_service.protocol.wire import packets
from aoi_service.protocol.wire.segments import Record
from aoi_service.values import decode_value, encode_value
from tests.faults import readers
from tests.protocol.world import KEY, REMOVED, World


class Scene(World):
    def __init__(self, delay=0.01, share=("*",), keys=(KEY,), **options):
        super().__init__(delay=delay)
        self.delay, self._options = delay, {"keys": keys, "share": share, **options}
        self.hub = readers.Hub(self)
        self.restart()

    def restart(self, **changes):
        self._options |= changes
        self.clock = Clock(self.rng.uniform(1e3, 1e6))
        self.receiver = ReceiverCore(
            wall=self.clock.wall, random=self.rng.randbytes, **self._options
        )
        self.fanout = self.receiver.fanout
        self.own = OwnStreams(
            self.now, self.fanout.id, self.receiver.store, self.fanout, self.receiver.readers
        )

    def enqueue(self, stream, value, expiry=None):
        """A queued value of the receiver's own."""
        record = Record(stream, 0, self.now, encode_value(value), expiry=expiry)
        self.own.enqueue(self.now, "own", record, ticket := Ticket())
        self.hub.arm()
        return ticket

    def deliver(self, stream, packet):
        super().deliver(stream, packet)
        self.hub.arm()

    def publish(self, stream, value, age=0.0, meta=b""):
        packed = b"" if value is REMOVED else encode_value(value)
        self.own.put(self.now, stream, packed, self.now - age, meta)
        self.hub.arm()

    def every(self, period, action):
        def repeat():
            action()
            self.at(self.time + period, repeat)

        repeat()

    def wait(self, condition, most=60.0):
        """The seconds that it took."""
        began = self.time
        while not condition():
            assert self.time - began < most, "it never happened"
            self.run(0.01)
        return self.time - began


class Wire:
    """One direction of a subscriber's link. `rate` is in bytes a second."""

    def __init__(self, delay, rate=None):
        self.delay, self.rate, self.up, self.packets, self._free = delay, rate, True, [], 0.0

    def __call__(self, time, packet):
        self.packets.append(packet)
        if self.rate and self.up:
            time = self._free = max(self._free, time) + (len(packet) + 28) / self.rate
        return [(time + self.delay, packet)] if self.up else []

    def of_kind(self, kind):
        return [packet for packet in self.packets if packet[1] == kind]


class Reader(readers.Reader):
    def __init__(self, scene, *patterns, key=KEY, delays=None, rate=None, beside=None, **options):
        ways = [(Wire(delay), Wire(delay, rate)) for delay in delays or [scene.delay]]
        self.there, self.back = ways[0]
        self.seen, self.news = [], []
        options.setdefault("standbys", [False] * len(ways))
        clock = beside.clock if beside else Clock(-777.0, 5e-5)
        super().__init__(
            scene.hub,
            patterns or ["*"],
            ways,
            clock,
            key=key,
            beside=beside and beside.core,
            **options,
        )

    def receive(self, packet, link=0, port=None):
        heard = super().receive(packet, link, port)
        self.news += [heard.news] if heard.news else []
        return heard

    def deliver(self, stream):
        self.seen.append((stream.name, REMOVED if stream.removed else decode_value(stream.packed)))

    def cut(self, link=0, up=False):
        self.ways[link][0].up = self.ways[link][1].up = up

    def latest(self, name):
        held = self.core.streams.get(name)
        return held and decode_value(held.packed)

    def age(self, name):
        return self.now - self.core.streams[name].meter.born

    @property
    def data(self):
        return self.back.of_kind(packets.DATA)
