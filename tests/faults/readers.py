"""A receiver's sending side and its subscribers, in the simulator's virtual time."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from aoi_service.lab.simulator.network import Clock, Network
from aoi_service.protocol.events import SampleDue
from aoi_service.protocol.session.subscriber import SubscriberCore
from aoi_service.protocol.session.subscriber_link import Heard
from aoi_service.protocol.streams.latest.store import Stream

Carry = Callable[[float, bytes], Iterable[tuple[float, bytes]]]
"""Takes the time and a packet, and gives what comes of it, each with its time."""

_SWEEP = 2.0
"""Seconds between looks for silent connections, as in the daemon."""


class _Timer:
    """One that has become too early is left to fire, which costs less than moving it."""

    def __init__(self, network: Network, action: Callable[[], None]) -> None:
        self._network, self._action, self._time = network, action, math.inf

    def set(self, clock: Clock, reading: float) -> None:
        network = self._network
        if reading < math.inf:
            time = clock.true(max(reading, clock.read(network.time)))
            if time < self._time:
                self._time = time
                network.at(time, self._fire, time)

    def _fire(self, time: float) -> None:
        if time == self._time:
            self._time = math.inf
            self._action()


class Hub:
    """Sends for whichever receiver `network` has. Call `arm` when one of its streams changes."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.asked: list[str] = []
        """The streams whose sources it was asked to read."""
        self._timer = _Timer(network, self._pump)
        network.at(_SWEEP, self._sweep)

    def _sweep(self) -> None:
        network = self.network
        if network.receiver is not None:
            network.receiver.expire(network.now)
        network.at(network.time + _SWEEP, self._sweep)

    def arrive(self, packet: bytes, route: Any) -> None:
        if (receiver := self.network.receiver) is not None:
            if reply := receiver.receive(self.network.now, packet, route)[0]:
                route.send(reply)
            self.arm()

    def arm(self) -> None:
        if (receiver := self.network.receiver) is not None:
            self._timer.set(self.network.clock, receiver.fanout.deadline())

    def _pump(self) -> None:
        receiver, now = self.network.receiver, self.network.now
        while receiver is not None and receiver.fanout.deadline() <= now:
            if isinstance(output := receiver.fanout.poll(now), SampleDue):
                self.asked.append(output.stream)
            elif output is not None:
                output[0].send(output[1])
        self.arm()


class Mapping(NamedTuple):
    """A port of the NAT in front of a reader, which is all that the receiver knows of it."""

    reader: "Reader"
    link: int
    port: int
    tcp: bool = False

    def send(self, packet: bytes) -> bool:
        network = self.reader.network
        for time, copy in self.reader.ways[self.link][1](network.time, packet):
            network.at(time, self._arrive, copy)
        return True

    def _arrive(self, packet: bytes) -> None:
        if self.port >= self.reader.oldest_port:
            self.reader.receive(packet, self.link, self.port)

    def repaired(self, packet: bytes) -> bool:
        return False


class Bystander:
    """An address that only appears as the source of packets. It answers nothing."""

    tcp = False

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self.sent = 0
        """Bytes that seemed to come from it."""
        self.received: list[bytes] = []

    def seem_to_send(self, packet: bytes) -> None:
        self.sent += len(packet)
        self._hub.arrive(packet, self)

    def send(self, packet: bytes) -> bool:
        self.received.append(packet)
        assert sum(map(len, self.received)) <= self.sent, "an unproved address was sent more"
        return True

    def repaired(self, packet: bytes) -> bool:
        return False


class Reader:
    """A subscriber, which starts now. `ways` has each link's way there and way back."""

    def __init__(
        self,
        hub: Hub,
        patterns: Sequence[str],
        ways: Sequence[tuple[Carry, Carry]],
        clock: Clock,
        **options: Any,
    ) -> None:
        self.hub, self.network, self.clock, self.ways = hub, hub.network, clock, list(ways)
        random = self.network.rng.randbytes
        self.core = SubscriberCore(self.now, patterns, wall=clock.wall, random=random, **options)
        self.alive = True
        self.oldest_port = self._newest_port = 0
        self._ports = [0] * len(ways)
        self._timer = _Timer(self.network, self._pump)
        self._timer.set(clock, self.now)

    @property
    def now(self) -> float:
        return self.clock.read(self.network.time)

    def rebind(self) -> None:
        """The NAT forgets its mappings, and the reader is not told."""
        self.oldest_port = self._newest_port = self._newest_port + 1
        self._ports = [self._newest_port] * len(self._ports)

    def stop(self) -> None:
        for number, link in enumerate(self.core.links):
            if goodbye := link.close():
                self._send(goodbye, number)
        self.alive = False

    def _send(self, packet: bytes, link: int) -> None:
        route = Mapping(self, link, self._ports[link])
        for time, copy in self.ways[link][0](self.network.time, packet):
            self.network.at(time, self.hub.arrive, copy, route)

    def receive(self, packet: bytes, link: int = 0, port: int | None = None) -> Heard:
        if not self.alive:
            return Heard(False)
        heard = self.core.links[link].receive(self.now, packet)
        if heard.authentic and port is not None:
            self._ports[link] = port
        if heard.reply:
            self._send(heard.reply, link)
        for change in heard.changes:
            if isinstance(change, Stream):
                self.deliver(change)
        self._timer.set(self.clock, self.core.deadline())
        return heard

    def deliver(self, stream: Stream) -> None:
        """Told of each stream that has just changed."""

    def _pump(self) -> None:
        if not self.alive:
            return
        for number, link in enumerate(self.core.links):
            while (output := link.poll(self.now)) is not None:
                if isinstance(output, bytes):
                    self._send(output, number)
                else:
                    self._ports[number] = self._newest_port = self._newest_port + 1
        self._timer.set(self.clock, self.core.deadline())
