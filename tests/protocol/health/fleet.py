"""One sender with a hub and a subscriber in virtual time, and the ills that it can be given."""

import random

from aoi_service.lab.link.file import parse_link
from aoi_service.lab.simulator.network import Host
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.health.verdicts import describe, verdict
from aoi_service.protocol.session.bond.options import LinkOptions
from tests.protocol.session.sharing.scene import Reader, Scene
from tests.protocol.world import KEY

STEP = 0.5
"""Seconds between looks at the verdicts."""


class Vehicle(Scene):
    """Its streams are `v/NAME`. `ways` describe each link's forward direction, as a link file does,
    and `options` are its URL's. The way back has the same delay and loss."""

    def __init__(self, seed, *ways, options=None, reports=True, **pacing):
        super().__init__()
        self.rng = random.Random(seed)
        self.directions = []
        for number, way in enumerate(ways or [{}]):
            self.directions += [None, None]
            self.relink(number, **way)
        links = options or [LinkOptions()]
        self.host = Host(self, Pacing.of(**pacing), key=KEY, links=links)
        for link in self.host.core.links:
            link.dialing.greeting = link.dialing.greeting._replace(health=reports)
        self.periods = {}
        """Seconds between each stream's values. With None it pauses."""
        self.reader = Reader(self)
        self.host.arm()

    def relink(self, number=0, **way):
        way = {"delay": "20ms"} | way
        back = {key: way[key] for key in ("delay", "loss") if key in way}
        link = parse_link({"forward": way, "reverse": back})
        self.directions[2 * number : 2 * number + 2] = link.start(self.rng.getrandbits(32))

    def carry(self, direction, packet):
        arrival = self.directions[direction].cross(self.time, len(packet) + 28)
        return [] if arrival is None else [(arrival, packet)]

    def deliver(self, stream, packet):
        self.hub.arm()

    def produce(self, name, period, size=8, age=0.0):
        """`period` may be a function that draws each gap."""
        self.periods[name] = period

        def publish():
            if (gap := self.periods[name]) is not None and self.host.alive:
                self.put(name, self.rng.randbytes(size), age)
            self.at(self.time + (gap() if callable(gap) else gap or 0.1), publish)

        self.at(self.time + self.rng.uniform(0, 0.1), publish)
        return self

    def put(self, name, value, age=0.0):
        self.host.put(f"v/{name}", value, age)
        self.host.arm()

    def sample(self, name):
        self.host.add_source(f"v/{name}")
        self.host.arm()
        return self

    def _end(self, relayed):
        core, now = (self.reader.core, self.reader.now) if relayed else (self.receiver, self.now)
        return next((stream.owner for stream in core.streams.values()), None), now

    def report(self, relayed=False):
        """The verdict at the hub, or at its subscriber."""
        peer, now = self._end(relayed)
        return peer and verdict(peer, now)

    def words(self, relayed=False):
        return describe(self.report(relayed), self._end(relayed)[0].streams)

    def states(self, seconds, relayed=False):
        """Runs for so long, and gives the verdict's state at each step."""
        seen = []
        for _ in range(round(seconds / STEP)):
            self.run(STEP)
            seen.append((report := self.report(relayed)) and report.state)
        return seen
