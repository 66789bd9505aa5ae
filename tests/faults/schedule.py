"""One schedule: some seconds of publishing and faults, then a healed link on which all must settle.

Replays and forgeries arrive throughout.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from aoi_service.errors import InputError
from aoi_service.lab.simulator.network import Answer, Clock, Host, Network
from aoi_service.pacing.settings import Pacing
from aoi_service.protocol.events import Rejected
from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.session.bond.options import LinkOptions
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.wire.packets import exchange_of
from aoi_service.reasons import Reason
from aoi_service.values import encode_value
from tests.faults.ledger import Entry, Ledger, next_value
from tests.faults.leftovers import left_over
from tests.faults.way import Way

KEY = Key(bytes(range(32)))
_STREAMS = ("a", "b", "c", "sampled", "long/" * 50)
_TOPICS = tuple(f"site/battery/{number}/voltage" for number in range(8))
_POLICIES: list[dict[str, Any]] = [
    *[{}] * 4,
    {"window": 1},
    {"window": 8},
    {"policy": "paper"},
    {"policy": "periodic", "interval": 0.05},
    {"max_rate": 20},
]

TROUBLE = 8.0
_RECOVERY = 12.0
"""Seconds from the link's healing to the last values, besides `_ROUND_TRIPS` for large ones."""
_ROUND_TRIPS = 3
"""For each packet's worth of the values in play, since some policies send one at a time."""
_PAPER_WAITS = 2
"""Of the waits that `--policy paper` has learned: one before a value, and one before its repair."""
_FORMAT_1_ROOM = 1129
"""Bytes of name and value in a released receiver's datagram."""
_STORM = 1000
"""Packets at one instant."""


class _Sender(Host):
    turnaround = 0.0

    def __init__(self, schedule: "Schedule") -> None:
        rng, self.schedule = schedule.rng, schedule
        self.format = schedule.any_format()
        super().__init__(
            schedule,
            schedule.pacing,
            clock=schedule.any_clock(),
            key=KEY,
            synced=rng.random() < 0.2,
            newest_format=self.format,
            links=schedule.options,
        )
        self.published: dict[str, object] = {}
        """Its streams, each with the connections that stood when it last changed."""
        self.arm()

    def note(self, stream: str, entry: Entry) -> None:
        self.schedule.ledger.history[stream].append(entry)
        self.schedule.noted(stream, entry.packed)
        self.published[stream] = self.connections

    @property
    def connections(self) -> list[object]:
        return [link.connection for link in self.core.links]

    def read(self, stream: str) -> object:
        value = int(self.network.time * 2)
        self.note(stream, Entry(encode_value(value)))
        return value

    def receive(self, packet: bytes, link: int = 0) -> object:
        if (event := super().receive(packet, link)) and not isinstance(event, Rejected):
            assert packet in self.schedule.ways[2 * link + 1].genuine, "a forgery was believed"
            assert packet not in self.schedule.believed, "a replay was believed"
            self.schedule.believed.add(packet)
        return event


class Schedule(Network):
    """With several `links`, one of them may stay dead, and the others must do its work."""

    def __init__(self, seed: int, links: int = 1) -> None:
        super().__init__(seed)
        rng = self.rng
        self.ways = [Way(rng) for _ in range(2 * links)]
        """Each link's forward and reverse, in turn."""
        self.options = [LinkOptions(), *(self.any_options() for _ in range(links - 1))]
        self.dead: set[int] = set()
        self.pacing = Pacing.of(
            **rng.choice(_POLICIES),
            limit={"sampled": 4, "b": rng.choice([2, 100])},
            weight={"c": rng.choice([1, 25])},
            on_change=rng.random() < 0.3,
            no_compress=rng.random() < 0.1,
        )
        self.ledger = Ledger()
        self.believed: set[bytes] = set()
        self._arrivals = 0
        self._accepted: dict[bytes, int] = {}
        """The arrival at which each packet changed a stream."""
        self._formats: dict[bytes, int] = {}
        """What the sender offered, by connection id."""
        self._values: dict[str, bytes] = {}
        self._sent: list[float] = []
        self.restart_receiver()
        self.sender = _Sender(self)
        faults: list[Callable[[], None]] = [self.degrade] * 3 + [self.outage, self.heal, self.move]
        faults += [self.shrink, self.step_clock, self.restart_sender]
        faults += [self.kill_receiver, self.restart_receiver]
        actions = [rng.choice(faults) for _ in range(rng.randint(1, 14))] + [self.stray] * 12
        actions += [self.remove] * rng.randint(0, 6) + [self.sample, self.fill] * rng.randint(0, 1)
        for action in actions:
            self.at(rng.uniform(0, TROUBLE), action)
        for _ in range(12):  # In bursts, so that several of a stream's are in flight.
            start, stream = rng.uniform(0, TROUBLE - 0.3), rng.choice(_STREAMS)
            for _ in range(rng.randint(1, 5)):
                change = self.remove if rng.random() < 0.08 else self.publish
                self.at(start + 0.3 * rng.random() ** 2, change, stream)

    def carry(self, direction: int, packet: bytes) -> list[tuple[float, bytes]]:
        if direction // 2 in self.dead:
            return []
        if direction % 2:
            return self.ways[direction].carry(self.time, packet)
        self._formats[exchange_of(packet)[:8]] = self.sender.format
        self._sent.append(self.time)
        assert len(self._sent) < _STORM or self._sent[-_STORM] < self.time, "a send storm"
        return self.ways[direction].carry(self.time, packet)

    def arrive(self, packet: bytes, answer: Answer | None = None, link: int = 0) -> bytes | None:
        self._arrivals += 1
        return super().arrive(packet, answer, link)

    def deliver(self, stream: Stream, packet: bytes) -> None:
        assert any(packet in way.genuine for way in self.ways[::2]), "a forgery was accepted"
        assert self._accepted.setdefault(packet, self._arrivals) == self._arrivals, "a replay"
        framed = min(self._format, self._formats[exchange_of(packet)[:8]]) > 1
        mark = stream.owner.sender, stream.name, stream.seq
        assert mark not in self._seen, f"{stream.name[:20]} showed a reader one update twice"
        self._seen.add(mark)
        self.ledger.delivered(stream.name, stream.packed, stream.meta if framed else None)

    def any_clock(self) -> Clock:
        rng = self.rng
        return Clock(rng.uniform(0, 1e6), rng.uniform(-1e-4, 1e-4), rng.uniform(-1e6, 1e6))

    def any_format(self) -> int:
        return 1 if self.rng.random() < 0.15 else 2

    def any_options(self) -> LinkOptions:
        standby, only = LinkOptions(standby=True), LinkOptions(only=("a", "site/*"))
        return self.rng.choice([LinkOptions()] * 4 + [standby, only])

    def any_link(self) -> int:
        return self.rng.randrange(len(self.options)) if len(self.options) > 1 else 0

    def any_way(self) -> Way:
        return self.rng.choice(self.ways)

    def publish(self, stream: str, value: bytes = b"") -> None:
        rng, sender, history = self.rng, self.sender, self.ledger.history[stream]
        value = self._values[stream] = value or next_value(rng, self._values.get(stream, b""))
        meta = history[-1].meta if history else b""
        if rng.random() < 0.2:
            meta = rng.randbytes(rng.choice([0, 1, 1, 30, 30, 1500]))
        entry = Entry(encode_value(value), meta, rng.random() < 0.15)
        try:
            sender.core.publish(sender.now, stream, entry.packed, sender.now, meta, entry.once)
        except InputError:
            assert len(stream) + len(entry.packed) > _FORMAT_1_ROOM
            return
        sender.note(stream, entry)
        sender.arm()

    def fill(self) -> None:
        for topic in _TOPICS:
            self.publish(topic, self.rng.randbytes(4))

    def remove(self, stream: str = "") -> None:
        stream = stream or self.rng.choice(_STREAMS)
        self.sender.core.remove(self.sender.now, stream)
        self.sender.note(stream, Entry(b""))
        if stream == "sampled" and self.rng.random() < 0.3:
            self.sender.add_source(stream)
        self.sender.arm()

    def sample(self) -> None:
        self.sender.add_source("sampled")
        self.sender.arm()

    def stray(self) -> None:
        link = self.any_link()
        forward, reverse = self.ways[2 * link : 2 * link + 2]
        if forward.genuine:
            self.arrive(forward.stray(), partial(self.sender.receive, link=link), link)
        if reverse.genuine:
            self.sender.receive(reverse.stray(), link)

    def degrade(self) -> None:
        fault = self.rng.choice(["loss", "duplication", "reordering", "corruption"])
        setattr(self.any_way(), fault, self.rng.uniform(0, 3 if fault == "reordering" else 0.7))

    def outage(self) -> None:
        self.any_way().loss = self.any_way().loss = 1.0

    def heal(self) -> None:
        for way in self.ways:
            way.heal()

    def lose_a_link(self) -> None:
        """For good, if another can carry every stream."""
        link = self.any_link()
        if any(not each.only for n, each in enumerate(self.options) if n != link):
            self.dead.add(link)

    def shrink(self) -> None:
        forward = self.ways[2 * self.any_link()]
        forward.largest = self.rng.uniform(200, min(forward.largest, 1200))

    def move(self) -> None:
        self.sender.address += 1

    def step_clock(self) -> None:
        self.rng.choice([self.clock, self.sender.clock]).wall_error += self.rng.choice([-1e4, 1e4])

    def restart_sender(self) -> None:
        if self.rng.random() < 0.5:
            self.sender.stop()
        self.sender.alive = False
        self.sender = _Sender(self)

    def kill_receiver(self) -> None:
        self.receiver = None

    def restart_receiver(self) -> None:
        self._seen: set[tuple[bytes, str, int]] = set()
        self._format = self.any_format()
        self.start_receiver(self.any_clock(), [KEY], newest_format=self._format)

    def unsettled(self) -> str | None:
        """What is not yet as it should be in the end."""
        core, framed = self.sender.core, min(self._format, self.sender.format) > 1
        assert self.receiver is not None
        working = [link for n, link in enumerate(core.links) if n not in self.dead]
        for link in working:
            if link.connection is None or not self.receiver.patience(link.connection.id):
                return "there is no connection"
            if link.dialing.pending:
                return "a hello is unanswered"
        for name, connections in self.sender.published.items():
            last, held = self.ledger.history[name][-1], self.receiver.streams.get(name)
            if last.once and connections != self.sender.connections:
                continue
            if not framed and not 0 < len(last.packed) <= _FORMAT_1_ROOM - len(name):
                continue
            wanted = last.packed, last.meta if framed else b""
            if ((held.packed, held.meta) if held else (b"", b"")) != wanted:
                return f"{name[:20]} lacks its last value"
            if name in core.slots and not core.slots[name].settled and not self._sampled(name):
                return f"{name[:20]} is not acknowledged"
        return left_over(core, working, self.receiver, self.sender.now)

    def _sampled(self, name: str) -> bool:
        """Under --on-change, the last sample of a source that has stopped may be a repeat."""
        return name == "sampled" and self.pacing.on_change

    def settle(self) -> None:
        """Runs a healed link until all is as it should be."""
        if min(self._format, self.sender.format) == 1:
            for way in self.ways:
                way.largest = math.inf  # Format 1 cannot split a value.
        deadline, wait = self.time + self.allowance(), 0.0
        while problem := self.unsettled():
            if self.pacing.policy == "paper":
                # Unfiltered, the rule learns from round trips that sat out an outage.
                wait = max(wait, *(link.pacer.threshold for link in self.sender.core.links))
            assert self.time <= deadline + _PAPER_WAITS * wait, problem
            self.advance(self.time + 0.5)

    def allowance(self) -> float:
        """Seconds that settling may take."""
        return _RECOVERY + self.allowance_on(self.ways)

    def allowance_on(self, ways: list[Way]) -> float:
        histories = self.ledger.history.values()
        size = sum(len(e.packed) + len(e.meta) for history in histories for e in history[-5:])
        packets = size / (min(*(way.largest for way in ways), 1200) - 80) + len(histories)
        trips = (a.delay + b.delay for a, b in zip(ways[::2], ways[1::2], strict=True))
        return _ROUND_TRIPS * packets * max(*trips, 0.05)

    def noted(self, stream: str, packed: bytes) -> None:
        """Told of each value, and each removal, as it is made."""

    def finish(self) -> None:
        """The last checks, once all has settled."""

    def rest(self) -> None:
        """Late packets arrive and change nothing, and a sender with nothing to say is quiet."""
        before = len(self._sent)
        self.advance(self.time + 3.5)
        assert len(self._sent) - before < 12 * len(self.options), "the sender does not rest"
        assert self.receiver is not None
        for reason in (Reason.BAD_VALUE, Reason.UNSUPPORTED, Reason.MEMORY_LIMIT):
            assert not self.receiver.dropped[reason], f"an honest frame was refused: {reason}"
