"""Hosts that run the daemons' own state machines, and exchange packets in virtual time.

This is the simulator's only contact with the two cores. What becomes of a packet on its way is
left to a subclass of `Network`.
"""

import heapq
import math
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

from aoi_service.pacing.pacer import Pacer
from aoi_service.pacing.settings import Pacing, make_pacer
from aoi_service.protocol.events import Redial, SampleDue
from aoi_service.protocol.handshake.keys import OPEN_KEY, Key
from aoi_service.protocol.session.bond.options import LinkOptions
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.sender import SenderCore
from aoi_service.protocol.streams.guarantees import NO_GUARANTEES, Guarantees
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.streams.queued.queue import Ticket
from aoi_service.protocol.wire.packets import FORMAT
from aoi_service.protocol.wire.segments import Record
from aoi_service.values import encode_value

FORWARD, REVERSE = 0, 1
"""The first link's directions. Link n has these plus 2n."""

_EPOCH = 1.7e9
"""The true wall time at time 0. Any date would do."""

Answer = Callable[[bytes], object]
"""Takes the reply to a packet: the address that the packet came from."""


@dataclass
class Clock:
    """A host's clock. `drift` is the seconds that it gains each second."""

    offset: float = 0.0
    drift: float = 0.0
    wall_error: float = 0.0

    def read(self, time: float) -> float:
        return self.offset + (1 + self.drift) * time

    def true(self, reading: float) -> float:
        """When the clock shows `reading`. Rounding never makes it early."""
        time = (reading - self.offset) / (1 + self.drift)
        while self.read(time) < reading:
            time += math.ulp(abs(reading) + abs(time))
        return time

    def wall(self, reading: float) -> float:
        return _EPOCH + self.true(reading) + self.wall_error


class Network(ABC):
    """Virtual time, and the one receiver. The same seed gives the same run."""

    def __init__(self, seed: int = 0) -> None:
        self.time = 0.0
        self.rng = random.Random(seed)
        self.clock = Clock()
        self.receiver: ReceiverCore | None = None
        """None while it is down."""
        self._events: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._order = count()

    @abstractmethod
    def carry(self, direction: int, packet: bytes) -> Iterable[tuple[float, bytes]]:
        """What comes of a packet that leaves now, each with its time: none if it is lost."""

    @abstractmethod
    def deliver(self, stream: Stream, packet: bytes) -> None:
        """Told of each stream that `packet` has just changed at the receiver."""

    def start_receiver(
        self,
        clock: Clock | None = None,
        keys: Iterable[Key] = (OPEN_KEY,),
        synced: bool = False,
        newest_format: int = FORMAT,
    ) -> None:
        """It remembers nothing of the one before."""
        self.clock = clock or Clock()
        self.receiver = ReceiverCore(
            keys,
            synced=synced,
            wall=self.clock.wall,
            random=self.rng.randbytes,
            newest_format=newest_format,
        )

    @property
    def now(self) -> float:
        """By the receiver's clock."""
        return self.clock.read(self.time)

    def at(self, time: float, action: Callable[..., object], *args: Any) -> None:
        heapq.heappush(self._events, (max(time, self.time), next(self._order), action, args))

    def advance(self, until: float) -> None:
        events = self._events
        while events and events[0][0] <= until:
            self.time, _, action, args = heapq.heappop(events)
            action(*args)
        self.time = until

    def send(self, packet: bytes, answer: Answer | None, link: int = 0) -> None:
        for time, copy in self.carry(FORWARD + 2 * link, packet):
            self.at(time, self.arrive, copy, answer, link)

    def arrive(self, packet: bytes, answer: Answer | None = None, link: int = 0) -> bytes | None:
        """Hands the receiver a packet. Returns its reply, which also travels to `answer`."""
        if self.receiver is None:
            return None
        reply, _, events = self.receiver.receive(self.now, packet)
        for event in events:
            if isinstance(event, Stream):
                self.deliver(event, packet)
        if reply and answer is not None:
            for time, copy in self.carry(REVERSE + 2 * link, reply):
                self.at(time, answer, copy)
        return reply


class Host:
    """A sender, which starts now. After giving it values, call `pump` or `arm`."""

    turnaround = 1e-5
    """Seconds between packets at the least, as on a real host. Else time would stand still on a
    link with no delay and no rate limit."""

    def __init__(
        self,
        network: Network,
        pacing: Pacing,
        pacer: Pacer | None = None,
        *,
        clock: Clock | None = None,
        key: Key = OPEN_KEY,
        synced: bool = False,
        tcp: bool = False,
        newest_format: int = FORMAT,
        links: Sequence[LinkOptions] = (),
        guarantees: Guarantees = NO_GUARANTEES,
    ) -> None:
        self.network, self.clock = network, clock or Clock()
        links = links or [LinkOptions(tcp)]
        self.core = SenderCore(
            self.now,
            pacing,
            pacer or make_pacer(pacing, network.rng.getrandbits(64)),
            *(make_pacer(pacing, network.rng.getrandbits(64)) for _ in links[1:]),
            options=links,
            guarantees=guarantees,
            key=key,
            synced=synced,
            wall=self.clock.wall,
            random=network.rng.randbytes,
            newest_format=newest_format,
        )
        self.alive = True
        self.frozen = False
        """Whether its sources have stopped answering."""
        self.address = 0
        """Change it, and replies to earlier packets are lost."""
        self.redials = 0
        self._timer = math.inf
        self._free = -math.inf

    @property
    def now(self) -> float:
        return self.clock.read(self.network.time)

    def add_source(self, stream: str) -> None:
        self.core.add_source(self.now, stream)

    def read(self, stream: str) -> object:
        """A source's value: the true time at which it is sampled."""
        return self.network.time

    def put(self, stream: str, value: object, age: float = 0.0, meta: bytes = b"") -> Ticket | None:
        """Replaces a stream's value, or adds to its queue. Raises InputError if it cannot."""
        return self._change(stream, encode_value(value), age, meta)

    def end(self, stream: str, meta: bytes = b"") -> None:
        """Removes a stream. Raises InputError if it cannot."""
        self._change(stream, b"", 0.0, meta)
        self.core.assignments.end(stream)

    def _change(self, stream: str, packed: bytes, age: float, meta: bytes) -> Ticket | None:
        now, core = self.now, self.core
        queue, expiry = core.assignments.of(stream) if core.assignments.in_use else (None, None)
        if queue is not None:
            record = Record(stream, 0, now - age, packed, meta, expiry if packed else None)
            core.enqueue(now, queue, record, ticket := Ticket())
            return ticket
        if packed:
            core.publish(now, stream, packed, now - age, meta)
        else:
            core.remove(now, stream, now - age, meta)
        return None

    def updates(self) -> int:
        """Sent so far, of all streams."""
        return sum(slot.meter.updates for slot in self.core.slots.values())

    def stop(self) -> None:
        self.alive = False
        for index, link in enumerate(self.core.links):
            if goodbye := link.close():
                self.network.send(goodbye, None, index)

    def receive(self, packet: bytes, link: int = 0) -> object:
        """Returns the core's event."""
        if not self.alive:
            return None
        event = (self.core.ports[link] if link else self.core).receive(self.now, packet)
        self.pump()
        return event

    def pump(self) -> None:
        """Does all that is due, and sets the timer for what is not."""
        now, core, network = self.now, self.core, self.network
        while (due := max(core.deadline(), self._free)) <= now:
            ports = core.ports
            link = next(n for n, port in enumerate(ports) if port.deadline() <= now)
            output = ports[link].poll(now)
            if isinstance(output, bytes):
                self._free = now + self.turnaround
                network.send(output, self._listener(self.address, link), link)
            elif isinstance(output, SampleDue) and not self.frozen:
                core.sampled(now, output.stream, encode_value(self.read(output.stream)), now)
            elif isinstance(output, Redial):
                self.redials += 1
        self._set_timer(due)

    def arm(self) -> None:
        """Leaves what is due until time next advances."""
        self._set_timer(max(self.core.deadline(), self.now))

    def _set_timer(self, due: float) -> None:
        # A timer that has become too early is left to fire, which costs less than moving it.
        if (time := self.clock.true(due)) < self._timer:
            self._timer = time
            self.network.at(time, self._wake, time)

    def _wake(self, time: float) -> None:
        if time == self._timer:
            self._timer = math.inf
            if self.alive:
                self.pump()

    def _listener(self, address: int, link: int) -> Answer:
        return lambda packet: address == self.address and self.receive(packet, link)
