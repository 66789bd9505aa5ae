"""A schedule whose receiver also has subscribers, each behind a NAT and a faulty link of its own.

They are held to the receiver's promises, and to four more: a subscriber learns no name that it may
not read, its ages are within their uncertainty, an unproved address is sent no more than came from
it, and nothing is left of a subscriber that has gone.
"""

from collections import defaultdict
from fnmatch import fnmatchcase

from aoi_service.protocol.handshake.keys import Key
from aoi_service.protocol.session.receiver import ReceiverCore
from aoi_service.protocol.session.subscriber_link import Heard
from aoi_service.protocol.streams.latest.store import Stream
from aoi_service.protocol.wire import packets
from aoi_service.reasons import Reason
from tests.faults.ledger import Ledger
from tests.faults.readers import Bystander, Hub, Reader
from tests.faults.schedule import KEY, TROUBLE, Schedule
from tests.faults.way import Way

_SHARE = ("a", "b", "sampled", "long/*", "site/*")
_NARROW = Key(bytes(range(1, 33)), (), ("a", "c", "site/*/[0-3]/*"))
_PATTERNS = (["*"], ["*"], ["a", "c", "s*"], [*(f"absent/{n}/*" for n in range(40)), "?", "long/*"])

_Mark = tuple[bytes, str, int]
"""An update's origin, stream and seq."""

_ROUNDING = 1e-4
"""Seconds. Each hop rounds its times to ticks."""


class _Reader(Reader):
    def __init__(self, schedule: "SharingSchedule") -> None:
        rng, self.schedule = schedule.rng, schedule
        self.key, patterns = rng.choice([KEY, _NARROW]), rng.choice(_PATTERNS)
        standbys = rng.choice([[False]] * 4 + [[False, False], [False, True]])
        self.faulty = [(Way(rng), Way(rng)) for _ in standbys]
        ways = [(there.carry, back.carry) for there, back in self.faulty]
        options = {"key": self.key, "standbys": standbys, "synced": rng.random() < 0.2}
        super().__init__(schedule.hub, patterns, ways, schedule.any_clock(), **options)
        self.started = schedule.time
        self._ledger, self._seen, self._believed = Ledger(), set(), set()
        self._ledger.history = schedule.ledger.history

    def may_read(self, name: str) -> bool:
        sets = _SHARE, self.key.read, self.core.patterns
        return all(any(fnmatchcase(name, pattern) for pattern in each) for each in sets)

    def receive(self, packet: bytes, link: int = 0, port: int | None = None) -> Heard:
        if (heard := super().receive(packet, link, port)).authentic:
            assert packet in self.faulty[link][1].genuine, "a forgery was believed"
            assert packet not in self._believed, "a replay was believed"
            self._believed.add(packet)
        assert not self.core.dropped[Reason.FORBIDDEN], "a name came that was not asked for"
        return heard

    def deliver(self, stream: Stream) -> None:
        name, schedule = stream.name, self.schedule
        assert self.may_read(name), f"{name[:20]} reached a subscriber that may not read it"
        mark = stream.owner.sender, name, stream.seq
        assert mark in schedule.relayed, f"{name[:20]} lost its origin or its seq"
        if stream.removed and mark in self._seen and mark not in schedule.removals:
            # The end of a list removes what the receiver lacks, under its last value's seq.
            assert schedule.has_lacked(mark), f"{name[:20]} was removed, and the receiver had it"
            self._seen.remove(mark)
            return
        assert mark not in self._seen, f"{name[:20]} showed a subscriber one update twice"
        self._seen.add(mark)
        assert (stream.packed, stream.meta) in schedule.relayed[mark]
        self._ledger.delivered(name, stream.packed, None)
        born, slack = self.clock.true(stream.meter.born), stream.uncertainty + _ROUNDING
        births = schedule.births[name, stream.packed]
        assert any(abs(born - true) <= slack for true in births), f"{name[:20]} has a false age"


class SharingSchedule(Schedule):
    def __init__(self, seed: int, links: int, subscribers: int) -> None:
        self.relayed: dict[_Mark, set[tuple[bytes, bytes]]] = {}
        """One run of the receiver may have had a value's metadata, and one in format 1 not."""
        self.removals: set[_Mark] = set()
        self._first_at: dict[_Mark, object] = {}
        self.births: defaultdict[tuple[str, bytes], list[float]] = defaultdict(list)
        self._removed: dict[str, float] = {}
        """When each stream was last removed, at this run of the receiver."""
        super().__init__(seed, links)
        rng, self.hub = self.rng, Hub(self)
        self.bystander = Bystander(self.hub)
        self.readers = [_Reader(self) for _ in range(subscribers)]
        faults = [self.trouble_reader] * 4 + [self.rebind] * 2 + [self.restart_reader]
        actions = [rng.choice(faults) for _ in range(rng.randint(1, 6 * subscribers))]
        for action in actions + [self.stray_at_reader] * 16:
            self.at(rng.uniform(0, TROUBLE), action)

    def noted(self, stream: str, packed: bytes) -> None:
        self.births[stream, packed].append(self.time)

    def restart_receiver(self) -> None:
        super().restart_receiver()
        self._removed.clear()
        self.receiver = ReceiverCore(
            [KEY, _NARROW],
            share=_SHARE,
            wall=self.clock.wall,
            random=self.rng.randbytes,
            newest_format=self._format,
        )

    def deliver(self, stream: Stream, packet: bytes) -> None:
        super().deliver(stream, packet)
        mark = stream.owner.sender, stream.name, stream.seq
        self.relayed.setdefault(mark, set()).add((stream.packed, stream.meta))
        self._first_at.setdefault(mark, self.receiver)
        if stream.removed:
            self._removed[stream.name] = self.time
            self.removals.add(mark)
        self.hub.arm()

    def has_lacked(self, mark: _Mark) -> bool:
        """Whether the receiver has restarted, or removed the stream, since it had that value."""
        return self._first_at[mark] is not self.receiver or mark[1] in self._removed

    def trouble_reader(self) -> None:
        rng = self.rng
        ways = rng.choice(rng.choice(self.readers).faulty)
        fault = rng.choice(["loss", "duplication", "reordering", "corruption", "outage", "size"])
        if fault == "outage":
            ways[0].loss = ways[1].loss = 1.0
        elif fault == "size":
            ways[0].largest = ways[1].largest = rng.uniform(220, min(ways[0].largest, 1200))
        else:
            setattr(rng.choice(ways), fault, rng.uniform(0, 3 if fault == "reordering" else 0.7))

    def rebind(self) -> None:
        self.rng.choice(self.readers).rebind()

    def restart_reader(self) -> None:
        reader = self.readers.pop(self.rng.randrange(len(self.readers)))
        if self.rng.random() < 0.5:
            reader.stop()
        reader.alive = False
        self.readers.append(_Reader(self))

    def stray_at_reader(self) -> None:
        reader = self.rng.choice(self.readers)
        link = self.rng.randrange(len(reader.faulty))
        there, back = reader.faulty[link]
        if there.genuine:
            self.bystander.seem_to_send(there.stray())
        if back.genuine:
            reader.receive(back.stray(), link)
        assert not any(map(packets.is_data, self.bystander.received)), "data went to a bystander"

    def heal(self) -> None:
        super().heal()
        for reader in self.readers:
            for there, back in reader.faulty:
                there.heal()
                back.heal()

    def allowance(self) -> float:
        ways = [pair for reader in self.readers for pair in reader.faulty]
        return super().allowance() + self.allowance_on([way for pair in ways for way in pair])

    def unsettled(self) -> str | None:
        if (problem := super().unsettled()) or self._format == 1:
            return problem
        assert self.receiver is not None
        held = self.receiver.streams
        for reader in self.readers:
            copies = reader.core.streams
            for name in filter(reader.may_read, held):
                if name not in copies or copies[name].packed != held[name].packed:
                    return f"a subscriber lacks the last value of {name[:20]}"
            if gone := (self._removed.keys() - held.keys()) & copies.keys():
                return f"a subscriber still holds {gone.pop()[:20]}"
        return None

    def finish(self) -> None:
        """The subscribers vanish without a word."""
        assert self.receiver is not None
        fanout = self.receiver.fanout
        for reader in self.readers:
            reader.alive = False
            for reason in (Reason.BAD_VALUE, Reason.OVERSIZE, Reason.MEMORY_LIMIT):
                assert not reader.core.dropped[reason], f"an honest frame was refused: {reason}"
        self.sender.alive = False
        self.advance(self.time + 40)
        assert not fanout.subscribers, "a silent subscriber was kept"
        readers = any(shared.readers for shared in fanout._catalog.streams.values())
        assert fanout._subscribed + readers == 0, "a subscriber's streams are left over"
